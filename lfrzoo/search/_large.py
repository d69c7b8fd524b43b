"""Linear models of high order: whether the data call for them, which orders, and their start."""

import dataclasses
import time
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..simulation._initial_state import initial_state
from ..simulation._simulator import Simulator
from ..simulation._stream import Stream
from ..training._train import train, training_settings
from . import _policy as policy
from ._estimates import Estimate, high_order_estimators
from ._large_stages import ModalLevenbergMarquardt, ScaledLBFGS
from ._modal_form import ModalForm
from ._outcome import X0_WINDOW, Outcome, conclude
from ._structure import LARGEST_DENSE, Structure
from ._task import Task


@dataclasses.dataclass(frozen=True)
class ModalStart:
    """Refine an estimate in modal form. With a `parent`, the estimate is that model."""

    structure: Structure
    estimate: Estimate
    required: bool = False
    steps: int = policy.MODAL_STEPS
    parent: Outcome | None = None
    label = "modal"

    @classmethod
    def after(cls, parent: Outcome) -> "ModalStart":
        """More training, on other data, for a model without integrators."""
        model = parent.model
        estimate = Estimate(model.A, model.B, model.C, model.D, np.asarray(parent.observer.gain))
        return cls(parent.structure, estimate, True, policy.MODAL_REFIT_STEPS, parent)

    def __call__(self, task: Task) -> Outcome | None:
        if task.stop.reason() and not self.required:
            return None
        began, structure = time.perf_counter(), self.structure
        with training_settings():
            form = ModalForm(task, structure)
            modal, start = form.problem(self.estimate)
            stage = ModalLevenbergMarquardt(self.steps, task.stop)
            run = train(modal, start, [stage], task.stop)
            observer, x0 = form.observer(modal, run.iterate)
            stages = [] if form.exact and not task.objective.l2 else [self._polish(task)]
            patience = policy.LARGE_PATIENCE
            if task.stages is not None and self.required:
                stages, patience = task.stages, np.inf
            if x0 is None:
                data = task.data(structure).train
                simulator = Simulator(observer, data.sizes)
                x0 = np.array(
                    [initial_state(simulator, simulator.theta, t, X0_WINDOW) for t in data.tracks]
                )
            problem, start = task.problem(observer, structure, x0)
            last = train(problem, start, stages, task.stop, patience=patience)
            last = last._replace(status=run.status + last.status)
            return conclude(task, problem, last, structure, self.label, began, self.parent)

    def _polish(self, task: Task) -> ScaledLBFGS:
        return ScaledLBFGS(policy.POLISHING_STEPS, task.stop)


class Rough(NamedTuple):
    order: int
    error: float
    estimate: Estimate


class Orders:
    """Rough models of high order, judged by their errors on a part of the training data."""

    def __init__(self, task: Task, blank: Structure):
        self._task, self._blank, self._form = task, blank, ModalForm(task, blank)
        tracks = self._form.stream.tracks[: policy.ROUGH_TRACKS]
        rows = max(policy.ROUGH_SAMPLES // len(tracks), X0_WINDOW)
        self._sample = Stream([track.part(0, rows) for track in tracks])
        self._most = policy.highest_order(task)
        self._probed: list[Rough] = []

    def _rough(self, orders: Sequence[int], columns: int) -> Iterator[Rough]:
        """For each order the better estimate, from regressions on so many past values."""
        form, sample = self._form, self._sample
        sources = high_order_estimators(form.tracks, self._task.objective, columns, form.direct)
        for order in orders:
            estimates = [source(order) for source in sources]
            pairs = (form.problem(estimate, sample) for estimate in estimates)
            errors = [problem.cost(start) + policy.EXACT_FOR_ROUGH for problem, start in pairs]
            # Generalised cross-validation: on short tracks, many initial states can fit anything.
            spent = order * len(sample.tracks) / max(np.count_nonzero(sample.weight), 1)
            error = min(errors) / max(1 - spent, 1e-3) ** 2
            yield Rough(order, error, estimates[int(np.argmin(errors))])

    def promising(self, most: float) -> bool:
        """Whether more states than the ordinary search has, and at `most` so many, help much."""
        large = sorted({int(min(order, self._most, most)) for order in policy.PROBED_ORDERS})
        if large[-1] <= LARGEST_DENSE:
            return False
        self._probed = list(self._rough([*policy.SMALL_ORDERS, *large], policy.QUICK_COLUMNS))
        errors = [rough.error for rough in self._probed]
        return min(errors[-len(large) :]) < policy.PROMISING * min(errors[: -len(large)])

    def given(self, order: int, required: bool) -> list[ModalStart]:
        columns = policy.LONG_COLUMNS if self._long(order) else policy.COLUMNS
        return [self._start(next(self._rough([order], columns)).estimate, required)]

    def starts(self, most: float, required: bool) -> list[ModalStart]:
        """The orders worth refining, and the largest of the ordinary search to judge them by."""
        orders = [order for order in policy.HIGH_ORDERS if order <= min(self._most, most)]
        found = self._climb(orders, policy.COLUMNS)
        if self._long(needed := _picks(found)[1].order):
            found += self._climb([n for n in orders if n >= needed], policy.LONG_COLUMNS)
        if self._task.stop.reason():  # The climb was cut short, and the quick look went higher.
            return [self._start(_picks(found + self._probed)[0].estimate, required)]
        picks = {rough.order: rough for rough in (*_picks(found), found[0])}
        return [self._start(r.estimate, required and not i) for i, r in enumerate(picks.values())]

    def _long(self, order: int) -> bool:
        stop = self._task.stop
        in_time = not stop.reason() and stop.deadline - time.time() > policy.LONG_SECONDS
        return order > policy.LONG_FROM and in_time

    def _climb(self, orders: Sequence[int], columns: int) -> list[Rough]:
        found = []
        for rough in self._rough(orders, columns):
            found.append(rough)
            if rough.order > policy.IDLE_ORDERS * _picks(found)[0].order:
                break
            if self._task.stop.reason():
                break
        return found

    def _start(self, estimate: Estimate, required: bool) -> ModalStart:
        nx = len(estimate.A) - self._blank.own
        return ModalStart(dataclasses.replace(self._blank, nx=nx), estimate, required)


def _picks(found: Sequence[Rough]) -> list[Rough]:
    """The lowest order within each of the policy's factors of the least error."""
    least = min(rough.error for rough in found)
    near = ([r for r in found if r.error <= factor * least] for factor in policy.ROUGH_FACTORS)
    return [min(group, key=lambda rough: rough[:2]) for group in near]

"""The start that refines a linear model of high order."""

import dataclasses
import time

import numpy as np

from ..linear._estimates import Estimate
from ..simulation._initial_state import initial_state
from ..simulation._simulator import Simulator
from ..training._train import train, training_settings
from ..training.stages._large import ModalLevenbergMarquardt, ScaledLBFGS
from ._hypothesis import Hypothesis
from ._modal_form import ModalForm
from ._outcome import X0_WINDOW, Outcome, conclude
from ._start import FULL_STEPS, TRIAL_STEPS
from ._task import Task


@dataclasses.dataclass(frozen=True)
class ModalStart:
    """Refine an estimate in modal form. With a `parent`, the estimate is that model."""

    hypothesis: Hypothesis
    estimate: Estimate
    required: bool = False
    steps: int = TRIAL_STEPS
    parent: Outcome | None = None
    label = "modal"

    @classmethod
    def after(cls, parent: Outcome, hypothesis: Hypothesis, steps: int) -> "ModalStart":
        """More training for a model without integrators."""
        model = parent.model
        estimate = Estimate(model.A, model.B, model.C, model.D, np.asarray(parent.observer.gain))
        return cls(hypothesis, estimate, False, steps, parent)

    def __call__(self, task: Task) -> Outcome | None:
        if task.stop.reason() and not self.required:
            return None
        began, hypothesis = time.perf_counter(), self.hypothesis
        with training_settings():
            form = ModalForm(task, hypothesis)
            modal, start = form.problem(self.estimate)
            run = train(modal, start, [ModalLevenbergMarquardt(self.steps, task.stop)], task.stop)
            observer, x0 = form.observer(modal, run.iterate)
            stages, patience = [ScaledLBFGS(FULL_STEPS, task.stop)], 3 * TRIAL_STEPS
            if task.stages is not None and self.required:
                stages, patience = task.stages, np.inf
            elif form.exact and not hypothesis.objective.l2:
                stages = []
            if x0 is None:
                data = task.data(hypothesis).train
                simulator = Simulator(observer, data.sizes)
                x0 = np.array(
                    [initial_state(simulator, simulator.theta, t, X0_WINDOW) for t in data.tracks]
                )
            problem, start = task.problem(observer, hypothesis, x0)
            last = train(problem, start, stages, task.stop, patience=patience)
            last = last._replace(status=run.status + last.status)
            outcome = conclude(task, problem, last, hypothesis, self.label, began, self.parent)
            return outcome._replace(steps=run.status[0].steps + 1)

"""Try linear models with more states than a dense Jacobian can train, where rough ones gain."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...families._structure import LARGEST_DENSE
from ...linear._estimates import Estimate, high_order_estimators
from ...simulation._stream import Stream
from .._hypothesis import Hypothesis
from .._modal_form import ModalForm
from .._modal_start import ModalStart
from .._outcome import X0_WINDOW
from .._ranking import Standings
from .._score import EXACT
from .._task import Task

_ORDERS = (*range(12, 32, 2), *range(32, 48, 4), *range(48, 88, 8), 90, 100)
# Past values in the regressions: for a quick look, for most orders, and for those beyond 48, whose
# close modes take a long memory to tell apart.
_QUICK, _USUAL, _LONG = 120, 300, 900


class Rough(NamedTuple):
    order: int
    error: float
    estimate: Estimate


def propose(standings: Standings, kind: Hypothesis) -> list[ModalStart]:
    """The order that the user gave; or those worth refining, and a dense one to judge them by."""
    task, space, structure = standings.task, standings.request.space, kind.structure
    extra, wiring, first = structure.nx - structure.own, task.wiring, not standings.outcomes()
    most = space.fixed.get("nx", np.inf) - extra
    # With no input, many undamped modes can replay the harmonics of a limit cycle.
    if structure.direct or not structure.family.modal or not (wiring.nu or space.family.linear):
        return []
    if space.family.linear and LARGEST_DENSE < most < np.inf:
        picks = list(_rough(task, kind, [int(most)], _LONG if most > 48 else _USUAL))
    else:
        # With under 15 measured values for each parameter, a high order gains by fitting noise.
        values = task.data(kind).train.samples * wiring.ny
        picks = _promising(task, kind, min(most, values / 15 / (1 + wiring.nu + wiring.ny)))
    return [
        ModalStart(kind.but(nx=len(rough.estimate.A) + extra), rough.estimate, first and not i)
        for i, rough in enumerate(picks)
    ]


def _promising(task: Task, kind: Hypothesis, most: float) -> list[Rough]:
    if (large := sorted({int(min(order, most)) for order in (24, 48)}))[-1] <= LARGEST_DENSE:
        return []
    quick = list(_rough(task, kind, [6, 12, *large], _QUICK))
    if min(r.error for r in quick[2:]) > 0.75 * min(r.error for r in quick[:2]):
        return []
    orders = [order for order in _ORDERS if order <= most]
    found = _climb(task, kind, orders, _USUAL)
    if (needed := _picks(found)[1].order) > 48 and not task.stop.reason():
        found += _climb(task, kind, [order for order in orders if order >= needed], _LONG)
    if task.stop.reason():  # The climb was cut short, and the quick look went higher.
        return _picks(found + quick)[:1]
    return list({rough.order: rough for rough in (*_picks(found), found[0])}.values())


def _climb(task: Task, kind: Hypothesis, orders: Sequence[int], columns: int) -> list[Rough]:
    """Until over half as many states again gain nothing."""
    found = []
    for rough in _rough(task, kind, orders, columns):
        found.append(rough)
        if rough.order > 1.6 * _picks(found)[0].order or task.stop.reason():
            break
    return found


def _rough(task: Task, kind: Hypothesis, orders: Sequence[int], columns: int) -> Iterator[Rough]:
    """For each order the better estimate, judged on a part of the training data."""
    form = ModalForm(task, kind)
    tracks = form.stream.tracks[:30]
    sample = Stream([track.part(0, max(6000 // len(tracks), X0_WINDOW)) for track in tracks])
    sources = high_order_estimators(form.tracks, kind.objective, columns, form.direct)
    for order in orders:
        estimates = [source(order) for source in sources]
        pairs = (form.problem(estimate, sample) for estimate in estimates)
        errors = [problem.cost(start) + EXACT for problem, start in pairs]
        # Generalised cross-validation: on short tracks, many initial states can fit anything.
        spent = order * len(tracks) / max(np.count_nonzero(sample.weight), 1)
        yield Rough(order, min(errors) / max(1 - spent, 1e-3) ** 2, estimates[np.argmin(errors)])


def _picks(found: Sequence[Rough]) -> list[Rough]:
    """Refining makes up for much, so the lowest order within each of some factors of the best."""
    least = min(rough.error for rough in found)
    near = ([r for r in found if r.error <= factor * least] for factor in (1.05, 1.4, 3.0))
    return [min(group, key=lambda rough: rough[:2]) for group in near]

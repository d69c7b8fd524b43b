"""Try the user's model from several starts; and for `Physics`, a learned rest beside it."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ...families._given import Equations
from ...families._structure import Structure
from ...models._model import first_state
from ...simulation._observer import Observer
from ...simulation._stream import Matrix
from ...training._physics import stages_from_guesses, with_rest
from ...training._problem import Iterate, Problem
from ...training.stages._descent import Descent
from ...training.stages._stage import AbstractStage
from .._hypothesis import Hypothesis
from .._outcome import visited_states
from .._ranking import Standings
from .._start import FULL_STEPS, TRIAL_STEPS, Start
from .._task import Task
from .nonlinear import is_done

_STARTS = 4
# What a weight of a rest must gain for each unit of its size, in variances of one sample's error.
# The first suits errors that are white, and the last those that hang together over many samples.
_RIDGES = (3.0, 30.0, 300.0)


@dataclasses.dataclass(frozen=True)
class FromGuess(Start):
    """The user's model with its own first values, or `scattered` about them."""

    scattered: bool = False

    @property
    def label(self) -> str:
        return ("scattered" if self.scattered else "given") + (
            ", observer" if self.observer else ""
        )

    def initial(self, task: Task, attempt: int = 0) -> tuple[Observer, Hypothesis, Matrix]:
        own, rng = self.hypothesis, np.random.default_rng(self.seed)
        model = own.structure.family.fresh(rng, self.scattered)
        observer, tracks = Observer.free(model, model.ny), len(task.data(own).origins)
        observer, x0 = own.objective.adopt(observer, np.tile(first_state(model), (tracks, 1)))
        return observer, own, x0

    def _stages(self, problem: Problem, start: Iterate) -> list[AbstractStage]:
        last = super()._stages(problem, start)[-1:]
        led = self.observer and not self.hypothesis.objective.gain
        return [stages_from_guesses(problem, start)[0], *last] if led else last


@dataclasses.dataclass(frozen=True)
class WithRest(Start):
    """The parent's equations with a new rest."""

    @property
    def label(self) -> str:
        return "with a rest"

    def initial(self, task: Task, attempt: int = 0) -> tuple[Observer, Hypothesis, Matrix]:
        own, rng = self.hypothesis, np.random.default_rng([*self.seed, attempt])
        problem, iterate = self.parent.posed(task)
        shape = own.structure.family.reads(own.structure), own.structure.n_p
        x = visited_states(problem, iterate)
        model = with_rest(self.parent.model, *shape, x, problem.train, rng)
        # The penalty follows the error, so at first it would keep every weight at zero.
        observer = dataclasses.replace(self.parent.observer, model=model)
        problem, start = task.problem(observer, own.but(ridge=0.0), iterate.x0)
        theta, x0 = Descent(problem, start, 1.0).finish(TRIAL_STEPS // 2, 0.0)
        return problem.simulator.observer(theta), own, x0


def first(standings: Standings, plain: Hypothesis) -> list[Start]:
    """Plain, and under the assumptions of the leading linear model and of the best predictor."""
    ranked = [o.hypothesis for o in standings.ranked(standings.outcomes(True))]
    kinds = [plain, *ranked[:1], *[kind for kind in ranked if kind.objective.gain][:1]]
    batches = [_fresh(standings, own) for own in {_as_given(standings, k): 0 for k in kinds}]
    return [start for group in zip(*batches, strict=True) for start in group]


def required(standings: Standings, plain: Callable[[], Hypothesis]) -> Iterator[Start]:
    """The starts without which the result would not be what the user asked for, one by one."""
    family = standings.request.space.family
    if not (family.extends_linear or standings.outcomes(False)):
        yield dataclasses.replace(first(standings, plain())[0], steps=TRIAL_STEPS)
    if getattr(family, "needs_rest", False) and not any(
        outcome.structure.n_p for outcome in standings.outcomes(False)
    ):
        yield next(start for start in further(standings, grow=False) if isinstance(start, WithRest))


def _as_given(standings: Standings, kind: Hypothesis) -> Hypothesis:
    family = standings.request.space.family
    structure = Structure(family, family.model.nx, delay=kind.structure.delay)
    return dataclasses.replace(kind, structure=structure)


def _fresh(standings: Standings, own: Hypothesis) -> list[Start]:
    before = sum(start.hypothesis == own for start, _ in standings.tried)
    turns = range(before, before + (standings.request.starts or _STARTS))
    parent = standings.best(True)
    return [FromGuess(own, parent, FULL_STEPS, k % 4 != 1, scattered=k > 1) for k in turns]


def further(standings: Standings, *, grow: bool) -> list[Start]:
    """Rests on all equations and on each; then more starts of the leader, and one larger."""
    family, outcomes = standings.request.space.family, standings.ranked(standings.outcomes(False))
    base, leader = next(o for o in outcomes if not o.structure.n_p), outcomes[0]
    if not (isinstance(family, Equations) and family.placement):
        return [] if is_done(base) else _fresh(standings, base.hypothesis)
    if is_done(base) and not family.needs_rest:
        return []
    everywhere, fixed = tuple(name for name, _ in family.placement), standings.request.space.fixed
    shapes: list[tuple[Any, int]] = [(everywhere, 2), *(((name,), 2) for name in everywhere)]
    again = [] if leader.structure.n_p else _fresh(standings, base.hypothesis)[:2]
    if rests := [o.structure for o in outcomes if o.structure.n_p]:
        sizes = [rests[0].n_p, max(rests[0].n_p - 1, 1), rests[0].n_p + grow]
        shapes = [(rests[0].residual, n_p) for n_p in sizes]
    # What looked like a drift or a delay beside the equations alone may be the rest's work.
    plain = min((o for o in outcomes if not o.structure.n_p), key=_assumed)
    return again + [
        WithRest(parent.hypothesis.but(residual=acts, n_p=n_p, ridge=ridge), parent, TRIAL_STEPS)
        for _ in range(standings.request.starts or 2)
        for ridge in _RIDGES
        for parent in ([base] if base is plain else [base, plain])
        for acts, n_p in dict.fromkeys((acts, fixed.get("n_p", n_p)) for acts, n_p in shapes)
    ]


def _assumed(outcome: Any) -> int:
    return len(outcome.hypothesis.assumptions)

"""A trained candidate, with all that the ranking asks about it."""

import time
from typing import Any, NamedTuple

import numpy as np

from ..families._structure import Structure
from ..linear._glitches import outliers
from ..linear._residuals import independence, shows_distortion
from ..simulation._initial_state import initial_state
from ..simulation._observer import Observer
from ..simulation._simulator import Simulator
from ..simulation._stream import Matrix, Vector
from ..training._problem import Iterate, Problem
from ..training._result import Checkpoint, StageStatus
from ..training._stress import ellipsoid, is_fragile
from ..training._train import Run
from ._hypothesis import Hypothesis
from ._score import Score, score
from ._split import Origin, Split
from ._task import Task

WHITE = 0.85  # The share of independent errors that white noise alone gives on a short record.
X0_WINDOW = 200  # Training data may all be read, and more than this adds nothing to an x0.


class Outcome(NamedTuple):
    """A trained candidate.

    Attributes:
        origins: Where the tracks of `x0` begin.
        parameters: The number of values that the data had to determine.
        independent: The share of its training errors that are independent.
        spiky: Whether some of them stand far out, as glitches do. Those do not count above.
        fragile: Whether it fails the stress test, or `None` if none applies.
        steps: The steps of training that it took, in all its attempts.
        pace: The seconds that it takes to simulate one sample.
    """

    hypothesis: Hypothesis
    start: str
    observer: Observer
    x0: Matrix
    origins: list[Origin]
    state_rms: Vector
    best: Checkpoint
    score: Score
    parameters: int
    independent: float
    spiky: bool
    fragile: bool | None
    history: tuple[Checkpoint, ...]
    status: tuple[StageStatus, ...]
    steps: int
    seconds: float
    pace: float

    @property
    def model(self) -> Any:
        return self.observer.model

    @property
    def structure(self) -> Structure:
        return self.hypothesis.structure

    @property
    def linear(self) -> bool:
        return self.structure.family.linear

    @property
    def white(self) -> bool:
        """Whether its errors are noise, with no disturbance model that would whiten any errors."""
        return self.independent > WHITE and "drift" not in self.hypothesis.assumptions

    def posed(self, task: Task) -> tuple[Problem, Iterate]:
        """Its training problem on the data of `task`, and itself as an iterate of that."""
        x0 = initial_states(self, task.data(self.hypothesis))
        return task.problem(self.observer, self.hypothesis, x0)

    def errors(self, task: Task) -> Matrix:
        """Those that trained it, with NaN where an output is missing."""
        problem, iterate = self.posed(task)
        return np.where(problem.train.weight > 0, problem.errors(iterate), np.nan)

    def is_distorted(self, task: Task) -> bool:
        """Whether its errors show a nonlinearity. Only white ones can tell."""
        problem, iterate = self.posed(task)
        x, stream = visited_states(problem, iterate)[:, : self.structure.own], problem.train
        return shows_distortion(self.errors(task), np.c_[stream.u, stream.d, x])


def conclude(
    task: Task,
    problem: Problem,
    run: Run,
    hypothesis: Hypothesis,
    label: str,
    began: float,
    parent: Outcome | None = None,
) -> Outcome:
    """The outcome of `run`, with a history that goes on from the parent's."""
    past = () if parent is None else tuple(c for c in parent.history if c.step <= parent.best.step)
    step, seconds = (past[-1].step, past[-1].seconds) if past else (0, 0.0)
    *history, best = (
        c._replace(step=c.step + step, seconds=c.seconds + seconds)
        for c in (*run.history, run.best)
    )
    structure, data, before = hypothesis.structure, task.data(hypothesis), time.perf_counter()
    x, fragile = visited_states(problem, run.iterate), None
    pace = (time.perf_counter() - before) / len(x)
    if hypothesis.may_escape:
        hull = ellipsoid(x, structure.own, structure.nx)
        fragile = is_fragile(
            problem.simulator, *run.iterate, data.stress, hull, structure.family.far
        )
    spikes = outliers(errors := problem.errors(run.iterate))
    free_x0 = sum(not structure.rests(origin) for origin in data.origins[:1]) * structure.own
    return Outcome(
        hypothesis,
        label,
        problem.simulator.observer(run.iterate.theta),
        run.iterate.x0,
        data.origins,
        _rms(x),
        best,
        score(task, hypothesis, problem, run.iterate),
        structure.family.parameters(structure, task.wiring) + free_x0,
        independence(np.where(spikes, 0, errors)),
        bool(spikes.any()),
        fragile,
        (*past, *history[bool(past) :]),
        run.status,
        sum(status.steps for status in run.status),
        time.perf_counter() - began,
        pace,
    )


def visited_states(problem: Problem, iterate: Iterate) -> Matrix:
    simulator = problem.simulator
    x = simulator.run(simulator.point(iterate.theta), iterate.x0, problem.train)[0]
    return np.clip(np.nan_to_num(x), -1e12, 1e12)


def state_sizes(problem: Problem, iterate: Iterate) -> Vector:
    return _rms(visited_states(problem, iterate))


def _rms(x: Matrix) -> Vector:
    rms = np.sqrt(np.mean(x**2, axis=0))
    return np.where(rms > 1e-9, rms, 1.0)


def initial_states(outcome: Outcome, data: Split) -> Matrix:
    """x0 of each training track of `data`: the outcome's if it began near there, or an estimate."""
    if outcome.origins == data.origins:
        return outcome.x0
    known, states = {}, []
    for (record, row), x0 in zip(outcome.origins, outcome.x0, strict=True):
        known |= {(record, row + k): x0 for k in range(-10, 11)}
    simulator = Simulator(outcome.observer, data.train.sizes)
    for at, track in zip(data.origins, data.train.tracks, strict=True):
        x0 = known.get(at)
        if x0 is None:
            x0 = initial_state(simulator, simulator.theta, track, X0_WINDOW)
        states.append(x0)
    return np.array(states)

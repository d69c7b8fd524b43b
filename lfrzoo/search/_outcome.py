"""A trained candidate, with the measures by which the search judges it."""

import time
from typing import Any, NamedTuple

import numpy as np

from ..simulation._initial_state import initial_state
from ..simulation._observer import Observer
from ..simulation._simulator import Simulator
from ..simulation._stream import Matrix, Stream, Track, Vector
from ..training._problem import Iterate, Problem
from ..training._result import Checkpoint, StageStatus
from ..training._train import Run
from ._guard import ellipsoid, is_fragile
from ._split import Split
from ._structure import Structure
from ._task import Task

X0_WINDOW = 200  # Training data may all be read, and more than this adds nothing to an x0.
_NEAR = 10  # Samples, within which one track's initial state is a fair start for another's.
_DITHER = 0.3  # Of each input's deviation.


class Outcome(NamedTuple):
    """A trained candidate. `origins` says where the tracks of `x0` begin.

    See `independence` and `is_fragile` for those fields. `unseen` is the mean square error that
    validation cannot show: see `_drift` and `_rectified`.
    """

    structure: Structure
    start: str
    observer: Observer
    x0: Matrix
    origins: list[tuple[int, int]]
    state_rms: Vector
    best: Checkpoint
    independent: float
    fragile: bool | None  # `None` if no stress test applies.
    unseen: float
    history: tuple[Checkpoint, ...]
    status: tuple[StageStatus, ...]
    seconds: float
    pace: float  # The seconds that it takes to simulate one sample.

    @property
    def model(self) -> Any:
        return self.observer.model

    @property
    def val(self) -> float:
        """The validation error; infinity for a model that diverges on either kind of data."""
        # One that fails its own training data has met the validation data by luck.
        return np.inf if self.best.val is None else max(self.best.val, self.best.cost / 10)


def conclude(
    task: Task,
    problem: Problem,
    run: Run,
    structure: Structure,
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
    # Linear models are held stable, and a model that needs its observer has no free run.
    checked = not (structure.family.linear or task.objective.gain)
    # Integrators are meant to remember, and without an input a plant may swing for ever.
    fades = checked and structure.own == structure.nx and task.wiring.nu
    data, before = task.data(structure), time.perf_counter()
    x = visited_states(problem, run.iterate)
    pace = (time.perf_counter() - before) / len(x)
    hull = ellipsoid(x, structure.own, structure.nx) if checked else None
    unseen = _drift(problem, run.iterate) if fades and task.short else 0.0
    if checked and task.steered and not task.objective.predicts:
        unseen += _rectified(problem, run.iterate)
    return Outcome(
        structure,
        label,
        problem.simulator.observer(run.iterate.theta),
        run.iterate.x0,
        data.origins,
        _rms(x),
        best,
        independence(problem.val.errors(problem.simulator, *run.iterate)) if problem.val else 1.0,
        hull and is_fragile(problem.simulator, *run.iterate, data.stress, hull),
        unseen,
        (*past, *history[bool(past) :]),
        run.status,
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
        known |= {(record, row + k): x0 for k in range(-_NEAR, _NEAR + 1)}
    simulator = Simulator(outcome.observer, data.train.sizes)
    for at, track in zip(data.origins, data.train.tracks, strict=True):
        x0 = known.get(at)
        states.append(
            initial_state(simulator, simulator.theta, track, X0_WINDOW) if x0 is None else x0
        )
    return np.array(states)


def _drift(problem: Problem, iterate: Iterate) -> float:
    """The mean square change of the output when the training input is repeated once more.

    On a short record a state can serve as a clock that fits the drift of the data, which goes
    wrong on any longer record. A model with fading memory repeats itself instead.
    """
    simulator, track = problem.simulator, problem.train
    u, d, y = (np.tile(signal, (3, 1)) for signal in (track.u, track.d, track.y))
    thrice = Stream([Track(u, d, np.full_like(y, np.nan))])
    x0 = iterate.x0[0].copy()
    x0[len(x0) - problem.objective.lags * simulator.ny :] = 0  # The disturbance may well drift.
    y_hat = simulator.run(simulator.point(iterate.theta), x0, thrice)[1]
    _, second, third = np.split(y_hat, 3)
    with np.errstate(all="ignore"):
        return float(np.fmin(np.sum((third - second) ** 2) / track.length, 1e12))


def _rectified(problem: Problem, iterate: Iterate) -> float:
    """The mean square change of the output under a dither, in the part that ignores its sign.

    A controller ties the input to the state, so a model can mistake one for the other at no cost
    in validation. It then bends an input that differs a little, as another controller's would.
    """
    simulator, train = problem.simulator, problem.train
    signs = np.random.default_rng(0).choice([-1, 1], (train.length // 2 + 1, 1, train.sizes[0]))
    dither = np.concatenate([signs, -signs], axis=1).reshape(-1, train.sizes[0])[: train.length]

    def run(size: float) -> Matrix:
        inputs = train.split(train.u + size * dither)
        stream = Stream([t._replace(u=u) for t, u in zip(train.tracks, inputs, strict=True)])
        return simulator.run(simulator.point(iterate.theta), iterate.x0, stream)[1]

    with np.errstate(all="ignore"):
        even = (run(_DITHER) + run(-_DITHER)) / 2 - run(0)
        return float(np.fmin(np.sum(even**2) / train.length, 1e12))


def independence(errors: Matrix) -> float:
    """The share of residuals that count as independent: 1 / Σ ρ², by Bartlett's formula."""
    error = np.clip(np.nan_to_num(errors), -1e6, 1e6)
    n, lags = len(error), min(len(error) // 4, 300)
    spectrum = np.sum(np.abs(np.fft.rfft(error, 2 * n, axis=0)) ** 2, axis=1)
    correlation = np.fft.irfft(spectrum)[: lags + 1]
    if not correlation[0] > 0:
        return 1.0
    # White noise alone adds 1/n to each squared correlation.
    excess = np.sum((correlation[1:] / correlation[0]) ** 2) - lags / n
    return float(1 / (1 + 2 * max(excess, 0)))

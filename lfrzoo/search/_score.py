"""The one score of a trained model: its error of prediction, from one sample ahead to a free run.

It reads the plant's model alone. Every candidate gets the same kind of noise model here, fitted to
its own errors, so that none gains from how it was trained.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._lag import lag
from ..families._constraints import NoFeedthrough
from ..linear._residuals import independence, wanders
from ..simulation._initial_state import initial_state
from ..simulation._limits import WINDOW, wild
from ..simulation._observer import kalman_gain
from ..simulation._stream import Matrix, Stream, Track, Vector
from ..training._problem import Iterate, Problem
from ..training._stress import ellipsoid, guarded, memory, rectified
from ._hypothesis import Hypothesis
from ._split import Split
from ._task import Task

HORIZONS = 5  # Evenly spread on a logarithmic scale, up to the length of a record.
EXACT = 1e-8  # Of an output's variance. An error below this matters to no use of a model.


class Score(NamedTuple):
    """For each horizon, the squared error, and the number of independent samples behind it.

    Attributes:
        unstable: Whether the model's free run grows an error tenfold within a record.
        unsettled: How far it fails to settle under a repeated or held input: the logarithm of
            the factor by which that would raise the error of its free run, up to 3.
        wanders: Whether it assumes a drift, and the error of its free run bears that out.
    """

    errors: Vector
    independent: Vector
    unstable: bool
    unsettled: float
    wanders: bool = False

    @property
    def value(self) -> float:
        return float(np.mean(np.log(self.errors)))


@np.errstate(all="ignore")
def score(task: Task, hypothesis: Hypothesis, problem: Problem, iterate: Iterate) -> Score:
    data, records = task.data(hypothesis), task.records
    stream, known = data.scored, data.scored.weight > 0
    held = data.held if (known & data.held[:, None]).any() else np.ones_like(data.held)
    theta, unstable = _without_noise_model(problem, iterate)

    free_run = functools.partial(_free_run, task, hypothesis, problem, iterate, theta)

    def residuals_of(y_hat: Matrix) -> Matrix:
        if hypothesis.objective.predicts:
            y_hat = y_hat + _disturbance((stream.y - y_hat) * known, data, problem, iterate)
        return np.where(known, stream.y - np.clip(y_hat, *records.sensor[:2]), 0)

    def error(residuals: Matrix) -> float:
        # Mean absolute errors, as in the BFR, so that one odd event does not decide. They are
        # scaled to equal the variance of Gaussian ones.
        tested, fitted = (
            np.pi / 2 * _mean(abs(residuals), known & rows[:, None]) ** 2 for rows in (held, ~held)
        )
        # A held-out error below the training error is half luck. One above the output's own
        # variance says that the model is useless there, and no more.
        return np.fmin(np.maximum(tested, (tested + fitted) / 2), 1).mean() + EXACT

    y_hat = free_run(list(iterate.x0))
    if wild(residuals := residuals_of(y_hat)).any():
        return Score(np.full(HORIZONS, np.inf), np.ones(HORIZONS), unstable, 0.0)
    horizons = np.geomspace(1, np.diff(stream.edges).max(), HORIZONS).round().astype(int)
    ahead = [_unpredicted(residuals, stream, horizon) for horizon in horizons]
    errors = np.array([*map(error, ahead)])
    counts = np.array([independence(e[held]) for e in ahead]) * known[held].sum(axis=0).mean()
    if task.may_misuse_x0(hypothesis):  # One window is a small sample, so it may be twice as bad.
        errors[-1] = max(errors[-1], error(residuals_of(free_run([]))) / 2)
    if hypothesis.may_escape and records.loop.seen and not hypothesis.objective.predicts:
        errors[-1] += rectified(problem, iterate)
    unsettled = _unsettled(task, hypothesis, problem, iterate, errors[-1])
    if data.innovations.size:
        # Distortion can pass for a disturbance, so a small share of all the error always counts.
        left = error(_exogenous(residuals, data, hypothesis)) + np.median(errors) / 30
        errors = np.sqrt(errors * left)
    drifts = "drift" in hypothesis.assumptions and wanders(stream.y - y_hat, y_hat, known)
    # Beside a model's free run, an error thirty times smaller matters to no one either.
    return Score(errors + errors[-1] / 1000, np.maximum(counts, 1), unstable, unsettled, drifts)


def _unsettled(
    task: Task, hypothesis: Hypothesis, problem: Problem, iterate: Iterate, error: float
) -> float:
    def clearly(change: float) -> float:
        return min(np.log1p(change / error), 3)

    # What other inputs do to a nonlinear model is left to the stress test.
    other = task.data(hypothesis).stress.tracks[1] if hypothesis.structure.family.linear else None
    repeated, u = functools.partial(memory, problem, iterate, before=other), problem.train.u
    found = clearly(remembered := repeated(u))
    if found > 0.3 and not task.records.few_changes:
        # A ramp that stops when the input is switched off is the input's work, and no clock.
        found *= min(np.sqrt(repeated(0 * u + task.records.off) / remembered), 1)
    if hypothesis.may_escape and not hypothesis.structure.integrates:
        # A state that only schedules may creep on under a held input, and spoil the steady gains.
        levels = np.quantile(u, [0.02, 0.5, 0.98], axis=0)
        holds = (np.tile(level, (max(len(u) // 16, WINDOW), 1)) for level in levels)
        found = max(found, *(clearly(repeated(held)) for held in holds))
    return float(found)


def _mean(values: Matrix, rows: np.ndarray) -> Vector:
    return np.sum(values * rows, axis=0) / np.maximum(rows.sum(axis=0), 1)


def _without_noise_model(problem: Problem, iterate: Iterate) -> tuple[Vector, bool]:
    """theta for a free run, and whether the model is unstable.

    It then runs with the least gain that holds it. That mirrors its unstable poles, and leaves the
    spectrum of its errors as it is (Forssell and Ljung 2000).
    """
    simulator, train, n = problem.simulator, problem.train, problem.gain.start
    theta = np.r_[iterate.theta[:n], np.zeros(len(iterate.theta) - n)]
    if not problem.objective.gain:
        return theta, False
    x = simulator.run(simulator.point(iterate.theta), iterate.x0, train)[0]
    centre = Track(*(np.median(s, axis=0, keepdims=True) for s in (train.u, train.d, train.y)))
    A, C = map(np.nan_to_num, simulator.linearised(simulator.point(theta), np.median(x, 0), centre))
    own = slice(simulator.nx - problem.objective.lags * simulator.ny)
    if np.abs(np.linalg.eigvals(A[own, own])).max() ** np.diff(train.edges).max() < 10:
        return theta, False
    theta[problem.gain] = kalman_gain(A[own, own], C[:, own], 1e-12 * np.eye(own.stop)).ravel()
    return theta, True


def _free_run(
    task: Task,
    hypothesis: Hypothesis,
    problem: Problem,
    iterate: Iterate,
    theta: Vector,
    trained: Sequence[Vector],
) -> Matrix:
    """Behind a guard if need be. Beyond the `trained` initial states, they come from a window."""
    simulator, stream = problem.simulator, task.data(hypothesis).scored
    reader = theta if hypothesis.objective.gain else iterate.theta  # As in `predict`.
    tracks, nx = stream.tracks[len(trained) :], simulator.nx - problem.objective.lags * simulator.ny
    x0 = np.array([*trained, *(initial_state(simulator, reader, t, task.window) for t in tracks)])
    x0[:, nx:] = 0
    y_hat = simulator.run(simulator.point(theta), x0, stream)[1]
    if hypothesis.may_escape and wild(y_hat, stream.y).any():
        x = simulator.run(simulator.point(theta), iterate.x0, problem.train)[0]
        if not wild(x).any():
            hull = ellipsoid(x, hypothesis.structure.own, nx)
            held = guarded(simulator.observer(theta), hull, stream.sizes)
            return held.run(held.point(held.theta), x0, stream)[1]
    return y_hat


def _disturbance(residuals: Matrix, data: Split, problem: Problem, iterate: Iterate) -> Matrix:
    """The offset that a trained noise model has stood in for, and the trend if that goes on.

    A rival must not win by following a trend, for other records have another. But a trend that the
    model's own slow modes could make of a constant load is no disturbance.
    """
    stream, known = data.scored, data.scored.weight > 0
    trained = known & ~data.held[:, None]
    offset, span = _mean(residuals, trained), problem.train.length // 32 + 1
    time = np.concatenate([np.arange(track.length) for track in stream.tracks])[:, None]
    time = (time - _mean(time, trained)) * known * data.held.any()
    slopes = _mean(time * residuals, trained) / (_mean(time**2, trained) + 1e-300)
    own = np.sqrt(memory(problem, iterate, np.ones((span, stream.sizes[0])))) / (3 * span)
    trend = time * slopes * np.maximum(1 - own**2 / (slopes**2 + 1e-300), 0)
    left = (residuals - offset) * known
    return offset + trend * (np.sum((left - trend) ** 2, axis=0) < np.sum(left**2, axis=0))


def _unpredicted(residuals: Matrix, stream: Stream, horizon: int) -> Matrix:
    """What is left of each output's residuals, given those up to `horizon` samples before.

    The forecast is a regression on four running means, shorter and longer than the horizon.
    """
    poles = np.exp(-1 / (horizon * 4.0 ** np.arange(-2, 2)))
    means = np.zeros((len(poles), *residuals.shape))
    for start, stop in zip(stream.edges, stream.edges[1:], strict=False):
        if stop - start > horizon:
            past = slice(start, stop - horizon)
            both = np.stack([residuals[past], stream.weight[past]], axis=1)
            for k, pole in enumerate(poles):
                total, weight = lag(both, pole).swapaxes(0, 1)
                means[k, start + horizon : stop] = total / (weight + 1e-200)
    return _left(residuals, stream, lambda i: means[:, :, i].T)


def _exogenous(residuals: Matrix, data: Split, hypothesis: Hypothesis) -> Matrix:
    """What is left of the residuals, given the disturbances up to the same sample.

    A controller passes the disturbances on to the input, so a wrong model can forecast them, and
    gain at every horizon. But only the true one leaves nothing else (Van den Hof and Schrama 1993).
    """
    stream, new = data.scored, data.innovations
    if not hypothesis.structure.family.linear:  # What it foretells of them is no disturbance.
        y_hat = stream.y - residuals
        columns = [np.roll(np.c_[stream.u, stream.y, y_hat], k, axis=0) for k in range(1, 9)]
        past = np.hstack([*columns, y_hat] if hypothesis.has(NoFeedthrough) else columns)
        new = _left(new, stream, lambda _: past)
    poles = np.r_[1 - 0.4 ** np.arange(7), 1]
    means = [np.hstack([lag(part, pole) for pole in poles]) for part in stream.split(new)]
    return _left(residuals, stream, lambda _: np.concatenate(means))


def _left(residuals: Matrix, stream: Stream, columns: Callable[[int], Matrix]) -> Matrix:
    """Each output's residuals, less their regression on its `columns`."""
    left = residuals.copy()
    for i, rows in enumerate(stream.weight.T > 0):
        own = columns(i)[rows]
        left[rows, i] -= own @ np.linalg.lstsq(own, left[rows, i], rcond=1e-10)[0]
    return left

"""The tests of a model that need no test data, and the guard for one that fails them."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array

from ..models._extras import Guard
from ..models._model import first_state
from ..simulation._limits import wild
from ..simulation._observer import Observer
from ..simulation._simulator import Simulator
from ..simulation._stream import Matrix, Stream, Track, Vector
from ._problem import Iterate, Problem
from ._validation import AbstractValidation

_MOST_SAMPLES = 15_000
_STRONGER = 1.15  # The extremes of fresh data pass those of the training data by about this much.
# In radii of the ellipsoid that just holds the training states: the guards that are tried.
_GUARDS = 3.0, 2.0, 1.4


def shuffled(train: Stream, times: int = 1) -> Stream:
    """Six long records, or `times` as many, of the training inputs in pieces, u and d apart."""
    rng, longest = np.random.default_rng(0), max(track.length for track in train.tracks)
    length = min(3 * train.length, _MOST_SAMPLES * min(times, 2))

    def pieces(signal: Matrix, i: int) -> Matrix:
        # Long pieces keep the input's spectrum, and short ones mix more.
        size = max(longest // (12, 40, 4)[i % 3], 4)
        starts = rng.integers(max(train.length - size, 0) + 1, size=length // size + 1)
        rows = signal[(starts[:, None] + np.arange(size)).ravel()[:length] % train.length]
        return rows * (_STRONGER if i % 2 else 1)

    unknown = np.full((length, train.sizes[2]), np.nan)
    return Stream(
        [Track(pieces(train.u, i), pieces(train.d, i), unknown) for i in range(6 * times)]
    )


@np.errstate(all="ignore")
def memory(problem: Problem, iterate: Iterate, u: Matrix, before: Track | None = None) -> float:
    """The mean square change of the free run, from the third repetition of `u` to the sixth.

    A model with fading memory repeats itself. One that does not has a mode too slow for the data
    to determine, or a state that serves as a clock and fits the drift of this one record.
    Other inputs `before` ring such a mode, even if it is tuned to stay quiet under `u`.
    """
    simulator, train, x0 = problem.simulator, problem.train, iterate.x0[0].copy()
    if not train.sizes[0]:  # Without an input, a plant may swing for ever.
        return 0.0
    u, d, y = (np.tile(s[: min(len(u), _MOST_SAMPLES)], (6, 1)) for s in (u, train.d, train.y))
    x0[len(x0) - problem.objective.lags * simulator.ny :] = 0  # The disturbance may well drift.
    point, repeated = simulator.point(iterate.theta), Stream([Track(u, d, np.full_like(y, np.nan))])
    if before:
        x0 = simulator.run(point, x0, Stream([before.part(0, train.length)]))[0][-1]
    runs = np.split(simulator.run(point, x0, repeated)[1], 6)
    # An undamped swing may be in phase again after three repetitions, so those between count too.
    return float(np.fmin(np.max([np.mean((runs[5] - run) ** 2) for run in runs[2:5]]), 1e12))


@np.errstate(all="ignore")
def rectified(problem: Problem, iterate: Iterate) -> float:
    """The mean square change of the output under a small dither, in the part that ignores its sign.

    A controller ties the input to the state, so a model can mistake one for the other at no cost
    in validation. It then bends an input that differs a little, as another controller's would.
    """
    simulator, train = problem.simulator, problem.train
    signs = np.random.default_rng(0).choice([-1, 1], (train.length // 2 + 1, 1, train.sizes[0]))
    dither = np.concatenate([signs, -signs], axis=1).reshape(-1, train.sizes[0])[: train.length]
    point, runs = simulator.point(iterate.theta), []
    for size in (0.3, -0.3, 0):
        inputs = train.split(train.u + size * dither)
        stream = Stream([t._replace(u=u) for t, u in zip(train.tracks, inputs, strict=True)])
        runs.append(simulator.run(point, iterate.x0, stream)[1])
    return float(np.fmin(np.mean(((runs[0] + runs[1]) / 2 - runs[2]) ** 2), 1e12))


def ellipsoid(x: Matrix, own: int, nx: int) -> Guard:
    """The guard that just holds the first `own` of the states `x`, by their mean and covariance."""
    centre, shape = np.zeros(nx), np.zeros((nx, nx))
    centre[:own] = x[:, :own].mean(axis=0)
    offsets = x[:, :own] - centre[:own]
    sizes = np.sqrt(np.mean(offsets**2, axis=0)) + 1e-9
    # States that move together in training keep a little room to part.
    correlation = (offsets / sizes).T @ (offsets / sizes) / len(x) + 1e-4 * np.eye(own)
    shape[:own, :own] = np.linalg.inv(np.linalg.cholesky(correlation)) / sizes
    return Guard(centre, shape / max(Guard(centre, shape).radius(x).max(), 1.0))


class _Guarded(eqx.Module):
    """A model behind a guard whose values are arrays, so that all guards share compiled code."""

    model: Any
    centre: Vector
    shape: Matrix

    @property
    def nx(self) -> int:
        return len(self.centre)

    def step(self, x: Array, u: Array, d: Array) -> tuple[Array, Array]:
        return self.model.step(Guard(self.centre, self.shape)(x), u, d)


def guarded(observer: Observer, guard: Guard, sizes: tuple[int, ...]) -> Simulator:
    model = _Guarded(observer.model, guard.centre, guard.shape)
    return Simulator(dataclasses.replace(observer, model=model), sizes)


@np.errstate(all="ignore")
def _radii(simulator: Simulator, theta: Vector, x0: Matrix, stress: Stream, hull: Guard) -> Vector:
    starts = np.resize(x0, (len(stress.tracks), x0.shape[1]))
    first = first_state(simulator.observer(theta).model)
    starts[::2] = np.pad(
        first, (0, x0.shape[1] - len(first))
    )  # Where `simulate` and the exports begin.
    held = np.flatnonzero(hull.shape.any(axis=0))
    # An estimated initial state may be off by a third of a deviation, of which a radius has four.
    sizes = np.linalg.norm(np.linalg.pinv(hull.shape), axis=1)[held] / 12
    starts[2:, held] += sizes * np.random.default_rng(0).normal(size=starts[2:, held].shape)
    x, y_hat = simulator.run(simulator.point(theta), starts, stress)
    radii = np.where(wild(y_hat), np.inf, np.nan_to_num(hull.radius(x), nan=np.inf))
    settled = [part[len(part) // 10 :] for part in stress.split(radii)]
    return np.concatenate(settled)


def is_fragile(
    simulator: Simulator, theta: Vector, x0: Matrix, stress: Stream, hull: Guard, far: float
) -> bool:
    """Whether inputs like those of training drive the state beyond `far` radii of `hull`."""
    return bool(_radii(simulator, theta, x0, stress, hull).max() > far)


def widest_guard(observer: Observer, x0: Matrix, stress: Stream, hull: Guard) -> Guard:
    """A guard forbids extrapolation, so it is the widest from which the state comes back."""
    for radius in _GUARDS:
        guard = Guard(hull.centre, hull.shape / radius)
        simulator = guarded(observer, guard, stress.sizes)
        if np.mean(_radii(simulator, simulator.theta, x0, stress, hull) > 1.2) < 0.01:
            return guard
    return hull


class GuardedValidation(AbstractValidation):
    """Scores a model that diverges as it will be returned: behind a guard."""

    def __init__(self, inner: AbstractValidation, train: Stream, own: int):
        self.scored, self._inner, self._train, self._own = inner.scored, inner, train, own

    def _outputs(self, simulator: Simulator, theta: Vector, x0: Matrix) -> Matrix:
        y_hat = self._inner._outputs(simulator, theta, x0)
        if not self._diverges(y_hat):
            return y_hat
        x, observer = (
            simulator.run(simulator.point(theta), x0, self._train)[0],
            simulator.observer(theta),
        )
        if wild(x).any():
            return y_hat
        held = guarded(observer, ellipsoid(x, self._own, len(observer.gain)), self._train.sizes)
        return self._inner._outputs(held, held.theta, x0)

"""The initial state of a record, from its first samples.

A short window pins down only some directions of the state, and a plain least-squares fit fills
the others with large values that ruin the simulation that follows. So the estimate is drawn
towards the states that the record's own input produces, the more so the worse the window fits.
"""

from typing import Any

import equinox as eqx
import numpy as np

from ..models._model import extras_of, first_state
from ._limits import wild
from ._simulator import Simulator
from ._stream import Matrix, Stream, Track, Vector

_PRIOR_SAMPLES = 4096
_CANDIDATES = 6
_ITERATIONS = 8
_STRAIGHT = 1e-6
# A model's error over a whole record is larger than its misfit in a window that x0 was tuned to.
# It is taken as this fraction of the output's scale, or as `_TRUST` times the misfit if less.
_MODEL_ERROR = 1e-2
_TRUST = 30


def has_encoder(model: Any) -> bool:
    """Whether the model can tell its state from `lag` measured samples."""
    return hasattr(model, "encode") and hasattr(model, "lag")


@np.errstate(all="ignore")
def initial_state(
    simulator: Simulator, theta: Vector, track: Track, window: int, weights: Any = 1.0
) -> Vector:
    """The estimate. It reads the outputs of the first `window` samples and of no others."""
    head, nx, point = track.part(0, window), simulator.nx, simulator.point(theta)
    if not (count := np.count_nonzero(~np.isnan(head.y))):
        return _first(simulator, theta)
    visited = _visited(simulator, theta, track, Stream([head], weights))
    mean, precision = _prior(visited)
    copies = {n: Stream([head] * n, weights) for n in {1, nx}}

    def errors(x0: Matrix) -> Matrix:
        return simulator.errors(point, x0, copies[len(x0)]).reshape(len(x0), -1)

    def cost(x0: Vector, variance: float) -> tuple[float, Vector]:
        error = errors(x0[None])[0]
        total = float(error @ error / variance + (x0 - mean) @ precision @ (x0 - mean))
        return total if total < np.inf else np.inf, error

    known: list[tuple[Vector, Vector, Matrix]] = []

    def jacobian(x0: Vector, error: Vector) -> Matrix:
        """The last one for as long as it foretells the errors, as it does for a linear model."""
        for at, before, J in known:
            change = before - error
            if np.linalg.norm(change - J @ (x0 - at)) <= _STRAIGHT * np.linalg.norm(change):
                return J
        # Differences of so few samples cost less than compiling their derivative.
        sizes = 1e-7 * (np.abs(x0) + np.diag(precision) ** -0.5)
        known[:] = [(x0, error, (error - errors(x0 + np.diag(sizes))).T / sizes)]
        return known[0][2]

    def refine(x0: Vector, variance: float) -> tuple[Vector, float]:
        best, error = cost(x0, variance)
        for _ in range(_ITERATIONS):
            J = jacobian(x0, error)
            normal = J.T @ J / variance + precision
            slope = J.T @ error / variance - precision @ (x0 - mean)
            if not (np.isfinite(normal).all() and np.isfinite(slope).all()):
                break
            step = np.linalg.lstsq(normal, slope, rcond=None)[0]
            if step @ slope < max(0.1, 1e-3 * best):
                break
            trials = ((x, *cost(x, variance)) for x in x0 + np.outer(0.3 ** np.arange(5), step))
            if (better := next((t for t in trials if t[1] < best), None)) is None:
                break
            x0, best, error = better
        return x0, float(error @ error) / count

    variance = _MODEL_ERROR**2
    picks = np.linspace(0, len(visited) - 1, _CANDIDATES).astype(int)
    x0, misfit = refine(min([mean, *visited[picks]], key=lambda x: cost(x, variance)[0]), variance)
    floor = variance
    if misfit < variance and count > 2 * nx:
        # The prior may be what limits the fit, so see how exact the fit can be without it.
        free, least = refine(x0, 1e-14)
        if (floor := min(floor, _TRUST**2 * least + 1e-24)) < variance:
            x0, misfit = free, least
    for _ in range(3):
        if not np.isfinite(wanted := misfit + floor) or 0.5 < wanted / variance < 2:
            break
        x0, misfit = refine(x0, variance := wanted)
    return x0


def simulate_from_window(
    simulator: Simulator, theta: Vector, track: Track, window: int, weights: Any = 1.0
) -> tuple[Vector, Matrix, Matrix]:
    """The initial state, the states and the outputs."""
    point, model = simulator.point(theta), simulator.observer(theta).model
    estimate = initial_state(simulator, theta, track, window, weights)
    if has_encoder(model) and model.lag <= min(window, track.length - 1):
        # The encoder gives the state after its lag; only the samples before need the estimate.
        head = track.part(0, model.lag)
        state = np.asarray(_encode(model, head.u, head.y, head.d))
        if len(state) == len(estimate):
            parts = Stream([head, track.part(model.lag)], weights)
            return estimate, *simulator.run(point, np.array([estimate, state]), parts)
    # An estimate may lie outside the region of attraction; a smaller one is then the better guess.
    stream = Stream([track], weights)
    runs = ((x0, *simulator.run(point, x0, stream)) for x0 in np.outer([1, 0.5, 0], estimate))
    first = next(runs)
    return next((r for r in runs if not wild(r[2]).any()), first) if wild(first[2]).any() else first


@eqx.filter_jit
def _encode(model: Any, u: Any, y: Any, d: Any) -> Any:
    return model.encode(u, y, d)


def _first(simulator: Simulator, theta: Vector) -> Vector:
    """The model's own first guess. Equations such as 1 / T have no value at zero."""
    x = first_state(simulator.observer(theta).model)
    return np.pad(x, (0, simulator.nx - len(x)))


def _visited(simulator: Simulator, theta: Vector, track: Track, head: Stream) -> Matrix:
    """States that the record may begin in."""
    if not simulator.observer(theta).gain.any():  # With a gain, a free run may mean nothing.
        u, d, y = track.part(0, _PRIOR_SAMPLES)
        head = Stream([Track(u, d, np.full_like(y, np.nan))])
    x = simulator.run(simulator.point(theta), _first(simulator, theta), head)[0]
    if any(delay := extras_of(model := simulator.observer(theta).model).delay):
        # What entered before the record began is most like its first input.
        x[:, model.nx - sum(delay) : model.nx] += np.repeat(head.u[0] - head.u, delay, axis=1)
        x = x[min(max(delay), len(x) // 2) :]
    bounded = np.all(np.abs(x) < 1e12, axis=1)
    return x if bounded.all() else x[: max(int(np.argmin(bounded)) // 10, 1)]


def _prior(visited: Matrix) -> tuple[Vector, Matrix]:
    mean = visited.mean(axis=0)
    covariance = (visited - mean).T @ (visited - mean) / len(visited)
    # The record may begin where its input never leads, so every direction keeps some freedom.
    spread = np.diag(covariance) + mean**2
    floor = 0.1 * np.where(spread > 1e-12, spread, 10) + 0.1 * min(spread.max(), 1)
    return mean, np.linalg.inv(covariance + np.diag(floor))

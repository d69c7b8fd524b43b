"""The initial state of a record, from its first samples.

A short window pins down only some directions of the state, and a plain least-squares fit fills
the others with large values that ruin the simulation that follows. So the estimate is drawn
towards the states that the record's own input produces, the more so the worse the window fits.
"""

import equinox as eqx
import numpy as np

from ..models._subnet import LPVSubnet
from ._simulator import Matrix, Point, Simulator, Track, Vector, gram

_PRIOR_SAMPLES = 4096
_CANDIDATES = 6
_ITERATIONS = 12
# However well a window fits, the model is trusted to this fraction of the output's scale at best,
# unless the fit is exact to within a thousandth of that.
_MODEL_ERROR = 1e-2

_encode = eqx.filter_jit(LPVSubnet.encode)


def initial_state(simulator: Simulator, point: Point, track: Track, window: int) -> Vector:
    """The estimate. It reads the outputs of the first `window` samples and of no others."""
    count = np.count_nonzero(track.weight[:window])
    if not count:
        return np.zeros(simulator.nx)
    visited = _visited(simulator, point, track)
    mean, precision = _prior(visited)

    def cost(x0: Vector, variance: float) -> tuple[float, float]:
        error = simulator.squared_error(point, x0, track, window)
        return error / variance + (x0 - mean) @ precision @ (x0 - mean), error

    def refine(x0: Vector, variance: float) -> tuple[Vector, float]:
        best, error = cost(x0, variance)
        for _ in range(_ITERATIONS):
            blocks = simulator.jacobian(point, x0, track, window)
            normal = gram(block[:, -simulator.nx - 1 :] for block in blocks) / variance
            if not np.isfinite(normal).all():
                break
            slope = normal[:-1, -1] - precision @ (x0 - mean)
            step = np.linalg.lstsq(normal[:-1, :-1] + precision, slope, rcond=None)[0]
            if step @ slope < 1e-3:
                break
            trials = ((x, *cost(x, variance)) for x in x0 + np.outer(0.3 ** np.arange(5), step))
            if (better := next((t for t in trials if t[1] < best), None)) is None:
                break
            x0, best, error = better
        return x0, error / count

    variance = _MODEL_ERROR**2
    picks = np.linspace(0, len(visited) - 1, _CANDIDATES).astype(int)
    x0, misfit = refine(min([mean, *visited[picks]], key=lambda x: cost(x, variance)[0]), variance)
    for _ in range(4):
        wanted = misfit + min(_MODEL_ERROR**2, 1e6 * misfit) + 1e-24
        if not np.isfinite(wanted) or 0.5 < wanted / variance < 2:
            break
        x0, misfit = refine(x0, variance := wanted)
    return x0


def simulate_from_window(
    simulator: Simulator, theta: Vector, track: Track, window: int
) -> tuple[Vector, Matrix, Matrix]:
    """The initial state, the states and the outputs."""
    point = simulator.point(theta)
    estimate = initial_state(simulator, point, track, window)
    model = simulator.model(theta) if simulator.has_encoder else None
    if model is not None and model.lag <= min(window, track.length - 1):
        # The encoder gives the state after its lag; only the samples before need the estimate.
        head = track.part(0, model.lag)
        state = np.asarray(_encode(model, head.u, np.where(head.weight, head.y, np.nan), head.d))
        runs = (
            simulator.run(point, estimate, head),
            simulator.run(point, state, track.part(model.lag)),
        )
        x, y = map(np.concatenate, zip(*runs, strict=True))
        return estimate, x, y
    # An estimate may lie outside the region of attraction; a smaller one is then the better guess.
    runs = ((x0, *simulator.run(point, x0, track)) for x0 in np.outer([1, 0.5, 0], estimate))
    first = next(runs)
    return first if is_bounded(first[2]) else next((r for r in runs if is_bounded(r[2])), first)


def is_bounded(signal: Matrix) -> bool:
    return bool(np.all(np.abs(signal) < 1e30))


def _visited(simulator: Simulator, point: Point, track: Track) -> Matrix:
    x = simulator.run(point, np.zeros(simulator.nx), track, _PRIOR_SAMPLES)[0]
    bounded = np.all(np.abs(x) < 1e12, axis=1)
    return x if bounded.all() else x[: max(int(np.argmin(bounded)) // 10, 1)]


def _prior(visited: Matrix) -> tuple[Vector, Matrix]:
    mean = visited.mean(axis=0)
    covariance = (visited - mean).T @ (visited - mean) / len(visited)
    # The record may begin where its input never leads, so every direction keeps some freedom.
    spread = np.diag(covariance) + mean**2
    floor = 0.1 * np.where(spread > 1e-12, spread, 10) + 0.1 * min(spread.max(), 1)
    return mean, np.linalg.inv(covariance + np.diag(floor))

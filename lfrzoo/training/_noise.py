"""The noise model that a trained model keeps."""

import itertools
from typing import Any

import equinox as eqx
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..models._extras import NoiseModel
from ..models._fields import replace
from ..simulation._limits import wild
from ..simulation._observer import Observer
from ..simulation._simulator import Simulator
from ..simulation._stream import Matrix, Stream, Vector

_MOST_LAGS = 8
_MOST_ROWS = 50_000


def noise_model(observer: Observer, errors: Matrix, stream: Stream) -> NoiseModel | None:
    """The observer's own if it has one; else an autoregression of the free run's `errors`."""
    measured = stream.weight > 0
    gain, decay, drive = map(np.asarray, (observer.gain, observer.decay, observer.drive))
    if not np.all(np.abs(errors) < 1e100):
        return None
    if gain.any() or decay.size:
        variance = np.sum(errors**2, axis=0) / np.maximum(measured.sum(axis=0), 1)
        return NoiseModel(gain, decay, drive, variance)
    parts = stream.split(np.where(measured, errors, np.nan))
    fits = [_autoregression([part[:, i] for part in parts]) for i in range(errors.shape[1])]
    lags = max(len(weights) for weights, _ in fits)
    weights = np.array([np.pad(weights, (0, lags - len(weights))) for weights, _ in fits]).T
    return NoiseModel(gain, weights, weights, np.array([v for _, v in fits]))


def _autoregression(parts: list[Vector]) -> tuple[Vector, float]:
    """The stable weights of the order that BIC prefers, and the variance that they leave."""
    gap = np.full(_MOST_LAGS + 1, np.nan)
    joined = np.concatenate([piece for part in parts for piece in (part, gap)])
    rows = sliding_window_view(joined, _MOST_LAGS + 1)[:, ::-1]
    rows, known = rows[:: len(rows) // _MOST_ROWS + 1], joined[~np.isnan(joined)]
    best, charge = (np.zeros(0), float(known @ known) / max(len(known), 1)), 0.0
    for lags in range(1, _MOST_LAGS + 1):
        whole = rows[~np.isnan(rows[:, : lags + 1]).any(axis=1), : lags + 1]
        if len(whole) < 10 * lags or not whole[:, 0].any():
            break
        weights = np.linalg.lstsq(whole[:, 1:], whole[:, 0], rcond=1e-8)[0]
        weights /= max(np.abs(np.roots([1, *-weights])).max(), 1) ** np.arange(1, lags + 1)
        left = float(np.mean((whole[:, 0] - whole[:, 1:] @ weights) ** 2))
        own = np.log(left / np.mean(whole[:, 0] ** 2) + 1e-16) + lags * np.log(len(whole)) / len(
            whole
        )
        if own < charge:
            best, charge = (weights, left), own
    return best


def centred(model: Any, x0: Matrix, stream: Stream) -> Any:
    """A drift can stand in for any offset, so the offset is set to where the drift is expected."""
    simulator = Simulator(Observer.free(model, model.ny), stream.sizes)
    errors = simulator.errors(simulator.point(simulator.theta), x0[:, : model.nx], stream)
    if wild(errors).any():
        return model
    columns = zip(errors.T, stream.weight.T, strict=True)
    y0 = model.scaling.y0 + [_level(error[weight > 0]) for error, weight in columns]
    return eqx.tree_at(lambda m: m.scaling, model, replace(model.scaling, y0=y0))


def _level(error: np.ndarray) -> float:
    """The median error, or a recent one if that clearly forecasts the record's own parts better."""
    if len(error) < 12:
        return float(np.median(error)) if len(error) else 0.0
    parts = np.array([np.median(part) for part in np.array_split(error, 12)])
    so_far = np.cumsum(parts) / np.arange(1, len(parts) + 1)
    recent = np.array([*itertools.accumulate(parts, lambda old, new: 0.3 * old + 0.7 * new)])
    misses = [np.sum((parts[1:] - forecast[:-1]) ** 2) for forecast in (so_far, recent)]
    return float(recent[-1] if misses[1] < 0.8 * misses[0] else np.median(error))

"""What a model's covariance means for its output: a band, and an ensemble of models."""

import numbers
from collections.abc import Iterator
from statistics import NormalDist
from typing import Any, TypeVar, overload

import jax
import numpy as np
import scipy

from .._errors import LfrzooError, check_count, warn
from .._precision import in_float64
from ..data._dataset import Dataset, as_records
from ..models._covariance import Covariance, covariance_of
from ..models._extras import NoiseModel
from ..models._model import Model, extras_of, with_extras
from ..models._own import adopt
from ..simulation._limits import WINDOW
from ..simulation._observer import Observer
from ..simulation._predict import Outputs, cautions, replay
from ..simulation._prepare import Frame
from ..simulation._simulator import Simulator
from ..simulation._stream import Matrix, Stream, Track, Vector

_T = TypeVar("_T")
Band = tuple[Outputs, Outputs]

MISFIT = (
    "the model failed the residual test in training: the inputs explain a part of its error. Its "
    "uncertainty covers noise and not a wrong structure, so it is too small; try a larger model"
)
_STEP = 1e-6
# The samples that show how an initial state follows a change of coordinates.
_HEAD = 200
_NOISE_MEMORY = 2000


@overload
def confidence(
    model: Model, data: Dataset, level: float = 0.95, *, window: int = WINDOW, x0: Any = None
) -> Band: ...
@overload
def confidence(
    model: Model,
    data: list[Dataset] | tuple[Dataset, ...],
    level: float = 0.95,
    *,
    window: int = WINDOW,
    x0: Any = None,
) -> tuple[list[Outputs], list[Outputs]]: ...
@in_float64
def confidence(
    model: Model, data: Any, level: float = 0.95, *, window: int = WINDOW, x0: Any = None
) -> Any:
    """The band `(low, high)` about `predict(model, data)` that holds the noise-free output.

    It covers what noise in the training data did to the model. It does not cover a wrong
    structure, nor the noise on new measurements. It warns if the model failed the residual test in
    training, and wherever `predict` does.

    Args:
        model: A model from `fit` or `identify`.
        data: A `Dataset`, which needs no y. For a list of them, `low` and `high` are lists.
        level: The chance that the band holds the output, at each sample on its own.
        window: The outputs of this many first samples give the initial state, and the band includes
            the error of that. With no outputs, the state is zero and is taken as known.
        x0: The initial state, if known, or one for each record.
    """
    if isinstance(level, bool) or not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise LfrzooError(f"level is {level!r}; give a number between 0 and 1, such as 0.95")
    covariance, records = _trusted(model), as_records("data", data)
    model = adopt(model)
    frame, low, high = Frame(model, "data", records), [], []
    assert frame.scaling
    factor = -NormalDist().inv_cdf((1 - level) / 2) * frame.scaling.scales("y")
    for record, (start, x, y) in zip(records, replay(model, data, window, x0), strict=True):
        for message in cautions(model, record, x, y):
            warn(message)
        with np.errstate(all="ignore"):
            spread = _Spread(frame, covariance, frame.track(record), start)
            half = factor * spread.deviation(x, window if x0 is None else 0)
            low.append(np.where(np.isfinite(y - half), y - half, -np.inf))
            high.append(np.where(np.isfinite(y + half), y + half, np.inf))
    return (low[0], high[0]) if isinstance(data, Dataset) else (low, high)


@in_float64
def ensemble(model: _T, n: int, *, key: Any) -> _T:
    """`n` models that the training data could as well have given, stacked for `vmap`.

    Like `confidence`, it covers noise and not a wrong structure. Members keep the delay, the guard
    and the noise model. They differ less than the band says where the data say next to nothing.

    Args:
        model: A model from `fit` or `identify`.
        n: The number of members. Each array of the result has it as a new first axis.
        key: A JAX random key.
    """
    return draw(model, _trusted(model), check_count("n", n), key)


def draw(model: Any, covariance: Covariance, n: int, key: Any) -> Any:
    """`ensemble`, with no warning."""
    try:
        normal = np.asarray(jax.random.normal(key, (n, covariance.reach.size)))
    except (TypeError, ValueError):
        raise LfrzooError(f"key is {key!r}; give one key, such as jax.random.key(0)") from None
    change = (normal * covariance.reach) @ covariance.factor.T
    members: Any = covariance.moved(with_extras(adopted := adopt(model), covariance=None), change)
    return members if adopted is model else members.module


def _trusted(model: Any) -> Covariance:
    if (covariance := covariance_of(model)).misfit:
        warn(MISFIT)
    return covariance


class _Spread:
    """The linearised effect of each independent error on one record's scaled outputs."""

    def __init__(self, frame: Frame, covariance: Covariance, track: Track, x0: Vector):
        self._simulator = Simulator(Observer.free(frame.model, frame.sizes[2]), frame.sizes)
        self._track, self._x0, self._noise = track, x0, extras_of(frame.model).noise
        self._determined = covariance.determined
        self._steps = np.zeros((covariance.reach.size, len(self._simulator.theta)))
        self._steps[:, covariance.rows] = covariance.factor.T

    def deviation(self, states: Matrix, window: int) -> Matrix:
        stream, total = Stream([self._track]), np.zeros(self._track.y.shape)
        for of_theta, of_x0 in self._errors(states, window):
            total += self._slope(stream, of_theta, of_x0) ** 2
        return np.sqrt(total)

    def _slope(self, stream: Stream, of_theta: Vector, of_x0: Vector) -> Matrix:
        simulator = self._simulator
        h = _STEP / (np.abs(np.r_[of_theta, of_x0]).max() or 1.0)
        after, before = (
            simulator.run(
                simulator.point(simulator.theta + s * of_theta), self._x0 + s * of_x0, stream
            )
            for s in (h, -h)
        )
        return (after[1] - before[1]) / (2 * h)

    def _errors(self, states: Matrix, window: int) -> Iterator[tuple[Vector, Vector]]:
        """Each as a change of the values, and the change of the initial state that goes with it."""
        head = self._track.part(0, max(window, _HEAD + len(self._x0)))
        stream, still, fixed = Stream([head]), 0 * self._simulator.theta, 0 * self._x0
        by_x0 = np.array([self._slope(stream, still, step) for step in np.eye(len(fixed))])
        by_theta = np.array([self._slope(stream, step, fixed) for step in self._steps])
        # The band ends where the simulation does, and needs no derivative beyond.
        by_x0, by_theta = (np.where(np.abs(a) < 1e30, a, 0) for a in (by_x0, by_theta))
        follows, k = np.zeros((len(self._steps), len(fixed))), self._determined
        # The same state has other values in other coordinates, which is no error.
        follows[k:] = -np.tensordot(by_theta[k:], _inverse(by_x0), 2)
        if self._noise and (read := ~np.isnan(head.y[:window])).any():
            noise, prior = _impulse(self._noise), _prior(states)
            seen = np.tensordot(prior.T, by_x0[:, :window] * read, 1)
            variance = np.mean(np.sum(noise**2, axis=0)) + 1e-20
            gain = _inverse(seen, variance) @ prior.T
            follows[:k] = -np.tensordot(by_theta[:k, :window] * read, gain, 2)
            unseen = prior.T - np.tensordot(seen, gain, 2)
            size = len(gain) + len(noise)
            spectrum = np.fft.rfft(gain, size, 0) * np.fft.rfft(noise, size, 0)[:, :, None]
            noisy = np.fft.irfft(spectrum, size, 0).reshape(-1, len(fixed))
            yield from ((still, step) for step in np.linalg.qr(np.r_[unseen, noisy], mode="r"))
        yield from zip(self._steps, follows, strict=True)


def _inverse(effects: np.ndarray, ridge: float = 0.0) -> np.ndarray:
    """From outputs over time to the causes that explain them best, given each cause's `effects`."""
    left, sizes, right = np.linalg.svd(effects.reshape(len(effects), -1), full_matrices=False)
    sizes = sizes / (sizes**2 + ridge + (1e-8 * sizes[0]) ** 2 + 1e-300)
    return ((right.T * sizes) @ left.T).reshape(*effects.shape[1:], -1)


def _prior(states: Matrix) -> Matrix:
    """A root of the covariance of a state before any output is read: like those that follow."""
    states = np.where(np.abs(states) < 1e6, states, 0)
    second = states.T @ states / len(states)
    return np.linalg.cholesky(second + np.diag(0.1 * np.diag(second) + 0.1))


def _impulse(noise: NoiseModel) -> Matrix:
    """The disturbance on each output that follows an innovation of one standard deviation."""
    pulse = np.eye(1, _NOISE_MEMORY)[0]
    filters = zip(noise.decay.T, noise.drive.T, strict=True)
    responses = [scipy.signal.lfilter(np.r_[1, b - a], np.r_[1, -a], pulse) for a, b in filters]
    return np.nan_to_num(np.array(responses).T).clip(-1e6, 1e6) * np.sqrt(noise.variance)

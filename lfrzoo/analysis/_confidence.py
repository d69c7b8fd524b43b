"""What a model's covariance means for its output: a band, and an ensemble of models."""

import numbers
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
            track, read = frame.track(record), window if x0 is None else 0
            half = factor * _deviation(frame, covariance, track, start, x, read)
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


def _deviation(
    frame: Frame, covariance: Covariance, track: Track, x0: Vector, states: Matrix, window: int
) -> Matrix:
    """The standard deviation of one record's scaled outputs, linearised in each independent error.

    An error is a change of the parameters, with the change of the initial state that goes with it.
    """
    simulator = Simulator(Observer.free(frame.model, frame.sizes[2]), frame.sizes)
    theta, nx, k = simulator.theta, len(x0), covariance.determined

    def slope(stream: Stream, of_theta: Vector, of_x0: Vector) -> Matrix:
        h = _STEP / (np.abs(np.r_[of_theta, of_x0]).max() or 1.0)
        after, before = (
            simulator.run(simulator.point(theta + s * of_theta), x0 + s * of_x0, stream)[1]
            for s in (h, -h)
        )
        return (after - before) / (2 * h)

    theta_steps = np.zeros((covariance.factor.shape[1], len(theta)))
    theta_steps[:, covariance.rows] = covariance.factor.T
    stream = Stream([head := track.part(0, max(window, _HEAD + nx))])
    by_x0 = np.array([slope(stream, 0 * theta, step) for step in np.eye(nx)])
    by_theta = np.array([slope(stream, step, 0 * x0) for step in theta_steps])
    # The band ends where the simulation does, and needs no derivative beyond.
    by_x0, by_theta = (np.where(np.abs(a) < 1e30, a, 0) for a in (by_x0, by_theta))
    x0_steps, errors = np.zeros((len(theta_steps), nx)), []
    # The same state has other values in other coordinates, which is no error.
    x0_steps[k:] = -np.tensordot(by_theta[k:], _inverse(by_x0), 2)
    if (noise := extras_of(frame.model).noise) and (read := ~np.isnan(head.y[:window])).any():
        # The window gives x0 through a `gain`, which passes on its noise and any wrong parameter.
        impulse, prior = _impulse(noise), _prior(states)
        observed = np.tensordot(prior.T, by_x0[:, :window] * read, 1)
        gain = _inverse(observed, np.mean(np.sum(impulse**2, axis=0)) + 1e-20) @ prior.T
        x0_steps[:k] = -np.tensordot(by_theta[:k, :window] * read, gain, 2)
        unobserved = prior.T - np.tensordot(observed, gain, 2)
        noisy = scipy.signal.fftconvolve(gain, impulse[:, :, None], axes=0).reshape(-1, nx)
        errors = [(0 * theta, step) for step in np.linalg.qr(np.r_[unobserved, noisy], mode="r")]
    errors += zip(theta_steps, x0_steps, strict=True)
    stream = Stream([track])
    return np.sqrt(sum(slope(stream, *error) ** 2 for error in errors))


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

"""A Kalman filter's scales and covariances, from the model and its records."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._errors import LfrzooError, warn
from .._precision import to_numpy
from ..data._dataset import Dataset
from ..models._fields import Values, replace
from ..models._model import Model, extras_of
from ._dynamics import Local, UnitDynamics, linearise_at
from ._kalman import Belief, KalmanFilter
from ._sensors import trusting

# In deviations of the data. The load is taken to wander this far within the response time.
_WANDER = 0.05
# No model is better than this, however clean its data; a filter that thinks so is fragile.
_LEAST_NOISE = 0.01
_GUESSED_NOISE = 0.05
# The share of the load's variance that also disturbs each state directly.
_STATE_SHARE = 0.01
# The most that a load is taken to move in a sample, as a share of what an input can.
_RATE_SHARE = 0.05
_INITIAL_VARIANCE = 0.1
_PASSES = 3
_MOST_SAMPLES, _STRETCHES = 20_000, 8
_LONGEST_RESPONSE = 5000


class Visited(NamedTuple):
    """Where the filter found the plant in each sample of the records, in unit scales."""

    x: Float[Values, "time order"]
    v: Float[Values, "time nu"]
    d: Float[Values, "time nd"]
    y: Float[Values, "time ny"]


def tune(
    model: Model,
    dynamics: UnitDynamics,
    records: list[Dataset],
    noise: np.ndarray | None,
    drift: np.ndarray | None,
) -> KalmanFilter:
    """Each pass over the records gives the next one the size of the states and of the noise."""
    variance = np.full(len(dynamics.scaling.y), _GUESSED_NOISE**2)
    travel = step_response(_centre(dynamics))[2]
    dynamics = replace(dynamics, size=np.where(travel > 1e-12, travel, 1) * dynamics.size)
    for _ in range(_PASSES if records else 0):
        visited, variance = follow(_build(model, dynamics, variance, noise, drift), records)
        low, middle, high = np.quantile(visited.x, [0.01, 0.5, 0.99], axis=0)
        size = np.maximum((high - low) / 4, 1e-3) * dynamics.size
        dynamics = replace(dynamics, centre=dynamics.centre + middle * dynamics.size, size=size)
    for channel, share in zip(dynamics.scaling.y, variance, strict=True):
        if share > 1:
            warn(
                f"the model cannot follow {channel.name!r} in the data even one sample ahead, so "
                "its estimates mean little; give the records that it was fitted to"
            )
    return _build(model, dynamics, variance, noise, drift)


def within_rate_limit(filter: KalmanFilter, du_max: Float[Values, " nu"]) -> KalmanFilter:
    """The filter for inputs with a rate limit, which a restless load would keep at that limit."""
    moving = filter.dynamics.order + filter.loads
    variances = np.diag(filter.process)
    drift = np.sqrt(filter.on_input**2 @ variances[filter.dynamics.order :])
    excess = np.max(drift * filter.dynamics.scaling.scales("u") / (_RATE_SHARE * du_max), initial=1)
    return replace(
        filter, process=np.diag(np.r_[variances[:moving] / excess**2, variances[moving:]])
    )


def rescaled(
    filter: KalmanFilter, drift: float, lag: float, B: np.ndarray, noise: np.ndarray
) -> KalmanFilter:
    """The filter for loads that drift with `drift` times the variance.

    White noise at the inputs, which enter by `B`, recovers the margins of state feedback (Doyle
    and Stein, 1979). There is as much as makes the loads' estimate `lag` by so many samples.

    A filter that is made slower also trusts its noise model less, and counts the rest as white.
    One that is made quicker first gives up what it assumed beyond the sensors' variance `noise`.
    """
    n, trust = filter.dynamics.order, min(drift, 1)
    loads, enters = slice(n, n + filter.loads), B @ filter.on_input[:, : filter.loads]
    process = trust * filter.process
    process[loads, loads] = drift * filter.process[loads, loads]
    process[:n, :n] += lag**2 * enters @ process[loads, loads] @ enters.T
    sensor = filter.sensor + (1 - trust) * (filter.noise - filter.sensor)
    scale = np.clip(np.max(noise / filter.noise), trust / drift, 1)
    return replace(
        filter, process=scale * process, sensor=scale * sensor, initial=trust * filter.initial
    )


def _centre(dynamics: UnitDynamics) -> Local:
    sizes = dynamics.order, len(dynamics.scaling.u), len(dynamics.scaling.d)
    local = linearise_at(dynamics, *map(np.zeros, sizes))
    if not all(np.isfinite(a).all() for a in local):
        raise LfrzooError(
            f"the model or its slope is not finite at the state {dynamics.centre}; "
            "give Estimator a typical state as x0"
        )
    return local


def _build(
    model: Model,
    dynamics: UnitDynamics,
    variance: np.ndarray,
    noise: np.ndarray | None,
    drift: np.ndarray | None,
) -> KalmanFilter:
    scaling, n = dynamics.scaling, dynamics.order
    ny = len(scaling.y)
    response, gain, _ = step_response(centre := _centre(dynamics))
    on_input, on_output = _load_directions(centre, gain)
    loads, coloured = on_input.shape[1], extras_of(model).noise
    # No load can be met sooner than the dead time, and a filter that tries is upset by the least
    # error in it.
    rates = _WANDER**2 / response / (1 + np.array(dynamics.delay) @ on_input**2 / response) ** 2
    rate = rates.min(initial=_WANDER**2 / response)
    if drift is not None:
        rates = (drift / scaling.scales("u")) ** 2 @ on_input**2 + rate * (on_output**2).sum(0)
    lags = 0 if coloured is None else len(coloured.decay)
    size = loads + (0 if coloured is None else (lags + 1) * ny)
    on_input, on_output = (np.pad(a, ((0, 0), (0, size - loads))) for a in (on_input, on_output))
    white, carry = np.zeros((ny, size)), np.zeros((n + size, size))
    carry[n : n + loads, :loads] = np.eye(loads)
    process = np.r_[np.full(n, _STATE_SHARE * rate), rates, np.full(size - loads, 1e-12)]
    initial = np.full(n + size, _INITIAL_VARIANCE)
    sensor = np.full(ny, _LEAST_NOISE**2 if noise is None else 1e-10)
    given = None if noise is None else (noise / scaling.scales("y")) ** 2
    if coloured is None:
        sensor = np.maximum(variance if given is None else given, sensor)
    else:
        ratio = model.scaling.scales("y") / scaling.scales("y")  # type: ignore[attr-defined]
        variance = coloured.variance * ratio**2 if given is None else given
        first, rows = slice(loads, loads + ny), slice(n + loads, -ny)
        white[:, -ny:], on_output[:, first] = np.eye(ny), np.eye(ny) if lags else 0
        carry[:n, -ny:] = coloured.gain / dynamics.size[:, None] / ratio
        carry[rows, loads:-ny] = np.eye(lags * ny, k=ny)
        carry[rows, first] += _stacked_diagonals(coloured.decay)
        carry[rows, -ny:] += _stacked_diagonals(coloured.drive)
        process[-ny:], initial[n + loads :] = variance, np.tile(variance, lags + 1)
    return KalmanFilter(
        dynamics,
        on_input,
        on_output,
        white,
        carry,
        np.diag(process),
        sensor,
        np.diag(initial),
        np.array(float(response)),
        loads,
        extras_of(model).guard,
        trusting(ny),
        trusting(len(scaling.d)),
    )


def _stacked_diagonals(rows: Float[np.ndarray, "lags ny"]) -> Float[np.ndarray, "lags*ny ny"]:
    ny = rows.shape[1]
    return (rows[:, :, None] * np.eye(ny)).reshape(-1, ny)


def step_response(local: Local) -> tuple[int, Float[np.ndarray, "ny nu"], np.ndarray]:
    """The samples that the slowest output takes to answer a step, and how far y and x go by then.

    An output has answered at 63 % of its peak, or of its deviation in the data if that is less,
    so that integrating and unstable plants have a response time too.
    """
    x = [np.zeros_like(local.B)]
    while len(x) < _LONGEST_RESPONSE and np.abs(x[-1]).max(initial=0) < 1e50:
        x.append(local.A @ x[-1] + local.B)
    y = local.C @ np.array(x) + local.D
    sizes = np.linalg.norm(y, axis=2)
    answered = sizes >= 0.63 * np.minimum(sizes.max(axis=0), 1)
    samples = max(int(np.argmax(answered, axis=0).max()), 1)
    return samples, y[samples], np.linalg.norm(x[: samples + 1], axis=2).max(axis=0)


def _load_directions(
    local: Local, gain: Float[np.ndarray, "ny nu"]
) -> tuple[np.ndarray, np.ndarray]:
    """One load for each output, which is what leaves no offset and can still be told apart.

    Loads act on the inputs, and on the outputs in the directions in which no steady state lies.
    A cart with a pole can rest anywhere, but only upright: so there the tilt gets the load.
    """
    ny, nu = gain.shape
    if nu in (0, ny):
        return np.eye(nu), np.zeros((ny, nu))
    if nu > ny:
        return np.linalg.svd(gain)[2][:ny].T, np.zeros((ny, ny))
    rests = np.linalg.svd(np.c_[local.A - np.eye(n := len(local.A)), local.B])[2][n:].T
    left = np.linalg.svd(np.c_[local.C, local.D] @ rests)[0]
    return np.eye(nu, ny), left * (np.arange(ny) >= nu)


def follow(filter: KalmanFilter, records: list[Dataset]) -> tuple[Visited, np.ndarray]:
    """Run the filter over the records. Also returns the variance of each output's noise."""
    nd, share = len(filter.dynamics.scaling.d), _MOST_SAMPLES / sum(map(len, records))
    # Of too many samples, a few stretches from all over each record will do.
    stretches = 1 if share >= 1 else max(_STRETCHES // len(records), 1)
    parts = [
        record[i * len(record) // stretches :][: max(int(share * len(record) / stretches), 50)]
        for record in records
        for i in range(stretches)
    ]
    signals = [
        (np.arange(len(r)) == 0, r.u, r.y, r.d if nd else np.zeros((len(r), 0))) for r in parts
    ]
    visited, products = to_numpy(_follow(filter, *map(np.concatenate, zip(*signals, strict=True))))
    # The error before a correction times the error after it has the noise's variance for its
    # mean (Desroziers et al. 2005). The median, over that of χ², also withstands glitches.
    middle = np.ma.median(np.ma.masked_invalid(np.abs(products)), axis=0)
    return Visited(*visited), np.ma.filled(middle / 0.455, _GUESSED_NOISE**2)


@eqx.filter_jit
def _follow(filter: KalmanFilter, *signals: Any) -> tuple[Any, Any]:
    def sample(belief: Belief, now: tuple[Array, ...]) -> tuple[Belief, tuple]:
        first, u, y, d = now
        belief = jax.lax.cond(first, lambda: filter.start(u, y, d), lambda: belief)
        belief, before = filter.correct(belief, u, y, d)
        point, y_hat = filter.signals(belief, u), filter.outputs(belief, u)
        after = filter.dynamics.scale("y", y) - y_hat
        return filter.advance(belief, u), ((*point, y_hat), before * after)

    shapes = jax.eval_shape(filter.start, *(signal[0] for signal in signals[1:]))
    return jax.lax.scan(sample, jax.tree.map(jnp.zeros_like, shapes), signals)[1]

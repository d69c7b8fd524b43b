"""The state and the scheduling variables of a model, online."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._errors import LfrzooError, check_not_result
from .._precision import cast, in_float64, to_numpy, working_dtype
from ..data._dataset import Dataset, Records, as_records
from ..models._continuous import check_discrete
from ..models._model import AbstractScaledModel, Model
from ..models._scaling import Channel, Scaling
from ..models._scheduler import as_sample
from ..simulation._prepare import Frame
from ..simulation._timing import at_rate
from ._dynamics import unit_dynamics
from ._kalman import Belief, KalmanFilter, known
from ._tuning import tune


class Estimate(NamedTuple):
    """What an `Estimator` makes of one sample.

    Attributes:
        x: The model's state, as its `step` takes it.
        p: The scheduling variables; empty for a model without any.
        y: The outputs without their white noise.
        load: What seems to be added to each input, in its units.
    """

    x: Float[Array, " nx"]
    p: Float[Array, " n_p"]
    y: Float[Array, " ny"]
    load: Float[Array, " nu"]


class Estimator(eqx.Module):
    """An extended Kalman filter for the state of a model and a constant load on its inputs.

    It uses the model's noise model, if there is one, and coasts where a measurement is NaN.

        state = estimator.init(u[0], y[0])
        state, estimate = estimator.step(state, u[k], y[k])     # estimate.x, .p, .y and .load

    Args:
        model: Any model with `nx` and `step`.
        data: Records of the plant, which give the size of the states and of the noise. A model of
            one of our families can do without.
        noise: The deviation of each output's white noise, in place of the one found.
        drift: The deviation of each load's change in one sample, in the input's units. More
            follows a load sooner, and passes more noise. By default a load moves by 5 % of the
            input's deviation within the plant's response time, and by less behind a dead time.
        x0: A typical state, for a model of your own whose states are far from zero.
    """

    model: Any
    _filter: KalmanFilter

    @in_float64
    def __init__(
        self,
        model: Model,
        data: Records | None = None,
        *,
        noise: Any = None,
        drift: Any = None,
        x0: Any = None,
    ):
        records = [] if data is None else check_records(model, data)
        self.model = model = _check_model(model)
        n = model.order if isinstance(model, AbstractScaledModel) else model.nx
        x0 = np.zeros(model.nx) if x0 is None else as_sample("x0", x0, model.nx, float)
        dynamics = unit_dynamics(model, records, np.array(x0)[:n])
        scaling = dynamics.scaling
        noise = None if noise is None else per_channel("noise", noise, scaling.y, least=0)
        drift = None if drift is None else per_channel("drift", drift, scaling.u, least=0)
        self._filter = tune(model, dynamics, records, noise, drift)

    @property
    def scaling(self) -> Scaling:
        """The channels and the sample time."""
        return self._filter.dynamics.scaling

    def init(self, u: Any, y: Any, d: Any = None) -> Belief:
        """The state before the first `step`: the plant rests with these signals."""
        return _init(self._filter, *samples(self.scaling, working_dtype(u, y, d), u=u, y=y, d=d))

    def step(self, state: Belief, u: Any, y: Any, d: Any = None) -> tuple[Belief, Estimate]:
        """Take in one sample of each signal: returns the next state, and that sample's estimate."""
        signals = samples(self.scaling, working_dtype(state.mean), u=u, y=y, d=d)
        return _step(self._filter, state, *signals)


@eqx.filter_jit
def _init(filter: KalmanFilter, u: Array, y: Array, d: Array) -> Belief:
    return cast(filter, y.dtype).start(u, y, d)


@eqx.filter_jit
def _step(
    filter: KalmanFilter, belief: Belief, u: Array, y: Array, d: Array
) -> tuple[Belief, Estimate]:
    filter, u = cast(filter, y.dtype), known(u, belief.past[0])
    dynamics, belief = filter.dynamics, filter.correct(belief, u, y, d)[0]
    (x, w), (_, y, p) = filter.split(belief), dynamics(*filter.signals(belief, u))
    lines = [
        jax.vmap(dynamics.core.scaling.scale_u)(belief.past[:delay])[:, i]
        for i, delay in enumerate(dynamics.delay)
        if delay
    ]
    x = jnp.concatenate([x * dynamics.size + dynamics.centre, *lines])
    load = jnp.dot(filter.on_input, w) * dynamics.scaling.scales("u").astype(w.dtype)
    estimate = Estimate(x, p, dynamics.unscale("y", y + filter.on_output @ w), load)
    return filter.advance(belief, u), estimate


def samples(scaling: Scaling, dtype: Any, **signals: Any) -> list[Array]:
    """One sample of each of u, y and d as a vector. A d that the model does not read is dropped."""
    sizes = {group: len(getattr(scaling, group)) for group in signals}
    return [
        as_sample(group, value if sizes[group] or group != "d" else None, sizes[group], dtype)
        for group, value in signals.items()
    ]


def per_channel(
    name: str, value: Any, channels: tuple[Channel, ...], least: float = -np.inf
) -> Float[np.ndarray, " channel"]:
    """A setting that is one number, or one for each channel. Only a limit may be infinite."""
    try:
        values = np.broadcast_to(np.asarray(value, np.float64), (len(channels),)).copy()
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if not np.all(values >= least) or (np.isfinite(least) and np.isinf(values).any()):
        kind = "number" if np.isinf(least) else f"finite number of at least {least:g}"
        raise LfrzooError(
            f"{name} is {value!r}; give one {kind}, or one for each of {[c.name for c in channels]}"
        )
    return values


def check_records(model: Model, data: Records) -> list[Dataset]:
    """`data` as a list, if it has outputs and suits `model`."""
    check_not_result(model, "give")
    records = as_records("data", data)
    if getattr(_check_model(model), "sampling_error", None) is not None:
        # A discretised model was fitted to records of other steps than its own.
        records = [at_rate(record, getattr(model, "ts", 1.0)) for record in records]
    if not records[0].ny:
        raise LfrzooError("data has no outputs; give the records that the model was fitted to")
    Frame(model, "data", records)
    return records


def _check_model(model: Model) -> Model:
    check_not_result(model, "give")
    check_discrete(model, "estimate or control with")
    if not (hasattr(model, "step") and hasattr(model, "nx")):
        raise LfrzooError(f"model is a {type(model).__name__}; give one with nx and step(x, u, d)")
    if isinstance(model, AbstractScaledModel) and model.scaling.y0.ndim > 1:
        raise LfrzooError(
            "model is an ensemble; pick one member with jax.tree.map(lambda a: a[i], model)"
        )
    return to_numpy(model)

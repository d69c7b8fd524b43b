"""The state and the scheduling variables of a model, online."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .._errors import LfrzooError, check_not_result
from .._precision import cast, in_float64, to_numpy, working_dtype
from ..data._dataset import Dataset, Records, as_records
from ..models._continuous import check_discrete
from ..models._fields import replace
from ..models._model import AbstractScaledModel, Model, extras_of, first_state
from ..models._scaling import Channel, Scaling
from ..models._scheduler import as_sample
from ..simulation._prepare import Frame
from ..simulation._timing import at_rate
from ._checks import check_fields, require
from ._dynamics import fits, unit_dynamics
from ._kalman import Belief, Estimate, KalmanFilter, known
from ._sensors import learn_sensors
from ._tuning import tune


class Estimator(eqx.Module):
    """An extended Kalman filter for the state of a model and a constant load on its inputs.

    It uses the model's noise model, if there is one, and coasts where a measurement is NaN or
    implausible.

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
        y_valid: `(low, high)`, the readings that the sensors can give. Others count as missing.
        d_valid: The same for d.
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
        y_valid: Any = None,
        d_valid: Any = None,
    ):
        records = [] if data is None else check_records(model, data)
        self.model = model = _check_model(model)
        n = model.nx - sum(extras_of(model).delay)
        x0 = first_state(model) if x0 is None else as_sample("x0", x0, model.nx, float)
        dynamics = unit_dynamics(model, records, np.array(x0)[:n])
        scaling = dynamics.scaling
        noise = None if noise is None else per_channel("noise", noise, scaling.y, least=0)
        drift = None if drift is None else per_channel("drift", drift, scaling.u, least=0)
        valid = read_range("y_valid", y_valid, scaling.y), read_range("d_valid", d_valid, scaling.d)
        self._filter = replace(
            tune(model, dynamics, records, noise, drift),
            y_sensors=learn_sensors([record.y for record in records], valid[0], 0.0),
            # A disturbance may well step, though it never did in the data.
            d_sensors=learn_sensors([record.d for record in records], valid[1], 0.5),
        )

    def __check_init__(self) -> None:
        check_fields(self)
        dynamics = self._filter.dynamics
        nx = dynamics.order + sum(dynamics.delay)
        require(self, "model", fits(self.model, nx, self.scaling), "the one in its filter")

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
    belief = filter.correct(belief, u, y, d)[0]
    return filter.advance(belief, u), filter.estimate(belief, u)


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


def read_range(name: str, value: Any, channels: tuple[Channel, ...]) -> Float[np.ndarray, "2 _"]:
    """A setting `(low, high)`, each one number or one for each channel. `None` has no ends."""
    if value is not None and not channels:
        raise LfrzooError(f"{name} is {value!r}, but the model has no such signal; leave it out")
    pair = (-np.inf, np.inf) if value is None else value
    if not hasattr(pair, "__len__") or len(pair) != 2:
        raise LfrzooError(f"{name} is {value!r}; give (low, high)")
    ends = np.array([per_channel(f"each end of {name}", end, channels) for end in pair])
    if np.any(ends[0] > ends[1]):
        raise LfrzooError(f"{name} is {value!r}; give (low, high) in that order")
    return ends


def check_records(model: Model, data: Records) -> list[Dataset]:
    """`data` as a list, if it has outputs and suits `model`."""
    checked, records = _check_model(model), as_records("data", data)
    if extras_of(checked).sampling_error is not None:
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

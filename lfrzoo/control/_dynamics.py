"""Any model as the estimator and the controllers see it: every signal and state of size one."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._errors import LfrzooError
from .._precision import to_numpy
from ..data._dataset import Dataset
from ..models._fields import Values, replace
from ..models._model import AbstractModel, AbstractScaledModel, Model, bare, extras_of
from ..models._parameterisation import plain
from ..models._scaling import Scaling
from ..simulation._prepare import check_record
from ._checks import check_fields, require


class Local(NamedTuple):
    """One sample and its Jacobians, in JAX or NumPy, with any leading axes."""

    x_next: Any
    y: Any
    A: Any
    B: Any
    C: Any
    D: Any

    def points(self) -> list["Local"]:
        """One for each entry of the leading axis."""
        return [*map(Local._make, zip(*self, strict=True))]


class UnitDynamics(eqx.Module):
    """A model's own states, without its delay lines and its guard.

    Delay lines hold known inputs, and need no estimate. A guard has no slope beyond its surface,
    where it would blind a filter and a plan.

    Attributes:
        core: The model, with Dzw as a matrix.
        scaling: The channels, with the mean and the deviation of each in the data.
        centre: The state here is `(x - centre) / size`.
        size: See `centre`.
        delay: The dead time of each input, in samples.
    """

    core: Any
    scaling: Scaling
    centre: Float[Values, " order"]
    size: Float[Values, " order"]
    delay: tuple[int, ...] = eqx.field(static=True)

    def __check_init__(self) -> None:
        check_fields(self)
        require(self, "size", self.size > 0, "positive")
        require(self, "delay", len(self.delay) == len(self.scaling.u), "one for each input")
        require(self, "core", fits(self.core, self.order, self.scaling), "a model of these sizes")

    @property
    def order(self) -> int:
        return self.centre.shape[-1]

    @property
    def sizes(self) -> dict[str, int]:
        """By the names of the axes."""
        return {"order": self.order} | {f"n{g}": len(getattr(self.scaling, g)) for g in "uyd"}

    def scale(self, group: str, value: Any) -> Any:
        """Values of `"u"`, `"y"` or `"d"`, along the last axis, from the user's units."""
        offsets, scales = self._units(group, value)
        return (value - offsets) / scales

    def unscale(self, group: str, value: Any) -> Any:
        offsets, scales = self._units(group, value)
        return value * scales + offsets

    def _units(self, group: str, like: Any) -> list[np.ndarray]:
        both = self.scaling.offsets(group), self.scaling.scales(group)
        return [a.astype(like.dtype).reshape((1,) * (like.ndim - 1) + a.shape) for a in both]

    def __call__(
        self, x: Float[Array, " order"], v: Float[Array, " nu"], d: Float[Array, " nd"]
    ) -> tuple[Float[Array, " order"], Float[Array, " ny"], Float[Array, " n_p"]]:
        """`(x_next, y, p)` under the input `v` that leaves the delay lines."""
        signals = x * self.size + self.centre, self.unscale("u", v), self.unscale("d", d)
        if isinstance(self.core, AbstractModel):
            x_next, y, p = self.core._sample(*signals)
        else:
            x_next, y, p = *self.core.step(*signals), x[:0]
        return (x_next - self.centre) / self.size, self.scale("y", jnp.atleast_1d(y)), p

    def model_state(self, x: Any, past: Float[Values, "samples nu"]) -> Float[Array, " nx"]:
        """The state as the model's `step` takes it, after these inputs, the newest first."""
        lines = [
            jax.vmap(self.core.scaling.scale_u)(past[:delay])[:, i]
            for i, delay in enumerate(self.delay)
            if delay
        ]
        return jnp.concatenate([x * self.size + self.centre, *lines])

    def linearise(self, x: Array, v: Array, d: Array) -> Local:
        def sample(point: Array) -> tuple[Array, Array]:
            both = jnp.concatenate(self(point[:n], point[n:], d)[:2])
            return both, both

        n = self.order
        J, both = jax.jacfwd(sample, has_aux=True)(jnp.concatenate([x, v]))
        return Local(both[:n], both[n:], J[:n, :n], J[:n, n:], J[n:, :n], J[n:, n:])


def fits(model: Any, nx: int, scaling: Scaling) -> bool:
    """Whether `model` is one, with this many states and, if it knows them, these channels."""
    own = model.scaling if isinstance(model, AbstractScaledModel) else scaling
    channels = all(len(getattr(own, g)) == len(getattr(scaling, g)) for g in "uyd")
    return hasattr(model, "step") and model.nx == nx and channels


def unit_dynamics(model: Model, records: list[Dataset], x0: np.ndarray) -> UnitDynamics:
    """`model` about the state `x0`, with the scales of `records`, or else with its own."""
    if isinstance(model, AbstractScaledModel):
        scaling = _scaling(model.scaling, records)
        core, delay = to_numpy(evaluated(bare(model))), extras_of(model).delay or (0,) * model.nu
    elif records:
        scaling, core, delay = Scaling.from_data(records), model, (0,) * records[0].nu
    else:
        raise LfrzooError(
            f"a {type(model).__name__} does not say what its signals are; give data as well"
        )
    return UnitDynamics(core, to_numpy(scaling), x0, np.maximum(np.abs(x0), 1), delay)


evaluated = eqx.filter_jit(plain)


def _scaling(own: Scaling, records: list[Dataset]) -> Scaling:
    if not records:
        return own
    check_record(own, "data", records[0])
    measured = Scaling.from_data(records)
    # A model that was built by hand has placeholders for names.
    groups = {
        group: tuple(
            new if old.low is None else dataclasses.replace(new, name=old.name, unit=old.unit)
            for old, new in zip(getattr(own, group), getattr(measured, group), strict=False)
        )
        for group in "uyd"
    }
    return replace(measured, **groups, ts=own.ts or measured.ts)


@eqx.filter_jit
def _linearise(dynamics: UnitDynamics, x: Any, v: Any, d: Any) -> Local:
    return dynamics.linearise(x, v, d)


def linearise_at(dynamics: UnitDynamics, x: Values, v: Values, d: Values) -> Local:
    """The Jacobians at one point, or at each row, in NumPy. One compilation serves all."""
    if x.ndim == 1:
        return to_numpy(_linearise(dynamics, x, v, d))
    rows = [linearise_at(dynamics, *point) for point in zip(x, v, d, strict=True)]
    return Local(*map(np.array, zip(*rows, strict=True)))

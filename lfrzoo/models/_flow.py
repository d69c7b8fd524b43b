"""Discrete models that integrate another model, whose x⁺ they read as ẋ."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from .._errors import LfrzooError, check_count, check_positive
from ._model import AbstractScaledModel, AbstractWrapper

HOLDS = ("zero", "linear")


class AbstractFlow(AbstractWrapper):
    """`time_unit` ẋ = f(x, u, d), where f is what `model` gives as its next state."""

    time_unit: eqx.AbstractVar[float]
    continuous: ClassVar[bool] = False

    def __check_init__(self) -> None:
        check_positive("time_unit", self.time_unit)
        if not isinstance(self.model, AbstractScaledModel) or isinstance(self.model, AbstractFlow):
            raise LfrzooError(
                f"model is a {type(self.model).__name__}; give one such as a SelfScheduledLFR, "
                "whose next state is to be read as a derivative"
            )
        if self._inputs > self.nu:
            raise LfrzooError("d cannot act directly in continuous time; give it as a part of u")

    def _trained_part(self) -> Any:
        return self.model._trained_part()

    @property
    def _span(self) -> float:
        """One sample time, in time units."""
        return (self.ts or self.time_unit) / self.time_unit


class SampledModel(AbstractFlow):
    """A continuous model at a fixed sample time, with its input held: `substeps` steps of RK4."""

    model: Any
    time_unit: float = eqx.field(static=True)
    substeps: int = eqx.field(static=True)

    def __init__(self, model: Any, time_unit: float, substeps: int):
        self.model, self.time_unit, self.substeps = model, time_unit, substeps

    def __check_init__(self) -> None:
        check_count("substeps", self.substeps)

    def split(self, d: Array) -> tuple[Array, float, None]:
        """As that of `Clocked`."""
        return d, self._span, None

    def _advance(self, x: Array, u: Array, d: Array) -> tuple[Array, Array, Array]:
        return integrate(self.model, x, u, d, self._span, self.substeps)

    def _structure(self) -> str:
        return f"continuous {self.model._structure()}; sampled by {self.substeps} RK4 step(s)"


class Clocked(AbstractFlow):
    """A continuous model as the time loops run it: each sample's d ends with its `clock`."""

    model: Any
    substeps: int = eqx.field(static=True)
    hold: str = eqx.field(static=True)
    time_unit: ClassVar[float] = 1.0  # That of the clock. So compiled code serves every unit.

    def __init__(self, model: Any, substeps: int, hold: str):
        self.model, self.substeps, self.hold = model, substeps, hold

    @property
    def nd(self) -> int:
        return self.model.nd + 1 + (self.nu + self.model.nd if self.hold == "linear" else 0)

    @property
    def A(self) -> Float[np.ndarray, "order order"]:
        """Of a linear model, the transition over one time unit."""
        return np.asarray(scipy.linalg.expm(self.model.A))

    def split(self, d: Array) -> tuple[Array, Array, Any]:
        """The measured d, the length of the step, and the changes of u and d over it, if any."""
        own, span, changes = jnp.split(d, [self.model.nd, self.model.nd + 1])
        return own, span[0], jnp.split(changes, [self.nu]) if self.hold == "linear" else None

    def _scale_d(self, d: Array) -> Array:
        return jnp.concatenate([self.scaling.scale_d(d[: self.model.nd]), d[self.model.nd :]])

    def _advance(self, x: Array, u: Array, d: Array) -> tuple[Array, Array, Array]:
        own, span, changes = self.split(d)
        return integrate(self.model, x, u, own, span, self.substeps, changes)

    def _structure(self) -> str:
        return f"continuous {self.model._structure()}"


def clock(spans: Float[np.ndarray, " time"], signals: Any, hold: str) -> Any:
    """Each step's length in time units; for a linear hold, also the change of scaled (u, d)."""
    xp = signals.__array_namespace__()
    changes = xp.concatenate([signals[1:], signals[-1:]]) - signals
    lengths = spans[:, None].astype(signals.dtype)
    return xp.concatenate([lengths, changes], axis=1) if hold == "linear" else lengths


def evaluate(model: Any, x: Array, u: Array, d: Array, changes: Any, share: Any) -> Any:
    """`(ẋ, y, p)` at this share of a step, over which u and d have these `changes`."""
    u, d = (u, d) if changes is None else (u + share * changes[0], d + share * changes[1])
    return model._advance(x, u, d)


def integrate(
    model: Any, x: Array, u: Array, d: Array, span: Any, substeps: Any, changes: Any = None
) -> tuple[Array, Array, Array]:
    """The state after `span` by the classical Runge-Kutta rule, and y and p at the start."""
    count = jnp.asarray(substeps, x.dtype)
    h = span / count

    # One loop over all stages holds the model's code once, so it compiles as fast as a plain step.
    def stage(i: Array, carry: Any) -> Any:
        start, total, slope, *first = carry
        k = jax.lax.rem(i, jnp.asarray(4, i.dtype))
        node = jnp.where(k == 0, 0.0, jnp.where(k == 3, 1.0, 0.5)).astype(x.dtype)
        weight = jnp.where((k == 0) | (k == 3), 1 / 6, 1 / 3).astype(x.dtype)
        total = jnp.where(k == 0, model._confine(total), total)
        start, share = jnp.where(k == 0, total, start), ((i - k).astype(x.dtype) / 4 + node) / count
        slope, *now = evaluate(
            model, model._confine(start + h * node * slope), u, d, changes, share
        )
        first = [jnp.where(i == 0, new, old) for new, old in zip(now, first, strict=True)]
        return [start, total + h * weight * slope, slope, *first]

    blank = [jnp.zeros(a.shape, a.dtype) for a in jax.eval_shape(model._advance, x, u, d)]
    _, x_next, _, y, p = jax.lax.fori_loop(0, 4 * substeps, stage, [x, x, *blank])
    return model._confine(x_next), y, p

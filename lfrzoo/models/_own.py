"""A module of the user's own, behind the interface of our families."""

import contextlib
import itertools
import weakref
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._errors import LfrzooError, check_count, check_not_result
from .._precision import in_float64
from ._extras import Extras
from ._fields import replace
from ._model import AbstractScaledModel
from ._scaling import Scaling

_MOST_CHANNELS = 16  # Of u and of d, where their numbers must be found by trial.

# `fit` returns a module in its own class, which has no field for the scaling, the noise model and
# the covariance that were found. They wait here, under the module's id, for as long as it lives.
_fitted: dict[int, tuple[Scaling, Extras]] = {}


class OwnModel(AbstractScaledModel):
    """`module`, which works in the user's units, as a model on scaled signals.

    Attributes:
        module: The user's own, with its trained values. This model's state begins with its state.
        scaling: Its operating point has no effect on the output, so `module` is the whole model.
        units: The offset and scale of each channel of u, d and y. Time loops take them out of
            `scaling`, but `module` still needs them.
    """

    module: Any
    scaling: Scaling
    units: tuple[tuple[tuple[float, float], ...], ...] = eqx.field(static=True)

    def __init__(self, module: Any, scaling: Scaling):
        self.module, self.scaling = module, scaling
        groups = scaling.u, scaling.d, scaling.y
        self.units = tuple(tuple((c.offset, c.scale) for c in group) for group in groups)

    @property
    def _order(self) -> int:
        return self.module.nx

    def _trained_part(self) -> Any:
        return self.module

    def _call(self, x: Array, u: Array, d: Array) -> tuple[Array, Array]:
        return self.module.step(x, u, d)

    def _unscaled(self, u: Array, d: Array) -> tuple[Array, Array]:
        of_u, of_d, _ = (np.array(group, u.dtype).reshape(-1, 2).T for group in self.units)
        u = u + jnp.asarray(self.scaling.u0, u.dtype)
        return u * of_u[1] + of_u[0], d * of_d[1] + of_d[0]

    def _advance(self, x: Array, u: Array, d: Array) -> tuple[Array, Array, Array]:
        x_next, y = self._call(x, *self._unscaled(u, d))
        offsets, scales = np.array(self.units[2], x.dtype).T
        y = (jnp.atleast_1d(y).astype(x.dtype) - offsets) / scales
        return x_next.astype(x.dtype), y - jnp.asarray(self.scaling.y0, x.dtype), x[:0]

    def _structure(self) -> str:
        return f"{type(self.module).__name__}, nx={self._order}"


def adopt(model: Any, scaling: Scaling | None = None) -> AbstractScaledModel:
    """Any module with `nx` and `step` as a model that can have extras. One of ours is returned.

    Without `scaling`, it gets what `fit` found for it; or else unit scales, for the fewest
    channels on which its `step` runs.
    """
    if isinstance(model, AbstractScaledModel):
        return model
    check_not_result(model, "give")
    if not callable(getattr(model, "step", None)):
        raise LfrzooError(
            f"a {type(model).__name__} is no model; give a whole one, which has nx and "
            "step(x, u, d)"
        )
    extras = Extras()
    if scaling is None:
        scaling, extras = _fitted.get(id(model)) or (_unit_scaling(model), extras)
    else:
        check_step(model, len(scaling.u), len(scaling.d), len(scaling.y))
    return replace(OwnModel(model, scaling), _extras=extras)


def release(model: OwnModel) -> Any:
    """The module inside, for which `adopt` will give `model` again."""
    with contextlib.suppress(TypeError):  # A named tuple cannot be watched.
        weakref.finalize(model.module, _fitted.pop, id(model.module), None)
        _fitted[id(model.module)] = model.scaling, model._extras
    return model.module


def natural_sizes(model: Any) -> Float[np.ndarray, " value"]:
    """For `Problem.freedom`: each array's largest magnitude, or 1. An operating point has 0."""

    def sizes(part: Any) -> Any:
        if isinstance(part, OwnModel):
            return np.r_[natural_sizes(part.module), np.zeros(part.nu + part.ny)]
        if not eqx.is_inexact_array(part):
            return np.zeros(0)
        return np.full(part.size, np.abs(part).max(initial=0) or 1.0)

    parts = jax.tree.leaves(model, is_leaf=lambda part: isinstance(part, OwnModel))
    return np.concatenate([np.zeros(0), *map(sizes, parts)])


def _order_of(model: Any) -> int:
    if not hasattr(model, "nx"):
        raise LfrzooError(
            f"{type(model).__name__} does not say how many states it has; give it an attribute nx"
        )
    return check_count("the model's nx", model.nx)


@in_float64
def check_step(model: Any, nu: int, nd: int, ny: int) -> None:
    """Trace a user's `step` once, so that a wrong size is reported before any compilation."""
    nx = _order_of(model)
    signals = [jax.ShapeDtypeStruct((size,), jnp.float64) for size in (nx, nu, nd)]
    try:
        x_next, y = eqx.filter_eval_shape(lambda m, *v: m.step(*v), model, *signals)
    except (TypeError, ValueError, IndexError) as error:
        raise LfrzooError(
            f"the model's step fails on x, u and d of sizes {nx}, {nu} and {nd} ({error}); "
            "it must take one sample of each and return (x_next, y)"
        ) from error
    if x_next.shape != (nx,) or (y.shape or (1,)) != (ny,):
        raise LfrzooError(
            f"the model's step returns shapes {x_next.shape} and {y.shape}; "
            f"its nx and the record call for ({nx},) and ({ny},)"
        )


@in_float64
def _unit_scaling(model: Any) -> Scaling:
    nx, failures = _order_of(model), []
    inputs = [model.nu] if hasattr(model, "nu") else range(1, _MOST_CHANNELS + 1)
    measured = [model.nd] if hasattr(model, "nd") else range(_MOST_CHANNELS + 1)
    for nd, nu in itertools.product(measured, inputs):
        # NumPy refuses an index past the end, where JAX would take the last entry.
        try:
            with np.errstate(all="ignore"), jax.numpy_dtype_promotion("standard"):
                x_next, y = model.step(jnp.zeros(nx), np.zeros(nu), np.zeros(nd))
        except (TypeError, ValueError, IndexError) as error:
            failures.append(error)
        else:
            if np.shape(x_next) == (nx,):
                return Scaling(nu, np.size(y), nd, ts=getattr(model, "ts", None))
    raise LfrzooError(
        f"cannot tell how many channels a {type(model).__name__} reads"
        + (f" ({failures[0]})" if failures else "")
        + "; give it attributes nu and nd, and a step(x, u, d) that returns (x_next, y)"
    )

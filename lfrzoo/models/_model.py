"""What every model has: `step`, and `simulate` built on it."""

import abc
import copy
import dataclasses
import html
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Float

from .._errors import LfrzooError
from .._precision import cast, working_dtype
from .._text import html_table, text_table
from ._extras import Extras, Guard, NoiseModel, delay_inputs
from ._fields import replace
from ._loop import rollout
from ._mesh import on_mesh
from ._parameterisation import plain
from ._scaling import Scaling
from ._scheduler import as_sample

_T = TypeVar("_T")
_Scaled = TypeVar("_Scaled", bound="AbstractScaledModel")


class Model(Protocol):
    """What lfrzoo asks of any model: a PyTree with a number of states and a step."""

    @property
    def nx(self) -> int: ...

    def step(self, x: Any, u: Any, d: Any, /) -> tuple[Any, Any]: ...


class Simulation(NamedTuple):
    """Outputs, states and scheduling variables over time. `x[0]` is the initial state."""

    y: Float[Array, "time ny"]
    x: Float[Array, "time nx"]
    p: Float[Array, "time n_p"]


class AbstractModel(eqx.Module):
    """A discrete-time model. Subclass it, give it `nx` and `step`, and it has a fast `simulate`."""

    nx: eqx.AbstractVar[int]

    @abc.abstractmethod
    def step(self, x: Any, u: Any, d: Any = None) -> tuple[Array, Array]:
        """One sample: returns `(x_next, y)`."""

    def _first_state(self) -> Float[np.ndarray, " _"]:
        """Where a simulation starts by default. States beyond these are zero."""
        return np.zeros(0)

    def _sample(self, x: Array, u: Array, d: Array) -> tuple[Array, Array, Array]:
        return *self.step(x, u, d), jnp.zeros(0, x.dtype)

    def simulate(self, u: Any, d: Any = None, x0: Any = None) -> Simulation:
        """Simulate freely, in the precision of the signals given.

        Args:
            u: The input, `(time, nu)`. A 1-D array is one channel; a model without input takes
                `np.zeros((time, 0))`.
            d: The measured scheduling signal, `(time, nd)`, if the model has one.
            x0: The initial state. Zero by default.
        """
        return _simulate(for_stepping(self), *self._arguments(u, d, x0))

    def _arguments(self, u: Any, d: Any, x0: Any) -> tuple[Array | None, Array, Array]:
        """Those of `simulate`, checked and in one precision."""
        u, d = (v if v is None or isinstance(v, jax.Array) else _as_array(v) for v in (u, d))
        dtype = working_dtype(u, d)
        u = _as_signal("u", u, getattr(self, "nu", None), dtype)
        if d is None and not getattr(self, "nd", 0):
            d = jnp.zeros((u.shape[0], 0), dtype)
        d = _as_signal("d", d, getattr(self, "nd", None), dtype)
        if d.shape[0] != u.shape[0]:
            raise LfrzooError(
                f"d has {len(d)} samples but u has {len(u)}; trim them to the same length"
            )
        return None if x0 is None else as_sample("x0", x0, self.nx, dtype), u, d


@eqx.filter_jit
def _simulate(model: AbstractModel, x0: Array | None, u: Array, d: Array) -> Simulation:
    # All that can be is done in here: outside, each array operation costs as much as 200 samples.
    x0 = jnp.asarray(first_state(model), u.dtype) if x0 is None else x0
    model, x0, u, d = on_mesh((plain(cast(model, u.dtype)), x0, u, d))

    def step(x: Array, sample: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        x_next, y, p = model._sample(x, *sample)
        return x_next, (jnp.atleast_1d(y), p)

    x, (y, p) = rollout(step, x0, (u, d))
    return Simulation(y, x, p)


class _Yielding(Generic[_T]):
    """A read-only attribute that gives way to a field of its name in a user's subclass."""

    def __init__(self, read: Callable[[Any], _T]):
        self._read, self.__doc__ = read, read.__doc__

    def __get__(self, model: Any, _: Any = None) -> _T:
        if model is None:  # A dataclass would take it for that field's default.
            raise AttributeError(self._read.__name__)
        return self._read(model)


class AbstractScaledModel(AbstractModel):
    """A model that works on scaled signals behind a `Scaling`: every family that we ship."""

    scaling: eqx.AbstractVar[Scaling]
    _extras: Extras = eqx.field(static=True, default=Extras(), kw_only=True, repr=False)

    def __new__(cls, *_: Any, **__: Any) -> Any:
        # No family's `__init__` need know of the extras.
        model = super().__new__(cls)
        object.__setattr__(model, "_extras", Extras())
        return model

    def __check_init__(self) -> None:
        self._extras.check(self._order, self.nu, self.ny)

    @property
    @abc.abstractmethod
    def _order(self) -> int: ...

    @abc.abstractmethod
    def _advance(self, x: Array, u: Array, d: Array) -> tuple[Array, Array, Array]:
        """One sample on scaled signals: returns `(x_next, y, p)`."""

    @abc.abstractmethod
    def _structure(self) -> str:
        """The family and its sizes, in a few words."""

    @property
    def nx(self) -> int:
        """The length of the state: the model's own `order` states, then each input's delay line."""
        return self._order + sum(self._extras.delay)

    @_Yielding
    def order(self) -> int:
        """The number of states without the delay lines."""
        return self._order

    @_Yielding
    def delay(self) -> tuple[int, ...]:
        """The dead time of each input, in samples."""
        return self._extras.delay or (0,) * self.nu

    @_Yielding
    def guard(self) -> Guard | None:
        """The ellipsoid that holds the state, if the model needs one to stay bounded."""
        return self._extras.guard

    @_Yielding
    def noise(self) -> NoiseModel | None:
        """The model of the disturbances, if one was identified."""
        return self._extras.noise

    @_Yielding
    def sampling_error(self) -> float | None:
        """Of a result of `discretise`, its RMS error as a share of the outputs' deviation."""
        return self._extras.sampling_error

    @_Yielding
    def conversion_error(self) -> float | None:
        """Of a result of `to_lfr` on data, its RMS error as a share of the outputs' deviation."""
        return self._extras.conversion_error

    @_Yielding
    def parameters(self) -> dict[str, Any]:
        """Those of its `Physics` or of the user's module, as in `FitResult.parameters`."""
        return self._parameters().estimates

    def _parameters(self) -> Any:
        from ._parameters import Parameters  # That module builds on this one.

        return Parameters(self)

    @property
    def nu(self) -> int:
        return len(self.scaling.u)

    @property
    def ny(self) -> int:
        return len(self.scaling.y)

    @property
    def nd(self) -> int:
        return len(self.scaling.d)

    @property
    def ts(self) -> float | None:
        """The sample time of the training data, if known."""
        return self.scaling.ts

    @property
    def _inputs(self) -> int:
        """The columns of B: nu, or nu + nd where d acts directly, and not only by scheduling."""
        return self.nu

    def _fed(self, u: Array, d: Array) -> Array:
        """What B multiplies."""
        return u if self._inputs == self.nu else jnp.concatenate([u, d])

    def _scale_d(self, d: Array) -> Array:
        return self.scaling.scale_d(d)

    def _confine(self, x: Array) -> Array:
        """The state within its hard stops, for a rule that integrates this model."""
        return x

    def _trained_part(self) -> Any:
        return self

    def _timing(self) -> str:
        return f"sample time {self.ts:.6g} s"

    def _sample(self, x: Array, u: Array, d: Array) -> tuple[Array, Array, Array]:
        u, lines = self.scaling.scale_u(u), None
        if any(self._extras.delay):
            x, (lines, u) = x[: self._order], delay_inputs(x[self._order :], u, self._extras.delay)
        x_next, y, p = self._advance(
            self._extras.guard(x) if self._extras.guard else x, u, self._scale_d(d)
        )
        x_next = x_next if lines is None else jnp.concatenate([x_next, lines])
        return x_next, self.scaling.unscale_y(y), p

    def step(
        self, x: Any, u: Any, d: Any = None
    ) -> tuple[Float[Array, " nx"], Float[Array, " ny"]]:
        """One sample in the user's units: returns `(x_next, y)`."""
        dtype = working_dtype(x, u, d)
        x, u = as_sample("x", x, self.nx, dtype), as_sample("u", u, self.nu, dtype)
        return cast(self, dtype)._sample(x, u, as_sample("d", d, self.nd, dtype))[:2]

    def _summary(self) -> tuple[str, list[str], list[list[str]]]:
        title = f"{self._structure()}; {count_parameters(self)} parameters"
        if any(delay := self._extras.delay):
            title += f"; delay {', '.join(map(str, delay))} samples"
        if self._inputs > self.nu:
            title += "; d acts directly"
        if self._extras.guard:
            title += "; guarded"
        title += "" if self.ts is None else f"; {self._timing()}"
        if (error := self._extras.sampling_error) is not None:
            how = f"with an error of {100 * error:.2g}%" if error else "exactly"
            title += f"; discretised {how}"
        if (error := self._extras.conversion_error) is not None:
            title += f"; converted with an error of {100 * error:.2g}%"
        rows = [
            [c.name, role, c.unit, "" if c.low is None else f"{c.low:.4g} to {c.high:.4g}"]
            for role, group in (("input", "u"), ("scheduling", "d"), ("output", "y"))
            for c in getattr(self.scaling, group)
        ]
        return title, ["channel", "role", "unit", "range in training"], rows

    def __str__(self) -> str:
        title, header, rows = self._summary()
        return "\n".join([title, text_table(header, rows), *self._parameters().lines()])

    def _repr_html_(self) -> str:
        title, header, rows = self._summary()
        return f"<p>{html.escape(title)}</p>{html_table(header, rows)}"


class AbstractWrapper(AbstractScaledModel):
    """A model around another, whose scaling, states and scheduling variables are its own."""

    model: eqx.AbstractVar[Any]

    @property
    def scaling(self) -> Scaling:
        return self.model.scaling

    @property
    def _order(self) -> int:
        return self.model._order

    @property
    def n_p(self) -> int:
        return getattr(self.model, "n_p", 0)

    @property
    def _inputs(self) -> int:
        return self.model._inputs

    @_Yielding
    def module(self) -> Any:
        """The user's own module or `Physics`, if that is what is inside."""
        return self.model.module

    def _first_state(self) -> Float[np.ndarray, " _"]:
        return self.model._first_state()


def extras_of(model: Any) -> Extras:
    """A model of the user's own has none, whatever its attributes are called."""
    return model._extras if isinstance(model, AbstractScaledModel) else Extras()


def with_extras(model: _Scaled, **changes: Any) -> _Scaled:
    """`model` with another `delay`, `guard`, `noise`, `covariance` or the like."""
    if "delay" in changes:
        changes["delay"] = tuple(map(int, changes["delay"])) if any(changes["delay"]) else ()
    return replace(model, _extras=dataclasses.replace(model._extras, **changes))


def bare(model: _Scaled) -> _Scaled:
    """`model` with its parameters alone."""
    return replace(model, _extras=Extras())


def for_stepping(tree: _T) -> _T:
    """`tree` with only the extras that `step` reads, so that other fits share its compiled code."""

    def strip(part: Any) -> Any:
        if isinstance(part, AbstractScaledModel):
            part, extras = copy.copy(part), part._extras
            object.__setattr__(part, "_extras", Extras(extras.delay, extras.guard))
        return part

    return jax.tree.map(strip, tree, is_leaf=lambda part: isinstance(part, AbstractScaledModel))


def first_state(model: Any) -> Float[np.ndarray, " nx"]:
    """A state at which `model` can be run: zero, unless its equations come with one."""
    own = model._first_state() if isinstance(model, AbstractModel) else np.zeros(0)
    return np.pad(own, (0, model.nx - len(own)))


def count_parameters(model: Any) -> int:
    """The number of trainable values."""
    model = model._trained_part() if isinstance(model, AbstractScaledModel) else model
    return sum(a.size for a in jax.tree.leaves(model) if eqx.is_inexact_array(a))


def check_scaling(scaling: Any, nu: int, ny: int) -> None:
    if not isinstance(scaling, Scaling):
        raise LfrzooError(
            f"scaling is a {type(scaling).__name__}; give Scaling.from_data(train), or None"
        )
    if ny != len(scaling.y) or nu not in (len(scaling.u), len(scaling.u) + len(scaling.d)):
        raise LfrzooError(
            f"scaling has {len(scaling.u)} input(s) and {len(scaling.y)} output(s) but the model "
            f"has nu={nu} and ny={ny}; build both for the same channels"
        )


def _as_array(value: Any) -> Any:
    if any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(value)):
        return jnp.asarray(value)
    return np.asarray(value)


def _as_signal(name: str, value: Any, channels: int | None, dtype: Any) -> Float[Array, "time _"]:
    if value is None:
        raise LfrzooError(f"{name} is missing; the model reads {channels} channel(s) of it")
    if value.dtype.kind not in "biufV":
        raise LfrzooError(f"{name} holds values of type {value.dtype}; give real numbers")
    value = value[:, None] if value.ndim == 1 else value
    if value.ndim != 2 or value.shape[0] == 0 or channels not in (None, value.shape[1]):
        transposed = value.ndim == 2 and value.shape[0] == channels
        remedy = "transpose it" if transposed else "use jax.vmap for a batch of records"
        remedy = remedy if transposed or value.ndim > 2 else "give at least one row of that width"
        raise LfrzooError(
            f"{name} has shape {value.shape} but the model takes (time, {channels}); {remedy}"
        )
    if isinstance(value, np.ndarray) and not (finite := np.isfinite(value).all(axis=1)).all():
        raise LfrzooError(
            f"{name} is NaN or infinite in row {np.argmin(finite)}; fill it, or split the record"
        )
    return jnp.asarray(value, dtype)

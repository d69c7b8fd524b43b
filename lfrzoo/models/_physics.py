"""Differential equations with named parameters."""

import dataclasses
import inspect
import keyword
import math
import numbers
import tomllib
import unicodedata
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, NoReturn, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._errors import LfrzooError
from ._fields import Values, check_shapes
from ._flow import AbstractFlow
from ._grammar import Formula, evaluator, nearest
from ._own import OwnModel
from ._rest import Rest
from ._scaling import Scaling

Equations = tuple[tuple[str, Formula], ...]
Placement = tuple[tuple[str, tuple[str, ...]], ...]

_MOST_NAMES = 500


@dataclasses.dataclass(frozen=True)
class Parameter:
    """A parameter of `Physics` that the data are to give.

    Attributes:
        value: The first guess. It also tells the parameter's size, so avoid zero.
        low: The least that it may be.
        high: The most.
    """

    value: float
    low: float | None = None
    high: float | None = None

    def __post_init__(self) -> None:
        low, high = _interval("a Parameter's bounds", (self.low, self.high))
        if not low <= _number("a Parameter's value", self.value) <= high:
            raise LfrzooError(f"{self} lies outside its bounds; give a guess between them")

    @property
    def _unit(self) -> float:
        """Training sees the parameter as a multiple of this, whatever the user's units."""
        bounds = [abs(b) for b in (self.low, self.high) if b and math.isfinite(b)]
        return float(abs(self.value) or max(bounds, default=1))


class Physics(eqx.Module):
    """A plant's differential equations, for `identify(train, model=physics)` or `fit`.

    A formula is text, or a JAX function whose arguments are called as the names that it reads.

    Args:
        states: For each state, the formula of its change per second.
        outputs: The formula of each output, in the order of y.
        inputs: The names of the inputs, in the order of u.
        measured: The same for d.
        parameters: For each name a `Parameter`, or a plain number, which is fixed.
        terms: Named formulas for the others to use. Each may use those before it.
        initial: First guesses of the states as a record begins. Zero by default.
        limits: Hard stops `(low, high)` of states. Either may be `None`.
        residual: Where a learned rest acts: a list of states and outputs, or a dict that also
            gives the names that it reads for each.
    """

    values: Float[Values, " trained"]
    rest: tuple[Rest, ...]
    states: Equations = eqx.field(static=True)
    outputs: Equations = eqx.field(static=True)
    inputs: tuple[str, ...] = eqx.field(static=True)
    measured: tuple[str, ...] = eqx.field(static=True)
    parameters: tuple[tuple[str, Parameter | float], ...] = eqx.field(static=True)
    terms: Equations = eqx.field(static=True)
    initial: tuple[float, ...] = eqx.field(static=True)
    limits: tuple[tuple[float, float], ...] = eqx.field(static=True)
    residual: Placement = eqx.field(static=True)

    def __init__(
        self,
        states: Mapping[str, Formula],
        outputs: Mapping[str, Formula],
        inputs: Sequence[str] = (),
        measured: Sequence[str] = (),
        parameters: Mapping[str, Parameter | float] | None = None,
        *,
        terms: Mapping[str, Formula] | None = None,
        initial: Mapping[str, float] | None = None,
        limits: Mapping[str, tuple[float | None, float | None]] | None = None,
        residual: Sequence[str] | Mapping[str, Sequence[str]] | None = None,
    ):
        self.states, self.outputs = _equations("states", states), _equations("outputs", outputs)
        self.inputs, self.measured = _names("inputs", inputs), _names("measured", measured)
        self.terms = _equations("terms", terms)
        self.parameters = tuple(
            (name, given if isinstance(given, Parameter) else _number(name, given))
            for name, given in _table("parameters", parameters).items()
        )
        names = self._state_names
        initial, limits = _table("initial", initial, names), _table("limits", limits, names)
        self.initial = tuple(_number(f"initial {n}", initial.get(n, 0)) for n in names)
        self.limits = tuple(_interval(f"limits of {n}", limits.get(n, (None, None))) for n in names)
        self.values, self.rest = np.array([p.value / p._unit for p in self._trained.values()]), ()
        self.residual = () if residual is None else self._placement(residual)

    def __check_init__(self) -> None:
        if not (self.states and self.outputs):
            raise LfrzooError("Physics has no state or no output; give at least one of each")
        names = [*self._signals, *(name for name, _ in (*self.parameters, *self.terms))]
        if len(names) + len(self.outputs) > _MOST_NAMES:
            raise LfrzooError(f"Physics has over {_MOST_NAMES} names; write a module with a step")
        for name, count in Counter(names).items():
            # Python's parser reads the micro sign as the Greek mu, for one.
            plain = name.isidentifier() and unicodedata.is_normalized("NFKC", name)
            if count > 1 or not plain or keyword.iskeyword(name):
                fault = "is given twice" if count > 1 else "cannot stand in a formula"
                raise LfrzooError(f"the name {name!r} {fault}; choose another, such as k_1")
        check_shapes(self, values=(len(self._trained),))
        self._evaluators()

    @classmethod
    def from_toml(cls, path: str | Path) -> "Physics":
        """From a file with the arguments as keys, and `{value = 4, low = 0}` for a `Parameter`."""
        try:
            given = tomllib.loads(Path(path).read_text(encoding="utf-8-sig"))
        except (OSError, ValueError, RecursionError) as error:
            raise LfrzooError(f"cannot read {path}: {error}; give a TOML file") from None
        try:
            _table("it", given, list(inspect.signature(cls.__init__).parameters)[1:])
            for name, entry in _table("parameters", given.get("parameters")).items():
                if isinstance(entry, dict):
                    _table(name, entry, ("value", "low", "high"))
                    _number(f"the value of {name}", entry.get("value"))
                    given["parameters"][name] = Parameter(**entry)
            return cls(given.pop("states", {}), given.pop("outputs", {}), **given)
        except LfrzooError as error:
            raise LfrzooError(f"in {path}, {error}") from None

    @property
    def nx(self) -> int:
        return len(self.states)

    @property
    def _state_names(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self.states)

    @property
    def output_names(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self.outputs)

    @property
    def _signals(self) -> tuple[str, ...]:
        return (*self._state_names, *self.inputs, *self.measured)

    @property
    def _trained(self) -> dict[str, Parameter]:
        return {name: p for name, p in self.parameters if isinstance(p, Parameter)}

    def _bounds(self) -> Float[np.ndarray, "2 trained"]:
        """The least and the most of `values`."""
        pairs = [np.divide(_interval("", (p.low, p.high)), p._unit) for p in self._trained.values()]
        return np.reshape(pairs, (-1, 2)).T

    def _placement(self, residual: Any = True) -> Placement:
        """Each equation that gets a rest, with the names that it reads."""
        if residual is True:
            # That the angle changes at the speed is a definition, and lacks nothing.
            unsure = [name for name, formula in self.states if formula not in self._signals]
            return self.residual or self._placement(unsure or self._state_names)
        if not isinstance(residual, Mapping):
            residual = dict.fromkeys(_names("residual", residual), self._signals)
        readable = [*self._signals, *(name for name, _ in self.terms)]
        _table("residual", residual, self._state_names + self.output_names)
        return tuple(
            (name, tuple(_table("residual", dict.fromkeys(_names(name, reads)), readable)))
            for name, reads in residual.items()
        )

    def step(self, x: Any, u: Any, d: Any = None) -> NoReturn:
        raise LfrzooError(
            "Physics has no sample time yet; give it to fit or identify, and use result.model. "
            "fit(physics, data, stages=[]) keeps the guesses"
        )

    def _evaluators(self) -> tuple[dict[str, Any], list[Any]]:
        """Those of the terms, and those of the states and outputs."""
        known, terms = frozenset(self._signals) | set(dict(self.parameters)), {}
        for name, formula in self.terms:
            terms[name] = evaluator(f"the term {name!r}", formula, known | set(terms))
        equations = (*self.states, *self.outputs)
        return terms, [
            evaluator(f"the equation of {n!r}", f, known | set(terms)) for n, f in equations
        ]

    def _evaluate(self, x: Array, u: Array, d: Array) -> tuple[Array, Array, dict[str, Any]]:
        """dx/dt and y, and the value of each name."""
        values: dict[str, Any] = dict(self.parameters)
        for i, (name, parameter) in enumerate(self._trained.items()):
            values[name] = jnp.asarray(self.values, x.dtype)[i] * parameter._unit
        values |= zip(self._signals, [a[i] for a in (x, u, d) for i in range(len(a))], strict=True)
        terms, equations = self._evaluators()
        for name, term in terms.items():
            values[name] = term(values)
        results = [jnp.asarray(equation(values), x.dtype).reshape(()) for equation in equations]
        for rest in self.rest:
            results[(self._state_names + self.output_names).index(rest.equation)] += rest(
                values, x.dtype
            )
        return jnp.stack(results[: self.nx]), jnp.stack(results[self.nx :]), values


class Rates(OwnModel):
    """`Physics` as a model whose next state is read as `time_unit` · dx/dt.

    Its state is that of the equations over `sizes`. These are 1, except during training.
    """

    time_unit: float = eqx.field(static=True)
    sizes: tuple[float, ...] = eqx.field(static=True)

    def __init__(self, physics: Physics, scaling: Scaling, time_unit: float):
        super().__init__(physics, scaling)
        self.time_unit, self.sizes = time_unit, (1.0,) * physics.nx

    def _first_state(self) -> Float[np.ndarray, " order"]:
        return np.clip(self.module.initial, *np.transpose(self.module.limits)) / self.sizes

    def _confine(self, x: Array) -> Array:
        if np.isinf(self.module.limits).all():
            return x
        low, high = (np.transpose(self.module.limits) / self.sizes).astype(x.dtype)
        # `jnp.clip` would halve the slope on a stop.
        return jnp.where(x < low, low, jnp.where(x > high, high, x))

    def _call(self, x: Array, u: Array, d: Array) -> tuple[Array, Array]:
        sizes, inside = np.array(self.sizes, x.dtype), self._confine(x)
        rates, y, _ = self.module._evaluate(inside * sizes, u, d)
        if inside is not x:  # Our rule confines each stage; another solver passes a stop a little.
            rates = jnp.where(rates * (x - inside) > 0, 0, rates)
        return rates * (self.time_unit / sizes), y

    def _structure(self) -> str:
        rest = ", ".join(rest.equation for rest in self.module.rest)
        title = f"physics of {', '.join(self.module._state_names)}"
        return f"{title}, with a learned rest on {rest}" if rest else title


def physics_of(model: Any) -> Physics | None:
    """The equations inside `model`, if it has any."""
    inner = model.model if isinstance(model, AbstractFlow) else None
    return inner.module if isinstance(inner, Rates) else None


def _number(name: str, value: Any) -> float:
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (real and abs(cast(float, value)) < 1e308):
        raise LfrzooError(f"{name} is {value!r}; give a finite number")
    return float(value)


def _interval(name: str, pair: Any) -> tuple[float, float]:
    try:
        low, high = pair
        low, high = (
            -math.inf if low is None else low + 0.0,
            math.inf if high is None else high + 0.0,
        )
        if low < high:
            return float(low), float(high)
    except (TypeError, ValueError, OverflowError):
        pass
    raise LfrzooError(f"{name} are {pair!r}; give (low, high) with low < high, and None for none")


def _names(name: str, given: Any) -> tuple[str, ...]:
    names = [given] if isinstance(given, str) else given
    if not isinstance(names, list | tuple) or not all(isinstance(n, str) for n in names):
        raise LfrzooError(f"{name} is {given!r}; give a list of names")
    return tuple(names)


def _table(name: str, given: Any, known: Collection[str] | None = None) -> dict[str, Any]:
    given = {} if given is None else given
    if not isinstance(given, Mapping) or not all(isinstance(key, str) for key in given):
        raise LfrzooError(f"{name} is a {type(given).__name__}; give a dict with names as keys")
    for key in given:
        if known is not None and key not in known:
            raise LfrzooError(f"{name} has the unknown name {key!r}; {nearest(key, known)}")
    return dict(given)


def _equations(name: str, given: Any) -> Equations:
    equations = _table(name, given)
    for key, formula in equations.items():
        if not (callable(formula) or isinstance(formula, str)):
            equations[key] = repr(_number(key, formula))
    return tuple(equations.items())

"""Lower and upper bounds on a model's values, from the user's PyTrees."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from .._errors import LfrzooError
from ..models._flow import AbstractFlow
from ..models._model import extras_of
from ..simulation._simulator import flat
from ..simulation._stream import Vector

# An array for each floating leaf of a model, in their order, under a name such as "plant.Ax".
Named = dict[str, np.ndarray]

# The arrays of our families whose first columns multiply the state.
_READS_THE_STATE = re.compile(r"(^|\.)(A|Ax|C|Cy|Cz|scheduler\.W|scheduler\.network\.weights\.0)$")


class Bounds(NamedTuple):
    """The least and the largest that each of the model's values in theta may be."""

    lower: Vector
    upper: Vector

    @classmethod
    def of(cls, box: Sequence[Named], trained: Sequence[str]) -> "Bounds | None":
        """On the leaves that are trained; `None` if they have no bound."""
        bounds = cls(*(flat([side[name] for name in trained]) for side in box))
        return bounds if np.isfinite(bounds).any() else None

    def clip(self, theta: Vector) -> Vector:
        own, rest = np.split(theta, [len(self.lower)])
        return np.r_[np.clip(own, *self), rest]

    def inside(self, theta: Vector) -> np.ndarray:
        """Whether each of the model's values is clear of its bounds."""
        own = theta[: len(self.lower)]
        return (self.lower < own) & (own < self.upper)


def presses(slope: Any, value: Any, lower: Any, upper: Any) -> Any:
    """Whether a value is on a bound, and the cost falls beyond it."""
    return ((value <= lower) & (slope > 0)) | ((value >= upper) & (slope < 0))


def name_of(path: Sequence[Any]) -> str:
    return jax.tree_util.keystr(tuple(path), simple=True, separator=".")


def named(model: Any) -> Named:
    leaves = jax.tree.leaves_with_path(model)
    return {name_of(path): leaf for path, leaf in leaves if eqx.is_inexact_array(leaf)}


def check_bounds(model: Any, lower: Any, upper: Any) -> tuple[Named, Named]:
    """Both bounds for every value of `model`, infinite where there is none."""
    low = dict(_spread("lower", lower, model, (), -np.inf))
    high = dict(_spread("upper", upper, model, (), np.inf))
    for name in low:
        if np.any((low[name] > high[name]) | (low[name] == np.inf) | (high[name] == -np.inf)):
            raise LfrzooError(
                f"no value of {name} lies between lower and upper; give lower ≤ upper, and None "
                "for no bound"
            )
    return low, high


def with_exact_integrators(model: Any, box: tuple[Named, Named]) -> tuple[Named, Named]:
    """`box` with equal bounds on all that reads a state which an identified model integrates.

    No trained value is exactly 1 or 0, so such a column of A was fixed on purpose. In a model that
    was built by hand it is only a first guess.
    """
    values = {name: a for name, a in named(model).items() if _READS_THE_STATE.search(name)}
    A = next((a for name, a in values.items() if name.endswith(("A", "Ax"))), None)
    if A is None or not extras_of(model).noise or hasattr(model, "module"):
        return box
    A = A.reshape(-1, *A.shape[-2:])  # An LPV model has a term for each variable.
    still = np.zeros_like(A)
    still[0] = 0 if isinstance(model, AbstractFlow) else np.eye(A.shape[-1])
    states = np.flatnonzero(np.all(still == A, axis=(0, 1)))
    low, high = dict(box[0]), dict(box[1])
    for name, value in values.items():
        held = np.isin(range(value.shape[-1]), states) & np.isin(value, (0, 1))
        low[name], high[name] = np.where(held, value, low[name]), np.where(held, value, high[name])
    return low, high


def _spread(
    side: str, bound: Any, part: Any, path: tuple[Any, ...], none: float
) -> Iterator[tuple[str, np.ndarray]]:
    # JAX's own prefixes also compare static fields, which training changes: ranges, for one.
    where, children = name_of(path) or "the model", _children(part)
    if children is None:
        if eqx.is_inexact_array(part):
            yield name_of(path), _array(f"{side} for {where}", bound, part.shape, none)
        return
    names, given = [name_of([key]) for key in children], _children(bound)
    if given is None:
        given = dict.fromkeys(children, bound)
    given = {name_of([key]): value for key, value in given.items()}
    unknown = [name for name, value in given.items() if name not in names and value is not None]
    if unknown or (not isinstance(bound, Mapping) and set(names) - set(given)):
        raise LfrzooError(
            f"{side} has the parts {list(given)} where {where} has {names}; give a PyTree like "
            "the model, or a dict with some of these names"
        )
    for name, (key, child) in zip(names, children.items(), strict=True):
        yield from _spread(side, given.get(name), child, (*path, key), none)


def _children(node: Any) -> dict[Any, Any] | None:
    """The parts one level down, by their keys; `None` for a leaf."""
    parts = jax.tree.leaves_with_path(node, is_leaf=lambda other: other is not node)
    if node is None or (parts and not parts[0][0]):
        return None
    return {path[0]: part for path, part in parts}


def _array(what: str, bound: Any, shape: tuple[int, ...], none: float) -> np.ndarray:
    try:
        filled = jax.tree.map(
            lambda b: none if b is None else b, bound, is_leaf=lambda b: b is None
        )
        array = np.broadcast_to(np.asarray(filled, np.float64), shape)
    except (TypeError, ValueError):
        raise LfrzooError(
            f"{what} is {bound!r}; give a number, an array of shape {shape}, or None"
        ) from None
    if np.isnan(array).any():
        raise LfrzooError(f"{what} holds NaN; give None or infinity for no bound")
    return array

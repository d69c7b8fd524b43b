"""How far noise in the training data may have moved a model's values."""

import dataclasses
import hashlib
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.core import Tracer
from jaxtyping import Float, Int

from .._errors import LfrzooError, check_not_result
from ._fields import check_shapes
from ._own import adopt

_T = TypeVar("_T")

_RENEW = "lfrzoo.fit(model, train, stages=[]).model has one for the same values"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Covariance:
    """The covariance `factor @ factor.T` of some of `values_of(model)`. The others were fixed.

    Attributes:
        fingerprint: That of the values which it belongs to.
        rows: Where the trained values stand.
        factor: A column for each independent direction, one standard deviation long.
        determined: How many columns the data determine. The rest are open: changes of coordinates,
            and what the input never excited. Their length is the natural size of the values.
        reach: For each column, the multiple of it that a random model moves. A direction is flat
            only to first order, so that a long step along it would change the model after all.
        misfit: Whether the training error was correlated with the inputs.
    """

    fingerprint: str
    rows: Int[np.ndarray, " trained"]
    factor: Float[np.ndarray, "trained direction"]
    determined: int
    reach: Float[np.ndarray, " direction"]
    misfit: bool

    def __post_init__(self) -> None:
        check_shapes(self, factor=(self.rows.size, self.reach.size), reach=(self.reach.size,))
        if self.rows.dtype.kind != "i" or not 0 <= self.determined <= self.reach.size:
            raise LfrzooError("the covariance's parts do not fit together; fit the model again")

    def moved(self, model: _T, change: Float[np.ndarray, "*members trained"]) -> _T:
        """`model` with `change` added to its trained values; a stack of models for several."""
        members, start = change.shape[:-1], 0
        values = np.tile(values_of(model), (*members, 1))
        values[..., self.rows] += change

        def take(leaf: Any) -> Any:
            nonlocal start
            if not eqx.is_inexact_array(leaf):
                return np.broadcast_to(leaf, members + leaf.shape) if eqx.is_array(leaf) else leaf
            return values[..., start : (start := start + leaf.size)].reshape(members + leaf.shape)

        return jax.tree.map(take, model)

    def __repr__(self) -> str:
        return f"Covariance({self.rows.size} values, {self.determined} directions determined)"


def values_of(model: Any) -> Float[np.ndarray, " value"]:
    """All floating arrays of `model`, end to end."""
    leaves = filter(eqx.is_inexact_array, jax.tree.leaves(model))
    return np.concatenate([np.zeros(0), *(np.asarray(a, np.float64).ravel() for a in leaves)])


@np.errstate(over="ignore")
def fingerprint(model: Any) -> str:
    """Of the values in float32, which a model keeps on its way through a program in float32."""
    values = values_of(model).astype("<f4")
    values[np.abs(values) < np.finfo(np.float32).tiny] = 0  # As XLA does.
    return hashlib.sha256(values.tobytes()).hexdigest()[:16]


def covariance_of(model: Any) -> Covariance:
    """The covariance that belongs to `model`, or an error that says why there is none."""
    check_not_result(model, "give")
    if not callable(getattr(model, "step", None)):
        raise LfrzooError(
            f"a {type(model).__name__} keeps no covariance; give a model from fit or identify"
        )
    if any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(model)):
        raise LfrzooError(
            "a covariance cannot be read under jit, vmap or grad; draw the ensemble outside, and "
            "pass it in"
        )
    found = adopt(model)._extras.covariance
    if isinstance(found, str):
        raise LfrzooError(f"the model has no covariance, since {found}")
    if not isinstance(found, Covariance):
        raise LfrzooError(
            "the model has no covariance: it was built by hand, converted, drawn for an ensemble, "
            f"or saved without one; {_RENEW}"
        )
    if found.fingerprint != fingerprint(adopt(model)):
        raise LfrzooError(
            "the model's covariance belongs to other values: they were changed after training; "
            + _RENEW
        )
    return found


def thinned(factor: Float[np.ndarray, "row many"], count: int) -> Float[np.ndarray, "row few"]:
    """At most `count` columns. Any deviation from them is right to about 1 / √(2 count)."""
    if (many := factor.shape[1]) <= count:
        return factor
    mixes = np.linalg.qr(np.random.default_rng(many).normal(size=(many, count)))[0]
    return factor @ mixes * np.sqrt(many / count)

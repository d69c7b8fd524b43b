"""What is learned beside known equations."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ._fields import Values, check_shapes
from ._linalg import matvec


class Rest(eqx.Module):
    """A static LPV-LFR that is added to one equation: `size` · Σ w.

        w = Δ(p) z,    z = Dz v,    p = tanh(W v)

    v holds the signals that it `reads`, each as (value − centre) / spread, and then a 1. So one
    variable can give dry friction, quadratic drag, or the product of two signals.
    """

    W: Float[Values, "n_p nv"]
    Dz: Float[Values, "n_p nv"]
    equation: str = eqx.field(static=True)
    size: float = eqx.field(static=True)
    reads: tuple[tuple[str, float, float], ...] = eqx.field(static=True)  # Name, centre, spread.

    def __check_init__(self) -> None:
        shape = (self.W.shape[-2], len(self.reads) + 1)
        check_shapes(self, W=shape, Dz=shape)

    def __call__(self, values: Mapping[str, Any], dtype: Any) -> Float[Array, ""]:
        scaled = [(values[name] - centre) / spread for name, centre, spread in self.reads]
        v = jnp.stack([jnp.asarray(signal, dtype) for signal in (*scaled, 1.0)])
        return self.size * jnp.sum(jnp.tanh(matvec(self.W, v)) * matvec(self.Dz, v))

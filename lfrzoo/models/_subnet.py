"""The LPV-SUBNET baseline: an LPV state-space model and an encoder of its state."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._errors import LfrzooError, check_count
from .._precision import working_dtype
from ._fields import Values, check_shape, check_shapes
from ._linalg import matvec
from ._lpvss import LPVStateSpace
from ._model import AbstractWrapper, bare
from ._network import Network, check_hidden


class LPVSubnet(AbstractWrapper):
    """LPV-SUBNET (Verhoek et al. 2022): an encoder of the last `lag` samples gives the state.

    `simulate` and `step` are those of the LPV state-space model inside. The stage `Sections`
    trains model and encoder together on mini-batches of short sections.

    Args:
        model: The LPV state-space model. Its scaling becomes this model's.
        lag: How many past samples of u, d and y the encoder reads.
        hidden: The widths of the encoder's hidden layers, beside its linear path.
        key: Draws the encoder's weights.
    """

    model: LPVStateSpace
    encoder: Network
    bypass: Float[Values, "nx past"]
    lag: int = eqx.field(static=True)

    def __init__(
        self, model: LPVStateSpace, lag: int, hidden: Sequence[int] = (32,), *, key: PRNGKeyArray
    ):
        if not isinstance(model, LPVStateSpace):
            raise LfrzooError(f"model is a {type(model).__name__}; give an LPVStateSpace")
        self.model, self._extras = bare(model), model._extras
        self.lag = check_count("lag", lag)
        past = self.lag * (model.nu + model.nd + model.ny)
        self.encoder = Network((past, *check_hidden(hidden), model._order), key=key)
        self.bypass = jnp.zeros((model._order, past))

    def __check_init__(self) -> None:
        past = check_count("lag", self.lag) * (self.nu + self.nd + self.ny)
        check_shapes(self, bypass=(self._order, past))
        self.encoder.check_ends(past, self._order)

    def encode(
        self, u: Float[Values, "lag nu"], y: Float[Values, "lag ny"], d: Values | None = None
    ) -> Float[Array, " nx"]:
        """The state that follows `lag` measured samples. A missing output counts as average."""
        dtype = working_dtype(u, y, d)
        d = jnp.zeros((self.lag, 0)) if d is None else d
        u, y, d = (jnp.asarray(signal, dtype) for signal in (u, y, d))
        for name, signal, size in (("u", u, self.nu), ("y", y, self.ny), ("d", d, self.nd)):
            check_shape(name, signal, (self.lag, size))
        scaling = self.scaling
        y = jnp.where(jnp.isnan(y), scaling.offsets("y").astype(dtype)[None], y)
        scaled = map(jax.vmap, (scaling.scale_u, scaling.scale_d, scaling.scale_y))
        past = jnp.concatenate([f(v).ravel() for f, v in zip(scaled, (u, d, y), strict=True)])
        return self.encoder(past) + matvec(self.bypass, past)

    def _advance(self, x: Array, u: Array, d: Array) -> tuple[Array, Array, Array]:
        return self.model._advance(x, u, d)

    def _structure(self) -> str:
        return f"LPV-SUBNET, lag={self.lag}, around {self.model._structure()}"

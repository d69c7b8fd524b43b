"""The nonlinear LFR baseline: a linear plant in feedback with a static network."""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .._errors import LfrzooError
from ._linalg import matvec
from ._model import AbstractScaledModel, check_scaling
from ._network import Network, check_hidden
from ._plant import LFRPlant, respond
from ._scaling import Scaling


class NonlinearLFR(AbstractScaledModel):
    """An affine `LFRPlant` closed by w = f(z) in place of w = Δ(p) z. f also reads d, if any.

    Args:
        plant: The linear plant, with `dzw=None`. z and w each have `plant.nw` entries.
        hidden: The widths of f's hidden layers.
        scaling: From the user's units to the plant's. `None` is the identity.
        activation: `"tanh"`, `"relu"` or `"log"`.
        key: Draws f's weights.
    """

    plant: LFRPlant
    network: Network
    scaling: Scaling

    def __init__(
        self,
        plant: LFRPlant,
        hidden: Sequence[int] = (8,),
        scaling: Scaling | None = None,
        *,
        activation: str = "tanh",
        key: PRNGKeyArray,
    ):
        self.plant = plant
        self.scaling = Scaling(plant.nu, plant.ny) if scaling is None else scaling
        check_scaling(self.scaling, plant.nu, plant.ny)
        sizes = (plant.nw + self.nd, *check_hidden(hidden), plant.nw)
        self.network = Network(sizes, activation, key=key)

    def __check_init__(self) -> None:
        if self.plant.dzw is not None:
            raise LfrzooError("the plant has a Dzw, which makes w = f(z) implicit; use dzw=None")
        check_scaling(self.scaling, self.plant.nu, self.plant.ny)
        self.network.check_ends(self.nw + self.nd, self.nw)

    @property
    def _inputs(self) -> int:
        return self.plant.nu

    @property
    def _order(self) -> int:
        return self.plant.nx

    @property
    def nw(self) -> int:
        return self.plant.nw

    def _advance(self, x: Array, u: Array, d: Array) -> tuple[Array, Array, Array]:
        u = self._fed(u, d)
        z = matvec(self.plant.Cz, x) + matvec(self.plant.Dzu, u)
        return *respond(self.plant, x, u, self.network(jnp.concatenate([z, d]))), x[:0]

    def _structure(self) -> str:
        network = f"{self.network.activation} network {self.network.sizes[1:-1]}"
        return f"NL-LFR, nx={self._order}, nw={self.nw}, {network}"

"""The nonlinear LFR baseline. Its n_p counts the channels of z and w."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._errors import LfrzooError
from ..models._fields import assemble
from ..models._nllfr import NonlinearLFR
from ..models._plant import LFRPlant
from ..models._scaling import Scaling
from ..simulation._stream import Matrix
from . import _parts as parts
from ._family import LADDERS, AbstractFamily
from ._structure import Axes, Structure, Wiring, labels

# The network is the only nonlinearity, so its units must start well into their bends.
_WEIGHT = 3


class Nonlinear(AbstractFamily):
    name = "nl-lfr"
    sizes = {size: LADDERS[size] for size in ("nx", "n_p")} | {"hidden": LADDERS["hidden"][1:]}

    def check(self, sizes: Mapping[str, Any]) -> None:
        if sizes.get("hidden") == ():
            raise LfrzooError("hidden is empty, which makes an NL-LFR linear; give a layer's width")

    def axes(self, structure: Structure, wiring: Wiring) -> Axes:
        w = parts.channels(structure)
        network = parts.network_axes(w + labels("d", wiring.nd), structure.hidden, w)
        return parts.plant_axes(structure, wiring) | network

    def draw(self, name: str, shape: tuple[int, int], rng: np.random.Generator) -> Matrix:
        return parts.draw(name, shape, rng, _WEIGHT)

    def matrices(self, model: Any) -> dict[str, Matrix]:
        values = {name: getattr(model.plant, name) for name in parts.PLANT}
        return values | parts.network_matrices(model.network)

    def build(
        self, m: dict[str, Matrix], structure: Structure, wiring: Wiring, scaling: Scaling
    ) -> NonlinearLFR:
        plant = LFRPlant.from_matrices(**{n: m[n] for n in parts.PLANT}, eta=structure.blocks)
        network = parts.build_network(m, structure, wiring)
        return assemble(NonlinearLFR, plant=plant, network=network, scaling=scaling)


FAMILY = Nonlinear()

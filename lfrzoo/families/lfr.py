"""The self-scheduled LPV-LFR, affine or rational."""

from typing import Any

import numpy as np

from ..models._dzw import CayleyDzw
from ..models._lfr import SelfScheduledLFR
from ..models._plant import LFRPlant
from ..models._scaling import Scaling
from ..simulation._stream import Matrix, Vector
from . import _parts as parts
from ._family import LADDERS, AbstractFamily
from ._structure import Axes, Structure, Wiring


class LFR(AbstractFamily):
    name, sizes = "lfr", LADDERS

    def axes(self, structure: Structure, wiring: Wiring) -> Axes:
        w = parts.channels(structure)
        loop = {"Dzw": (w, w), "Dd": (w, parts.ONE)} if structure.dependency == "rational" else {}
        return parts.plant_axes(structure, wiring) | loop | parts.scheduler_axes(structure, wiring)

    def draw(self, name: str, shape: tuple[int, int], rng: np.random.Generator) -> Matrix:
        if name != "Dzw":
            return parts.draw(name, shape, rng)
        matrix = rng.normal(size=shape)
        # Halfway between affine and the edge of well-posedness.
        return 0.5 * matrix / np.linalg.norm(matrix, 2)

    def matrices(self, model: Any) -> dict[str, Matrix]:
        values = {name: getattr(model.plant, name) for name in parts.PLANT}
        if (dzw := model.plant.dzw) is not None:
            values |= {"Dzw": dzw._matrix(), "Dd": dzw.Dd[:, None]}
        return values | parts.scheduler_matrices(model.scheduler)

    def build(
        self, m: dict[str, Matrix], structure: Structure, wiring: Wiring, scaling: Scaling
    ) -> SelfScheduledLFR:
        dzw = _cayley(m["Dzw"], m["Dd"][:, 0]) if "Dzw" in m else None
        named = {name: m[name] for name in parts.PLANT}
        plant = LFRPlant.from_matrices(**named, eta=structure.blocks, Dzw=dzw)
        return SelfScheduledLFR(plant, parts.build_scheduler(m, structure, wiring), scaling)


def _cayley(matrix: Matrix, Dd: Vector) -> CayleyDzw:
    s = np.exp(Dd / 2)
    # Rounding can carry the scaled norm of a trained map to 1.
    norm = np.linalg.norm(matrix * s[None] / s[:, None], 2)
    return CayleyDzw.from_matrix(matrix * min(1, (1 - 1e-10) / max(norm, 0.5)), s)


FAMILY = LFR()

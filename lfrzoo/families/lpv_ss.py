"""The self-scheduled, affine LPV state-space baseline."""

from typing import Any

import numpy as np

from ..models._lpvss import LPVStateSpace
from ..models._scaling import Scaling
from ..simulation._stream import Matrix
from . import _parts as parts
from ._family import LADDERS, AbstractFamily, linear_axes
from ._structure import LINEAR, Axes, Structure, Wiring


class StateSpace(AbstractFamily):
    name, sizes = "lpv-ss", {size: LADDERS[size] for size in ("nx", "n_p", "hidden")}
    holds_input = False

    def axes(self, structure: Structure, wiring: Wiring) -> Axes:
        axes = linear_axes(structure, wiring)
        axes |= {f"{name}{i}": axes[name] for name in LINEAR for i in range(structure.n_p)}
        return axes | parts.scheduler_axes(structure, wiring)

    def draw(self, name: str, shape: tuple[int, int], rng: np.random.Generator) -> Matrix:
        # A(p) is free from the first step, and fits itself to whatever p it meets. A p that covers
        # more of its range leaves it fewer bad minima than an LFR's first p would.
        return parts.draw(name, shape, rng) * (2 if name in ("W", "b") else 1)

    def matrices(self, model: Any) -> dict[str, Matrix]:
        stacks = zip(LINEAR, (model.A, model.B, model.C, model.D), strict=True)
        values = {f"{name}{i - 1 if i else ''}": m for name, s in stacks for i, m in enumerate(s)}
        return values | parts.scheduler_matrices(model.scheduler)

    def build(
        self, m: dict[str, Matrix], structure: Structure, wiring: Wiring, scaling: Scaling
    ) -> LPVStateSpace:
        A, B, C, D = ([m[f"{name}{i}"] for i in ("", *range(structure.n_p))] for name in LINEAR)
        return LPVStateSpace(A, B, C, D, parts.build_scheduler(m, structure, wiring), scaling)


FAMILY = StateSpace()

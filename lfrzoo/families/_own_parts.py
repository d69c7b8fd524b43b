"""The LFR family with a scheduler or a Dzw map of the user's own."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.random as jr
import numpy as np

from .._errors import LfrzooError
from .._precision import to_numpy
from ..models._fields import replace
from ..models._scaling import Scaling
from ..simulation._stream import Matrix
from . import _parts as parts
from ._structure import Axes, Structure, Wiring
from .lfr import LFR


@dataclasses.dataclass(frozen=True)
class OwnParts(LFR):
    """The search cannot see into such a part. So it draws the part's key, as a 1 by 1 matrix."""

    scheduler: Any
    dzw: Any
    resamples, growable = False, False

    def __post_init__(self) -> None:
        sizes = {n: own for n, own in LFR.sizes.items() if not (self.scheduler and n == "hidden")}
        vars(self)["sizes"] = sizes | ({"dependency": ("rational",)} if self.dzw else {})

    def check_parts(self, wiring: Wiring) -> None:
        """Build one model, so that a fault shows before the search."""
        structure = Structure(self, 2, 1, 2)
        axes, scaling = self.axes(structure, wiring), Scaling(wiring.nu, wiring.ny, wiring.nd)
        blank = {
            name: np.zeros((len(rows), len(columns))) for name, (rows, columns) in axes.items()
        }
        try:
            self.build(blank, structure, wiring, scaling)
        except TypeError as error:
            raise LfrzooError(
                f"cannot build the scheduler or dzw ({error}); give classes or functions that are "
                "called as scheduler(nx, nu, nd, n_p, key=key) and dzw(nw, key=key)"
            ) from error

    def check(self, sizes: Any) -> None:
        if self.dzw and sizes.get("dependency") == "affine":
            raise LfrzooError("an affine model has no Dzw; leave dzw or dependency out")

    def axes(self, structure: Structure, wiring: Wiring) -> Axes:
        return super().axes(structure, wiring) | {"key": ([("key", 0)], parts.ONE)}

    def draw(self, name: str, shape: tuple[int, int], rng: np.random.Generator) -> Matrix:
        if name == "key":
            return rng.integers(2**31, size=shape).astype(float)
        return super().draw(name, shape, rng)

    def build(
        self, m: dict[str, Matrix], structure: Structure, wiring: Wiring, scaling: Scaling
    ) -> Any:
        return self._assemble(m, structure, wiring, scaling, to_numpy)

    def arrange(
        self, m: dict[str, Matrix], structure: Structure, wiring: Wiring, scaling: Scaling
    ) -> Any:
        def free(part: Any) -> Any:
            return jax.tree.map(lambda a: np.ones(a.shape) if eqx.is_inexact_array(a) else a, part)

        return self._assemble(m, structure, wiring, scaling, free)

    def _assemble(
        self,
        m: dict[str, Matrix],
        structure: Structure,
        wiring: Wiring,
        scaling: Scaling,
        fill: Any,
    ) -> Any:
        model = super().build(m, structure, wiring, scaling)
        keys, plant = jr.split(jr.key(int(m["key"].item()))), model.plant
        if self.dzw:
            model = replace(model, plant=replace(plant, dzw=fill(self.dzw(plant.nw, key=keys[0]))))
        if self.scheduler:
            own = self.scheduler(structure.nx, wiring.nu, wiring.nd, structure.n_p, key=keys[1])
            model = replace(model, scheduler=fill(own))
        return model

"""The LPV-LFR model: a plant and the scheduler that drives it."""

import numpy as np
from jaxtyping import Array

from .._errors import LfrzooError
from ._model import AbstractScaledModel, check_scaling
from ._plant import LFRPlant
from ._scaling import Scaling
from ._scheduler import AbstractScheduler, check_scheduler
from ._stable import StablePlant


class SelfScheduledLFR(AbstractScaledModel):
    """An `LFRPlant` whose scheduling variables come from its own state, u and d.

    Args:
        plant: The linear plant, an `LFRPlant` or a `StablePlant`.
        scheduler: The map p = ψ(x, u, d).
        scaling: From the user's units to the plant's. `None` is the identity. If the plant has
            an input for each of its channels of u and then of d, d also acts directly.
    """

    plant: LFRPlant | StablePlant
    scheduler: AbstractScheduler
    scaling: Scaling

    def __init__(
        self,
        plant: LFRPlant | StablePlant,
        scheduler: AbstractScheduler,
        scaling: Scaling | None = None,
    ):
        if not isinstance(plant, LFRPlant | StablePlant):
            raise LfrzooError(
                f"plant is a {type(plant).__name__}; give an LFRPlant or a StablePlant"
            )
        self.plant = plant
        self.scheduler = scheduler
        nd = getattr(scheduler, "nd", 0)
        self.scaling = Scaling(plant.nu, plant.ny, nd) if scaling is None else scaling

    def __check_init__(self) -> None:
        check_scaling(self.scaling, self.plant.nu, self.plant.ny)
        check_scheduler(self.scheduler, self._order, self.nu, self.nd, self.n_p)

    @property
    def _inputs(self) -> int:
        return self.plant.nu

    @property
    def _order(self) -> int:
        return self.plant.nx

    @property
    def n_p(self) -> int:
        return self.plant.n_p

    @property
    def nw(self) -> int:
        return self.plant.nw

    def _advance(self, x: Array, u: Array, d: Array) -> tuple[Array, Array, Array]:
        p = self.scheduler(x, u, d).astype(x.dtype)
        return *self.plant(x, self._fed(u, d), p), p

    def _structure(self) -> str:
        # Before any training, these are zero only for a start.
        scheduled = (getattr(self.plant, name, 1) for name in ("Bw", "Dyw"))
        if self._extras.noise and not any(map(np.any, scheduled)):
            return f"linear model, nx={self._order}, as an LFR whose scheduling has no effect"
        dependency = "rational" if self.plant.rational else "affine"
        stable = "stable " if isinstance(self.plant, StablePlant) else ""
        sizes = f"nx={self._order}, n_p={self.n_p}, eta={self.plant.eta}"
        return f"{stable}{dependency} LPV-LFR, {sizes}, {self.scheduler._describe()}"

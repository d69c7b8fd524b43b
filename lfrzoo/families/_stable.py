"""`stable=True`: linear models with a margin, and the LPV-LFR on a `StablePlant`."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from .._errors import LfrzooError
from .._precision import to_numpy
from ..models._dzw import EvaluatedDzw
from ..models._fields import Values, replace
from ..models._lfr import SelfScheduledLFR
from ..models._lti import LinearStateSpace
from ..models._plant import BLOCKS
from ..models._scaling import Scaling
from ..models._stable import StablePlant
from ..simulation._observer import Observer
from ..simulation._stream import Matrix
from . import _parts as parts
from ._constraints import Constraint, Linear
from ._family import AbstractFamily
from ._structure import Axes, Structure, Wiring
from .lfr import LFR
from .lti import FAMILY as LINEAR

_MARGIN = 1e-6  # Of the poles to the unit circle, which leaves a proof room for rounding.


@dataclasses.dataclass(frozen=True)
class Stable(Constraint):
    """The poles of linear models keep a margin, also where an observer would steady them."""

    def complete(self, A: Matrix, B: Matrix, C: Matrix, D: Matrix) -> Linear:
        # Well inside, since a step over the margin is refused, not shortened.
        return A / max(1, _radius(A) / (1 - 100 * _MARGIN)), B, C, D

    def admits(self, model: Any) -> bool:
        return not isinstance(model, LinearStateSpace) or _radius(model.A) < 1 - _MARGIN


class StableLFR(LFR):
    """Its matrices are those of the plain plant, which `trainable` then turns into a stable one."""

    # Training ends on the boundary of the contractions, where new parts have little room.
    roomy, resamples = False, False

    def axes(self, structure: Structure, wiring: Wiring) -> Axes:
        return {name: own for name, own in super().axes(structure, wiring).items() if name != "Dd"}

    def draw(self, name: str, shape: tuple[int, int], rng: np.random.Generator) -> Matrix:
        matrix = super().draw(name, shape, rng)
        return 0.6 * matrix if name == "Dzw" else matrix  # It must leave room for Bw and Cz.

    def matrices(self, model: Any) -> dict[str, Matrix]:
        plant = to_numpy(model.plant.plain())
        values = {name: getattr(plant, name) for name in parts.PLANT}
        values |= {"Dzw": plant.dzw.matrix} if plant.rational else {}
        return values | parts.scheduler_matrices(model.scheduler)

    def build(
        self, m: dict[str, Matrix], structure: Structure, wiring: Wiring, scaling: Scaling
    ) -> SelfScheduledLFR:
        model = super().build({n: m[n] for n in m if n != "Dzw"}, structure, wiring, scaling)
        dzw = EvaluatedDzw(m["Dzw"], True) if "Dzw" in m else None
        return replace(model, plant=replace(model.plant, dzw=dzw))

    def trainable(self, observer: Observer, x0: Matrix) -> tuple[Observer, Matrix]:
        model = observer.model
        plant, T = StablePlant.from_plant(model.plant)
        model = replace(model, plant=plant, scheduler=_reading(model.scheduler, np.linalg.inv(T)))
        x0 = x0 @ block_diag(T, np.eye(observer.decay.size)).T
        return dataclasses.replace(observer, model=model, gain=T @ observer.gain), x0

    def arrange(
        self, m: dict[str, Matrix], structure: Structure, wiring: Wiring, scaling: Scaling
    ) -> Any:
        # The matrices that a constraint holds at zero, Dzu, Dyw and Dyu, are their own parameters.
        return [*map(m.get, BLOCKS)], parts.build_scheduler(m, structure, wiring), scaling


def _reading(scheduler: Any, inverse: Matrix) -> Any:
    """The scheduler that gives the same p from a new state, of which `inverse` gives the old."""
    if "x" not in scheduler.reads:
        return scheduler
    change = block_diag(inverse, np.eye(scheduler.W.shape[1] - len(inverse)))
    fields = {"W": scheduler.W @ change}
    if network := getattr(scheduler, "network", None):
        first, *rest = network.weights
        fields["network"] = replace(network, weights=(first @ change, *rest))
    return replace(scheduler, **fields)


def _radius(A: Values) -> float:
    return float(np.abs(np.linalg.eigvals(A)).max()) if np.isfinite(A).all() else np.inf


def stable_variant(family: AbstractFamily, integrating: Any, guard: Any) -> AbstractFamily:
    """The family that `stable=True` fits in place of `family`."""
    if integrating:
        raise LfrzooError("an integrator is not stable; leave one of stable and integrating out")
    if guard:
        raise LfrzooError(
            "a stable model needs no guard, and its proof would not cover one; leave guard out"
        )
    if type(family) not in (LFR, type(LINEAR)):
        raise LfrzooError(
            f"the family {family.name!r} cannot be stable by construction; use the family 'lfr' "
            "or 'lti' in discrete time, or leave stable out and try certify on the result"
        )
    return family if family.linear else StableLFR()


def doubts(linear: Sequence[LinearStateSpace], samples: int, *, unstable: bool) -> list[str]:
    """A sentence if the data speak against a stable plant. `samples` is the longest record's."""
    if unstable:
        need = "an unstable pole"
    elif (1 - np.median([_radius(model.A) for model in linear])) * samples < 2:
        need = "an integrator or an unstable pole, since the response does not die out in a record"
    else:
        return []
    return [
        f"The data seem to need {need}. No stable model has one, so this one may fit poorly; "
        "leave stable out."
    ]

"""The range of p on a record, and equivalent models on another box."""

import contextlib
import dataclasses
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Float

from .._errors import LfrzooError, check_positive
from .._precision import in_float64, to_numpy
from ..data._dataset import Records, as_records
from ..models._box_scheduler import BoxScheduler, check_box
from ..models._dzw import CayleyDzw
from ..models._fields import replace
from ..models._lpvss import LPVStateSpace
from ..models._model import Model, bare
from ..models._plant import LFRPlant
from ..models._scheduler import AbstractScheduler
from ..models._stable import StablePlant
from ..models._subnet import LPVSubnet
from ..simulation._prepare import check_record, initial_states
from ._matrices import PLANTS, SCHEDULED, Matrices, carry_extras, check_model, whole_matrices
from ._well_posed import find_scaling

_Model = TypeVar("_Model")

MARGIN = 0.1

# A p that is constant on the record still needs a box of some width.
_LEAST_MARGIN = 1e-9
# Closer to 1 than this, the Cayley parameters no longer give Dzw back to full precision.
_LARGEST_CAYLEY_NORM = 1 - 1e-9


@in_float64
def scheduling_range(
    model: Model, data: Records, *, x0: Any = None
) -> tuple[Float[np.ndarray, " n_p"], Float[np.ndarray, " n_p"]]:
    """The least and the greatest value of each p in a free simulation: returns `(low, high)`.

    Args:
        model: A `SelfScheduledLFR`, `LPVStateSpace` or `LPVSubnet`.
        data: A `Dataset`, or a list of them. Only u and d are used.
        x0: The initial state, or one for each record. Zero by default.
    """
    checked = check_model(model, "find the range of p of", SCHEDULED)
    records, seen = as_records("data", data), []
    starts = initial_states(np.zeros(model.nx) if x0 is None else x0, len(records), model.nx)
    # Outputs that are not read need not be the model's.
    check_record(checked.scaling, "data", dataclasses.replace(records[0], y=None, y_names=None))
    for i, (record, start) in enumerate(zip(records, starts, strict=True)):
        _, x, p = to_numpy(checked.simulate(record.u, record.d if checked.nd else None, start))
        if not (finite := np.isfinite(np.hstack([x, p])).all(axis=1)).all():
            raise LfrzooError(
                f"the simulation of record {i} diverges in row {np.argmin(finite)}, so p has no "
                "range on it; give its x0, or use another record"
            )
        seen.append(p)
    return np.vstack(seen).min(axis=0), np.vstack(seen).max(axis=0)


def shrink_box(model: _Model, data: Records, *, margin: float = MARGIN, x0: Any = None) -> _Model:
    """An equivalent model whose box [−1, 1] is the range of p on `data`, plus a margin.

    It has the same states and outputs as `model` while p stays in that range, and so on `data`.
    Beyond it the new scheduler saturates. A well-posed model stays well-posed.

    Args:
        model: A `SelfScheduledLFR`, `LPVStateSpace` or `LPVSubnet`.
        data: A `Dataset`, or a list of them, that covers the intended operation.
        margin: What to add at each end, as a share of the range's width. The margin stops at the
            edge of the old box.
        x0: The initial state, or one for each record. Zero by default.
    """
    margin = check_positive("margin", margin, or_zero=True)
    checked = check_model(model, "shrink the box of", SCHEDULED)
    low, high = scheduling_range(checked, data, x0=x0)
    extra = np.maximum(margin * (high - low), _LEAST_MARGIN)
    # A user's scheduler may leave the old box, and what it reached must not be cut off.
    floor, ceiling = np.where(low < -1, -np.inf, -1), np.where(high > 1, np.inf, 1)
    return rescale_box(model, np.maximum(low - extra, floor), np.minimum(high + extra, ceiling))


@in_float64
def rescale_box(model: _Model, low: Any, high: Any) -> _Model:
    """The same model in the scheduling variables that map the box `low` to `high` onto [−1, 1].

    The plant absorbs the shift and the scale, and keeps its state and its `eta`. A model's
    scheduler is wrapped in a `BoxScheduler`, which saturates outside the box. Delay, guard and
    noise model are kept, and a covariance is not.

    Args:
        model: A `SelfScheduledLFR`, `LPVStateSpace`, `LPVSubnet` or a plant.
        low: The value of each p that becomes −1.
        high: The value of each p that becomes 1.
    """
    inner = check_model(model, "rescale the box of", (*SCHEDULED, *PLANTS))
    low, high = check_box(low, high, inner.n_p)
    centre, radius = (high + low) / 2, (high - low) / 2
    if isinstance(inner, LPVStateSpace):
        mix = np.diag(np.r_[1.0, radius])
        mix[0, 1:] = centre
        changes: dict[str, Any] = {n: np.tensordot(mix, getattr(inner, n), 1) for n in "ABCD"}
    else:
        plant = as_plant(absorb(whole_matrices(inner), centre, radius))
        changes = {"plant": _like(getattr(inner, "plant", inner), plant)}
    if isinstance(inner, PLANTS):
        return changes["plant"]
    inner = replace(inner, **changes, scheduler=_boxed(inner.scheduler, low, high))
    whole: Any = (
        replace(to_numpy(model), model=bare(inner)) if isinstance(model, LPVSubnet) else inner
    )
    return carry_extras(model, whole)


def absorb(plant: Matrices, centre: np.ndarray, radius: np.ndarray) -> Matrices:
    """Close the loop w = Δ(centre) z + w′, and leave w′ = Δ(radius) Δ(p) z open."""
    w, c = plant.parts[1], np.repeat(centre, plant.eta)
    try:
        z = np.linalg.solve(np.eye(plant.nw) - plant.Dzw * c, plant.M[w])
    except np.linalg.LinAlgError:
        raise LfrzooError(
            f"the model is ill-posed at p = {centre.tolist()}, the centre of the box; "
            "choose a box that leaves this point out"
        ) from None
    # With the radius split evenly between w and z, a diagonal scaling that proves the old plant
    # well-posed proves the new one too, for any box inside the old.
    root = np.sqrt(np.repeat(radius, plant.eta))
    return dataclasses.replace(plant, M=plant.M + plant.M[:, w] * c @ z).scaled(w=root, z=root)


def as_plant(plant: Matrices) -> LFRPlant:
    """With a Dzw map that further training keeps well-posed, where there is one."""
    s, norm = find_scaling(plant)
    if 0 < norm < _LARGEST_CAYLEY_NORM:
        plant = plant.scaled(w=s, z=1 / s)
        dzw = CayleyDzw.from_matrix(plant.Dzw)
    else:
        dzw = plant.Dzw if norm else None
    named: dict[str, Any] = plant.named() | {"Dzw": dzw}
    return LFRPlant.from_matrices(**named, eta=plant.eta)


def _like(old: Any, plant: LFRPlant) -> LFRPlant | StablePlant:
    """A stable plant stays one, if that needs no other state. So it is for a box inside the old."""
    if isinstance(old, StablePlant):
        with contextlib.suppress(LfrzooError):
            stable, T = StablePlant.from_plant(plant, gain=old.gain)
            return stable if np.array_equal(T, np.eye(plant.nx)) else plant
    return plant


def _boxed(scheduler: AbstractScheduler, low: np.ndarray, high: np.ndarray) -> BoxScheduler:
    # A box inside another saturates first, so that the two are one.
    if type(scheduler) is BoxScheduler and low.min() >= -1 and high.max() <= 1:
        centre, radius = scheduler.centre, scheduler.radius
        return BoxScheduler(scheduler.inner, centre + radius * low, centre + radius * high)
    return BoxScheduler(scheduler, low, high)

"""A model as the plain numbers that every export format needs."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from ..._errors import LfrzooError, warn
from ...analysis._matrices import MODELS, Matrices, check_model, in_user_units, operating_point
from ...analysis._well_posed import CONTRACTION, find_scaling, find_singular_point
from ...models._box_scheduler import BoxScheduler
from ...models._extras import Guard, NoiseModel
from ...models._scaling import Scaling
from ...models._scheduler import LinearTanhScheduler, ResNetScheduler


@dataclasses.dataclass(frozen=True, eq=False)
class Schedule:
    """Every scheduler that we ship, in one form.

    v = (the signals in `reads` − offset) / scale, and p = tanh(W v + b + network(v)), where the
    network may have no layers. Then p ← clip((p − centre) / radius, −1, 1) for each row of those.
    """

    reads: str
    offset: Float[np.ndarray, " nv"]
    scale: Float[np.ndarray, " nv"]
    W: Float[np.ndarray, "n_p nv"]
    b: Float[np.ndarray, " n_p"]
    weights: tuple[Float[np.ndarray, "_ _"], ...]
    biases: tuple[Float[np.ndarray, " _"], ...]
    activation: str
    centre: Float[np.ndarray, "boxes n_p"]
    radius: Float[np.ndarray, "boxes n_p"]


@dataclasses.dataclass(frozen=True, eq=False)
class Description:
    """`plant` takes u − `u_op` to y − `y_op` in the user's units. A linear one has no schedule.

    Both see the model's own states after the guard, and u after the delay.
    """

    plant: Matrices
    schedule: Schedule | None
    scaling: Scaling
    u_op: Float[np.ndarray, " nu"]
    y_op: Float[np.ndarray, " ny"]
    delay: tuple[int, ...]
    guard: Guard | None
    noise: NoiseModel | None

    @property
    def sizes(self) -> dict[str, int]:
        channels = {f"n{group}": len(getattr(self.scaling, group)) for group in "udy"}
        states = {"nx": self.plant.nx + sum(self.delay), "order": self.plant.nx}
        return {**states, **channels, "np": self.plant.n_p, "nw": self.plant.nw}


def describe(model: Any) -> Description:
    model = check_model(model, "export", MODELS)
    plant, scaling = in_user_units(model), model.scaling
    schedule = _schedule(model.scheduler, scaling) if plant.n_p else None
    s, norm = find_scaling(plant)
    if norm >= CONTRACTION and (p := find_singular_point(plant, s)) is not None:
        warn(
            f"the model is ill-posed at p = {p.tolist()}, where the exported code divides by "
            "zero; shrink the box to leave that point out"
        )
    u_op, y_op = operating_point(scaling, "u"), operating_point(scaling, "y")
    return Description(plant, schedule, scaling, u_op, y_op, model.delay, model.guard, model.noise)


def _schedule(scheduler: Any, scaling: Scaling) -> Schedule:
    boxes: list[BoxScheduler] = []
    # Exact types, since a subclass may compute something else than its fields say.
    while type(scheduler) is BoxScheduler:
        boxes.insert(0, scheduler)
        scheduler = scheduler.inner
    if type(scheduler) is LinearTanhScheduler:
        b, weights, biases, activation = scheduler.b, (), (), ""
    elif type(scheduler) is ResNetScheduler:
        network, b = scheduler.network, np.zeros(scheduler.n_p)
        weights, biases, activation = network.weights, network.biases, network.activation
    else:
        raise LfrzooError(
            f"cannot export the scheduler {type(scheduler).__name__}, whose code is Python's; "
            "train the model with a LinearTanhScheduler or a ResNetScheduler, or keep it with save"
        )
    offsets = {group: operating_point(scaling, group) for group in "ud"}
    scales = {group: scaling.scales(group) for group in "ud"}
    offsets["x"], scales["x"] = np.zeros(scheduler.nx), np.ones(scheduler.nx)
    return Schedule(
        reads="".join(group for group in scheduler.reads if len(scales[group])),
        offset=np.concatenate([offsets[group] for group in scheduler.reads]),
        scale=np.concatenate([scales[group] for group in scheduler.reads]),
        W=np.asarray(scheduler.W),
        b=np.asarray(b),
        weights=tuple(map(np.asarray, weights)),
        biases=tuple(map(np.asarray, biases)),
        activation=activation,
        centre=np.reshape([box.centre for box in boxes], (-1, scheduler.n_p)),
        radius=np.reshape([box.radius for box in boxes], (-1, scheduler.n_p)),
    )

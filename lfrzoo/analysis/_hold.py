"""From continuous matrices to discrete ones, with the inputs held over a sample."""

import dataclasses
from typing import Any

import numpy as np
import scipy

from ..models._box_scheduler import BoxScheduler
from ..models._fields import replace
from ..models._scheduler import LinearTanhScheduler, ResNetScheduler
from ..simulation._stream import Matrix
from ._matrices import Matrices


def hold(rates: Matrix, span: float) -> tuple[Matrix, Matrix]:
    """For ẋ = `rates` [x; v] and a constant v: the maps to x after `span`, and to its mean."""
    nx, n = rates.shape
    generator = np.zeros((n + nx, n + nx))
    generator[:nx, :n], generator[n:, :nx] = span * rates, np.eye(nx)
    flow = np.asarray(scipy.linalg.expm(generator))
    return flow[:nx, :n], flow[n:, :n]


def held_lfr(plant: Matrices, span: float) -> Matrices:
    """The discrete LFR in which w is constant over a sample, and z is the mean over it."""
    (x, w, _), M = plant.parts, plant.M.copy()
    M[x], mean = hold(plant.M[x], span)
    M[w, x] = 0
    M[w] += plant.M[w, x] @ mean
    return dataclasses.replace(plant, M=M, hint=None)


def with_state_map(scheduler: Any, state: Matrix) -> Any:
    """`scheduler` fed with `state` @ [x; u] in place of x. One of another kind stays as it is."""
    if type(scheduler) is BoxScheduler:
        return replace(scheduler, inner=with_state_map(scheduler.inner, state))
    if type(scheduler) not in (LinearTanhScheduler, ResNetScheduler) or "x" not in scheduler.reads:
        return scheduler
    change = np.eye(scheduler.W.shape[1])
    width = scheduler.nx + (scheduler.nu if "u" in scheduler.reads else 0)
    change[: scheduler.nx, :width] = state[:, :width]
    changes = {"W": scheduler.W @ change}
    if isinstance(scheduler, ResNetScheduler):
        first, *rest = scheduler.network.weights
        changes["network"] = replace(scheduler.network, weights=(first @ change, *rest))
    return replace(scheduler, **changes)

"""A linear stand-in for a model that sticks, whose slopes at rest say nothing of how it moves."""

import itertools
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._precision import to_numpy
from ..data._dataset import Dataset
from ..models._model import Model
from ..search._identify import identify
from ._dynamics import Local, UnitDynamics, linearise_at
from ._kalman import KalmanFilter
from ._region import ControlRegion
from ._tuning import Visited, step_response

# A model sticks if at rest it answers its input by less than this share of its usual answer.
_STUCK = 0.2
# In deviations of the data: an axis rests anywhere with inputs that differ by less than this.
_ANYWHERE = 0.3
_SAMPLES = 40


def linear_model(dynamics: UnitDynamics, records: list[Dataset]) -> Model:
    """Fitted to the records afresh, since the model's states may be no linear plant's."""
    scaling = dynamics.scaling
    labels: dict[str, Any] = {f"{g}_names": [c.name for c in getattr(scaling, g)] for g in "uyd"}
    labels["units"] = {c.name: c.unit for c in (*scaling.u, *scaling.y, *scaling.d) if c.unit}
    named = [Dataset(r.u, r.y, r.d if scaling.d else None, scaling.ts, **labels) for r in records]
    return identify(named, family="lti", delay=dynamics.delay, work=0.1, progress=False).model


def sticks(filter: KalmanFilter, visited: Visited, region: ControlRegion | None) -> bool:
    """Whether the model's mean slopes along the data are better to design on than those at rest.

    `region` is `None` if the model's own steady states allow no design.
    """
    dynamics, n, points = filter.dynamics, filter.dynamics.order, np.hstack(visited[:3])
    images = np.hstack(to_numpy(_images(dynamics, *visited[:3])))
    M = np.linalg.lstsq(points - points.mean(axis=0), images - images.mean(axis=0))[0].T
    A, B, C, D = (M[i, j] for i, j in itertools.product(np.s_[:n, n:], repeat=2))
    nu = visited.v.shape[1]
    linear = Local(None, None, A, B[:, :nu], C, D[:, :nu])
    samples, usual, _ = step_response(linear)

    def answers(*where: Any) -> np.ndarray:
        """How far a step moves the outputs there, as a share of how far it moves the fit's."""
        local = linearise_at(dynamics, *(a[:: max(len(a) // _SAMPLES, 1)] for a in where))
        x = np.zeros_like(local.B)
        for _ in range(samples):
            x = np.clip(local.A @ x + local.B, -1e50, 1e50)
        return np.sum((local.C @ x + local.D) * usual, axis=(1, 2)) / (np.sum(usual**2) or 1)

    # The filter's response time is that of the model in the middle of the data.
    if region is None or samples < _STUCK * filter.response:
        # The steady input that each unit of the outputs takes.
        rests = np.linalg.svd(np.c_[A - np.eye(n), linear.B])[2][n:].T
        takes = rests[n:] @ np.linalg.pinv(M[n:, : n + nu] @ rests)
        suits = np.abs(takes).max() < _ANYWHERE
    else:
        suits = np.median(np.abs(answers(region.x, region.v, region.d))) < _STUCK
    return bool(suits and np.mean(answers(*visited[:3]) > -_STUCK) >= 0.9)


@eqx.filter_jit
def _images(dynamics: UnitDynamics, *points: Any) -> tuple[Any, ...]:
    return jax.vmap(dynamics.__call__)(*points)[:2]

"""A linear stand-in for a model that sticks, whose slopes at rest say nothing of how it moves."""

import itertools
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._precision import to_numpy
from ..models._lti import LinearStateSpace
from ..models._model import with_extras
from ._dynamics import Local, UnitDynamics, linearise_at
from ._kalman import KalmanFilter
from ._region import ControlRegion
from ._tuning import Visited, step_response

# A model sticks if at rest it answers its input by less than this share of its usual answer.
_STUCK = 0.2
# In deviations of the data: an axis rests anywhere with inputs that differ by less than this.
_ANYWHERE = 0.3
_SAMPLES = 40


def stand_in(
    filter: KalmanFilter, visited: Visited, region: ControlRegion | None
) -> LinearStateSpace | None:
    """The best linear fit to the model along the data, if that is the better one to design on.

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
    if not suits or np.mean(answers(*visited[:3]) > -_STUCK) < 0.9:
        return None
    return with_extras(LinearStateSpace(A, B, C, D, dynamics.scaling), delay=dynamics.delay)


@eqx.filter_jit
def _images(dynamics: UnitDynamics, *points: Any) -> tuple[Any, ...]:
    return jax.vmap(dynamics.__call__)(*points)[:2]

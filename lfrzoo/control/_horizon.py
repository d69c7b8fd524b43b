"""How far a predictive controller looks, where its plan is free, and what lies beyond."""

import numpy as np
import scipy.linalg

from .._errors import check_count
from ._dynamics import Local
from ._estimator import Estimator
from ._goal import ControlGoal
from ._mpc import PredictiveController
from ._qp import NEWTON_STEPS
from ._region import ControlRegion
from ._velocity import increments, riccati, settling_time

_SHORTEST, _LONGEST = 15, 400
# A plan that follows a preview, or a limit on y, needs more moves than one that meets a step.
_MOVES, _MORE_MOVES = 10, 14
# An unstable model may magnify an error this much over the horizon.
_GROWTH = 50.0
_QP_ITERATIONS = 6


def design_mpc(
    estimator: Estimator,
    goal: ControlGoal,
    region: ControlRegion,
    *,
    horizon: int | None = None,
    preview: int = 0,
    iterations: int = 3,
    qp_iterations: int | None = None,
) -> PredictiveController:
    preview, iterations = check_count("preview", preview, 0), check_count("iterations", iterations)
    local = region.linearise(estimator._filter.dynamics)
    Q, R = goal.unit_weights(estimator.scaling)
    system = increments(local, Q, R)
    P = riccati(system)
    if horizon is None:
        needed = max(
            np.quantile(settling_time(system, P), 0.9),
            _travel_time(estimator, goal, region, local),
            preview - min(estimator._filter.dynamics.delay),
        )
        growth = np.log(np.abs(np.linalg.eigvals(local.A)).max().clip(min=1 + 1e-9))
        horizon = int(min(np.clip(needed, _SHORTEST, _LONGEST), max(np.log(_GROWTH) / growth, 4)))
    horizon = check_count("horizon", horizon)
    # The point of middling cost stands for all: the horizon leaves little to the terminal cost.
    middling = P[np.argsort(np.trace(P, axis1=1, axis2=2))[np.isfinite(P[:, 0, 0]).sum() // 2]]
    values, vectors = scipy.linalg.eigh(middling - system.H.T @ system.H)
    columns = np.r_[np.ones(local.A.shape[-1], bool), Q > 0]
    terminal = (vectors * np.sqrt(values.clip(min=0))).T @ np.eye(len(columns))[columns]
    limits_y = bool(np.isfinite([goal.y_min, goal.y_max]).any())
    if qp_iterations is None:
        on_u_alone = not (limits_y or np.isfinite(goal.du_max).any())  # The quickest to settle.
        qp_iterations = _QP_ITERATIONS if on_u_alone else NEWTON_STEPS
    return PredictiveController(
        estimator,
        goal,
        region,
        terminal,
        _knots(horizon, _MORE_MOVES if preview or limits_y else _MOVES),
        horizon,
        iterations,
        limits_y,
        check_count("qp_iterations", qp_iterations),
        preview=preview,
    )


def _knots(horizon: int, moves: int) -> tuple[int, ...]:
    """Every sample at first, and then ever fewer."""
    knots = [0]
    for left in range(min(moves, horizon) - 1, 0, -1):
        earliest = knots[-1] + 1
        knots.append(max(earliest, round(earliest * (horizon / earliest) ** (1 / left)) - 1))
    return tuple(knots)


def _travel_time(
    estimator: Estimator, goal: ControlGoal, region: ControlRegion, local: Local
) -> float:
    """About the samples that it takes to cross the region with the inputs at their limits.

    A plan that is shorter sees too late that it has to brake.
    """
    scaling, tracked = estimator.scaling, goal.tracking > 0
    room = np.minimum((goal.u_max - goal.u_min) / 2 / scaling.scales("u"), 1e3)
    rate = goal.du_max / scaling.scales("u")
    span = ((region.high - region.low) / scaling.scales("y"))[tracked]
    _, _, A, B, C, D = local.points()[len(local.A) // 2]
    x, moved = np.zeros_like(B), []
    for k in range(1, _LONGEST):
        u = np.minimum(room, k * rate)
        moved.append(np.abs(C @ x + D * u).sum(axis=1)[tracked])
        x = np.clip(A @ x + B * u, -1e50, 1e50)
    far = np.minimum(span, 0.8 * np.max(moved, axis=0))
    return 1.5 * float(np.argmax(np.array(moved) >= far, axis=0).max())

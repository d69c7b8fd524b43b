"""The set points that a controller is for, and the model's steady states at them."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from .._errors import LfrzooError, warn
from ..models._fields import Values
from ..simulation._predict import out_of_range
from ._checks import check_fields, require
from ._dynamics import Local, UnitDynamics, linearise_at
from ._estimator import read_range
from ._goal import ControlGoal
from ._kalman import KalmanFilter
from ._survey import TAILS, Survey
from ._tuning import Visited


class ControlRegion(eqx.Module):
    """A box of set points, and steady states across it in the estimator's unit scales.

    Attributes:
        low: The least set point of each output, in the user's units.
        high: The greatest.
        notes: What the user should know of it.
    """

    low: Float[Values, " ny"]
    high: Float[Values, " ny"]
    x: Float[Values, "points order"]
    v: Float[Values, "points nu"]
    d: Float[Values, "points nd"]
    y: Float[Values, "points ny"]
    notes: tuple[str, ...] = eqx.field(static=True)

    def __check_init__(self) -> None:
        check_fields(self)
        require(self, "low", self.low <= self.high, "below high")
        require(self, "x", len(self.x) > 0, "at least one steady state")

    def probes(self, count: int = 9) -> np.ndarray:
        """The rows of a few steady states, from the ends inwards."""
        return spread(np.c_[self.y, self.d], count)

    def linearise(self, dynamics: UnitDynamics, at: Any = slice(None)) -> Local:
        """The model's Jacobians at one steady state, at several, or at all."""
        return linearise_at(dynamics, self.x[at], self.v[at], self.d[at])


def find_region(
    filter: KalmanFilter, goal: ControlGoal, visited: Visited, y_range: Any
) -> ControlRegion:
    """The region asked for, if the model can be held in it; by default the part that it can."""
    dynamics, tracked = filter.dynamics, goal.tracking > 0
    low, high = _ends(filter, goal, visited, y_range)
    survey = Survey(filter, goal, visited, *(dynamics.scale("y", e)[tracked] for e in (low, high)))
    if not survey.held.any():
        raise LfrzooError(f"{survey.complaint(len(survey.targets) // 2)}; {survey.remedy(None)}")
    good = survey.connected()
    y = dynamics.unscale("y", np.array([rest.y for rest in survey.rests]))
    part = y[good].min(axis=0), y[good].max(axis=0)
    if (fault := survey.fault(whole=y_range is not None)) is not None:
        whole = y_range is None or survey.branched
        raise LfrzooError(f"{survey.complaint(fault)}; {survey.remedy(None if whole else part)}")
    notes = []
    if y_range is None:
        low, high = part
    else:
        for i in np.flatnonzero(tracked):
            for message in out_of_range(dynamics.scaling.y[i], np.array([low[i], high[i]])):
                warn(f"y_range: {message}")
    if survey.targets.shape[1] > 1 and not good.all():
        notes.append(
            f"Within its limits the model rests at {good.mean():.0%} of the combinations of set "
            f"points tried; for instance, {survey.complaint(int(np.argmin(good)))}."
        )
    x, v, y = (np.array([rest[i] for rest in survey.rests])[good] for i in range(3))
    d = survey.targets[good, tracked.sum() :]
    return ControlRegion(low, high, x, v, d, y, tuple(notes))


def _ends(filter: KalmanFilter, goal: ControlGoal, visited: Visited, y_range: Any) -> np.ndarray:
    channels = filter.dynamics.scaling.y
    if y_range is None:
        ends = filter.dynamics.unscale("y", np.quantile(visited.y, [TAILS, 1 - TAILS], axis=0))
        return np.clip(ends, goal.y_min, goal.y_max)
    if not np.isfinite(ends := read_range("y_range", y_range, channels)).all():
        raise LfrzooError(f"y_range is {y_range!r}; give finite ends")
    if np.any(((ends < goal.y_min) | (ends > goal.y_max)) & (goal.tracking > 0)):
        raise LfrzooError(f"y_range is {y_range!r}, beyond y_min or y_max; narrow it")
    return ends


def spread(points: Float[Values, "points axes"], count: int) -> np.ndarray:
    """The rows of up to `count` points, each the farthest from those before it."""
    chosen = [0]
    while len(chosen) < min(count, len(points)):
        gaps = np.linalg.norm(points[:, None] - points[chosen], axis=2)
        chosen.append(int(np.argmax(gaps.min(axis=1))))
    return np.array(chosen)

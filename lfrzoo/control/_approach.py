"""How fast a controller may approach a set point, so that the plant stays where it is known."""

import warnings

import numpy as np

from .._errors import LfrzooWarning, warn
from ..models._fields import replace
from ._closed_loop import close_loop
from ._controller import AbstractController
from ._region import spread
from ._trial import hold_time

# An output is near the data within this share of their range.
_MARGIN = 0.1
_LONGEST_RAMP = 2000


def with_approach(controller: AbstractController, *, free: bool) -> AbstractController:
    """Try the largest step. If it takes an output from the data, limit a rate that is `free`."""
    region, tracked = controller.region, controller.goal.tracking > 0
    hold = hold_time(controller.estimator, controller.goal, region)
    excess, what = _largest_step(controller, hold)
    if excess <= _MARGIN:
        return controller
    if not free:
        warn(f"{what}, where the model may be wrong; lower reference_rate, or leave it out")
        return replace(controller, notes=(f"With this reference_rate, {what}.",))
    width = np.maximum(region.high - region.low, 0.1 * controller.scaling.scales("y"))
    samples, least = 4.0, excess
    while samples < _LONGEST_RAMP:
        rate = np.where(tracked, width / samples, np.inf)
        ramped = replace(controller, goal=replace(controller.goal, reference_rate=rate))
        if (found := _largest_step(ramped, hold + int(samples))[0]) <= _MARGIN:
            note = (
                f"Set points are approached in ramps that cross the region in {samples:.0f} "
                f"samples. Otherwise {what}. reference_rate sets another pace; inf lifts it."
            )
            return replace(ramped, notes=(note,))
        if samples > 4 * hold and not found < 0.9 * least:
            break
        samples, least = samples * (2 if found > 1 else 1.3), min(found, least)
    warn(f"{what}, and no slower approach helps; design with more effort, or a narrower y_range")
    return replace(controller, notes=(f"Even with a slow approach, {what}.",))


def _largest_step(controller: AbstractController, hold: int) -> tuple[float, str]:
    """How far a step across the region and back leaves the data, as a share of their range."""
    region, dynamics = controller.region, controller.estimator._filter.dynamics
    ends = spread(region.y[:, controller.goal.tracking > 0], 2)[[-1, 0]]
    y, d = dynamics.unscale("y", region.y), dynamics.unscale("d", region.d[ends[1]])
    with warnings.catch_warnings(action="ignore", category=LfrzooWarning):
        loop = close_loop(
            controller, y[np.r_[ends[1], np.repeat(ends, hold)]], d=d[None].repeat(1 + 2 * hold, 0)
        )
    if not np.isfinite(loop.cost):
        return np.inf, "the loop on the model diverges in a step across the region"
    seen = np.array([(c.low, c.high) for c in controller.scaling.y], float).T
    low, high = np.nanmin(np.r_[seen, y], axis=0), np.nanmax(np.r_[seen, y], axis=0)
    excess = np.maximum(low - loop.y, loop.y - high) / np.maximum(high - low, 1e-300)
    k, i = np.unravel_index(np.argmax(excess), excess.shape)
    return float(excess[k, i]), (
        f"a step across the region takes the model's {controller.scaling.y[i].name!r} to "
        f"{loop.y[k, i]:.3g}, outside of {low[i]:.3g} to {high[i]:.3g} in the data"
    )

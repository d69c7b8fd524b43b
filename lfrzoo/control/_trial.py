"""A controller's trial across its region: steps, loads and margins."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._precision import in_float64
from ..diagnostics._findings import Finding
from ._closed_loop import ClosedLoop, close_loop
from ._controller import AbstractController
from ._dynamics import linearise_at
from ._margins import Margins, margins
from ._region import spread
from ._velocity import increments, riccati, settling_time

_POINTS = 5
# In deviations of the data's inputs.
_LOAD = 0.2
# A share of the region's width, and the least margins of common practice.
_OFFSET, _GAIN, _PHASE = 0.015, 1.5, 25.0


class LoopTrial(NamedTuple):
    """What `try_out` saw.

    Attributes:
        steps: Steps across the region with the data's noise, on the model and then on each plant.
        loads: The answer to a step of `load` at each steady state of `margins`, without noise.
    """

    controller: AbstractController
    steps: list[ClosedLoop]
    loads: list[ClosedLoop]
    load: np.ndarray
    margins: list[Margins]

    @property
    def offset(self) -> float:
        """The largest offset after a load, as a share of the region's width."""
        region, tracked = self.controller.region, self.controller.goal.tracking > 0
        width = np.maximum(region.high - region.low, 0.1 * self.controller.scaling.scales("y"))
        # A load that drives an input to its limit leaves an offset that no controller can mend.
        free = [loop for loop in self.loads if not self.at_limit(loop)[-1].any()]
        return float(np.max([loop.offset[tracked] / width[tracked] for loop in free or self.loads]))

    def at_limit(self, loop: ClosedLoop) -> np.ndarray:
        """For each sample and input, whether it is at its least or its greatest value."""
        goal, near = self.controller.goal, 1e-3 * self.controller.scaling.scales("u")
        return (loop.u <= goal.u_min + near) | (loop.u >= goal.u_max - near)

    def places(self) -> list[str]:
        """The steady states of `loads` and `margins`, in words."""
        channels = self.controller.scaling.y + self.controller.scaling.d
        pairs = (zip(channels, (*m.y, *m.d), strict=True) for m in self.margins)
        return [", ".join(f"{c.name} = {value:.4g}" for c, value in each) for each in pairs]

    def margin_table(self) -> tuple[list[str], list[list[str]]]:
        header = ["linearised at", "stable", "gain margin", "phase margin", "peak sensitivity"]
        return header, [
            [place, "yes", f"{m.gain:.2f}", f"{m.phase:.0f}°", f"{m.sensitivity.max():.2f}"]
            if m.stable
            else [place, "NO", "", "", ""]
            for place, m in zip(self.places(), self.margins, strict=True)
        ]

    def findings(self) -> list[Finding]:
        """What should keep the controller off the plant."""
        found, slower = [], "Design with more effort, or on a narrower y_range."
        gain, phase = min(m.gain for m in self.margins), min(m.phase for m in self.margins)
        if not all(m.stable for m in self.margins):
            found.append(("Unstable", f"The linearised loop is unstable in the region. {slower}"))
        elif gain < _GAIN or phase < _PHASE:
            text = f"The least disk margin is a factor of {gain:.2f} or {phase:.0f}°."
            found.append(
                ("Thin margins", f"{text} A small error of the model may upset it. {slower}")
            )
        if lost := sum(not np.isfinite(loop.cost) for loop in self.steps):
            text = f"Steps across the region are lost in {lost} of {len(self.steps)} run(s)."
            found.append(("Diverges", f"{text} {slower}"))
        if not self.offset <= _OFFSET:
            text = f"An error of {self.offset:.1%} of the region's width is left after a load."
            found.append(("Slow or restless", f"{text} Look at the plots before you go on."))
        return [Finding(title, text, True) for title, text in found]


@in_float64
def try_out(controller: AbstractController, plants: Sequence[Any] = ()) -> LoopTrial:
    """Try `controller` on its own model, and its steps on further `plants` too."""
    region, goal, filter = controller.region, controller.goal, controller.estimator._filter
    dynamics, scaling = filter.dynamics, controller.scaling
    points = spread(np.c_[region.y[:, goal.tracking > 0], region.d], _POINTS)
    local = linearise_at(dynamics, region.x[points], region.v[points], region.d[points])
    system = increments(local, *goal.unit_weights(scaling)[:2])
    settling = settling_time(system, np.nan_to_num(riccati(system))).max()
    travel = np.max(np.ptp(region.v, axis=0) * scaling.scales("u") / goal.du_max)
    hold = int(min(max(3 * settling, 8 * filter.response, 40) + 2 * travel, 3000))
    hold += 3 * max(dynamics.delay)
    y, d = dynamics.unscale("y", region.y), dynamics.unscale("d", region.d)
    # Points come from the ends inwards. So the steps start in the middle, and then cross it all.
    visits = np.repeat([points[-1], *points], [hold // 4] + [hold] * len(points))
    noise = np.sqrt(filter.noise) * scaling.scales("y")
    steps = [
        close_loop(controller, y[visits], plant, d=d[visits], noise=noise)
        for plant in (None, *plants)
    ]
    load = _LOAD * np.minimum(scaling.scales("u"), (goal.u_max - goal.u_min) / 4)
    acts, points = (np.arange(hold + hold // 10) >= hold // 10)[:, None], np.sort(points)
    loads = [
        close_loop(controller, y[i] + 0 * acts, d=d[i] + 0 * acts, load=acts * load) for i in points
    ]
    return LoopTrial(controller, steps, loads, load, [margins(controller, i) for i in points])

"""A controller's trial across its region: steps, loads and margins."""

import functools
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._errors import LfrzooWarning
from .._precision import in_float64
from ..diagnostics._findings import Finding
from ._closed_loop import ClosedLoop, close_loop
from ._controller import AbstractController
from ._estimator import Estimator
from ._goal import ControlGoal
from ._margins import Margins, margins
from ._plants import variant_plant
from ._region import ControlRegion
from ._variants import VARIANTS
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
        variants: The same steps on each of `VARIANTS`, if they were asked for.
        loads: The answer to a step of `load` at each steady state of `margins`, without noise.
    """

    controller: AbstractController
    steps: list[ClosedLoop]
    variants: list[ClosedLoop]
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
        rows = []
        for place, m in zip(self.places(), self.margins, strict=True):
            delay, peak = _delay(self.controller, m.delay), m.sensitivity.max()
            figures = ["yes", f"{m.gain:.2f}", f"{m.phase:.0f}°", delay, f"{peak:.2f}"]
            rows.append([place, *(figures if m.stable else ["NO", "", "", "", ""])])
        kinds = (f"{kind} margin" for kind in ("gain", "phase", "delay"))
        return ["linearised at", "stable", *kinds, "peak sensitivity"], rows

    def variant_table(self) -> tuple[list[str], list[list[str]]]:
        runs = zip(_on_variants(self.margins), self.variants, strict=True)
        costs = ((row, loop.cost / self.steps[0].cost) for row, loop in runs)
        rows = [[*row, f"{cost:.2f}" if cost < np.inf else "diverges"] for row, cost in costs]
        return ["plant", "peak sensitivity", "cost of the steps, over the model's"], rows

    def findings(self) -> list[Finding]:
        """What should keep the controller off the plant."""
        found, slower = [], "Design with more effort, or on a narrower y_range."
        gain, phase = min(m.gain for m in self.margins), min(m.phase for m in self.margins)
        singly = [row for row in _on_variants(self.margins) if "at once" not in row[0]]
        if not all(m.stable for m in self.margins):
            found.append(("Unstable", f"The linearised loop is unstable in the region. {slower}"))
        elif gain < _GAIN or phase < _PHASE:
            text = f"The least disk margin is a factor of {gain:.2f} or {phase:.0f}°."
            text += " A small error of the model may upset it."
            found.append(("Thin margins", f"{text} {slower}"))
        elif upset := [name for name, peak in singly if peak == "unstable"]:
            text = f"The loop is unstable if the plant differs so: {'; '.join(upset)}."
            found.append(("Fragile", f"{text} Design with a lower sensitivity, or more effort."))
        if lost := sum(not np.isfinite(loop.cost) for loop in self.steps):
            text = f"Steps across the region are lost in {lost} of {len(self.steps)} run(s)."
            found.append(("Diverges", f"{text} {slower}"))
        if not self.offset <= _OFFSET:
            text = f"An error of {self.offset:.1%} of the region's width is left after a load."
            found.append(("Slow or restless", f"{text} Look at the plots before you go on."))
        return [Finding(title, text, True) for title, text in found]


def robustness(controller: AbstractController, found: list[Margins]) -> str:
    """The margins at some steady states, as a note for the printout."""
    if not all(m.stable for m in found):
        return "The linearised loop is unstable in the region."
    peak, delay = max(m.sensitivity.max() for m in found), min(m.delay for m in found)
    return (
        f"Over the region the peak sensitivity is {peak:.2f}, and the delay margin is "
        f"{_delay(controller, delay)}. The peak on other plants: "
        f"{'; '.join(', '.join(row) for row in _on_variants(found))}."
    )


def _on_variants(found: list[Margins]) -> list[list[str]]:
    peaks = zip(VARIANTS, np.max([m.variants for m in found], axis=0), strict=True)
    return [[v.name, f"{peak:.2f}" if peak < np.inf else "unstable"] for v, peak in peaks]


def _delay(controller: AbstractController, samples: float) -> str:
    ts = controller.scaling.ts
    return f"{samples:.1f} samples" + (f" ({samples * ts:.3g} s)" if ts else "")


def hold_time(estimator: Estimator, goal: ControlGoal, region: ControlRegion) -> int:
    """The samples in which the loop settles after any step in its region."""
    filter, dynamics = estimator._filter, estimator._filter.dynamics
    local = region.linearise(dynamics, region.probes(_POINTS))
    system = increments(local, *goal.unit_weights(dynamics.scaling))
    settling = settling_time(system, np.nan_to_num(riccati(system))).max()
    travel = np.max(np.ptp(region.v, axis=0) * dynamics.scaling.scales("u") / goal.du_max)
    travel += np.max((region.high - region.low) / goal.reference_rate) / 2
    hold = int(min(max(3 * settling, 8 * filter.response, 40) + 2 * travel, 3000))
    return hold + 3 * max(dynamics.delay)


@in_float64
def try_out(
    controller: AbstractController, plants: Sequence[Any] = (), *, variants: bool = False
) -> LoopTrial:
    """Try `controller` on its own model, and its steps on further `plants` and `variants` too."""
    region, goal, filter = controller.region, controller.goal, controller.estimator._filter
    dynamics, scaling = filter.dynamics, controller.scaling
    points, hold = region.probes(_POINTS), hold_time(controller.estimator, goal, region)
    y, d = dynamics.unscale("y", region.y), dynamics.unscale("d", region.d)
    # Points come from the ends inwards. So the steps start in the middle, and then cross it all.
    visits = np.repeat([points[-1], *points], [hold // 4] + [hold] * len(points))
    noise = np.sqrt(filter.noise) * scaling.scales("y")
    run = functools.partial(close_loop, controller, y[visits], d=d[visits], noise=noise)
    steps, start = [run(plant) for plant in (None, *plants)], (y[points[-1]], d[points[-1]])
    others = [variant_plant(controller, v, *start) for v in (VARIANTS if variants else ())]
    # The margins tell of a variant on which the loop diverges.
    with warnings.catch_warnings(action="ignore", category=LfrzooWarning):
        varied = [run(plant, x0=x0) for plant, x0 in others]
    load = _LOAD * np.minimum(scaling.scales("u"), (goal.u_max - goal.u_min) / 4)
    acts, points = (np.arange(hold + hold // 10) >= hold // 10)[:, None], np.sort(points)
    loads = [
        close_loop(controller, y[i] + 0 * acts, d=d[i] + 0 * acts, load=acts * load) for i in points
    ]
    found = [margins(controller, i) for i in points]
    return LoopTrial(controller, steps, varied, loads, load, found)

"""Levenberg-Marquardt on the normal equations, with or without an observer."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

from ..._errors import check_count, check_positive
from ...models._fields import as_matrix, check_shape
from .._problem import Iterate, Problem
from ._descent import Descent
from ._stage import AbstractStage, Steps

_REPORT_EVERY = 3


@dataclasses.dataclass(frozen=True)
class LevenbergMarquardt(AbstractStage):
    """Gauss-Newton steps with Nielsen's damping: the fastest stage up to a few thousand parameters.

    Its memory grows with the square of the number of parameters, and not with the record's length.

    Args:
        steps: The most iterations.
        tolerance: It stops when ten iterations together lower the cost by less than this fraction.
        shrinkage: Adds `shrinkage · error / samples` times the squared distance from the stage's
            first iterate to the cost. Unlike `l2`, this penalty fades as the error does.
    """

    steps: int = 200
    tolerance: float = 1e-5
    shrinkage: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_positive("tolerance", self.tolerance, or_zero=True)
        check_positive("shrinkage", self.shrinkage, or_zero=True)

    def _run(self, problem: Problem, start: Iterate) -> Steps:
        descent = Descent(problem, start, self.shrinkage)
        for taken in descent.run(self.steps, self.tolerance, _REPORT_EVERY):
            yield taken, descent.iterate, descent.error + problem.penalty(descent.iterate)
        return descent.reason


@dataclasses.dataclass(frozen=True)
class ObserverContinuation(LevenbergMarquardt):
    """Levenberg-Marquardt while an observer keeps the simulation near the measurements.

    It fits x⁺ = f(x, u) + λ K (y − ŷ) with K free at the first λ, then freezes K and fits again
    at each later λ. That leads out of the bad minima of free simulation, and copes with plants
    that integrate or pass near an escape. Follow it with `LevenbergMarquardt`, which is λ = 0.

    Args:
        steps: The most iterations at each λ.
        fractions: The values of λ.
        gain: A fixed K of shape `(nx, ny)`, on scaled errors, in place of a trained one.
    """

    steps: int = 30
    tolerance: float = 1e-3
    fractions: Sequence[float] = (1.0, 0.3, 0.1, 0.03)
    gain: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("the length of fractions", len(self.fractions))
        for fraction in self.fractions:
            check_positive("each of fractions", fraction)

    def _run(self, problem: Problem, start: Iterate) -> Steps:
        iterate, own, before, reason = start, start.theta[problem.gain], 0, "max_steps"
        if self.gain is not None:
            gain, ny = as_matrix("gain", self.gain), problem.simulator.ny
            check_shape("gain", gain, (own.size // ny, ny))
            iterate = problem.with_gain(start, gain * self.fractions[0])
        elif not math.isfinite(problem.cost(start)):
            iterate = problem.with_first_gain(start)
        for i, fraction in enumerate(self.fractions):
            gain = iterate.theta[problem.gain] * fraction / self.fractions[max(i - 1, 0)]
            led = problem.observed(i == 0 and self.gain is None)
            descent = Descent(led, problem.with_gain(iterate, gain), self.shrinkage, start.theta)
            taken = 0
            for taken in descent.run(self.steps, self.tolerance, _REPORT_EVERY):
                alone = problem.with_gain(descent.iterate, own)
                yield before + taken, alone, problem.cost(alone)
            iterate, before, reason = descent.iterate, before + taken, descent.reason
            if reason == "diverged":
                break
        return reason

"""The stages for models with many states. Their steps are long, so they watch the clock."""

import collections
import dataclasses
import time
from typing import Any

import equinox as eqx
import numpy as np

from ...simulation._stream import Vector
from .._problem import Iterate, Problem
from .._train import Stop, StoppedError, watched
from ._descent import Descent
from ._gradient import cost_and_slope
from ._stage import AbstractStage, Steps
from ._tree_cost import Arguments, from_tree

_MEMORY = 60
_REPORT_EVERY = 20
_FIRST_PROBES, _PROBE_EVERY, _PROBES_KEPT = 6, 4, 12
_FLOOR = 1e-3  # Of the median curvature, for values that have no effect yet.
_BACKTRACKS = 12
_VISIBLE = 0.01  # The least gain that a ranking of models can see.
_TO_CONCLUDE = 12  # Runs that are kept in hand before a deadline, to judge and present the model.


def _sooner(stop: Stop, began: float, times: float) -> Stop:
    """`stop`, with room for so many `times` the work that was done since `began`."""
    return Stop(stop.deadline - times * (time.time() - began), stop.pressed)


@dataclasses.dataclass(frozen=True)
class ModalLevenbergMarquardt(AbstractStage):
    """It begins near its optimum, so it ends as soon as two steps gain little."""

    stop: Stop

    def _run(self, problem: Problem, start: Iterate) -> Steps:
        began, errors = time.time(), [problem.cost(start)]
        stop = _sooner(self.stop, began, _TO_CONCLUDE)
        try:
            descent = Descent(watched(problem, stop), start, damping=1e-5)
            for _ in descent.run(self.steps, 0.0):
                errors.append(descent.error)
                yield len(errors) - 1, descent.iterate, descent.error
                slow = len(errors) > 2 and errors[-1] > errors[-3] * (1 - _VISIBLE)
                if slow or errors[-1] < 1e-21:
                    break
        except StoppedError:
            return stop.reason() or "budget"
        return "max_steps" if len(errors) > self.steps else "converged"


@dataclasses.dataclass(frozen=True)
class ScaledLBFGS(AbstractStage):
    """L-BFGS whose first guess of the Hessian is the diagonal of JᵀJ.

    The sensitivities of light modes and heavy ones differ by decades, which stalls a plain
    gradient method. With noise v in place of the errors the gradient is Jᵀv, and its mean square
    is that diagonal (Martens, Sutskever and Swersky 2012), so no Jacobian is ever formed. The
    minimisers of Optimistix and SciPy take no such guess. A value of small natural size moves that
    much less at first.
    """

    stop: Stop

    @np.errstate(all="ignore")
    def _run(self, problem: Problem, start: Iterate) -> Steps:
        arguments, rng = Arguments.of(problem, start), np.random.default_rng(0)
        vector = np.r_[start.theta[: problem.gain.start], start.x0.ravel()]
        sizes = np.r_[problem.sizes()[: problem.gain.start], np.ones(start.x0.size)]
        pairs, squares = collections.deque(maxlen=_MEMORY), collections.deque(maxlen=_PROBES_KEPT)

        def evaluate(vector: Vector, arguments: Arguments = arguments) -> tuple[float, Vector]:
            cost, slope = map(np.asarray, cost_and_slope(vector, arguments))
            return float(cost) if np.isfinite(slope).all() else np.inf, slope

        def probe() -> Vector:
            noise = np.sqrt(cost) * rng.choice([-1.0, 1.0], problem.train.y.shape)
            noisy = eqx.tree_at(lambda a: a.signals[2], arguments, arguments.signals[2] + noise)
            return (evaluate(vector, noisy)[1] - slope) ** 2

        cost, slope = evaluate(vector)
        if not np.isfinite(cost):
            return "diverged"
        began = time.time()
        squares.append(probe())
        stop = _sooner(self.stop, began, _TO_CONCLUDE)
        for step in range(1, self.steps + 1):
            for _ in range(_FIRST_PROBES if step == 1 else 0 if step % _PROBE_EVERY else 1):
                if not stop.reason():
                    squares.append(probe())
            diagonal = np.mean(squares, axis=0)
            diagonal += _FLOOR * np.median(diagonal[diagonal > 0])
            direction = -_inverse_hessian(slope, pairs, sizes**2 / diagonal, cost)
            trial, stalled = (cost, slope), True
            for size in 0.3 ** np.arange(_BACKTRACKS):
                if stop.reason():
                    break
                trial = evaluate(vector + size * direction)
                if not (stalled := not trial[0] < cost + 1e-4 * size * (direction @ slope)):
                    move, change = size * direction, trial[1] - slope
                    if move @ change > 0:
                        pairs.append((move, change))
                    vector, (cost, slope) = vector + move, trial
                    break
            if stalled or step % _REPORT_EVERY == 0 or step == self.steps:
                iterate = from_tree(problem, start, vector)
                yield step, iterate, problem.cost(iterate) if problem.admits else cost
            if stalled:
                return stop.reason() or "stalled"
        return "max_steps"


def _inverse_hessian(slope: Vector, pairs: Any, first: Vector, cost: float) -> Vector:
    """Times `slope`, by the two loops of Nocedal (1980), from a multiple of diag(`first`)."""
    if not pairs:  # A step that would remove a hundredth of the cost.
        return first * slope * (0.01 * cost / (slope @ (first * slope)))
    q, weights = slope.copy(), []
    for move, change in reversed(pairs):
        weights.append(move @ q / (move @ change))
        q -= weights[-1] * change
    move, change = pairs[-1]
    q *= first * (move @ change) / (change @ (first * change))
    for (move, change), weight in zip(pairs, reversed(weights), strict=True):
        q += move * (weight - change @ q / (move @ change))
    return q

"""Training on one-step errors, for data that were measured in a closed loop."""

import dataclasses
from typing import ClassVar

import numpy as np

from ._descent import Descent
from ._levenberg_marquardt import LevenbergMarquardt, report
from ._problem import Iterate, Problem
from ._simulator import Matrix
from ._stage import Steps

_RIGID = 1e16


@dataclasses.dataclass(frozen=True)
class PredictionError(LevenbergMarquardt):
    """Levenberg-Marquardt on the error of an observer that stays: for data from a closed loop.

    A controller's input answers the disturbances, so the free simulation that fits such data best
    is that of a wrong model. The one-step error of x⁺ = f(x, u) + K (y − ŷ), with K trained too,
    has no such bias. For the same reason the stage's last iterate replaces all earlier ones,
    whatever their scores. The model does not keep K.
    """

    shrinkage: float = 1.0
    _keeps_last: ClassVar[bool] = True

    def _run(self, problem: Problem, start: Iterate) -> Steps:
        # K comes first, with the model held still: until K is right, the error is a biased one.
        observer = Descent(problem, start, _RIGID)
        gains = _kalman_gain(problem, start), observer.gain
        observer.gain = min(gains, key=lambda gain: problem.error(start, gain))
        for _ in observer.run(min(self.steps, 30), 1e-2, train_gain=True):
            pass
        descent = Descent(problem, observer.iterate, self.shrinkage)
        descent.gain = observer.gain
        run = descent.run(self.steps, self.tolerance, train_gain=True)
        return (yield from report(descent, run))


def _kalman_gain(problem: Problem, iterate: Iterate) -> Matrix:
    """The gain for unit noise on every state and output, linearised at the first sample."""
    from scipy.linalg import solve_discrete_are

    simulator, x0, h = problem.simulator, iterate.x0[0], 1e-6
    point, track = simulator.point(iterate.theta), problem.train[0]

    def step(x: np.ndarray) -> np.ndarray:
        states, outputs = simulator.run(point, x, track, 2)
        return np.r_[states[-1], outputs[0]]

    nx, ny = simulator.nx, simulator.ny
    A, C = np.split(np.array([step(x0 + e) - step(x0) for e in h * np.eye(nx)]).T / h, [nx])
    try:
        P = solve_discrete_are(A.T, C.T, np.eye(nx), np.eye(ny))
    except ValueError:  # Also LinAlgError: an unstable mode that no output sees.
        return np.zeros((nx, ny))
    return A @ P @ C.T @ np.linalg.inv(C @ P @ C.T + np.eye(ny))

"""Levenberg-Marquardt on the normal equations, with or without an observer."""

import dataclasses
from collections.abc import Generator, Sequence

import numpy as np

from .._errors import LfrzooError, check_positive
from ._problem import Iterate, Problem
from ._simulator import Matrix, Vector
from ._stage import AbstractStage, Reason, Steps

import os

KN = dict(damp=1e-3, diag=0.0, floor=1.0)
_MOST_UNKNOWNS = 10_000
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
        return (yield from descent.report(descent.run(self.steps, self.tolerance)))


@dataclasses.dataclass(frozen=True)
class ObserverContinuation(LevenbergMarquardt):
    """Levenberg-Marquardt while an observer keeps the simulation near the measurements.

    It fits x⁺ = f(x, u) + λ K (y − ŷ) with K free at the first λ, then freezes K and fits again
    at each later λ. That leads out of the bad minima of free simulation, and copes with plants
    that integrate or pass near an escape. Follow it with `LevenbergMarquardt`, which is λ = 0.

    Args:
        steps: The most iterations at each λ.
        fractions: The values of λ.
    """

    steps: int = 30
    tolerance: float = 1e-3
    fractions: Sequence[float] = (1.0, 0.3, 0.1, 0.03)

    def __post_init__(self) -> None:
        super().__post_init__()
        for fraction in self.fractions:
            check_positive("each of fractions", fraction)

    def _run(self, problem: Problem, start: Iterate) -> Steps:
        descent, reason = Descent(problem, start, self.shrinkage), "max_steps"
        for i, fraction in enumerate(self.fractions):
            descent.gain = descent.gain * fraction / self.fractions[max(i - 1, 0)]
            run = descent.run(self.steps, self.tolerance, train_gain=i == 0)
            if (reason := (yield from descent.report(run))) == "diverged":
                break
        return reason


class Descent:
    """The state of the iteration. The unknowns are theta, the observer's gain and every x0."""

    def __init__(self, problem: Problem, start: Iterate, shrinkage: float):
        if (unknowns := start.theta.size + start.x0.size) > _MOST_UNKNOWNS:
            raise LfrzooError(
                f"the model and its initial states have {unknowns} trainable values, too many "
                "for LevenbergMarquardt; freeze some, or use stages=[Adam(...), LBFGS(...)]"
            )
        self.problem, self.iterate, self.count, self.error = problem, start, 0, np.inf
        self.gain = np.zeros((problem.simulator.nx, problem.simulator.ny))
        self._anchor, self._shrinkage = getattr(problem, "anchor", start.theta), shrinkage

    def report(self, run: Generator[None, None, Reason]) -> Steps:
        """Pass on every few iterates of `run`, and its last, with the cost of free simulation."""
        reported, reason = self.count, None
        while reason is None:
            try:
                next(run)
            except StopIteration as stop:
                reason = stop.value
            if self.count - reported >= (1 if reason else _REPORT_EVERY):
                error = self.problem.error(self.iterate) if self.gain.any() else self.error
                yield (
                    (reported := self.count),
                    self.iterate,
                    error + self.problem.penalty(self.iterate),
                )
        return reason

    def run(
        self, steps: int, tolerance: float, *, train_gain: bool = False
    ) -> Generator[None, None, Reason]:
        from scipy.linalg import LinAlgError, cho_factor, cho_solve

        problem, n = self.problem, len(self.iterate.theta)
        self.error = problem.error(self.iterate, self.gain)
        damping, costs = None, []
        for _ in range(steps):
            H, g = self._normal_equations(train_gain)
            if not (np.isfinite(self.error) and np.isfinite(H).all()):
                return "diverged"
            pull = self._shrinkage * self.error / problem.samples
            vector = self._pack(train_gain)
            ridge = np.full(len(g), problem.l2)
            ridge[n : len(g) - self.iterate.x0.size] = 0
            g = g - ridge * vector
            g[:n] -= pull * (vector[:n] - self._anchor)
            ridge[:n] += pull

            def total(error: float, iterate: Iterate, pull: float = pull) -> float:
                distance = iterate.theta - self._anchor
                return error + problem.penalty(iterate) + pull * float(distance @ distance)

            cost, growth = total(self.error, self.iterate), 2.0
            metric = (np.diag(H) + KN["floor"]) ** KN["diag"]
            damping = damping or KN["damp"] * max((np.diag(H) / metric).mean(), 1e-12)
            while True:
                try:
                    factor = cho_factor(H + np.diag(ridge + damping * metric), check_finite=False)
                    step = cho_solve(factor, g, check_finite=False)
                    predicted = step @ (damping * metric * step + g)
                    if not predicted > 1e-13 * cost:
                        return "converged"
                    iterate, gain = self._unpack(vector + step, train_gain)
                    error = problem.error(iterate, gain)
                    if (ratio := (cost - total(error, iterate)) / predicted) > 0:
                        break
                except LinAlgError:
                    pass
                damping, growth = damping * growth, 2 * growth
                if damping > 1e200:
                    return "stalled"
            damping *= max(1 / 3, 1 - (2 * min(ratio, 1) - 1) ** 3)
            self.iterate, self.gain, self.error = iterate, gain, error
            self.count += 1
            yield
            costs.append(ratio * predicted / cost)
            if len(costs) >= 10 and sum(costs[-10:]) < tolerance:
                return "converged"
        return "max_steps"

    def _pack(self, train_gain: bool) -> Vector:
        gain = self.gain.ravel() if train_gain else []
        return np.concatenate([self.iterate.theta, gain, self.iterate.x0.ravel()])

    def _unpack(self, vector: Vector, train_gain: bool) -> tuple[Iterate, Matrix]:
        theta, gain, x0 = np.split(vector, [len(self.iterate.theta), -self.iterate.x0.size])
        iterate = Iterate(theta, x0.reshape(self.iterate.x0.shape))
        return iterate, gain.reshape(self.gain.shape) if train_gain else self.gain

    def _normal_equations(self, train_gain: bool) -> tuple[Matrix, Vector]:
        """JᵀJ and Jᵀe over the samples, in the order of `_pack`."""
        from scipy.linalg import block_diag

        problem, simulator, (theta, x0) = self.problem, self.problem.simulator, self.iterate
        point, nx = simulator.point(theta, self.gain), simulator.nx
        common = len(point.live) + self.gain.size
        total = np.zeros((common + x0.size + 1,) * 2)
        for i, track in enumerate(problem.train):
            own = np.r_[:common, common + i * nx : common + (i + 1) * nx, -1]
            total[np.ix_(own, own)] += simulator.gram(point, x0[i], track)
        of_gain = np.eye(self.gain.size)[:, : self.gain.size * train_gain]
        chain = block_diag(*simulator.chain(theta), of_gain, np.eye(x0.size + 1))
        with np.errstate(all="ignore"):
            total = chain.T @ total @ chain / problem.samples
        return total[:-1, :-1], total[:-1, -1]

"""The Levenberg-Marquardt iteration."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..._errors import LfrzooError
from ...simulation._stream import Matrix, Vector
from .._bounds import presses
from .._normal import Normal
from .._problem import Iterate, Problem
from ._stage import Reason

_MOST_UNKNOWNS = 10_000
_PROBE = 0.1
_LARGEST_BEND = 0.75
_HOLD = 1e30  # A ridge this many times the curvature takes an unknown out of the equations.


class Descent:
    """Steps from `start`, held near the model of `anchor` by `shrinkage`."""

    def __init__(
        self,
        problem: Problem,
        start: Iterate,
        shrinkage: float = 0.0,
        anchor: Vector | None = None,
        damping: float = 0.1,
    ):
        sizes = problem.sizes()
        self._free = np.flatnonzero(sizes)
        if len(self._free) > _MOST_UNKNOWNS:
            raise LfrzooError(
                f"the model has {len(self._free)} trainable values, too many for "
                "LevenbergMarquardt; freeze some, or use stages=[Adam(...), LBFGS(...)]"
            )
        self.problem, self.iterate, self._errors = problem, start, problem.errors(start)
        self.error = problem.objective.error(self._errors, problem.train.weight)
        self._sizes, self._of_model = sizes[self._free], self._free < problem.gain.start
        self._anchor, self._shrinkage = start.theta if anchor is None else anchor, shrinkage
        self._box = np.full((2, len(sizes)), [[-np.inf], [np.inf]])
        self._box[:, : problem.gain.start] = problem.bounds or self._box[:, :1]
        self._damping, self._floor = damping, self.error + 1e-30
        self.reason: Reason = "max_steps"

    def run(self, steps: int, tolerance: float, every: int = 1) -> Iterator[int]:
        """Yields the count of accepted steps, `every` so many and at the end. It sets `reason`."""
        gains = []
        for _ in range(steps):
            if isinstance(outcome := self._step(), str):
                self.reason = outcome
                break
            gains.append(outcome)
            if len(gains) % every == 0:
                yield len(gains)
            # Gauss-Newton converges fast near a sharp optimum, and need not wait for ten steps.
            sharp = len(gains) >= 3 and sum(gains[-3:]) < tolerance / 30 and gains[-1] < gains[-2]
            if sharp or (len(gains) >= 10 and sum(gains[-10:]) < tolerance):
                self.reason = "converged"
                break
        if len(gains) % every:
            yield len(gains)

    def finish(self, steps: int, tolerance: float) -> Iterate:
        """Run to the end."""
        for _ in self.run(steps, tolerance):
            pass
        return self.iterate

    @np.errstate(all="ignore")
    def _step(self) -> float | Reason:
        """One accepted step. Returns the fraction of the cost that it removed."""
        problem, (theta, x0) = self.problem, self.iterate
        if not np.isfinite(self.error):
            return "diverged"
        local = Normal(problem, self.iterate, self._errors)
        if not np.isfinite(local.diagonal).all():
            return "diverged"
        pull, l2 = self._shrinkage * self.error / problem.train.samples, problem.objective.l2

        def total(error: float, iterate: Iterate) -> float:
            return error + problem.penalty(iterate) + pull * np.sum(self._distance(iterate) ** 2)

        weights = problem.ridge(theta)[self._free] * self._sizes
        free = np.broadcast_to(problem.x0_freedom, x0.shape)
        ridge = np.r_[weights * self._sizes + pull * self._of_model, np.full(x0.size, l2)]
        of_theta = weights * theta[self._free] + pull * self._distance(self.iterate)
        g = local.g - np.r_[of_theta, (l2 * free * x0).ravel()]
        # The floor keeps values that have no effect yet from running away.
        curvature, power = local.diagonal + self._floor, problem.equilibration
        metric = curvature**power * np.exp(np.log(curvature).mean()) ** (1 - power)
        cost, growth = total(self.error, self.iterate), 2.0
        while self._damping < 1e100:
            try:
                solve, step, cut = self._within(local, ridge + self._damping * metric, g)
                predicted = step @ (self._damping * metric * step + g)
                if cut:
                    predicted = step @ (2 * g - local.times(step) - ridge * step)
                if not predicted > 1e-13 * cost:
                    if not cut:
                        return "converged"
                    self._damping, growth = self._damping * growth, 2 * growth
                    continue
                # Geodesic acceleration (Transtrum and Sethna 2012) bends the step along the valley.
                probe = local.project(lambda step=step: problem.probe(self._moved(_PROBE * step)))
                if probe is not None:
                    bend = -solve((local.g - probe) / _PROBE - local.times(step)) / _PROBE
                    if bend @ (metric * bend) < _LARGEST_BEND**2 * (step @ (metric * step)):
                        step = step + bend
                errors = problem.errors(iterate := self._moved(step))
                error = problem.objective.error(errors, problem.train.weight)
                if (ratio := (cost - total(error, iterate)) / predicted) > 0:
                    self._damping *= max(1 / 3, 1 - (2 * min(ratio, 1) - 1) ** 3)
                    self.iterate, self._errors, self.error = iterate, errors, error
                    return float(ratio * predicted / cost)
            except np.linalg.LinAlgError:
                pass
            self._damping, growth = self._damping * growth, 2 * growth
        return "stalled"

    def _room(self) -> Matrix:
        """The least and the largest step of each free value of theta."""
        return (self._box - self.iterate.theta)[:, self._free] / self._sizes

    def _within(
        self, local: Normal, ridge: Vector, g: Vector
    ) -> tuple[Callable[[Vector], Vector], Vector, bool]:
        """A step within the bounds: a value that would cross one stops on it, and the rest adapt.

        Returns the solver for that rest, the step, and whether it takes a value to its bound.
        """
        if not self.problem.bounds:
            return (solver := local.solver(ridge)), solver(g), False
        low, high = np.c_[self._room(), np.full((2, self.iterate.x0.size), [[-np.inf], [np.inf]])]
        held, fixed = presses(-g, 0, low, high), np.zeros(len(g))
        while True:
            inner = local.solver(np.where(held, _HOLD * (local.diagonal + ridge), ridge))

            def solve(right: Vector, inner: Any = inner, free: Any = ~held) -> Vector:
                return inner(right * free) * free

            step = fixed + solve(g - local.times(fixed) if fixed.any() else g)
            if not (outside := (step < low) | (step > high)).any():
                return solve, step, bool(fixed.any())
            held, fixed = held | outside, np.where(outside, np.clip(step, low, high), fixed)

    def _distance(self, iterate: Iterate) -> Vector:
        return self._of_model * (iterate.theta - self._anchor)[self._free] / self._sizes

    def _moved(self, step: Vector) -> Iterate:
        theta, x0, n = self.iterate.theta.copy(), self.iterate.x0, len(self._free)
        theta[self._free] += self._sizes * step[:n]
        if self.problem.bounds:  # Onto a bound exactly, whatever the rounding.
            (low, high), box = self._room(), self._box[:, self._free]
            theta[self._free] = np.select(
                [step[:n] <= low, step[:n] >= high], list(box), theta[self._free]
            )
            theta = self.problem.bounds.clip(theta)
        return Iterate(theta, x0 + step[n:].reshape(x0.shape))

"""Gain-scheduled design: the strongest statement about the loop that costs little performance."""

import itertools
from typing import NamedTuple

import numpy as np

from .._errors import LfrzooError
from ._cover import Cover, covers, has_lfr
from ._estimator import Estimator
from ._goal import ControlGoal
from ._inequalities import Matrices, falls, prove, sample, solver
from ._lpv import ScheduledController, blend
from ._region import ControlRegion, spread
from ._survey import range_text
from ._tuning import Visited
from ._velocity import effort_factor, increments, riccati, settling_time, step_costs

# A stronger statement is worth this much more cost than that of the best gain at each point.
_ACCEPTED_LOSS = 1.06
# The solver's work grows as the sixth power of an inequality's size. This is a few seconds.
_WORK = 24**6
_MOST_POINTS = 25
# Cells along each axis of the region, by the number of axes, and the share by which they overlap.
_CELLS, _OVERLAP = {1: 5, 2: 3, 3: 2}, 0.05
_PARTS = (0.75, 0.5, 0.25, 0.1)
_CONDITIONS = (
    "This holds for the model and not the plant, for small increments, with the state known and "
    "no limit reached."
)


class _Answer(NamedTuple):
    """Lyapunov matrices at some of the steady states, and where they hold."""

    P: Matrices
    at: np.ndarray
    guaranteed: bool
    scope: str


def design_lpv(
    estimator: Estimator,
    goal: ControlGoal,
    region: ControlRegion,
    visited: Visited,
    *,
    guarantee: bool | None,
) -> ScheduledController:
    solver()
    if guarantee not in (None, True, False):
        raise LfrzooError(f"guarantee is {guarantee!r}; give True, False or None")
    problem = _Synthesis(estimator, goal, region, visited)
    answer, notes = None, []
    if problem.factor > 1:
        notes = [f"The gain is that of {problem.factor:g} times the effort, to suit the limits."]
    if guarantee is not False:
        answer, why_not = problem.guaranteed(insist=bool(guarantee))
        if answer is None and guarantee:
            raise LfrzooError(f"{why_not}; {problem.remedy()}")
        if answer is None:
            notes.append(f"There is no guarantee: {why_not}.")
    answer = answer or problem.sampled()
    bound = problem.bound(answer.P)
    claim = (
        f"the loop is stable, and a step of the set points costs at most {bound:.4g} samples of "
        f"its first error, {answer.scope}"
    )
    shown = (f"{'Proved' if answer.guaranteed else 'Checked'}: {claim}.", _CONDITIONS, *notes)
    x_and_v = np.hstack(problem.visited[:2])
    box = np.array([x_and_v.min(axis=0), x_and_v.max(axis=0)])
    tracked = tuple(np.flatnonzero(goal.tracking).tolist())
    # The law depends on P and the effort only through their ratio.
    P, points = answer.P / problem.factor, problem.points[answer.at]
    return ScheduledController(
        estimator, goal, region, P, points, box, tracked, answer.guaranteed, bound, shown
    )


class _Synthesis:
    """The ways to a Lyapunov matrix on one region."""

    def __init__(
        self, estimator: Estimator, goal: ControlGoal, region: ControlRegion, visited: Visited
    ):
        self.dynamics, self.region = (dynamics := estimator._filter.dynamics), region
        self.Q, self.R = goal.unit_weights(dynamics.scaling)
        tracked = goal.tracking > 0
        self.system = increments(region.linearise(dynamics), self.Q, self.R)
        self.points, self.best = np.c_[region.y[:, tracked], region.d], riccati(self.system)
        if not (sound := falls(self.system, self.best, self.best)).all():
            remedy = f"{self._range(sound)} would do" if sound.any() else "fit fewer states"
            raise LfrzooError(
                f"the LMIs are infeasible: at {np.sum(~sound)} of {len(sound)} set points the "
                f"model has a mode that neither decays nor follows the inputs; {remedy}, or use "
                'method="mpc"'
            )
        ends = np.array([dynamics.scale("u", end) for end in (goal.u_min, goal.u_max)])
        self.room, self.rate = ends[:, None] - region.v, goal.du_max / dynamics.scaling.scales("u")
        middle = np.argsort(np.sum((self.points - self.points.mean(axis=0)) ** 2, axis=1))[:1]
        half, limits = np.ptp(region.y, axis=0)[tracked] / 2, (self.room[:, middle], self.rate)
        self.factor = effort_factor(self.system.at(middle), half, *limits)
        self.R = self.factor * self.R
        self.system = self.system._replace(R=self.R)
        self.best = riccati(self.system)
        y, u = dynamics.unscale("y", visited.y), dynamics.unscale("u", visited.v)
        inside = ((region.low <= y) & (y <= region.high))[:, tracked].all(axis=1)
        inside &= ((goal.u_min <= u) & (u <= goal.u_max)).all(axis=1)
        steady = Visited(region.x, region.v, region.d, region.y)
        self.visited = Visited(*(np.r_[a, b[inside]] for a, b in zip(steady, visited, strict=True)))
        self.sets = {"data and steady states": self.visited, "steady states": steady}

    def guaranteed(self, *, insist: bool) -> tuple[_Answer | None, str]:
        """One P for a whole set of Jacobians, or else why there is none."""
        if not has_lfr(self.dynamics):
            return None, f"a {type(self.dynamics.core).__name__} has no LPV form for multipliers"
        why_not, first = "the LMIs with multipliers are infeasible on this region", np.zeros(1, int)
        costly: list[tuple[float, _Answer]] = []
        for name, points in self.sets.items():
            found = self._covers(points)
            if not found[0].blocks:
                return _Answer(self.best[:1], first, True, "everywhere: the model is linear"), ""
            if not self._affordable(found, insist=insist):
                why_not = "the LMIs with multipliers are too large to solve for this model"
                continue
            if (P := prove(found, self.Q, self.R, self.best.mean(axis=0))) is None:
                continue
            ends = np.array([(cover.low, cover.high) for cover in found])
            spans = enumerate(zip(ends.min(axis=(0, 1)), ends.max(axis=(0, 1)), strict=True), 1)
            span = ", ".join(f"p{i} from {low:.3g} to {high:.3g}" for i, (low, high) in spans)
            scope = (
                f"for every Jacobian of the model in {len(found)} set(s), however fast it changes. "
                "Each set is a box of p with a ball of the scheduler's slopes. Together they hold "
                f"the region's {name} ({len(points.x)} points), with {span}"
            )
            answer = _Answer(P, first, True, scope)
            if (loss := self.loss(P, first)) <= _ACCEPTED_LOSS:
                return answer, ""
            costly.append((loss, answer))
        if not costly:
            return None, why_not
        loss, answer = min(costly, key=lambda pair: pair[0])
        why_not = f"one is feasible, but raises the cost of a step by {loss - 1:.0%}"
        return answer if insist else None, f"{why_not}; guarantee=True takes it"

    def sampled(self) -> _Answer:
        """A P for each steady state, for the fastest movement between them that is cheap."""
        count = min(_MOST_POINTS, len(self.points), _WORK // (self.best.shape[1] + 1) ** 6)
        where = "for the model's Jacobians at {} steady states, {}. Nothing is shown between them"
        if count > 2:
            at = np.sort(spread(self.points, count))
            gaps = np.linalg.norm(self.points[at, None] - self.points[at], axis=2)
            nearest = np.argsort(gaps, axis=1)[:, : 2 + self.points.shape[1]]
            pairs = [(int(j), k) for k, row in enumerate(nearest) for j in row]
            # At this rate the region is crossed in the time that the loop takes to settle.
            settling = np.median(settling_time(self.system, self.best))
            crossing = min(count ** (1 / self.points.shape[1]) / settling, 1)
            for share in (crossing, crossing / 8):
                P = sample(self.system.at(at), self.best[at], pairs, share)
                if P is not None and self.loss(P, at) <= _ACCEPTED_LOSS:
                    speed = f"moving {share:.0%} of the way to a neighbour in each sample"
                    return _Answer(P, at, False, where.format(count, speed))
        # With no movement the LMIs fall apart, into a Riccati equation for each point.
        at = np.arange(len(self.points))
        return _Answer(self.best, at, False, where.format(len(at), "each held fixed"))

    def loss(self, P: Matrices, at: np.ndarray) -> float:
        """The cost of a step to each steady state, over that under the best gain for each.

        Each step is from the middle of the region, within the limits, on a linear model.
        """
        system, y = self.system, self.points[:, : len(self.system.H)]
        P = np.array([blend(P, self.points[at], point) for point in self.points])
        if np.abs(np.linalg.eigvals(system.closed(P))).max() >= 1:
            return np.inf
        steps = y - y.mean(axis=0) + 1e-3
        # The input that each step ends at, by the linear model at its end.
        rest = np.concatenate([system.A - np.eye(len(P[0])), system.B], axis=2)
        rest = np.delete(rest, np.s_[-y.shape[1] - len(self.R) : -len(self.R)], axis=2)
        moved = np.linalg.pinv(rest)[:, -len(self.R) :, -y.shape[1] :] @ steps[..., None]
        room = self.room + moved[..., 0]
        settling = np.median(settling_time(system, self.best))
        own, least = (
            step_costs(system, system.gain(each), steps[None], room, self.rate, settling).sum()
            for each in (P, self.best)
        )
        return float(own / least)

    def bound(self, P: Matrices) -> float:
        """ξ starts as the error of the sample before the step, whose own cost is not counted."""
        steps = np.linalg.pinv(self.system.H)
        return float(np.linalg.eigvalsh(steps.T @ P @ steps).max() - 1)

    def remedy(self) -> str:
        """Name the middle part of the region on which a guarantee exists."""
        y = self.points[:, : len(self.system.H)]
        out = np.max(np.abs(y - (y.max(0) + y.min(0)) / 2) / np.ptp(y, axis=0).clip(min=1e-300), 1)
        for part in _PARTS if has_lfr(self.dynamics) else ():
            if not (kept := out <= part / 2 + 1e-6).any():
                break
            found = self._covers(Visited(*(a[kept] for a in self.sets["steady states"])))
            affordable = self._affordable(found, insist=True)
            if affordable and prove(found, self.Q, self.R, self.best[kept].mean(0)) is not None:
                return f"{self._range(kept)} would do, or leave guarantee out for sampled points"
        return "leave guarantee out for sampled points"

    def _covers(self, points: Visited) -> list[Cover]:
        """One set for each of a few overlapping cells: one around all would hold far too much."""
        where = np.c_[points.y[:, self.Q > 0], points.d]
        shares = (where - where.min(axis=0)) / np.ptp(where, axis=0).clip(min=1e-9)
        count = _CELLS.get(where.shape[1], 1)
        cells = [
            np.all(np.abs(count * shares - 0.5 - np.array(index)) <= 0.5 + _OVERLAP, axis=1)
            for index in itertools.product(range(count), repeat=where.shape[1])
        ]
        return covers(self.dynamics, points[:3], cells)

    def _affordable(self, found: list[Cover], *, insist: bool) -> bool:
        work = sum((self.best.shape[1] + len(cover.right)) ** 6 for cover in found)
        return work <= _WORK * (50 if insist else 5)

    def _range(self, kept: np.ndarray) -> str:
        y = self.dynamics.unscale("y", self.region.y[kept])
        return range_text(y.min(axis=0), y.max(axis=0))

"""The steady states of a model across a box of set points, and what is wrong where it has none."""

import itertools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._precision import to_numpy
from ._dynamics import UnitDynamics
from ._equilibrium import settle
from ._goal import ControlGoal
from ._kalman import KalmanFilter
from ._tuning import Visited

# The default region leaves out this share of the data at each end.
TAILS = 0.05
# Set points along each axis, by the number of axes.
_LEVELS = {1: 21, 2: 7, 3: 4, 4: 3}
_MOST_POINTS = 100
# In deviations of the data: what is left of a steady state's equations once it is found.
_SETTLED = 1e-4
_STEPS = 60
# The share of the set points that must show a second branch before it is believed.
_BRANCH = 0.15


class _Rest(NamedTuple):
    """An attempt at a steady state. `sign` is that of the gain there, or 0 if it failed."""

    x: np.ndarray
    v: np.ndarray
    y: np.ndarray
    sign: float


class Survey:
    """Steady states on a grid of the tracked outputs and d, each found from its neighbour's."""

    def __init__(
        self, filter: KalmanFilter, goal: ControlGoal, visited: Visited, low: Any, high: Any
    ):
        self.filter, self.dynamics, self.tracked = filter, filter.dynamics, goal.tracking > 0
        self.limits = goal.u_min, goal.u_max
        d_ends = np.quantile(visited.d, [TAILS, 1 - TAILS], axis=0)
        self.targets = _grid(np.r_[low, d_ends[0]], np.r_[high, d_ends[1]])
        self.reference: np.ndarray | None = None
        seen, states = np.c_[visited.y[:, self.tracked], visited.d], np.c_[visited.x, visited.v]
        distances = np.linalg.norm(self.targets - np.median(seen, axis=0), axis=1)
        found: dict[int, _Rest] = {}
        others = []
        for i in np.argsort(distances, kind="stable"):
            target = self.targets[i]
            near = states[np.argsort(np.linalg.norm(seen - target, axis=1))[:30]]
            solved = [j for j in found if found[j].sign]
            solved.sort(key=lambda j: np.linalg.norm(self.targets[j] - target))
            starts = [np.r_[found[j].x, found[j].v] for j in solved[:1]] or [near.mean(axis=0)]
            first, second = (self._settle(target, start) for start in (*starts, near[0]))
            found[i] = first if first.sign else second
            inside = np.all(np.abs(np.r_[second.x, second.v]) <= np.abs(states).max(axis=0))
            others.append(second.sign if inside else 0)
        self.rests = [found[i] for i in range(len(found))]
        signs = np.array([rest.sign for rest in self.rests])
        self.held, self.usual = signs != 0, 1 if signs.sum() >= 0 else -1
        self.good = signs == self.usual
        self.branched = (
            np.mean(np.array(others) == -self.usual) > _BRANCH and self.good[self.held].all()
        )

    def _settle(self, target: np.ndarray, start: np.ndarray, limited: bool = True) -> _Rest:
        n, limits = self.dynamics.order, self.limits if limited else (-np.inf, np.inf)
        z, error, J, y = steady_state(self.filter, self.tracked, target, start, limits)
        if not (np.abs(error).max() < _SETTLED and np.isfinite(J).all()):
            return _Rest(z[:n], z[n:], y, 0)
        # The determinant of [A − I, B; C, D] has the sign of the gain, but for the flips of a pole
        # that passes through 1, which do a controller no harm.
        self.reference = J if self.reference is None else self.reference
        sign = np.linalg.slogdet(J if len(J) == len(z) else J @ self.reference.T)[0]
        return _Rest(z[:n], z[n:], y, float(sign))

    def connected(self) -> np.ndarray:
        """The good points. Along a single axis, only their longest unbroken run."""
        if self.targets.shape[1] > 1:
            return self.good
        runs = np.cumsum(~self.good)
        return self.good & (runs == np.argmax(np.bincount(runs, self.good)))

    def fault(self, *, whole: bool) -> int | None:
        """A point that stands in the way of a design, on the `whole` box or on any part of it.

        Coupled outputs cannot take every combination of values, so it is enough that each value
        of each output can be held in some combination.
        """
        flipped, outputs = self.held & ~self.good, self.tracked.sum()
        if self.branched:
            return int(np.argmax(self.good))
        if flipped.any() and (whole or self.targets.shape[1] > outputs):
            return int(np.argmax(flipped))
        for column in self.targets.T[: outputs if whole else 0]:
            missed = ~np.isin(column, column[self.good])
            at_end = missed & np.isin(column, [column.min(), column.max()])
            if at_end.any() or (outputs == 1 and missed.any()):
                return int(np.argmax(at_end if at_end.any() else missed))
        return None

    def _name(self, target: np.ndarray) -> str:
        scaling = self.dynamics.scaling
        channels = [*itertools.compress(scaling.y, self.tracked), *scaling.d]
        pairs = zip(channels, target, strict=True)
        return ", ".join(f"{c.name} = {c.offset + c.scale * value:.4g}" for c, value in pairs)

    def complaint(self, i: int) -> str:
        """What is wrong at a point."""
        where, rest = self._name(self.targets[i]), self.rests[i]
        if self.branched:
            return (
                f"the model's gain changes sign within the limits of u: it rests at {where} and "
                "elsewhere with either of two inputs"
            )
        if rest.sign:
            gaps = np.linalg.norm(self.targets - self.targets[i], axis=1)
            other = self.targets[np.argmin(np.where(self.good, gaps, np.inf))]
            return f"the model's gain changes sign between {self._name(other)} and {where}"
        free = self._settle(self.targets[i], np.r_[rest.x, rest.v], limited=False)
        if free.sign != self.usual or np.abs(free.v).max() > 100:
            return (
                f"no input can reach the set point {where} and hold it: the model's gain vanishes "
                "or changes sign on the way"
            )
        pairs = zip(self.dynamics.scaling.u, self.dynamics.unscale("u", free.v), strict=True)
        needs = ", ".join(f"{c.name} = {value:.4g}" for c, value in pairs)
        return f"the limits of u cannot reach the set point {where}, which needs {needs}"

    def remedy(self, part: tuple[np.ndarray, np.ndarray] | None) -> str:
        if self.branched:
            return "keep to one of them with u_min and u_max"
        if part is None:
            return "give other limits or another y_range, or records of a narrower range of d"
        return f"{range_text(*part)} would do"


def steady_state(
    filter: KalmanFilter, tracked: Any, target: np.ndarray, start: np.ndarray, limits: Any
) -> tuple[np.ndarray, ...]:
    """The (x, v) near `start` that holds the tracked outputs and d at `target`, within the limits.

    Also returns what is left of its equations, their Jacobian, and all outputs.
    """
    dynamics, free = filter.dynamics, np.full(filter.dynamics.order, np.inf)
    low, high = (dynamics.scale("u", np.broadcast_to(end, len(dynamics.delay))) for end in limits)
    rows, bounds = np.flatnonzero(tracked), (np.r_[-free, low], np.r_[free, high])
    return to_numpy(_steady_state(dynamics, filter.response, rows, target, start, bounds))


@eqx.filter_jit
def _steady_state(
    dynamics: UnitDynamics, weight: Any, rows: Any, target: Any, start: Any, bounds: Any
) -> tuple[Any, ...]:
    n, (aim, d) = dynamics.order, jnp.split(target, [len(rows)])

    def residual(z: Array) -> Array:
        x_next, y, _ = dynamics(z[:n], z[n:], d)
        return jnp.concatenate([weight * (x_next - z[:n]), y[rows] - aim])

    z = settle(residual, start, _STEPS, *bounds)
    return z, residual(z), jax.jacfwd(residual)(z), dynamics(z[:n], z[n:], d)[1]


def range_text(low: np.ndarray, high: np.ndarray) -> str:
    """A box as the argument `y_range`, rounded inwards."""
    unit = 10 ** np.floor(np.log10(np.maximum(high - low, 1e-9 * np.abs(high) + 1e-300)) - 2)
    ends = np.ceil(low / unit - 1e-3) * unit, np.floor(high / unit + 1e-3) * unit
    texts = [", ".join(f"{value + 0:.10g}" for value in end) for end in ends]
    return "y_range=({}, {})".format(*(texts if len(low) == 1 else [f"[{t}]" for t in texts]))


def _grid(low: np.ndarray, high: np.ndarray) -> Float[np.ndarray, "points axes"]:
    levels = np.linspace(0, 1, _LEVELS.get(len(low), 3))
    if len(levels) ** len(low) <= _MOST_POINTS:
        shares = np.array(list(itertools.product(levels, repeat=len(low))))
    else:
        drawn = np.random.default_rng(0).choice(levels, (_MOST_POINTS, len(low)))
        shares = np.r_[drawn, np.outer(levels, np.ones(len(low)))]
    return np.unique(low + shares * (high - low), axis=0)

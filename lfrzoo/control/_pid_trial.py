"""What the tuning of a PID measures: the cost of steps on the model, and the margins.

Everything is in unit scales, with time in samples.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..models._fields import Values
from ._dynamics import UnitDynamics
from ._estimator import Estimator
from ._goal import ControlGoal
from ._pid import PIDGains, PIDMemory
from ._region import ControlRegion
from ._variants import Variant, frequencies

_RUNS = 24
# In deviations of the data's inputs.
_LOAD = 0.3
# A pole that no loop moves may grow at this share of the lowest frequency that counts.
_MARGINAL = 0.01
_ESCAPED = 1e3


class Steps(eqx.Module):
    """Runs from steady states. In each the set points step, then d, and then a load on u."""

    dynamics: UnitDynamics
    goal: ControlGoal
    start: tuple[Float[Values, "runs ..."], ...]
    signals: tuple[Float[Values, "runs time ..."], ...]

    def __init__(
        self, estimator: Estimator, goal: ControlGoal, region: ControlRegion, noise: Any, hold: int
    ):
        self.dynamics = dynamics = estimator._filter.dynamics
        scaling, rng = dynamics.scaling, np.random.default_rng(0)
        low, high = (dynamics.scale("u", end) for end in (goal.u_min, goal.u_max))
        rate, pace = goal.du_max / scaling.scales("u"), goal.reference_rate / scaling.scales("y")
        weights = goal.unit_weights(scaling)
        self.goal = ControlGoal(*weights, low, high, rate, goal.y_min, goal.y_max, pace)
        first = np.resize(region.probes(_RUNS), _RUNS)
        y, d, others = region.y[:, goal.tracking > 0], region.d, rng.permutation(first)
        second = _nearest(np.c_[y, 1e3 * d], np.c_[y[others], 1e3 * d[first]])
        third = _nearest(np.c_[1e3 * y, d], np.c_[1e3 * y[second], d[rng.permutation(first)]])
        visits = np.array([second, third, third] if scaling.d else [second, second]).T
        visits = np.repeat(visits, hold, axis=1)
        load = _LOAD * np.minimum(1, (high - low) / 4)
        # Towards the middle of the limits, so that the input has room to answer it.
        room = np.sign(region.v[third] - region.v.mean(axis=0) + 0.3 * rng.normal(size=(_RUNS, 1)))
        acts = np.arange(visits.shape[1]) >= visits.shape[1] - hold
        errors = np.sqrt(noise) * rng.normal(size=region.y[visits].shape)
        self.start = region.x[first], region.v[first], region.y[first], d[first]
        self.signals = region.y[visits], d[visits], acts[:, None] * (load * room)[:, None], errors

    def cost(self, gains: PIDGains, schedule: Values) -> Float[Array, ""]:
        dynamics, goal, delay = self.dynamics, self.goal, np.array(self.dynamics.delay)

        def sample(carry: tuple, now: tuple[Array, ...]) -> tuple[tuple, None]:
            (x, line, u, memory, cost), (reference, d, load, noise) = carry, now
            y = dynamics(x, _entries(line, np.maximum(delay, 1) - 1), d)[1]
            pace = goal.reference_rate
            aim = jnp.clip(reference, memory.aim - pace, memory.aim + pace)
            signals = _level(schedule, aim, d), aim, y + noise, d, u, u
            memory = gains.advance(memory, goal, signals, True)
            new = goal.limit(memory.demand, u)
            line = jnp.concatenate([(new + load)[None], line])
            x = jnp.clip(dynamics(x, _entries(line, delay), d)[0], -_ESCAPED, _ESCAPED)
            cost += jnp.sum(goal.tracking * (y - aim) ** 2) + jnp.sum(goal.effort * (new - u) ** 2)
            return (x, line[:-1], new, memory, cost), None

        def run(start: Any, signals: Any) -> Array:
            x, v, y, d = start
            line = jnp.tile(v, (max(delay.max(), 1), 1))
            first = x, line, v, PIDMemory(y, y, 0 * y, d, v), jnp.zeros(())
            return jax.lax.scan(sample, first, signals)[0][-1]

        costs = jax.vmap(run)(self.start, self.signals)
        return jnp.sum(jnp.nan_to_num(costs, nan=1e30, posinf=1e30))


class Loops(eqx.Module):
    """The model and its variants, linearised at steady states; at one, if the model is linear.

    Attributes:
        back: 1/z at each frequency.
        poles: det(I − A/z) of each plant, which cancels its poles in Nyquist's criterion.
    """

    omega: Float[np.ndarray, " frequency"]
    back: Complex[np.ndarray, " frequency"]
    y: Float[Values, "points ny"]
    d: Float[Values, "points nd"]
    plants: Complex[np.ndarray, "points variant frequency ny nu"]
    poles: Complex[np.ndarray, "points variant frequency"]

    def __init__(self, estimator: Estimator, region: ControlRegion, variants: list[Variant]):
        filter, at = estimator._filter, region.probes()
        omega = frequencies(float(filter.response), delay := filter.dynamics.delay)
        slow = np.geomspace(_MARGINAL / 3, 1, 8, endpoint=False)
        self.omega, self.y, self.d = np.r_[0, omega[0] * slow, omega], region.y[at], region.d[at]
        outside = self.omega - 1j * _MARGINAL * omega[0]
        self.back = np.exp(-1j * outside)
        stacked = region.linearise(filter.dynamics, at)
        if all(np.ptp(matrix, axis=0).max(initial=0) < 1e-9 for matrix in stacked[2:]):
            self.y, self.d, stacked = jax.tree.map(lambda a: a[:1], (self.y, self.d, stacked))
        points = stacked.points()
        self.plants = np.array([[v.response(p, delay, outside) for v in variants] for p in points])
        roots = np.linalg.eigvals(stacked.A)
        roots = np.stack([v.advance(1, roots, roots**2) for v in variants], axis=1)
        self.poles = np.prod(1 - roots[..., None] * self.back, axis=2)

    def margins(self, gains: PIDGains, schedule: Values, loops: int) -> Array:
        """One over the peak of |S| for each point and variant; negative if the loop is unstable."""
        difference = 1 - self.back[:, None]
        identity = np.eye(len(gains.recovery), dtype=complex)

        def at_point(y: Values, d: Values, plants: Values, poles: Values) -> Array:
            Kp, Ki, Kd, Tf = (a[None].astype(complex) for a in gains.at(_level(schedule, y, d))[:4])
            law = Kp + Ki / difference + Kd * difference / (1 + Tf * difference)
            shaped = (law[None, :, :, None] * plants)[:, :, None]
            routing = gains.routing.astype(complex)[None, None, :, :, None]
            returned = identity[None, None] + jnp.sum(routing * shaped, axis=3)
            whole, own = _determinant(returned), np.arange(len(identity))
            others = (np.delete(own, i) for i in own)
            minors = jnp.stack([_determinant(returned[:, :, o][..., o]) for o in others])
            peak = jnp.sqrt(jnp.max(_square(minors).max(axis=0) / _square(whole), axis=1))
            # This polynomial in 1/z has the loop's poles for roots. It must not encircle zero.
            closed = whole * poles * difference.T**loops
            a, b = closed[:, :-1], closed[:, 1:]
            rises = jnp.diff(jnp.where(closed.imag > 0, 1.0, 0.0), axis=1)
            turn = (b * a.conj()).imag
            crossings = jnp.sum(jnp.where(rises * turn < 0, rises, 0), axis=1)
            stable = (crossings == 0) & (closed[:, 0].real > 0) & (closed[:, -1].real > 0)
            return jnp.nan_to_num(jnp.where(stable, 1, -1) / peak, nan=-1.0)

        return jax.vmap(at_point)(self.y, self.d, self.plants, self.poles)


def _level(schedule: Values, aim: Values, d: Values) -> Float[Array, " ny"]:
    """The scheduling signals. `schedule` is 1 for the set point or one d, and 0 for the others."""
    return schedule[0] * aim + jnp.sum(schedule[1:] * d)


def _entries(line: Float[Array, "samples nu"], delay: np.ndarray) -> Float[Array, " nu"]:
    """Each input from its own row of a delay line."""
    return jnp.stack([line[samples, i] for i, samples in enumerate(delay)])


def _nearest(points: np.ndarray, targets: np.ndarray) -> np.ndarray:
    return np.argmin(np.linalg.norm(targets[:, None] - points, axis=2), axis=1)


def _determinant(matrices: Any) -> Array:
    """JAX has closed forms for two and three rows, but not for fewer."""
    return jnp.linalg.det(matrices) if matrices.shape[-1] > 1 else matrices.prod(axis=(-2, -1))


def _square(values: Array) -> Array:
    return values.real**2 + values.imag**2

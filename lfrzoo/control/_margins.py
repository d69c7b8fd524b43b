"""Margins of the whole loop, estimator and dead time included, linearised at steady states."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._precision import in_float64, to_numpy
from ..models._fields import replace
from ._controller import AbstractController
from ._dynamics import Local
from ._plants import compiled_step
from ._variants import VARIANTS, Variant, frequencies, peak_on, respond, sensitivities

_NUDGE = 1e-6
# A spare input leaves a pole at 1, which finite differences may move by this much.
_MARGINAL = 1e-5


class Margins(NamedTuple):
    """Disk margins at the plant's inputs, one loop at a time, the least of all loops.

    Attributes:
        y: The outputs at this steady state, in the user's units.
        d: The same for d.
        stable: Whether the linearised loop is. If not, the margins are 1 and 0.
        gain: The loop stays stable if its gain is multiplied or divided by up to this factor.
        phase: Or if its phase changes by up to this many degrees.
        omega: Frequencies in radians a sample.
        sensitivity: The largest |S| of the loops at each.
        delay: The further dead time, in samples, at which a loop becomes unstable.
        variants: The peak of |S| on each of `VARIANTS`; infinite where the loop is unstable.
    """

    y: Float[np.ndarray, " ny"]
    d: Float[np.ndarray, " nd"]
    stable: bool
    gain: float
    phase: float
    omega: Float[np.ndarray, " frequency"]
    sensitivity: Float[np.ndarray, " frequency"]
    delay: float
    variants: Float[np.ndarray, " variant"]


@in_float64
def margins(controller: AbstractController, point: int) -> Margins:
    """At one steady state of the controller's region, with no limit reached."""
    region, dynamics = controller.region, controller.estimator._filter.dynamics
    local = region.linearise(dynamics, point)
    y, d = dynamics.unscale("y", local.y), dynamics.unscale("d", region.d[point])
    A, B, C, D = _linearise(controller, point, y, d)
    stable = _is_stable(local, np.array(dynamics.delay), A, B, C, D)
    omega = frequencies(float(controller.estimator._filter.response), dynamics.delay)
    own, plant = respond(A, B, C, omega) + D, Variant().response(local, dynamics.delay, omega)
    S = sensitivities(own, plant)
    disk = 1 / np.abs(S - 0.5).max() if stable else 0.0
    gain = float((2 + disk) / (2 - disk) if disk < 2 else np.inf)
    phase = float(np.degrees(2 * np.arctan(disk / 2)))
    delay = min(_delay_margin(omega, 1 / each - 1) for each in S.T) if stable else 0.0
    others = (
        (v.response(local, dynamics.delay, omega), v.pole_shift(local, omega)) for v in VARIANTS
    )
    peaks = np.array([peak_on(own, P, plant, shift) if stable else np.inf for P, shift in others])
    return Margins(y, d, stable, gain, phase, omega, np.abs(S).max(axis=1), delay, peaks)


def _delay_margin(omega: np.ndarray, loop: np.ndarray) -> float:
    """The least, over the crossovers, of the phase that is left over the frequency."""
    level = np.log(np.abs(loop) + 1e-300)
    i = np.flatnonzero(level[:-1] * level[1:] < 0)
    at = i + level[i] / (level[i] - level[i + 1])
    loop, omega = (np.interp(at, np.arange(len(omega)), a) for a in (loop, omega))
    return float(np.min(np.angle(-loop) % (2 * np.pi) / omega, initial=np.inf))


def _is_stable(plant: Local, delay: np.ndarray, *controller: np.ndarray) -> bool:
    (A, B, C, D), (n, nu) = controller, plant.B.shape
    x, own, past = np.split(np.eye(n + len(A) + nu * max(delay.max(), 1)), [n, n + len(A)])
    leaving = past[(np.maximum(delay, 1) - 1) * nu + np.arange(nu)]
    y = plant.C @ x + plant.D @ leaving
    u = C @ own + D @ y
    x_next = plant.A @ x + plant.B @ np.where(delay[:, None] > 0, leaving, u)
    closed = np.r_[x_next, A @ own + B @ y, u, past[:-nu]]
    finite = np.isfinite(closed).all()
    return bool(finite and np.abs(np.linalg.eigvals(closed)).max() < 1 + _MARGINAL)


def _linearise(
    controller: AbstractController, point: int, y: np.ndarray, d: np.ndarray
) -> tuple[np.ndarray, ...]:
    """A, B, C and D from y to u in unit scales, by finite differences of the real `step`.

    That is compiled already for the trials, and its derivative would take longer to compile.
    """
    step, (u_scale, y_scale) = compiled_step(controller), map(controller.scaling.scales, "uy")
    u = controller.estimator._filter.dynamics.unscale("u", controller.region.v[point])
    lifted = {
        name: np.full_like(a, -np.inf if "min" in name else np.inf)
        for name, a in vars(controller.goal).items()
        if name not in ("tracking", "effort")
    }
    rest = controller._at_rest(controller.init(u, y, d), point)
    rest = jax.tree.map(np.array, rest._replace(goal=replace(rest.goal, **lifted), started=True))
    rest, reference = rest._replace(applied=rest.u), np.broadcast_to(y, controller.reference_shape)

    def parts(state: Any) -> list[Any]:
        return [state.u, *controller._linear_states(state)]

    def flat(state: Any) -> np.ndarray:
        return np.concatenate([np.ravel(part) for part in parts(state)])

    # A state that holds an input has its size. Any other is taken to be of size one.
    first, moved = (flat(to_numpy(controller.init(u + k * u_scale, y, d))) for k in (0, 1))
    sizes, at = np.abs(moved - first), flat(rest)
    sizes = np.where(np.isclose(sizes[:, None], u_scale).any(axis=1), sizes, 1)
    ends = np.cumsum([part.size for part in parts(rest)])

    def sample(change: np.ndarray) -> np.ndarray:
        moved = np.split(at + sizes * change[: len(at)], ends[:-1])
        for part, values in zip(parts(rest), moved, strict=True):
            part[...] = values.reshape(part.shape)
        return flat(step(rest, reference, y + y_scale * change[len(at) :], d)[0]) / sizes

    nudges, n = _NUDGE * np.eye(len(at) + len(y)), len(at)
    middle = sample(0 * nudges[0])
    J = np.array([sample(nudge) - middle for nudge in nudges]).T / _NUDGE
    return J[:, :n], J[:, n:], J[: len(u), :n], J[: len(u), n:]

"""Margins of the whole loop, estimator and dead time included, linearised at steady states."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float

from .._precision import in_float64, to_numpy
from ..models._fields import replace
from ._controller import AbstractController, ControllerState
from ._dynamics import linearise_at
from ._plants import compiled_step

_NUDGE = 1e-6
_FREQUENCIES = 400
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
    """

    y: Float[np.ndarray, " ny"]
    d: Float[np.ndarray, " nd"]
    stable: bool
    gain: float
    phase: float
    omega: Float[np.ndarray, " frequency"]
    sensitivity: Float[np.ndarray, " frequency"]


@in_float64
def margins(controller: AbstractController, point: int) -> Margins:
    """At one steady state of the controller's region, with no limit reached."""
    region, dynamics = controller.region, controller.estimator._filter.dynamics
    local = linearise_at(dynamics, region.x[point], region.v[point], region.d[point])
    y, d = dynamics.unscale("y", local.y), dynamics.unscale("d", region.d[point])
    A, B, C, D = _linearise(controller, point, y, d)
    n, nu, delay = dynamics.order, len(dynamics.delay), np.array(dynamics.delay)
    # The controller's own record of its inputs is the plant's delay line too.
    first = len(controller.estimator._filter.carry)
    states = np.eye(n + len(A))
    past = states[n + first + (np.maximum(delay, 1) - 1) * nu + np.arange(nu)]
    measured = local.C @ states[:n] + local.D @ past
    acting = np.where(delay[:, None] > 0, past, C @ states[n:] + D @ measured)
    closed = np.r_[local.A @ states[:n] + local.B @ acting, A @ states[n:] + B @ measured]
    stable = bool(np.abs(np.linalg.eigvals(closed)).max() < 1 + _MARGINAL)
    slowest = float(controller.estimator._filter.response) + delay.max()
    omega = np.geomspace(0.01 / slowest, np.pi, _FREQUENCIES + 4 * delay.max())
    z = np.exp(1j * omega)[:, None, None]
    plant = _respond(local.A, local.B, local.C, z) * z ** -delay[None, None]
    plant += local.D * z ** -np.maximum(delay, 1)[None, None]
    S = np.linalg.inv(np.eye(nu) - (_respond(A, B, C, z) + D) @ plant).diagonal(axis1=1, axis2=2)
    disk = stable / np.abs(S - 0.5).max()
    gain = (2 + disk) / (2 - disk) if disk < 2 else np.inf
    phase = np.degrees(2 * np.arctan(disk / 2))
    return Margins(y, d, stable, float(gain), float(phase), omega, np.abs(S).max(axis=1))


def _linearise(
    controller: AbstractController, point: int, y: np.ndarray, d: np.ndarray
) -> tuple[np.ndarray, ...]:
    """A, B, C and D from y to u in unit scales, by finite differences of the real `step`."""
    goal, region, filter = controller.goal, controller.region, controller.estimator._filter
    lifted = {
        name: np.full_like(a, -np.inf if "min" in name else np.inf)
        for name, a in vars(goal).items()
        if "_m" in name
    }
    step = compiled_step(replace(controller, goal=replace(goal, **lifted)))
    scaling, u = controller.scaling, filter.dynamics.unscale("u", region.v[point])
    reference = np.broadcast_to(y, controller.reference_shape)

    def resting(u: np.ndarray, mean: np.ndarray) -> ControllerState:
        state = to_numpy(controller.init(u, y, d))
        return state._replace(belief=state.belief._replace(mean=mean))

    def flat(state: ControllerState) -> np.ndarray:
        return np.r_[state.belief.mean, np.ravel(state.belief.past), np.ravel(state.plan)]

    mean = np.pad(region.x[point], (0, len(filter.carry) - filter.dynamics.order))
    rest = resting(u, mean)
    sizes = flat(resting(u + scaling.scales("u"), mean + 1)) - flat(rest)
    covariance = rest.belief.covariance

    def sample(change: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ends = np.cumsum([mean.size, rest.belief.past.size])
        z, past, plan = np.split(flat(rest) + sizes * change[: len(sizes)], ends)
        belief = rest.belief._replace(mean=z, covariance=covariance, past=past.reshape(-1, len(u)))
        state = rest._replace(belief=belief, plan=plan.reshape(-1, len(u)))
        state, u_next = step(state, reference, y + scaling.scales("y") * change[len(sizes) :], d)
        after = np.r_[flat(state) / sizes, np.asarray(u_next) / scaling.scales("u")]
        return after, np.asarray(state.belief.covariance)

    nudges = _NUDGE * np.eye(len(sizes) + len(y))
    for _ in range(50 * int(filter.response) + 100):
        before, covariance = covariance, sample(0 * nudges[0])[1]
        if np.allclose(before, covariance, rtol=1e-4, atol=1e-12):
            break
    middle = sample(0 * nudges[0])[0]
    J, n = np.array([sample(nudge)[0] - middle for nudge in nudges]).T / _NUDGE, len(sizes)
    return J[:n, :n], J[:n, n:], J[n:, :n], J[n:, n:]


def _respond(A: np.ndarray, B: np.ndarray, C: np.ndarray, z: np.ndarray) -> np.ndarray:
    """C (z I − A)⁻¹ B at each z, by back substitution on the Schur form for all z at once."""
    T, U = scipy.linalg.schur(A, output="complex")[:2]
    right, x = U.conj().T @ B, np.zeros((len(A), len(z), B.shape[1]), complex)
    for i in reversed(range(len(A))):
        x[i] = (right[i] + np.tensordot(T[i, i + 1 :], x[i + 1 :], 1)) / (z[:, 0] - T[i, i])
    return np.einsum("yi,ifu->fyu", C @ U, x)

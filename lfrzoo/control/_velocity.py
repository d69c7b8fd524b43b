"""The model in increments, on which both methods weigh their cost.

With ξ = [x⁺ − x; y − r] for the tracked outputs,

    ξₖ = [A 0; C I] ξₖ₋₁ + [B; D] Δuₖ.

A constant load or set point drops out, so a law that brings ξ to zero leaves no offset.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float

from ..models._fields import Values
from ._dynamics import Local

# A small price on every state keeps the Riccati matrix definite for a model that is not minimal.
STATE_PRICE = 1e-6
# The first leaves the margin that a check in floating point needs.
_DISCOUNTS = (1 + 1e-6, 0.999)
_FACTORS, _NEAR_BEST = 3.0 ** np.arange(16), 1.05


class Increments(NamedTuple):
    """ξ⁺ = A ξ + B Δu at each of some points, with the cost |H ξ|² + Δuᵀ diag(R) Δu."""

    A: Float[np.ndarray, "points n n"]
    B: Float[np.ndarray, "points n nu"]
    H: Float[np.ndarray, "tracked n"]
    R: Float[np.ndarray, " nu"]

    def at(self, points: np.ndarray) -> "Increments":
        return self._replace(A=self.A[points], B=self.B[points])

    def gain(self, P: Float[np.ndarray, "*points n n"]) -> Float[np.ndarray, "points nu n"]:
        """The K of Δu = −K ξ that minimises the next ξᵀ P ξ plus the effort."""
        BP = self.B.mT @ P
        return np.linalg.solve(BP @ self.B + np.diag(self.R), BP @ self.A)

    def closed(self, P: Float[np.ndarray, "*points n n"]) -> Float[np.ndarray, "points n n"]:
        return self.A - self.B @ self.gain(P)


def increments(local: Local, Q: Float[np.ndarray, " ny"], R: np.ndarray) -> Increments:
    """From the model's matrices at some points, and the weights in unit scales."""
    tracked, n = Q > 0, local.A.shape[-1]
    size = n + tracked.sum()
    A = np.tile(np.eye(size), (len(local.A), 1, 1))
    A[:, :, :n] = np.concatenate([local.A, local.C[:, tracked]], axis=1)
    B = np.concatenate([local.B, local.D[:, tracked]], axis=1)
    return Increments(A, B, np.sqrt(Q[tracked])[:, None] * np.eye(size)[n:], R)


def riccati(system: Increments) -> Float[np.ndarray, "points n n"]:
    """The least cost from ξ on, ξᵀ P ξ, were the plant to stay as it is at each point."""
    Q = system.H.T @ system.H + STATE_PRICE * np.eye(system.H.shape[1])
    pairs = zip(system.A, system.B, strict=True)
    return np.array([solve_riccati(A, B, Q, system.R) for A, B in pairs])


def solve_riccati(A: Any, B: Any, Q: Any, R: Any) -> Float[np.ndarray, "n n"]:
    """NaN if a mode grows that no input moves.

    A learned model may have such a mode on the unit circle. Its cost is endless unless the future
    is discounted, which is then done by a thousandth a sample.
    """
    for discount in _DISCOUNTS:
        try:
            P = scipy.linalg.solve_discrete_are(discount * A, discount * B, Q, np.diag(R))
            np.linalg.cholesky(P)
        except (np.linalg.LinAlgError, ValueError):
            continue
        return P
    return np.full_like(A, np.nan)


def step_costs(
    system: Increments,
    K: Float[np.ndarray, "runs nu n"],
    steps: Float[np.ndarray, "stages *runs tracked"],
    room: Float[np.ndarray, "2 *runs nu"],
    rate: Float[Values, " nu"],
    settling: int,
) -> Float[np.ndarray, " runs"]:
    """The cost of these steps of the set points under Δu = −K ξ, with u in `room`, Δu in `rate`."""
    xi, u, costs = np.zeros((len(K), K.shape[2], 1)), np.zeros(K.shape[:2]), np.zeros(len(K))
    for step in steps:
        xi[:, -len(system.H) :, 0] -= step
        for _ in range(int(np.clip(3 * settling + 4 * np.max(1 / rate), 200, 3000))):
            move = np.clip(u - np.clip((K @ xi)[..., 0], -rate, rate), *room) - u
            xi, u = np.clip(system.A @ xi + system.B @ move[..., None], -1e9, 1e9), u + move
            costs += np.sum((system.H @ xi) ** 2, axis=(1, 2)) + move**2 @ system.R
    return costs


def effort_factor(system: Increments, step: np.ndarray, room: np.ndarray, rate: Values) -> float:
    """By how much to raise the effort at the one point of `system`, to cope with the limits.

    A gain that asks for far more than the limits give overshoots, and behind a rate limit it may
    never settle. This is the least factor that comes near the best cost of a step and back.
    """
    raised = [system._replace(R=factor * system.R) for factor in _FACTORS]
    P = np.concatenate([riccati(each) for each in raised])
    K = np.concatenate([each.gain(own) for each, own in zip(raised, P, strict=True)])
    settling = settling_time(system, P[:1])[0]
    costs = step_costs(system, K, np.array([step, -2 * step]), room, rate, settling)
    return float(_FACTORS[np.argmax(costs <= _NEAR_BEST * np.nanmin(costs))])


def settling_time(system: Increments, P: Float[np.ndarray, "points n n"]) -> np.ndarray:
    """The samples at each point until a step of the set points has run up 99.9 % of its cost."""
    closed, tracked = system.closed(P), len(system.H)
    xi, times = np.eye(closed.shape[-1])[None, :, -tracked:], np.zeros(len(closed), int)
    whole = np.sum(xi * (P @ xi), axis=(1, 2))
    going = np.ones(len(closed), bool)
    while going.any() and times.max() < 10_000:
        xi, times = going[:, None, None] * (closed @ xi), times + going
        left = np.sum(xi * (P @ xi), axis=(1, 2))
        going = (left > 1e-3 * whole) & (left < 1e6 * whole)
    return times

"""Gain-scheduled control in velocity form."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..models._fields import Values
from ._checks import require, require_definite
from ._controller import ControllerState
from ._kalman import Belief, known
from ._model_based import AbstractModelBasedController
from ._qp import STIFFNESS, Limits, solve_qp


class ScheduledController(AbstractModelBasedController):
    """The controller of `design(method="lpv")`.

    With ξ = [x⁺ − x; y − r] as the model predicts it under the last input, and G = [B; D] of the
    model's Jacobians at the estimate,

        Δu = −(R + Gᵀ P G)⁻¹ Gᵀ P ξ,

    which minimises (ξ + G Δu)ᵀ P (ξ + G Δu) + Δuᵀ R Δu. At a limit it minimises that within the
    limits. The only integrator is the input that was really applied, so nothing winds up.

    Attributes:
        P: One Lyapunov matrix, or one for each of `points`, in the estimator's unit scales.
        points: The values of the tracked outputs and d that they belong to.
        box: The least and the greatest x and u of the design. G is taken no further out, where the
            gain may vanish.
        guaranteed: Whether multipliers prove `bound` on a whole set, and not only at points.
        bound: A small step of the set points costs at most as much as this many samples of its
            first error, on the model.
        shown: Exactly what was shown.
    """

    P: Float[Values, "points n n"]
    points: Float[Values, "points axes"]
    box: Float[Values, "2 order+nu"]
    tracked: tuple[int, ...] = eqx.field(static=True)
    guaranteed: bool = eqx.field(static=True)
    bound: float = eqx.field(static=True)
    shown: tuple[str, ...] = eqx.field(static=True)

    _why_fixed: ClassVar[str] = (
        'its LMIs hold for its own weights alone, so design it again, or use method="mpc"'
    )

    def __check_init__(self) -> None:
        sizes, tracked = self.estimator._filter.dynamics.sizes, len(self.tracked)
        weighted = [
            (weight > 0) == (i in self.tracked) for i, weight in enumerate(self.goal.tracking)
        ]
        ordered = self.tracked == tuple(i for i in range(sizes["ny"]) if i in self.tracked)
        require(self, "tracked", [ordered, *weighted], "the outputs that have a weight")
        shapes = self.P.shape[1], self.points.shape[1], len(self.P) > 0
        expected = sizes["order"] + tracked, sizes["nd"] + tracked, True
        require(self, "P or points", shapes == expected, "of its size")
        require(self, "box", self.box[0] <= self.box[1], "in order")
        require(self, "bound", 0 <= self.bound + 1 < np.inf, "a cost")
        require_definite(self, "P")

    def _first_plan(self, u: Array, belief: Belief) -> Array:
        """The plan is the decisions that have yet to act, the oldest first."""
        return jnp.broadcast_to(u[None], (max(1, *self.estimator._filter.dynamics.delay), len(u)))

    def _decide(self, state: ControllerState, reference: Array) -> tuple[Array, Array, Array]:
        filter, goal, belief = self.estimator._filter, state.goal, state.belief
        dynamics, n = filter.dynamics, filter.dynamics.order
        # An override, or a new limit, changes the last decision that was sent and all that wait.
        sent = np.arange(len(state.plan))[:, None] >= np.array(dynamics.delay)[None] - 1
        plan = state.plan + jnp.where(sent, (state.applied - state.u)[None], 0)
        waiting = np.arange(len(plan))[:, None] >= np.array(dynamics.delay)[None]
        if max(dynamics.delay):
            plan = jnp.where(waiting, jnp.clip(plan, goal.u_min[None], goal.u_max[None]), plan)
        (x, w), held = self._run_ahead(belief, plan[: max(dynamics.delay)]), plan[-1]
        v, d = dynamics.scale("u", held) + filter.on_input @ w, dynamics.scale("d", belief.d.value)
        x_next, y, _ = dynamics(x, v, d)
        point = jnp.clip(jnp.concatenate([x, v]), self.box[0], self.box[1])
        local = dynamics.linearise(point[:n], point[n:], d)

        def tracked(rows: Array) -> Array:
            return jnp.stack([rows[i] for i in self.tracked])

        error = y + filter.on_output @ w - dynamics.scale("y", reference[0])
        xi = jnp.concatenate([x_next - x, tracked(error)])
        G = jnp.concatenate([local.B, tracked(local.D)])
        PG = blend(self.P, self.points, jnp.concatenate([tracked(y), d])) @ G
        H = G.T @ PG + jnp.diag(goal.unit_weights(dynamics.scaling)[1])
        scales = dynamics.scaling.scales("u").astype(v.dtype)
        low, high = ((goal.limit(end, held) - held) / scales for end in (goal.u_min, goal.u_max))
        identity = jnp.eye(len(v), dtype=v.dtype)
        limits = Limits(low, high, STIFFNESS * jnp.diag(H))
        change, more = solve_qp(H, xi @ PG, identity, jnp.zeros_like(v), limits)
        decided = goal.limit(held + scales * known(change, jnp.zeros_like(v)), held)
        # The quicker inputs wait for the slowest, so that one decision acts all at once.
        queue = jnp.concatenate([plan[: max(dynamics.delay)], decided[None]])
        u = jnp.stack([queue[samples, i] for i, samples in enumerate(dynamics.delay)])
        return jnp.concatenate([plan[1:], decided[None]]), u, more | ~jnp.isfinite(change).all()

    def _describe(self) -> list[str]:
        kind = "guaranteed by multipliers" if self.guaranteed else "from sampled points"
        return [f"gain-scheduled control, {kind}", *self.shown]


def blend(P: Any, points: Any, at: Any) -> Any:
    """The matrices of the nearest points, weighted by distance. It takes NumPy or JAX arrays."""
    if len(P) == 1:
        return P[0]
    at = at.clip(points.min(axis=0), points.max(axis=0))
    weights = (((points - at[None]) ** 2).sum(axis=1) + 1e-4) ** -2
    return ((weights / weights.sum())[:, None, None] * P).sum(axis=0)

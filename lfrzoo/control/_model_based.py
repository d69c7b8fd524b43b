"""What the controllers that act on the Kalman filter's estimate have in common."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ._controller import AbstractController, ControllerState
from ._kalman import Belief


class AbstractModelBasedController(AbstractController):
    """Its belief is the filter's, after the sample's readings."""

    def _first_belief(self, u: Array, y: Array, d: Array) -> Belief:
        return self.estimator._filter.start(u, y, d)

    def _observe(self, state: ControllerState, y: Array, d: Array) -> Belief:
        # The prediction waits until now, since only now is it known what was applied.
        filter, belief, u = self.estimator._filter, state.belief, state.applied
        first = belief._replace(past=jnp.concatenate([u[None], belief.past[1:]]))
        pick = lambda a, b: jnp.where(state.started, a, b)  # noqa: E731
        # y was measured while the last input still acted.
        return filter.correct(jax.tree.map(pick, filter.advance(belief, u), first), u, y, d)[0]

    def _estimate(self, state: ControllerState) -> tuple[Array, Array, Array]:
        found = self.estimator._filter.estimate(state.belief, state.belief.past[0])
        return found.x, found.y, found.load

    def _at_rest(self, state: ControllerState, point: int) -> ControllerState:
        filter, region = self.estimator._filter, self.region
        local = region.linearise(filter.dynamics, point)
        mean = np.pad(region.x[point], (0, len(filter.carry) - filter.dynamics.order))
        belief = state.belief._replace(mean=mean, covariance=filter.stationary(local)[1])
        return state._replace(belief=belief)

    def _linear_states(self, state: ControllerState) -> list[Array]:
        return [state.belief.mean, state.belief.past, state.plan]

    def _run_ahead(
        self, belief: Belief, inputs: Float[Array, "time nu"]
    ) -> tuple[Float[Array, " order"], Float[Array, " w"]]:
        """The state and the disturbances once these inputs, in the user's units, have acted."""
        filter = self.estimator._filter
        dynamics, d = filter.dynamics, filter.dynamics.scale("d", belief.d.value)

        def sample(mean: Array, v: Array) -> tuple[Any, None]:
            x, w = filter.split(mean)
            return filter.next_mean(dynamics(x, v + filter.on_input @ w, d)[0], w), None

        if not len(inputs):
            return filter.split(belief.mean)
        return filter.split(jax.lax.scan(sample, belief.mean, dynamics.scale("u", inputs))[0])

"""The one solver for steady states, in JAX, so that an exported `init` has it too."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ._qp import solve_definite


def settle(
    residual: Callable[[Array], Array],
    start: Float[Array, " n"],
    steps: int,
    low: Any = -jnp.inf,
    high: Any = jnp.inf,
) -> Float[Array, " n"]:
    """The point between `low` and `high` with the least residual, by Levenberg-Marquardt."""

    def improve(_: int, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        trial, damping, *best = carry
        J, error = jax.jacfwd(lambda z: (residual(z),) * 2, has_aux=True)(trial)
        # An unknown that presses against its bound takes no part in the step.
        pressed = jnp.where(error @ J > 0, trial <= low, trial >= high)
        J = jnp.where(pressed[None], 0, J)
        found = trial, error @ error, J.T @ J, J.T @ error
        better = (found[1] < best[1]) & jnp.isfinite(found[2]).all()
        z, cost, H, slope = (jnp.where(better, a, b) for a, b in zip(found, best, strict=True))
        damping *= jnp.where(better, 0.2, 8.0)
        step = solve_definite(H + jnp.diag(damping * (jnp.diag(H) + 1e-12)), slope)
        return jnp.clip(z - step, low, high), damping, z, cost, H, slope

    start, zero, one = jnp.clip(start, low, high), jnp.zeros_like(start), jnp.ones((), start.dtype)
    first = start, one, start, jnp.inf * one, jnp.diag(zero), zero
    return jax.lax.fori_loop(0, steps, improve, first)[2]

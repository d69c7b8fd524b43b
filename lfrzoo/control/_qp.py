"""Least squares with limits, in few enough operations to be compiled to C.

Limits are stiff quadratic penalties. The cost is then piecewise quadratic, and Newton's method
ends as soon as the set of broken limits stays the same: after one iteration in most samples of a
control loop.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Bool, Float

# A hard limit is this much stiffer than the cost. What is left of its breach is clipped.
STIFFNESS = 1e4
NEWTON_STEPS = 50
_LINE_STEPS = 20
# The first steps are taken whole, so that each may take up or release many limits at once. That
# mostly ends within them; the line search after them makes sure that it ends.
_WHOLE_STEPS = 8


class Limits(NamedTuple):
    """Each row of some vector is to lie between `low` and `high`, or costs `weight` · excess²."""

    low: Float[Array, " rows"]
    high: Float[Array, " rows"]
    weight: Float[Array, " rows"]

    def excess(self, rows: Float[Array, " rows"]) -> Float[Array, " rows"]:
        return rows - jnp.clip(rows, self.low, self.high)

    def cost(self, rows: Float[Array, " rows"]) -> Float[Array, ""]:
        return self.weight @ self.excess(rows) ** 2


def solve_definite(H: Float[Array, "n n"], right: Float[Array, " n"]) -> Float[Array, " n"]:
    """H⁻¹ right. A margin of the size of rounding keeps a nearly singular H definite."""
    margin = 4 * float(jnp.finfo(H.dtype).eps) * len(H) ** 0.5
    return cho_solve((jnp.linalg.cholesky(H + jnp.diag(margin * jnp.diag(H))), True), right)


def solve_qp(
    H: Float[Array, "n n"],
    slope: Float[Array, " n"],
    G: Float[Array, "rows n"],
    rows: Float[Array, " rows"],
    limits: Limits,
    most: int = NEWTON_STEPS,
) -> tuple[Float[Array, " n"], Bool[Array, ""]]:
    """The s that minimises sᵀ H s + 2 slopeᵀ s + limits.cost(rows + G s).

    It takes at `most` so many Newton steps, and also returns whether more were due.
    """

    def newton(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        s, count, _ = carry
        at, smooth = rows + G @ s, H @ s + slope
        excess = limits.excess(at)
        stiff = jnp.where(excess != 0, limits.weight, 0)
        direction = -solve_definite(H + G.T @ (stiff[:, None] * G), smooth + (stiff * excess) @ G)
        along = G @ direction
        same = (jnp.sign(limits.excess(at + along)) == jnp.sign(excess)).all()

        def search() -> Array:
            return _line_search(direction @ H @ direction, direction @ smooth, at, along, limits)

        length = jnp.ones((), s.dtype)
        if most > _WHOLE_STEPS:
            length = jax.lax.cond(same | (count < _WHOLE_STEPS), lambda: length, search)
        return s + length * direction, count + 1, ~same & (length > 0)

    start = jnp.zeros_like(slope), jnp.int32(0), jnp.bool_(True)
    s, _, more = jax.lax.while_loop(lambda c: c[2] & (c[1] < most), newton, start)
    return s, more


def _line_search(
    curvature: Array, slope: Array, at: Array, along: Array, limits: Limits
) -> Float[Array, ""]:
    """The root of the cost's piecewise linear derivative, by Newton's method in a bracket."""

    def narrow(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        t, low, high, count, _ = carry
        excess = limits.excess(at + t * along)
        stiff = jnp.where(excess != 0, limits.weight, 0) * along
        derivative = slope + t * curvature + stiff @ excess
        low, high = jnp.where(derivative < 0, t, low), jnp.where(derivative < 0, high, t)
        root = t - derivative / (curvature + stiff @ along)
        exact = (jnp.sign(limits.excess(at + root * along)) == jnp.sign(excess)).all()
        inside = exact | ((low < root) & (root < high))
        return jnp.where(inside, root, (low + high) / 2), low, high, count + 1, exact

    one = jnp.ones_like(slope)
    start = one, 0 * one, jnp.inf * one, jnp.int32(0), jnp.bool_(False)
    return jax.lax.while_loop(lambda c: ~c[4] & (c[3] < _LINE_STEPS), narrow, start)[0]

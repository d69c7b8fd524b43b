"""Small linear algebra, written so that a time loop around it stays one kernel."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ._fields import Values

# Above these sizes a library call is faster than inline code, and compiles sooner.
_LARGEST_INLINE_PRODUCT = 1024
_LARGEST_UNROLLED_SOLVE = 12


def matvec(
    matrix: Float[Values, "rows columns"], vector: Float[Array, " columns"]
) -> Float[Array, " rows"]:
    """`matrix @ vector`, in the vector's precision."""
    matrix = jnp.asarray(matrix, vector.dtype)
    if matrix.size > _LARGEST_INLINE_PRODUCT:
        return matrix @ vector
    return jnp.sum(matrix * vector[None], axis=1)


def solve(
    matrix: Float[Array, "n n"], right: Float[Array, " n"], *, pivot: bool
) -> Float[Array, " n"]:
    """Solve `matrix @ z = right`. Without `pivot`, every leading minor must be regular."""
    if pivot or len(right) > _LARGEST_UNROLLED_SOLVE:
        return jnp.linalg.solve(matrix, right)
    if len(right) == 1:
        return right / matrix[0]
    factor = matrix[1:, 0] / matrix[0, 0]
    rest = solve(
        matrix[1:, 1:] - factor[:, None] * matrix[:1, 1:],
        right[1:] - factor * right[0],
        pivot=False,
    )
    first = (right[0] - jnp.sum(matrix[0, 1:] * rest)) / matrix[0, 0]
    return jnp.concatenate([first[None], rest])

"""The affine LPV state-space baseline."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from ._fields import Values, as_matrix, check_shapes
from ._linalg import matvec
from ._model import AbstractScaledModel, check_scaling
from ._scaling import Scaling
from ._scheduler import AbstractScheduler, check_scheduler


class LPVStateSpace(AbstractScaledModel):
    """x⁺ = A(p) x + B(p) u, y = C(p) x + D(p) u, with A(p) = A[0] + Σ pᵢ A[i] and so on.

    This is the self-scheduled model of Bemporad and Tóth (2025), with any of our schedulers.

    Args:
        A: `(1 + n_p, nx, nx)`.
        B: `(1 + n_p, nx, nu)`.
        C: `(1 + n_p, ny, nx)`.
        D: `(1 + n_p, ny, nu)`.
        scheduler: The map p = ψ(x, u, d).
        scaling: From the user's units to the model's. `None` is the identity.
    """

    A: Float[Values, "terms nx nx"]
    B: Float[Values, "terms nx nu"]
    C: Float[Values, "terms ny nx"]
    D: Float[Values, "terms ny nu"]
    scheduler: AbstractScheduler
    scaling: Scaling

    def __init__(
        self,
        A: Any,
        B: Any,
        C: Any,
        D: Any,
        scheduler: AbstractScheduler,
        scaling: Scaling | None = None,
    ):
        self.A, self.B, self.C, self.D = map(as_matrix, "ABCD", (A, B, C, D), [3] * 4)
        self.scheduler = scheduler
        sizes = self.B.shape[-1], self.C.shape[-2], getattr(scheduler, "nd", 0)
        self.scaling = Scaling(*sizes) if scaling is None else scaling

    def __check_init__(self) -> None:
        n, nx, nu, ny = 1 + self.n_p, self._order, self.B.shape[-1], self.C.shape[-2]
        check_shapes(self, A=(n, nx, nx), B=(n, nx, nu), C=(n, ny, nx), D=(n, ny, nu))
        check_scaling(self.scaling, nu, ny)
        check_scheduler(self.scheduler, nx, self.nu, self.nd, self.n_p)

    @property
    def _inputs(self) -> int:
        return self.B.shape[-1]

    @property
    def _order(self) -> int:
        return self.A.shape[-1]

    @property
    def n_p(self) -> int:
        return self.A.shape[-3] - 1

    def _advance(self, x: Array, u: Array, d: Array) -> tuple[Array, Array, Array]:
        p = self.scheduler(x, u, d).astype(x.dtype)
        weights = jnp.concatenate([jnp.ones(1, x.dtype), p])

        def blend(of_x: Values, of_u: Values) -> Array:
            terms = matvec(_rows(of_x), x) + matvec(_rows(of_u), self._fed(u, d))
            return jnp.sum(weights[:, None] * terms.reshape(len(weights), -1), axis=0)

        return blend(self.A, self.B), blend(self.C, self.D), p

    def _structure(self) -> str:
        return f"affine LPV-SS, nx={self._order}, n_p={self.n_p}, {self.scheduler._describe()}"


def _rows(stack: Float[Values, "terms rows columns"]) -> Float[Values, "terms*rows columns"]:
    return stack.reshape(stack.shape[0] * stack.shape[1], stack.shape[2])

"""The linear state-space baseline."""

from typing import Any

from jaxtyping import Array, Float

from ._fields import Values, as_matrix, check_shapes
from ._linalg import matvec
from ._model import AbstractScaledModel, check_scaling
from ._scaling import Scaling


class LinearStateSpace(AbstractScaledModel):
    """x⁺ = A x + B u, y = C x + D u, on scaled signals.

    It ignores `d`, unless B and D have a column for each of its channels after those of u.

    Args:
        A: `(nx, nx)`.
        B: `(nx, nu)`.
        C: `(ny, nx)`.
        D: `(ny, nu)`.
        scaling: From the user's units to the model's. `None` is the identity.
    """

    A: Float[Values, "nx nx"]
    B: Float[Values, "nx nu"]
    C: Float[Values, "ny nx"]
    D: Float[Values, "ny nu"]
    scaling: Scaling

    def __init__(self, A: Any, B: Any, C: Any, D: Any, scaling: Scaling | None = None):
        self.A, self.B, self.C, self.D = map(as_matrix, "ABCD", (A, B, C, D))
        self.scaling = Scaling(self.B.shape[-1], self.C.shape[-2]) if scaling is None else scaling

    def __check_init__(self) -> None:
        nx, nu, ny = self._order, self.B.shape[-1], self.C.shape[-2]
        check_shapes(self, A=(nx, nx), B=(nx, nu), C=(ny, nx), D=(ny, nu))
        check_scaling(self.scaling, nu, ny)

    @property
    def _inputs(self) -> int:
        return self.B.shape[-1]

    @property
    def _order(self) -> int:
        return self.A.shape[-1]

    def _advance(self, x: Array, u: Array, d: Array) -> tuple[Array, Array, Array]:
        u = self._fed(u, d)
        return matvec(self.A, x) + matvec(self.B, u), matvec(self.C, x) + matvec(self.D, u), x[:0]

    def _structure(self) -> str:
        return f"linear state space, nx={self._order}"

"""Maps from free parameters to the feedthrough matrix Dzw."""

import abc
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._errors import LfrzooError, check_count, check_positive
from .._precision import cast, working_dtype
from ._fields import Values, as_matrix, assemble, check_shapes

_SQUARINGS = 64


class AbstractDzw(eqx.Module):
    """Produces Dzw. Subclass it and define `__call__` for a map of your own."""

    @abc.abstractmethod
    def __call__(self) -> Float[Array, "nw nw"]:
        """The matrix Dzw."""

    def diagonal_scaling(self) -> Float[Array, " nw"] | None:
        """A positive vector s with ‖diag(s)⁻¹ Dzw diag(s)‖₂ < 1, or `None` if none is known.

        Such a vector proves well-posedness, and lets the time loop solve without pivoting.
        """
        return None

    def scaled_norm(self) -> Float[Array, ""]:
        """‖diag(s)⁻¹ Dzw diag(s)‖₂ for s = `diagonal_scaling()`, or the plain norm without it."""
        matrix, s = self(), self.diagonal_scaling()
        return jnp.linalg.norm(matrix if s is None else matrix * s[None] / s[:, None], 2)


class _AbstractContraction(AbstractDzw):
    """Dzw = f(N), with N = Ψ (DAᵀ DA + DB − DBᵀ + ε I) and Ψ = diag(exp(Dd))."""

    DA: Float[Values, " lower"]
    DB: Float[Values, " upper"]
    Dd: Float[Values, " nw"]
    nw: int = eqx.field(static=True)
    epsilon: float = eqx.field(static=True)

    def __init__(self, nw: int, *, epsilon: float = 1e-4, key: PRNGKeyArray):
        self.nw = nw = check_count("nw", nw)
        self.epsilon = check_positive("epsilon", epsilon)
        a_key, b_key = jr.split(key)
        self.DA = jr.uniform(a_key, (nw * (nw + 1) // 2,), maxval=0.1)
        self.DB = 1 + jr.normal(b_key, (nw * (nw - 1) // 2,))
        self.Dd = jnp.zeros(nw)

    def __check_init__(self) -> None:
        nw = check_count("nw", self.nw)
        check_positive("epsilon", self.epsilon)
        check_shapes(self, DA=(nw * (nw + 1) // 2,), DB=(nw * (nw - 1) // 2,), Dd=(nw,))

    @abc.abstractmethod
    def _contract(self, N: Float[Array, "nw nw"]) -> Float[Array, "nw nw"]:
        """A matrix function whose norm is below 1 wherever N + Nᵀ is positive definite."""

    def diagonal_scaling(self) -> Float[Array, " nw"]:
        Dd = cast(self.Dd, working_dtype(self.Dd))
        limit = math.log(jnp.finfo(Dd.dtype).max) / 2  # Beyond it, N or Dzw would overflow.
        return jnp.exp(jnp.clip(Dd, -limit, limit) / 2)

    def _balanced(self) -> Float[Array, "nw nw"]:
        # f commutes with the similarity Ψ^(1/2), and is far more accurate on the balanced matrix.
        s = self.diagonal_scaling()
        zeros = jnp.zeros((self.nw, self.nw), s.dtype)
        DA = zeros.at[np.tril_indices(self.nw)].set(cast(self.DA, s.dtype))
        DB = zeros.at[np.triu_indices(self.nw, 1)].set(cast(self.DB, s.dtype))
        core = DA.T @ DA + (DB - DB.T) + self.epsilon * jnp.eye(self.nw, dtype=s.dtype)
        # Two margins of the size of a rounding error. The first keeps the symmetric part definite
        # where ε is lost beside large entries; the second keeps a norm near 1 from rounding to 1.
        rounding = 4 * float(jnp.finfo(s.dtype).eps)
        sizes = jax.lax.stop_gradient(jnp.abs(core))
        root = jnp.sqrt(jnp.diag(sizes))
        core += jnp.diag(rounding * root * (sizes @ (1 / root)))
        return (1 - self.nw * rounding) * self._contract(s[:, None] * core * s[None])

    def __call__(self) -> Float[Array, "nw nw"]:
        s = self.diagonal_scaling()
        return s[:, None] * self._balanced() / s[None]

    def scaled_norm(self) -> Float[Array, ""]:
        return jnp.linalg.norm(self._balanced(), 2)


class WellPosedDzw(_AbstractContraction):
    """The paper's map Dzw = expm(−N), well-posed for every value of its nw² + nw parameters.

    Args:
        nw: The size of Dzw, which is the sum of the plant's `eta`.
        epsilon: The margin that keeps the scaled norm strictly below 1.
        key: Draws the paper's initial values.
    """

    def _contract(self, N: Float[Array, "nw nw"]) -> Float[Array, "nw nw"]:
        # Scaling and squaring on E = expm(−X) − I. The usual squaring of expm(−X) itself rounds
        # slow modes away beside fast ones, and its norm then exceeds 1. An N too large for the
        # series is scaled down, which leaves it well-posed.
        X = N / jnp.maximum(2.0**_SQUARINGS, 2.0**16 * jnp.abs(jax.lax.stop_gradient(N)).max())
        E = jax.lax.fori_loop(0, _SQUARINGS, lambda _, E: 2 * E + E @ E, X @ X / 2 - X)
        return jnp.eye(self.nw, dtype=N.dtype) + E


class CayleyDzw(_AbstractContraction):
    """The map Dzw = (I + N)⁻¹ (I − N), with the arguments of `WellPosedDzw`.

    It is cheaper, and also reaches singular and nilpotent Dzw, that is, polynomial dependency.
    """

    def _contract(self, N: Float[Array, "nw nw"]) -> Float[Array, "nw nw"]:
        identity = jnp.eye(self.nw, dtype=N.dtype)
        # 2 (I + N)⁻¹ − I, inverted with a unit diagonal: the rows of N may differ vastly in size.
        t = jax.lax.rsqrt(1 + jnp.diag(jax.lax.stop_gradient(N)))
        unit = t[:, None] * t[None]
        return 2 * unit * jnp.linalg.inv(unit * (identity + N)) - identity

    def _factors(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """DA, the diagonal of Ψ, and M = (I + N)⁻¹, in NumPy: training need not compile them."""
        lower, (DA, DB) = np.tri(self.nw, dtype=bool), np.zeros((2, self.nw, self.nw))
        DA[lower], DB[~lower], psi = self.DA, self.DB, np.exp(np.clip(self.Dd, -300.0, 300.0))
        core = DA.T @ DA + DB - DB.T + np.diag(self.epsilon + 1 / psi)
        t = np.diag(core) ** -0.5
        return DA, psi, t[:, None] * np.linalg.inv(t[:, None] * core * t) * t / psi

    def _matrix(self) -> Float[np.ndarray, "nw nw"]:
        return 2 * self._factors()[2] - np.eye(self.nw)

    def _slope(self) -> Float[np.ndarray, "entries parameters"]:
        """Of the matrix in DA, DB and Dd, from dDzw = −2 M dN M."""
        (DA, psi, M), lower = self._factors(), np.tri(self.nw, dtype=bool)
        of_core = np.einsum("ai,jb->abij", M * psi, M)
        symmetric, skew = of_core + of_core.swapaxes(2, 3), of_core - of_core.swapaxes(2, 3)
        of_Dd = np.einsum("ai,ib->abi", M, np.eye(self.nw) - M)
        columns = (DA @ symmetric)[:, :, lower], skew[:, :, ~lower], of_Dd
        return -2 * np.concatenate(columns, axis=2).reshape(self.nw**2, -1)

    @classmethod
    def from_matrix(cls, matrix: Any, scaling: Any = None) -> "CayleyDzw":
        """The map that equals `matrix`, given s with ‖diag(s)⁻¹ matrix diag(s)‖₂ < 1.

        It does so to about 1e-14 / (1 − norm), since the parameters grow as the norm nears 1.
        """
        matrix = _square(matrix)
        nw = len(matrix)
        s = np.ones(nw) if scaling is None else np.asarray(scaling, np.float64)
        if s.shape != (nw,) or not np.all((s > 0) & np.isfinite(s)):
            raise LfrzooError(f"scaling is {s}; give {nw} positive numbers")
        balanced = matrix * s[None] / s[:, None]
        if (norm := np.linalg.norm(balanced, 2)) > 1 - 1e-14:
            raise LfrzooError(
                f"matrix has the scaled norm {norm:.6g}, which is not below 1; "
                "give another scaling, or use MatrixDzw"
            )
        core = np.linalg.solve(np.eye(nw) + balanced, np.eye(nw) - balanced) / np.outer(s, s)
        symmetric = (core + core.T) / 2
        skew, root = core - symmetric, np.sqrt(np.abs(np.diag(symmetric)) + 1e-16 / s**2)
        # Near the norm 1, rounding can take the definiteness that Cholesky needs: give it back.
        least = np.linalg.eigvalsh(symmetric / np.outer(root, root))[0]
        symmetric = symmetric + max(0, 1e-15 * nw - least) * np.diag(root**2)
        epsilon = min(1e-4, 0.5 / float(np.linalg.norm(np.linalg.inv(symmetric), 2)))
        # Reversing both axes turns Cholesky's L Lᵀ into DAᵀ DA with DA lower triangular.
        DA = np.linalg.cholesky((symmetric - epsilon * np.eye(nw))[::-1, ::-1]).T[::-1, ::-1]
        return assemble(
            cls,
            DA=DA[np.tril_indices(nw)],
            DB=skew[np.triu_indices(nw, 1)],
            Dd=2 * np.log(s),
            nw=nw,
            epsilon=epsilon,
        )


class MatrixDzw(AbstractDzw):
    """A plain matrix as Dzw. Nothing keeps it well-posed: `certify` checks it."""

    matrix: Float[Values, "nw nw"]

    def __init__(self, matrix: Any):
        self.matrix = _square(matrix)

    def __check_init__(self) -> None:
        nw = max(np.shape(self.matrix)[-1:], default=1)
        check_shapes(self, matrix=(nw, nw))

    def __call__(self) -> Float[Array, "nw nw"]:
        return jnp.asarray(self.matrix, working_dtype(self.matrix))


class EvaluatedDzw(AbstractDzw):
    """The matrix that another map gave, so that a time loop need not build it again."""

    matrix: Any
    contraction: bool = eqx.field(static=True)

    def __call__(self) -> Float[Array, "nw nw"]:
        return jnp.asarray(self.matrix, working_dtype(self.matrix))


def is_contraction(dzw: AbstractDzw) -> bool:
    """Whether the map vouches for a scaled norm below 1."""
    if isinstance(dzw, EvaluatedDzw):
        return dzw.contraction
    return isinstance(dzw, _AbstractContraction) or dzw.diagonal_scaling() is not None


def _square(matrix: Any) -> Any:
    matrix = as_matrix("Dzw", matrix)
    if matrix.shape[0] != matrix.shape[1]:
        raise LfrzooError(f"Dzw has shape {matrix.shape}; give a square matrix")
    return matrix

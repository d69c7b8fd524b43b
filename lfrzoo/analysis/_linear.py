"""Stability and the H∞ norm of a linear model, with no solver, and quickly at order 100."""

import contextlib
import dataclasses
from typing import Any

import numpy as np
import scipy
from jaxtyping import Float

from ._conditioning import balancing_step, gramian
from ._grid import worst_pole
from ._matrices import Matrices
from ._proof import Proof, proves
from ._well_posed import CONTRACTION

_SWEEPS = 8
# A change of state with a smaller condition number than this is not worth making.
_BALANCED = 30
# The bound lies this far above the highest response that was found.
_TOLERANCE = 1e-6


def prove_linear(plant: Matrices) -> tuple[float | None, Proof] | None:
    """The H∞ norm, rounded up, and a proof of stability. A model without input has no norm.

    Both are found in balanced coordinates. In a companion form, say, P is too ill-conditioned for
    any check, and the response cannot be computed to many digits.
    """
    if abs(worst_pole(plant)[0]) >= 1:
        return None
    x, none = plant.parts[0], np.zeros((0, 0))
    # The Gramians need powers of A, which only a triangular form gives accurately.
    A, (sizes, _) = scipy.linalg.matrix_balance(plant.M[x, x], permute=False, separate=True)
    plant = _transformed(plant, T := scipy.linalg.schur(A)[1].T / sizes)
    for _ in range(_SWEEPS):
        if np.linalg.cond(step := balancing_step(plant.M, plant.nx)) < _BALANCED:
            break
        plant, T = _transformed(plant, step), step @ T
    P = _symmetric(gramian(plant.M[x, x].T, np.eye(plant.nx)))
    if abs(worst_pole(plant)[0]) >= CONTRACTION or not proves(plant, Proof(P, none)):
        return None
    gain = h_infinity(plant) if plant.nu else None
    for storage in _storage_matrices(plant, gain) if gain else ():
        if proves(plant, Proof(storage, none), gain):
            P = storage
            break
    return gain, Proof(_symmetric(T.T @ P @ T), none)


def h_infinity(plant: Matrices) -> float:
    """A level that the response does not reach, just above its peak.

    The level-set iteration of Boyd, Balakrishnan, Bruinsma and Steinbuch (1990): the response
    crosses a level only at the angles of a pencil's eigenvalues, so that if it exceeds the level
    anywhere, it does so midway between two of them.
    """
    n, (A, B, C, D) = plant.nx, _blocks(plant)

    def peak(angles: np.ndarray) -> float:
        responses = (C @ np.linalg.solve(z * np.eye(n) - A, B) + D for z in np.exp(1j * angles))
        return float(np.linalg.norm(np.array(list(responses)), 2, (1, 2)).max())

    poles = np.abs(np.angle(np.linalg.eigvals(A)))
    level, found = 0.0, peak(np.unique(np.r_[poles, np.linspace(0, np.pi, n + 2)]))
    while found > level:
        level = found * (1 + _TOLERANCE / 2)
        _, b, c, d = _blocks(plant.scaled(u=level**-0.5, y=level**-0.5))
        pick = np.eye(2 * n + plant.nu)
        x, costate, u = pick[:n], pick[n : 2 * n], pick[2 * n :]
        y = c @ x + d @ u
        left = np.vstack([A @ x + b @ u, costate - c.T @ y, u - d.T @ y])
        z = scipy.linalg.eigvals(left, np.vstack([x, A.T @ costate, b.T @ costate]))
        angles = np.unique(np.r_[0, np.pi, np.abs(np.angle(z[np.isfinite(z)]))])
        found = peak((angles[1:] + angles[:-1]) / 2)
    return level * (1 + _TOLERANCE / 2)


def _storage_matrices(plant: Matrices, gain: float) -> list[np.ndarray]:
    """Solutions of the bounded-real Riccati equation, which may prove the gain too."""
    A, B, C, D = _blocks(plant.scaled(u=gain**-0.5, y=gain**-0.5))
    loss = 1 - np.abs(np.linalg.eigvals(A)).max()
    Q, R = C.T @ C + 0.01 * _TOLERANCE * loss * np.eye(plant.nx), D.T @ D - np.eye(plant.nu)
    with contextlib.suppress(np.linalg.LinAlgError, ValueError):
        return [gain * _symmetric(scipy.linalg.solve_discrete_are(A, B, Q, R, s=C.T @ D))]
    return []


def _transformed(plant: Matrices, T: Float[np.ndarray, "nx nx"]) -> Matrices:
    """The plant in the state T x. A is refined by its exact residual, so that no pole moves."""
    A, B, C, D = _blocks(plant)
    new = np.linalg.solve(T.T, (T @ A).T).T
    new += np.linalg.solve(T.T, _exact_product(np.hstack([T, new]), np.vstack([A, -T])).T).T
    return dataclasses.replace(plant, M=np.block([[new, T @ B], [np.linalg.solve(T.T, C.T).T, D]]))


def _exact_product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """`left @ right` in Python's integers, to 200 bits below the largest entries."""
    whole: Any = np.frompyfunc(int, 1, 1)
    shifts = [200 - int(np.frexp(np.abs(a).max())[1]) for a in (left, right)]
    product = whole(np.ldexp(left, shifts[0])) @ whole(np.ldexp(right, shifts[1]))
    return np.ldexp(product.astype(np.float64), -sum(shifts))


def _blocks(plant: Matrices) -> list[np.ndarray]:
    return [plant.named()[name] for name in ("Ax", "Bu", "Cy", "Dyu")]


def _symmetric(matrix: np.ndarray) -> np.ndarray:
    return (matrix + matrix.T) / 2

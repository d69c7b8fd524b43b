"""Coordinates in which the LMIs are well scaled, whatever the model's own are."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ._matrices import Matrices
from ._proof import Proof

_SWEEPS = 6
# The share of a Gramian that is added in every direction, since a model need not be minimal.
# A smaller one would make P, in the model's own coordinates, too ill-conditioned to check.
_FLOOR = 1e-5
# The energy that a channel counts as having when nothing enters or leaves it.
_LEAST_ENERGY = 1e-12


class Conditioned(NamedTuple):
    """A plant in the state `T x`, with w and z times `s`, and y times `y_scale`."""

    plant: Matrices
    T: Float[np.ndarray, "nx nx"]
    s: Float[np.ndarray, " nw"]
    y_scale: float

    def restore(self, proof: Proof) -> Proof:
        """A proof for the conditioned plant, in the coordinates of the original."""
        P, both = self.T.T @ proof.P @ self.T, np.tile(self.s, 2)
        multiplier = (proof.multiplier + proof.multiplier.T) / 2 * np.outer(both, both)
        return Proof((P + P.T) / 2 / self.y_scale**2, multiplier / self.y_scale**2)


def condition(plant: Matrices, gain: float = 1.0) -> Conditioned:
    """Balance the states and the channels of a plant with a stable Ax, and bring `gain` to 1."""
    y_scale = 1 / np.sqrt(gain)
    plant = plant.scaled(u=y_scale, y=y_scale)
    (x, w, outer), n = plant.parts, plant.nx + plant.nw
    M, T, s = plant.M.copy(), np.eye(plant.nx), np.ones(plant.nw)
    for _ in range(_SWEEPS):
        controllability, observability = _gramians(M, plant.nx)
        step = _balance(controllability, observability)
        # The energy that reaches each z, and that each w sends on.
        row_energy = np.sum(M[x.stop :, x] @ controllability * M[x.stop :, x], 1)
        row_energy += np.sum(M[x.stop :, x.stop :] ** 2, 1)
        column_energy = np.sum(observability @ M[x, x.stop :] * M[x, x.stop :], 0)
        column_energy += np.sum(M[x.stop :, x.stop :] ** 2, 0)
        factors = _equalise(row_energy[: plant.nw], column_energy[: plant.nw])
        M[x], M[w] = step @ M[x], factors[:, None] * M[w]
        M[:, x], M[:, w] = np.linalg.solve(step.T, M[:, x].T).T, M[:, w] / factors
        if M.shape[1] > n:
            # Scaling x, w and z together trades the size of u's columns against y's rows.
            common = _equalise(np.sum(M[:n, outer] ** 2), np.sum(M[outer, :n] ** 2))
            M[:n, outer] *= common
            M[outer, :n] /= common
            step, factors = common * step, common * factors
        T, s = step @ T, factors * s
    return Conditioned(dataclasses.replace(plant, M=M), T, s, y_scale)


def balancing_step(M: np.ndarray, nx: int) -> Float[np.ndarray, "nx nx"]:
    """A change of state towards balance. A very unbalanced plant needs several."""
    return _balance(*_gramians(M, nx))


def _gramians(M: np.ndarray, nx: int) -> tuple[np.ndarray, np.ndarray]:
    return gramian(M[:nx, :nx], M[:nx, nx:]), gramian(M[:nx, :nx].T, M[nx:, :nx].T)


def _equalise(row: np.ndarray, column: np.ndarray) -> np.ndarray:
    """The factor that gives a row the energy of its column. An unused channel is made small."""
    row, column = (np.maximum(energy, 0) + _LEAST_ENERGY for energy in (row, column))
    return (column / row) ** 0.25


def gramian(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    """Σ Aᵏ B Bᵀ Aᵏᵀ by doubling, which stays positive definite for poles near the circle."""
    total = B @ B.T
    total += _FLOOR * (np.trace(total) or 1.0) * np.eye(len(A))
    for _ in range(60):
        if not 1e-9 < np.abs(A).max() < 1e50:
            break
        total, A = total + A @ total @ A.T, A @ A
    return total


def _balance(controllability: np.ndarray, observability: np.ndarray) -> np.ndarray:
    """The change of state that makes both Gramians equal and diagonal."""

    def root(matrix: np.ndarray) -> np.ndarray:
        values, vectors = np.linalg.eigh(matrix)
        return vectors * np.sqrt(np.maximum(values, 1e-14 * np.abs(values).max()))

    left = root(observability)
    U, hankel, _ = np.linalg.svd(left.T @ root(controllability))
    return (left @ U / np.sqrt(hankel)).T

"""A model that was found at a coarse rate, taken to the records' own."""

from typing import Any

import numpy as np
from scipy.linalg import fractional_matrix_power, schur

from ..simulation._stream import Matrix
from ._grow import freedoms
from ._structure import Structure, Wiring


def finer(
    model: Any, structure: Structure, wiring: Wiring, factor: int
) -> tuple[dict[str, Matrix], Matrix]:
    """The matrices for steps `factor` times as short, and the map of what drives the state.

    That is exact for the linear part under a held input, and of first order for the rest.
    """
    m, free = structure.family.matrices(model), freedoms(structure, wiring)
    # A real pole at or below zero has no real root. It is gone within a step, and may stay so.
    T, Z = schur(m["Ax"])[:2]
    paired = np.r_[np.diag(T, -1), 0] + np.r_[0, np.diag(T, -1)] != 0
    np.fill_diagonal(T, np.where(paired, np.diag(T), np.maximum(np.diag(T), 1e-3)))
    A = Z @ np.real(fractional_matrix_power(T, 1 / factor)) @ Z.T
    spread = np.linalg.inv(sum(np.linalg.matrix_power(A, k) for k in range(factor)))
    axes = structure.family.axes(structure, wiring)
    found = {name: spread @ m[name] for name in m if axes[name][0] == structure.states} | {"Ax": A}
    return m | {name: np.where(free[name], found[name], m[name]) for name in found}, spread

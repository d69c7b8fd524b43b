"""Evidence for and against well-posedness: a diagonal scaling, or a singular point."""

import numpy as np
import scipy
from jaxtyping import Float

from ._grid import box_grid
from ._matrices import Matrices

# A computed norm must be this far below 1 to be more than rounding.
CONTRACTION = 1 - 1e-13

# The order of the Schatten norm that stands in for the spectral norm, and the weight that keeps
# the scaling moderate: for a triangular Dzw the best one lies at infinity.
_ROUNDS = ((8, 1e-3), (64, 1e-5), (1024, 1e-7), (65536, 1e-10))
_LARGEST_LOG_SCALE = 60


def find_scaling(plant: Matrices) -> tuple[Float[np.ndarray, " nw"], float]:
    """A positive s and ‖diag(s)⁻¹ Dzw diag(s)‖₂: the first found below 1, or else the least."""
    Dzw, hint = plant.Dzw, plant.hint
    if not Dzw.any():
        return np.ones(plant.nw), 0.0

    def norm(s: np.ndarray) -> float:
        return float(np.linalg.norm(Dzw * s / s[:, None], 2))

    best = np.ones(plant.nw)
    if hint is not None and hint.shape == best.shape and np.all(np.isfinite(hint) & (hint > 0)):
        best = hint
    for order, weight in _ROUNDS:
        if norm(best) < CONTRACTION:
            break
        best = min(best, _descend(Dzw, best, order, weight), key=norm)
    return best, norm(best)


def _descend(Dzw: np.ndarray, start: np.ndarray, order: int, weight: float) -> np.ndarray:
    # The cost is convex in log s, so a local minimum is the global one.
    def cost(t: np.ndarray) -> tuple[float, np.ndarray]:
        U, sigma, Vt = np.linalg.svd(Dzw * np.exp(t - t[:, None]))
        shares = (sigma / sigma[0]) ** order
        value = np.log(sigma[0]) + np.log(shares.sum()) / order + weight * t @ t
        return value, (Vt.T**2 - U**2) @ shares / shares.sum() + 2 * weight * t

    bounds = [(-_LARGEST_LOG_SCALE, _LARGEST_LOG_SCALE)] * len(start)
    options = {"ftol": 1e-14, "gtol": 1e-10, "maxiter": 300}
    found = scipy.optimize.minimize(cost, np.log(start), jac=True, bounds=bounds, options=options)
    return np.exp(found.x)


def find_singular_point(
    plant: Matrices, s: Float[np.ndarray, " nw"]
) -> Float[np.ndarray, " n_p"] | None:
    """A p in the box at which I − Dzw Δ(p) is singular to rounding, if the search meets one.

    Along the ray through v, the singular points are exactly v / λ for the real eigenvalues λ of
    Dzw Δ(v). The rays pass through the grid points on the surface of the box.
    """
    balanced, grid = plant.Dzw * s / s[:, None], box_grid(plant.n_p)
    rays = grid[np.abs(grid).max(axis=1) == 1]
    roots = np.linalg.eigvals(balanced * np.repeat(rays, plant.eta, axis=1)[:, None])
    # Rounding splits a repeated real root into complex ones, so the SVD has the last word.
    nearly_real = (np.abs(roots.imag) <= 1e-3 * roots.real) & (roots.real >= 1 - 1e-3)
    for ray, index in sorted(np.argwhere(nearly_real), key=lambda at: -roots.real[*at]):
        p = rays[ray] / max(roots.real[ray, index], 1)
        loop = np.eye(plant.nw) - balanced * np.repeat(p, plant.eta)
        sigma = np.linalg.svd(loop, compute_uv=False)
        if sigma[-1] <= 1e-14 * plant.nw * max(sigma[0], 1):
            return p
    return None

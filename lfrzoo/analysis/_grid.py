"""Points of the unit box, and the worst frozen pole among them."""

import itertools

import numpy as np
from jaxtyping import Float

from ._matrices import Matrices

_MOST_POINTS = 2500
_MOST_PER_AXIS = 201
# Points times nx²: about a quarter of a second of eigenvalues, at any order.
_MOST_ENTRIES = 500_000


def vertices(n_p: int) -> Float[np.ndarray, "points n_p"]:
    return np.array(list(itertools.product((-1.0, 1.0), repeat=n_p)))


def box_grid(n_p: int, most: int = _MOST_POINTS) -> Float[np.ndarray, "points n_p"]:
    """A regular grid with the centre and the vertices, or a fixed sample of one too large."""
    per_axis = min(int(most ** (1 / max(n_p, 1))), _MOST_PER_AXIS)
    if per_axis < 3:
        sample = np.random.default_rng(0).choice([-1.0, -1.0, 0.0, 1.0, 1.0], (most, n_p))
        return np.vstack([np.zeros(n_p), sample])
    half = (per_axis - 1) // 2
    return np.array(list(itertools.product(np.arange(-half, half + 1) / half, repeat=n_p)))


def worst_pole(plant: Matrices) -> tuple[complex, Float[np.ndarray, " n_p"]]:
    """The frozen pole of the largest modulus on the grid, and its p. Singular p are passed over."""
    affordable = _MOST_ENTRIES // max(plant.nx, plant.nw) ** 2
    p = box_grid(plant.n_p, min(max(affordable, 27), _MOST_POINTS))
    loop = np.eye(plant.nw) - plant.Dzw * np.repeat(p, plant.eta, axis=1)[:, None]
    p = p[np.linalg.slogdet(loop).sign != 0]
    poles = np.linalg.eigvals(plant.without_signals().close(p))
    point, index = np.unravel_index(np.argmax(np.abs(poles)), poles.shape)
    pole = complex(poles[point, index])
    return complex(pole.real, abs(pole.imag)), p[point]

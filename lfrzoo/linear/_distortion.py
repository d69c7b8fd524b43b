"""Whether a linear model's errors show a nonlinearity."""

import itertools

import numpy as np

from .._lag import lag
from ..simulation._stream import Matrix

_MOST_SIGNALS = 8
_MOST_ROWS = 6000
_POLES = (0.0, 0.7, 0.95)  # A nonlinearity reaches the output through the plant's own dynamics.


def shows_distortion(errors: Matrix, signals: Matrix) -> bool:
    """Whether products of `signals` explain white `errors`, by three deviations of χ²."""
    v = signals[:_MOST_ROWS, :_MOST_SIGNALS]
    v = (v - v.mean(axis=0)) / (v.std(axis=0) + 1e-12)
    pairs = itertools.combinations_with_replacement(v.T, 2)
    products = np.column_stack([*(a * b for a, b in pairs), v**3])
    for pole, error in itertools.product(_POLES, errors[:_MOST_ROWS].T):
        rows = ~np.isnan(error)
        columns = lag(products - products.mean(axis=0), pole)[rows]
        weights, _, rank, _ = np.linalg.lstsq(columns, error[rows], rcond=1e-8)
        explained = np.sum((columns @ weights) ** 2) / (np.mean(error[rows] ** 2) + 1e-300)
        if explained > rank + 3 * np.sqrt(2 * rank):
            return True
    return False

"""Scores of a simulated output against a measured one.

Each takes two arrays, or two lists of arrays for several records, and leaves out the samples
that are missing in the measured output. A simulation that diverged gets the worst score.
"""

from typing import Any

import numpy as np

from .._errors import LfrzooError
from ._dataset import as_signal


def bfr(y: Any, y_hat: Any) -> float:
    """The best fit rate, 100 · max(1 − Σ‖yₖ − ŷₖ‖ / Σ‖yₖ − ȳ‖, 0), in percent.

    It sums the norms of single samples, so it differs from `nrmse_fit`. All channels count in
    their own units: score outputs of very different sizes one by one.
    """
    error, spread = (np.linalg.norm(a, axis=1).sum() for a in _deviations(y, y_hat)[:2])
    return max(_fit(error, spread), 0.0)


def nrmse_fit(y: Any, y_hat: Any) -> float:
    """100 · (1 − ‖y − ŷ‖ / ‖y − ȳ‖) in percent, as in MATLAB's `compare`; it can be negative."""
    error, spread = (np.linalg.norm(a) for a in _deviations(y, y_hat)[:2])
    return _fit(error, spread)


def rmse(y: Any, y_hat: Any) -> float:
    """The root mean square error over all measured values, in the units of y."""
    error, _, count = _deviations(y, y_hat)
    return float(np.linalg.norm(error) / np.sqrt(count))


def _fit(error: Any, spread: Any) -> float:
    if spread == 0:
        return 100.0 if error == 0 else -np.inf
    return float(100 * (1 - error / spread))


def _joined(name: str, value: Any) -> np.ndarray:
    if isinstance(value, list | tuple) and value and all(np.ndim(v) == 2 for v in value):
        return np.concatenate([as_signal(name, v) for v in value])
    return as_signal(name, value)


def _deviations(y: Any, y_hat: Any) -> tuple[np.ndarray, np.ndarray, int]:
    y, y_hat = _joined("y", y), _joined("y_hat", y_hat)
    if y.shape != y_hat.shape:
        raise LfrzooError(f"y has shape {y.shape} but y_hat has {y_hat.shape}; give equal shapes")
    measured = ~np.isnan(y)
    if not measured.any():
        raise LfrzooError("y has no measured sample; there is nothing to score")
    mean = np.nansum(y, axis=0) / np.maximum(measured.sum(axis=0), 1)
    error = np.where(np.abs(y_hat) < 1e150, y - y_hat, np.inf)
    return np.where(measured, error, 0), np.where(measured, y - mean, 0), int(measured.sum())

"""What a model's errors show: how they hang together, a nonlinearity, or a drift."""

import itertools

import numpy as np
from jaxtyping import Bool
from scipy.fft import dct, irfft, next_fast_len, rfft

from .._lag import lag
from ..simulation._stream import Matrix

_MOST_SIGNALS = 8
_MOST_ROWS = 6000
_POLES = (0.0, 0.7, 0.95)  # A nonlinearity reaches the output through the plant's own dynamics.
_BY_CHANCE = 7.55  # The `_slowness` that a flat spectrum passes once in 1000 records: F(3, 24).


def independence(errors: Matrix) -> float:
    """The share of residuals that count as independent: 1 / Σ ρ², by Bartlett's formula."""
    error = np.clip(np.nan_to_num(errors), -1e6, 1e6)
    n, lags = len(error), min(len(error) // 4, 300)
    size = next_fast_len(n + lags + 2)
    spectrum = np.abs(np.asarray(rfft(error, size, axis=0))) ** 2
    correlation = np.asarray(irfft(spectrum.sum(axis=1), size))[: lags + 1]
    if not correlation[0] > 0:
        return 1.0
    # White noise alone adds 1/n to each squared correlation.
    excess = np.sum((correlation[1:] / correlation[0]) ** 2) - lags / n
    return float(1 / (1 + 2 * max(excess, 0)))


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


def wanders(errors: Matrix, response: Matrix, known: Bool[np.ndarray, "time ny"]) -> bool:
    """Whether `errors` are far slower than `response`, as no distortion of it would be."""
    return _slowness(errors, known) > max(_slowness(response, known), 1) * _BY_CHANCE


def _slowness(signal: Matrix, known: Bool[np.ndarray, "time ny"]) -> float:
    """The power of the three slowest cosines over that of 24 faster ones. A random walk has 100."""
    if len(signal) < 32:
        return 1.0
    mean = np.sum(signal * known, axis=0) / np.maximum(known.sum(axis=0), 1)
    power = np.asarray(dct((signal - mean) * known, axis=0)) ** 2 + 1e-300
    return float(np.exp(np.mean(np.log(power[1:4].mean(axis=0) / power[8:32].mean(axis=0)))))

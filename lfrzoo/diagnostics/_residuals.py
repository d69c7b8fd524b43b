"""Correlations of the simulation error with itself and with the inputs, and their bands."""

from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import fft, special

from ._trial import Trial, joined

Signals = Sequence[Float[np.ndarray, " time"]]

LAGS = 40
# The chance that a correlation that is truly zero leaves its band, at one lag.
RISK = 0.01
_FEWEST_PAIRS = 10
_FEEDBACK_LAGS, _FEEDBACK_ROWS = 8, 20_000
# An error this small, as a share of the output, is rounding.
_ROUNDING = 1e-10


class Correlation(NamedTuple):
    """A correlation over lags, NaN where it is undefined.

    `deviation` is the standard deviation of each value if the true correlation is zero.
    """

    lags: Int[np.ndarray, " lag"]
    values: Float[np.ndarray, " lag"]
    deviation: Float[np.ndarray, " lag"]

    def band(self, risk: float = RISK) -> Float[np.ndarray, " lag"]:
        return NormalDist().inv_cdf(1 - risk / 2) * self.deviation


class Residuals(NamedTuple):
    """The correlations of one output's error: with itself, and with each channel of u and d."""

    auto: Correlation
    cross: list[Correlation]


def residuals(trial: Trial) -> list[Residuals]:
    """One for each output. Records whose simulation diverges are left out."""
    parts = np.split(trial.error, trial.starts[1:])
    errors = [
        part if sample is None else np.full_like(part, np.nan)
        for part, sample in zip(parts, trial.diverged, strict=True)
    ]
    inputs = [joined([record], "ud") for record in trial.records]
    delays = trial.delay + (0,) * trial.records[0].nd
    lags, found = min(LAGS, max(max(map(len, errors)) // 4, 1)), []
    for i, y in enumerate(trial.y.T):
        error = [part[:, i] for part in errors]
        if _peak(np.concatenate(error)) <= _ROUNDING * _peak(y):
            error = [np.zeros_like(part) for part in error]
        cross = [
            cross_correlation(error, [u[:, j] for u in inputs], lags, delay)
            for j, delay in enumerate(delays)
        ]
        found.append(Residuals(autocorrelation(error, lags), cross))
    return found


def why_none(trial: Trial, found: list[Residuals]) -> str | None:
    if any(np.isfinite(c.values).any() for auto, cross in found for c in (auto, *cross)):
        return None
    if None not in trial.diverged:
        return "the simulation diverges"
    return "the error is zero to within rounding, or has too few samples"


def fed_back(trial: Trial) -> list[float]:
    """For each input, the share of its innovation that earlier errors explain (Granger's test).

    That is the part which the inputs' own past does not predict. A share within chance is zero.
    """
    u, lags = joined(trial.records, "u")[:_FEEDBACK_ROWS], np.arange(1, _FEEDBACK_LAGS + 1)
    rows = np.concatenate([np.arange(len(r)) for r in trial.records])[: len(u)] >= lags[-1]
    past = np.flatnonzero(rows)[:, None] - lags
    past = past[np.isfinite(trial.error[past]).all(axis=(1, 2))]
    own, errors = (np.hstack([v[at] for at in past.T]) for v in (u, trial.error))
    both = np.c_[np.ones(len(past)), own, errors]
    if (spare := len(both) - both.shape[1]) < _FEWEST_PAIRS:
        return [0.0] * u.shape[1]
    both, now = both / np.maximum(np.abs(both).max(axis=0), 1e-300), u[past[:, 0] + 1]
    before, after = (
        np.sum((now - X @ np.linalg.lstsq(X, now, rcond=None)[0]) ** 2, axis=0)
        for X in (both[:, : 1 + own.shape[1]], both)
    )
    # An input that is predicted to within rounding has no innovation to explain.
    shares = (before - after) / (before + _ROUNDING * np.sum(now**2, axis=0) + 1e-300)
    chance = special.betaincinv(errors.shape[1] / 2, spare / 2, 1 - RISK**2)
    return np.where(shares > chance, shares, 0).tolist()


def autocorrelation(errors: Signals, most: int) -> Correlation:
    """At the lags 1 to `most`, with the deviation that white noise would give.

    Each record has its own mean removed, and no pair of samples spans two records.
    """
    lags = np.arange(1, most + 1)
    values, pairs, _ = _correlate(errors, errors, lags)
    return Correlation(lags, values, 1 / np.sqrt(pairs))


def cross_correlation(errors: Signals, inputs: Signals, most: int, delay: int = 0) -> Correlation:
    """Of e(k) with u(k − lag), with the deviation that independent signals would give."""
    lags = np.arange(-most, delay + most + 1)
    values, pairs, bartlett = _correlate(errors, inputs, lags)
    return Correlation(lags, values, np.sqrt(bartlett / pairs))


def _correlate(
    first: Signals, second: Signals, lags: Int[np.ndarray, " lag"]
) -> tuple[Float[np.ndarray, " lag"], Float[np.ndarray, " lag"], float]:
    """The correlation, the number of pairs at each lag, and Bartlett's Σ ρ₁(j) ρ₂(j).

    That sum says how many samples count as one. Taken over all lags it is the energy of the whole
    cross-correlation: never negative, with no window to choose, and right for periodic signals.
    """
    sums, pairs, energy = np.zeros(len(lags)), np.zeros(len(lags)), 0.0
    squares, counts = np.zeros(2), np.zeros(2)
    for a, b in zip(first, second, strict=True):
        size = fft.next_fast_len(2 * len(a) + int(np.abs(lags).max()), real=True) or 0
        known = ~np.isnan(a), ~np.isnan(b)
        a, b = _centred(a), _centred(b)
        products = _lagged_products(a, b, size)
        sums += products[lags]
        pairs += np.rint(_lagged_products(*known, size)[lags])
        energy += products @ products / len(a)
        squares += a @ a, b @ b
        counts += np.sum(known, axis=1)
    if not squares.all():
        return np.full(len(lags), np.nan), np.full(len(lags), np.nan), np.nan
    variance = np.prod(squares / counts)
    pairs[pairs < _FEWEST_PAIRS] = np.nan
    return sums / pairs / np.sqrt(variance), pairs, float(energy / variance / counts[0])


def _lagged_products(a: np.ndarray, b: np.ndarray, size: int) -> Float[np.ndarray, " size"]:
    """Σ a(k) b(k − lag), with the negative lags at the end."""
    return np.fft.irfft(np.fft.rfft(a, size) * np.fft.rfft(b, size).conj(), size)


def _centred(signal: Float[np.ndarray, " time"]) -> Float[np.ndarray, " time"]:
    """With zero for a missing sample, which then adds nothing to any sum."""
    known = signal[~np.isnan(signal)]
    if not known.size or known.min() == known.max():
        return np.zeros(len(signal))
    return np.nan_to_num(signal - known.mean())


def _peak(signal: Float[np.ndarray, " time"]) -> float:
    return float(np.nanmax(np.abs(signal), initial=0))

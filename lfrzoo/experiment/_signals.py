"""Test signals between 0 and 1, and the limits that turn them into inputs. Times are in samples."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from ..simulation._stream import Matrix, Vector
from ..systems._signals import multisine

Shape = Callable[[int, float, float, np.random.Generator], Vector]

# The longest step over the shortest: a model's modes seldom span more.
SPREAD = 20
_DRAWS = 30


def steps(n: int, shortest: float, longest: float, rng: np.random.Generator) -> Vector:
    """Levels that fill the range evenly, held for times that are even on a logarithmic scale."""
    count = int(np.clip(n / np.geomspace(shortest, longest).mean(), min(2, n), n))
    lengths = rng.permutation(np.geomspace(shortest, longest, count))
    levels = rng.permutation(np.linspace(0, 1, count) if count > 1 else [1.0])
    return levels[np.searchsorted(np.cumsum(lengths) * n / lengths.sum(), np.arange(n) + 0.5)]


def _prbs(n: int, shortest: float, longest: float, rng: np.random.Generator) -> Vector:
    from scipy.signal import max_len_seq

    # The longest run of a register of b bits lasts b periods of its clock.
    sizes = ((bits, max(round(longest / bits), 1)) for bits in range(2, 31))
    bits, period = next((b, period) for b, period in sizes if period * (2 ** (b + 1) - 1) > n)
    state = rng.permutation(np.r_[1, rng.integers(2, size=bits - 1)])
    return np.repeat(max_len_seq(bits, state, -(-n // period))[0], period)[:n].astype(float)


def _multisine(n: int, shortest: float, longest: float, rng: np.random.Generator) -> Vector:
    band = 0, max(0.5 / shortest, 1 / n)
    signal = multisine(n, 1.0, band=band, key=jax.random.key(rng.integers(2**31)))
    return (signal - signal.min()) / np.ptp(signal)


def _chirp(n: int, shortest: float, longest: float, rng: np.random.Generator) -> Vector:
    """It begins anywhere in its sweep, so that several inputs are at different frequencies."""
    frequencies = np.geomspace(0.5 / longest, min(0.5 / shortest, 0.4), n)
    return (1 + np.sin(2 * np.pi * np.cumsum(np.roll(frequencies, rng.integers(n))))) / 2


SHAPES: dict[str, Shape] = {"steps": steps, "prbs": _prbs, "multisine": _multisine, "chirp": _chirp}


class Limits(NamedTuple):
    """Of each channel: its range, its level at rest and its largest change; and the least hold."""

    low: Vector
    high: Vector
    rest: Vector
    change: Vector
    hold: int

    def draw(
        self, shape: Shape, n: int, shortest: float, longest: float, rng: np.random.Generator
    ) -> Matrix:
        """A value for each hold. Each channel is the draw least correlated with those before it."""
        n, columns = max(-(-n // self.hold), 2), []
        for ramp in (self.high - self.low) / self.change:
            # Two levels are a third of the range apart on average, and a step must get there.
            least, most = (max(time / self.hold, 1) + ramp / 3 for time in (shortest, longest))
            draws = np.array([shape(n, least, most, rng) for _ in range(_DRAWS if columns else 1)])
            links = np.abs((draws - draws.mean(axis=1)[:, None]) @ np.reshape(columns, (-1, n)).T)
            columns.append(draws[links.max(axis=1, initial=0).argmin()])
        return self.low + np.transpose(columns) * (self.high - self.low)

    def play(self, values: Matrix, last: Vector) -> Matrix:
        """The samples that follow `last`, within all the limits."""
        values = np.clip(values, self.low, self.high)
        if np.isfinite(self.change).any():
            change = self.change * (1 - 1e-9)  # So that rounding cannot pass the limit.
            for value in values:
                value[:] = last = np.clip(value, last - change, last + change)
        return np.repeat(values, self.hold, axis=0)

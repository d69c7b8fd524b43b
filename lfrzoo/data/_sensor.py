"""What a sensor does at the ends of its range: it clips, or it wraps round like an encoder."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

Outputs = Float[np.ndarray, "time ny"]
Channels = Float[np.ndarray, " ny"]

_NEAR = 0.05  # Of the range: the band beside a limit, and the error allowed in a guess of a turn.
_FEWEST_AT_LIMIT = 5
_TURNS = np.array([2 * np.pi, 360.0, *2.0 ** np.arange(8, 33)])


class Sensor(NamedTuple):
    """For each output, the limits at which it seems to clip, and the period of its wrap or zero."""

    low: Channels
    high: Channels
    period: Channels

    @classmethod
    def of(cls, outputs: Sequence[Outputs]) -> "Sensor":
        """From the outputs of some records."""
        channels = [[y[np.isfinite(y[:, i]), i] for y in outputs] for i in range(len(outputs[0].T))]
        period = np.array([_period(parts) for parts in channels])
        joined = [np.concatenate(parts) for parts in channels]
        low, high = np.array([(-_limit(-y), _limit(y)) for y in joined]).reshape(-1, 2).T
        return cls(np.where(period, -np.inf, low), np.where(period, np.inf, high), period)

    @classmethod
    def perfect(cls, ny: int) -> "Sensor":
        return cls(np.full(ny, -np.inf), np.full(ny, np.inf), np.zeros(ny))

    def scaled(self, offset: Channels, scale: Channels) -> "Sensor":
        """The same, for the outputs less `offset` and over `scale`."""
        return Sensor(
            (self.low - offset) / scale, (self.high - offset) / scale, self.period / scale
        )

    def clipped(self, y: Outputs) -> Bool[np.ndarray, "time ny"]:
        return (y <= self.low) | (y >= self.high)

    def unclipped(self, y: Outputs) -> Outputs:
        """With the samples at a limit missing: they would pull a model away from the plant."""
        return np.where(self.clipped(y), np.nan, y)

    def unwrapped(self, y: Outputs) -> Outputs:
        y = y.copy()
        for column, period in zip(y.T, self.period, strict=True):
            if period:
                known = np.isfinite(column)
                column[known] = np.unwrap(column[known], period=period)
        return y


def _limit(y: Float[np.ndarray, " time"]) -> float:
    """The largest value, if more samples sit on it than in the band below; else infinity."""
    if not len(y) or not (span := np.ptp(y)):
        return np.inf
    at = np.sum(y == y.max())
    below = np.sum(y > y.max() - _NEAR * span) - at
    # A sensor with only a few levels has no sample in that band, clipped or not.
    return float(y.max()) if at >= max(below, _FEWEST_AT_LIMIT) and below else np.inf


def _period(parts: list[Float[np.ndarray, " time"]]) -> float:
    """The size of the jumps across the whole range, if the signal moves on as before after each."""
    values, steps = np.concatenate(parts), np.concatenate([np.diff(part) for part in parts])
    if len(steps) < 2 or not (at := np.flatnonzero(np.abs(steps) > np.ptp(values) / 2)).size:
        return 0.0
    span, before = np.ptp(values), steps[np.abs(at - 1)]
    sizes = np.abs(steps[at] - np.where(np.abs(before) > span / 2, 0, before))
    period = float(np.median(sizes))
    if period < span * (1 - _NEAR) or np.quantile(np.abs(sizes / period - 1), 0.9) > _NEAR:
        return 0.0
    if abs((turn := _TURNS[np.argmin(np.abs(np.log(_TURNS / period)))]) / period - 1) < _NEAR / 5:
        return float(turn)
    # A switch also jumps across its range, but is never seen between.
    return period if np.mean(np.abs(values - values.min() - span / 2) < span / 4) > _NEAR else 0.0

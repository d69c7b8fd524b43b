"""Which readings to believe: valid ranges, spikes, bursts and frozen sensors."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..models._fields import Values
from ..models._scaling import Channel
from ._checks import check_fields, require

# An error is a jump if it is this many times the largest of the recent ones.
_JUMP = 4.0
_FORGETTING = 0.8
# A jump is believed once more readings than this in a row agree on it: the first number near the
# range of the data, the second far outside of it.
_PATIENCE = 3, 8
# Noise repeats a reading by chance no more often than this in a row.
_LONGEST_CHANCE = 5


class History(NamedTuple):
    """What is remembered of each channel, in the user's units.

    Attributes:
        value: The last reading that was believed, or an estimate in its place.
        accepted: Whether the last reading was believed.
        reading: The last valid reading.
        error: How far that was from what was expected.
        repeats: How often it has been repeated exactly.
        doubts: How many readings in a row have agreed on a jump.
        spread: The largest recent error of a believed reading, fading.
        activity: The mean change of the recent believed readings.
    """

    value: Float[Array, " channels"]
    accepted: Bool[Array, " channels"]
    reading: Float[Array, " channels"]
    error: Float[Array, " channels"]
    repeats: Float[Array, " channels"]
    doubts: Float[Array, " channels"]
    spread: Float[Array, " channels"]
    activity: Float[Array, " channels"]


class Sensors(eqx.Module):
    """What is plausible for the sensors of y, or for those of d, in the user's units.

    Attributes:
        low: The least valid reading.
        high: The greatest.
        jump: The largest change in one sample that needs no model to be believed.
        repeats: A reading that is repeated this often comes from a frozen sensor.
    """

    low: Float[Values, " channels"]
    high: Float[Values, " channels"]
    jump: Float[Values, " channels"]
    repeats: Float[Values, " channels"]

    def __check_init__(self) -> None:
        check_fields(self, infinite=True)
        require(self, "low", self.low <= self.high, "below high")
        require(self, "jump or repeats", (self.jump > 0) & (self.repeats > 0), "positive")

    def valid(self, reading: Array) -> Bool[Array, " channels"]:
        return jnp.isfinite(reading) & (self.low <= reading) & (reading <= self.high)

    def start(self, channels: tuple[Channel, ...], reading: Array) -> History:
        """A first reading that is not valid gives way to the mean of the data."""
        mean = np.array([c.offset for c in channels], reading.dtype)
        value = jnp.where(valid := self.valid(reading), reading, mean)
        return History(value, valid, value, *[jnp.zeros_like(value)] * 5)

    def screen(
        self,
        channels: tuple[Channel, ...],
        history: History,
        reading: Array,
        prediction: tuple[Array, Array] | None = None,
    ) -> History:
        """Judge one reading against a `prediction` and its tolerance, or else the last value."""
        expected, tolerance = prediction or (history.value, self.jump)
        error, scales = reading - expected, np.array([c.scale for c in channels], reading.dtype)
        valid = self.valid(reading) & jnp.isfinite(error)
        # Only a sensor that was restless before is suspect when it stands still.
        repeated = (reading == history.reading) & jnp.isfinite(self.repeats)
        repeated &= history.activity > 1e-4 * scales
        repeats = jnp.where(repeated, history.repeats + 1, 0)
        jumps = jnp.abs(error) > jnp.maximum(tolerance, _JUMP * history.spread)
        larger = jnp.maximum(jnp.abs(error), jnp.abs(history.error))
        agrees = (jnp.abs(error - history.error) <= 2 / 3 * larger) & ~repeated
        doubts = jnp.where(jumps, jnp.where(agrees, history.doubts, 0) + 1, 0)
        far = beyond_data(channels, reading, 0.5)
        believed = ~jumps | jnp.where(far, doubts > _PATIENCE[1], doubts > _PATIENCE[0])
        accepted = valid & believed & (repeats < self.repeats)
        change = jnp.minimum(jnp.abs(reading - history.reading), 0.01 * scales)
        spread = jnp.maximum(_FORGETTING * history.spread, jnp.abs(error))
        smooth = accepted & ~jumps & ~repeated
        return History(
            jnp.where(accepted, reading, history.value),
            accepted,
            jnp.where(valid, reading, history.reading),
            jnp.where(valid, error, history.error),
            jnp.where(valid, repeats, history.repeats),
            jnp.where(valid, doubts, history.doubts),
            jnp.where(accepted, spread, history.spread),
            history.activity + jnp.where(smooth, 0.1 * (change - history.activity), 0),
        )


def beyond_data(channels: tuple[Channel, ...], values: Any, margin: float) -> Any:
    """Where values are outside of the data's range by more than this share of its width."""
    ends = np.array([(c.low, c.high) for c in channels], float).reshape(-1, 2)
    room = margin * np.maximum(ends[:, 1] - ends[:, 0], [c.scale for c in channels])
    # A channel without a range has NaN here, beyond which nothing lies.
    low, high = (end.astype(values.dtype) for end in (ends[:, 0] - room, ends[:, 1] + room))
    return (values < low) | (values > high)


def trusting(count: int) -> Sensors:
    """Sensors of which nothing is known."""
    return Sensors(np.full(count, -np.inf), *np.full((3, count), np.inf))


def learn_sensors(signals: list[Any], valid: np.ndarray, least_jump: float) -> Sensors:
    """From the records of y or d. A jump by the share `least_jump` of their range is plausible."""
    jump, repeats = np.full((2, valid.shape[1]), np.inf)
    for i in range(valid.shape[1] if signals else 0):
        columns = [signal[np.isfinite(signal[:, i]), i] for signal in signals]
        changes, levels = (np.concatenate([*map(f, columns)]) for f in (np.diff, np.unique))
        if len(changes) < 10 or not changes.any():
            continue
        jump[i] = max(1.2 * np.abs(changes).max(), least_jump * np.ptp(levels))
        longest = np.diff(np.flatnonzero(np.r_[1, changes, 1])).max()
        # Only noise keeps a sound sensor from standing still: noise that spans several of its
        # levels, and that is white, so that it nearly doubles with each further difference.
        third, fourth = (np.median(np.abs(np.diff(changes, n))) for n in (2, 3))
        noisy = fourth > 1.5 * third > 8 * np.diff(np.unique(levels)).min()
        if noisy and longest <= _LONGEST_CHANCE:
            repeats[i] = 2 * longest + 3
    return Sensors(valid[0], valid[1], jump, repeats)

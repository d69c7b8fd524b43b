"""Between the user's units and the model's own."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._errors import LfrzooError, check_count, check_positive
from ._extras import asked_by_tree_map, not_stackable
from ._fields import Values, check_shapes, replace


@dataclasses.dataclass(frozen=True)
class Channel:
    """What a model remembers of one signal.

    Attributes:
        name: The channel's name in the training data.
        unit: Its unit, or `""`.
        offset: The model works on `(value - offset) / scale`.
        scale: See `offset`.
        low: The least value seen in training, or `None` before any training.
        high: The greatest value seen in training, or `None`.
    """

    name: str
    unit: str = ""
    offset: float = 0.0
    scale: float = 1.0
    low: float | None = None
    high: float | None = None

    def __post_init__(self) -> None:
        if not (isinstance(self.name, str) and isinstance(self.unit, str)):
            raise LfrzooError(f"the channel {self.name!r} needs text for its name and its unit")
        check_positive(f"the scale of {self.name!r}", self.scale)
        seen = () if self.low is None and self.high is None else (self.low, self.high)
        if not all(isinstance(v, int | float) and math.isfinite(v) for v in (self.offset, *seen)):
            raise LfrzooError(f"the channel {self.name!r} needs a finite offset and range")

    def __eq__(self, other: object) -> bool:
        """As for `Extras`, `jax.tree.map` overlooks what `step` does not read."""
        if isinstance(other, Channel) and asked_by_tree_map():
            if (self.offset, self.scale) != (other.offset, other.scale):
                raise not_stackable(f"scalings of {self.name!r}")
            return True
        return isinstance(other, Channel) and vars(self) == vars(other)


class Scaling(eqx.Module):
    """Fixed channel scales, a trainable operating point, and the channels' names and sample time.

    The model inside sees `(u - offset) / scale - u0` and `(d - offset) / scale`, and its output
    becomes `(y + y0) * scale + offset`. Only `u0` and `y0` are arrays, so no optimiser can move
    the rest.

    Args:
        u: A `Channel` for each input, or their number for unit scales.
        y: The same for the outputs.
        d: The same for the measured scheduling signals.
        ts: The sample time, if known.
    """

    u0: Float[Values, " nu"]
    y0: Float[Values, " ny"]
    u: tuple[Channel, ...] = eqx.field(static=True)
    y: tuple[Channel, ...] = eqx.field(static=True)
    d: tuple[Channel, ...] = eqx.field(static=True)
    ts: float | None = eqx.field(static=True)

    def __init__(self, u: Any, y: Any, d: Any = 0, *, ts: float | None = None):
        self.u, self.y, self.d = unit_channels("u", u), unit_channels("y", y), unit_channels("d", d)
        self.u0, self.y0 = jnp.zeros(len(self.u)), jnp.zeros(len(self.y))
        self.ts = None if ts is None else check_positive("ts", ts)

    def __check_init__(self) -> None:
        check_shapes(self, u0=(len(self.u),), y0=(len(self.y),))
        if not all(isinstance(channel, Channel) for channel in (*self.u, *self.y, *self.d)):
            raise LfrzooError("a Scaling's u, y and d must each be a number or a list of Channels")
        if self.ts is not None:
            check_positive("ts", self.ts)

    @classmethod
    def from_data(cls, data: Any) -> "Scaling":
        """Zero mean and unit deviation for each channel of a `Dataset`, or of a list of them."""
        records = list(data) if isinstance(data, list | tuple) else [data]
        if not records or not all(hasattr(record, "u_names") for record in records):
            raise LfrzooError("Scaling.from_data takes a Dataset, or a list of Datasets")
        if len({(r.nu, r.ny, r.nd) for r in records}) > 1:
            raise LfrzooError("the records have different numbers of channels; give each the same")
        u, y, d = (_measure(records, group) for group in "uyd")
        return cls(u, y, d, ts=records[0].ts)

    def offsets(self, group: str) -> np.ndarray:
        """The offsets of `"u"`, `"y"` or `"d"`."""
        return np.array([channel.offset for channel in getattr(self, group)], np.float64)

    def scales(self, group: str) -> np.ndarray:
        """The scales of `"u"`, `"y"` or `"d"`."""
        return np.array([channel.scale for channel in getattr(self, group)], np.float64)

    def scale_u(self, u: Float[Array, " nu"]) -> Float[Array, " nu"]:
        """One input sample, as the model inside sees it."""
        return self._standardise("u", u) - jnp.asarray(self.u0, u.dtype)

    def scale_d(self, d: Float[Array, " nd"]) -> Float[Array, " nd"]:
        """One sample of d, as the scheduler sees it."""
        return self._standardise("d", d)

    def scale_y(self, y: Float[Array, " ny"]) -> Float[Array, " ny"]:
        """One output sample, as the model inside gives it."""
        return self._standardise("y", y) - jnp.asarray(self.y0, y.dtype)

    def unscale_y(self, y: Float[Array, " ny"]) -> Float[Array, " ny"]:
        """One output sample of the model inside, in the user's units."""
        y = y + jnp.asarray(self.y0, y.dtype)
        if _is_unit(self.y):
            return y
        return y * self.scales("y").astype(y.dtype) + self.offsets("y").astype(y.dtype)

    def _standardise(self, group: str, value: Array) -> Array:
        if _is_unit(getattr(self, group)):
            return value
        dtype = value.dtype
        return (value - self.offsets(group).astype(dtype)) / self.scales(group).astype(dtype)


def remember(scaling: Scaling, records: list[Any]) -> Scaling:
    """Take names, units, ranges and sample time from `records`. Scales stay as they are."""
    groups = {
        group: tuple(
            dataclasses.replace(new, offset=old.offset, scale=old.scale)
            for old, new in zip(getattr(scaling, group), _measure(records, group), strict=False)
        )
        for group in "uyd"
    }
    return replace(scaling, **groups, ts=records[0].ts or scaling.ts)


def _is_unit(channels: tuple[Channel, ...]) -> bool:
    return all(channel.offset == 0 and channel.scale == 1 for channel in channels)


def unit_channels(group: str, given: Any) -> tuple[Channel, ...]:
    if isinstance(given, list | tuple):
        return tuple(given)
    count = check_count(group, given, 0)
    return tuple(Channel(group if count == 1 else f"{group}{i + 1}") for i in range(count))


def _measure(records: list[Any], group: str) -> tuple[Channel, ...]:
    channels = []
    for i, name in enumerate(getattr(records[0], group + "_names")):
        values = np.concatenate([getattr(record, group)[:, i] for record in records])
        values = values[~np.isnan(values)]
        if not values.size:
            raise LfrzooError(f"the output {name!r} has no measured sample; leave it out")
        low, high, mean = float(values.min()), float(values.max()), float(values.mean())
        # A channel that is constant up to rounding has no deviation to divide by.
        constant = high - low <= 1e-14 * abs(mean)
        scale = (abs(mean) or 1.0) if constant else float(values.std())
        channels.append(Channel(name, records[0].units.get(name, ""), mean, scale, low, high))
    return tuple(channels)

"""One experiment: inputs, outputs and measured scheduling signals over time."""

import copy
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from .._errors import LfrzooError
from .._text import printable
from ._times import as_times, describe_steps, same_step, time_fields


@dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)
class Dataset:
    """One record, as read-only float64 arrays of shape `(time, channel)`.

    A 1-D array is one channel. Lists, integer arrays and pandas or Polars objects are converted,
    and lend their column names. `data[a:b]` is a part of the record.

    Args:
        u: The inputs. `None` gives a record of a system without input.
        y: The outputs. NaN marks a missing sample; `None` gives a record of inputs alone.
        d: Measured signals that no controller sets. They schedule, and may act directly.
        ts: The sample time in seconds, if known.
        t: The time of each sample in seconds, in place of `ts`. Uneven times are kept, for
            continuous models, and `ts` is then `None`. Even ones give `ts`, and `t` is `None`.
        u_names: Names of the inputs.
        y_names: Names of the outputs.
        d_names: Names of the scheduling signals.
        units: The unit of each channel that has one, by name.
    """

    u: Float[np.ndarray, "time nu"]
    y: Float[np.ndarray, "time ny"]
    d: Float[np.ndarray, "time nd"] | None
    ts: float | None
    t: Float[np.ndarray, " time"] | None
    u_names: tuple[str, ...]
    y_names: tuple[str, ...]
    d_names: tuple[str, ...]
    units: dict[str, str]

    def __init__(
        self,
        u: Any,
        y: Any,
        d: Any = None,
        ts: float | None = None,
        *,
        t: Any = None,
        u_names: Sequence[str] | None = None,
        y_names: Sequence[str] | None = None,
        d_names: Sequence[str] | None = None,
        units: Mapping[str, str] | None = None,
    ):
        if u is None and y is None:
            raise LfrzooError("u and y are both None; give inputs, outputs or both")
        given = {"u": (u, u_names), "y": (y, y_names), "d": (d, d_names)}
        signals = {g: as_signal(g, value) for g, (value, _) in given.items() if value is not None}
        length = len(signals["y" if u is None else "u"])
        fields: dict[str, Any] = time_fields(ts, None if t is None else as_times(t, length))
        for group, (value, names) in given.items():
            signal = signals.get(group, np.zeros((length, 0)))
            if len(signal) != length:
                raise LfrzooError(
                    f"{group} has {len(signal)} samples but {'y' if u is None else 'u'} has "
                    f"{length}; trim them to the same length"
                )
            names = _names(group, value, names, signal.shape[1])
            _check_finite(group, signal, names)
            signal.flags.writeable = False
            fields[group], fields[group + "_names"] = signal, names
        fields["d"] = fields["d"] if fields["d_names"] else None
        fields["units"] = {str(name): str(unit) for name, unit in (units or {}).items() if unit}
        vars(self).update(fields)

    @property
    def nu(self) -> int:
        return len(self.u_names)

    @property
    def ny(self) -> int:
        return len(self.y_names)

    @property
    def nd(self) -> int:
        return len(self.d_names)

    def __len__(self) -> int:
        return len(self.u)

    def __getitem__(self, rows: slice) -> "Dataset":
        if not isinstance(rows, slice) or (rows.step is not None and rows.step < 1):
            raise LfrzooError(
                f"a Dataset cannot be indexed by {rows!r}; use a slice such as [:500]"
            )
        if not len(range(len(self))[rows]):
            raise LfrzooError(
                f"rows {rows.start}:{rows.stop} hold no sample; the record has {len(self)}"
            )
        part = copy.copy(self)
        for group in "uyd":
            if (signal := getattr(self, group)) is not None:
                vars(part)[group] = signal[rows]
        t = None if self.t is None else self.t[rows]
        vars(part).update(time_fields(self.ts and self.ts * (rows.step or 1), t))
        return part

    def __repr__(self) -> str:
        groups = [(group, getattr(self, group + "_names")) for group in "uyd"]
        channels = ", ".join(f"{group}={list(names)}" for group, names in groups if names)
        time = f"ts={self.ts}" if self.t is None else describe_steps(self.t)
        return f"Dataset({len(self)} samples, {channels}, {time})"


Records = Dataset | Sequence[Dataset]


def as_records(name: str, data: Any) -> list[Dataset]:
    """A `Dataset`, or several of the same channels and sample time, as a list."""
    records = list(data) if isinstance(data, list | tuple) else [data]
    if not records or not all(isinstance(record, Dataset) for record in records):
        raise LfrzooError(
            f"{name} is not a Dataset or a list of them; build one with Dataset(u, y) or read(path)"
        )
    for i, record in enumerate(records[1:], 1):
        check_alike(f"{name}[{i}]", record, f"{name}[0]", records[0])
    return records


def check_alike(name: str, record: Dataset, other_name: str, other: Dataset) -> None:
    """Refuse two records that cannot be experiments on one system."""
    for group in "uyd":
        check_channels(group, name, record, other_name, getattr(other, group + "_names"))
    check_sample_time(name, record.ts, other_name, other.ts)


def check_even(name: str, records: Sequence[Dataset]) -> None:
    """Refuse records with uneven steps, which a discrete model cannot take."""
    for i, record in enumerate(records):
        if record.t is not None:
            raise LfrzooError(
                f"{f'{name}[{i}]' if len(records) > 1 else name} has {describe_steps(record.t)}, "
                "and a discrete model needs even ones; fit a continuous model with "
                "continuous=True (--continuous), or read the record with resample=True (--resample)"
            )


def check_channels(
    group: str, name: str, record: Dataset, other_name: str, expected: Sequence[str]
) -> None:
    """Refuse a record with another number of channels, or the same ones in another order."""
    found = getattr(record, group + "_names")
    if len(found) != len(expected):
        raise LfrzooError(
            f"{name} has {len(found)} channel(s) of {group} but {other_name} has {len(expected)}, "
            f"{list(expected)}; give both the same {group}"
        )
    if tuple(found) != tuple(expected) and sorted(found) == sorted(expected):
        raise LfrzooError(
            f"{name} has {group} in the order {list(found)} but {other_name} has "
            f"{list(expected)}; put them in the same order"
        )


def check_sample_time(name: str, ts: float | None, other_name: str, other: float | None) -> None:
    if ts and other and not same_step(ts, other):
        raise LfrzooError(
            f"{name} has the sample time {ts:.6g} s but {other_name} has {other:.6g} s; "
            "resample the record, or correct its ts"
        )


def as_signal(name: str, value: Any) -> Float[np.ndarray, "time channel"]:
    """A float64 copy of `value` with time along the rows."""
    try:
        if hasattr(value, "isna"):
            value = value.astype("Float64").to_numpy(np.float64, na_value=np.nan)
        if np.ma.isMaskedArray(value):
            value = np.ma.filled(value.astype(np.float64), np.nan)
        if np.asarray(value).dtype.kind in "cmM":
            raise TypeError(f"it holds {np.asarray(value).dtype}")
        signal = np.array(value, np.float64, order="C")
    except (TypeError, ValueError) as error:
        reason = printable(str(error))
        raise LfrzooError(f"{name} is not an array of real numbers ({reason}); give one") from None
    signal = signal[:, None] if signal.ndim == 1 else signal
    if signal.ndim != 2 or not len(signal):
        raise LfrzooError(
            f"{name} has shape {signal.shape}; give (time, channel) with at least one sample, "
            "and a list of Datasets for several experiments"
        )
    if signal.shape[1] > max(len(signal), 8):
        raise LfrzooError(
            f"{name} has shape {signal.shape}, more channels than samples; "
            "transpose it, so that time runs along the rows"
        )
    return signal


def _names(group: str, value: Any, given: Any, count: int) -> tuple[str, ...]:
    if given is None:
        own = list(getattr(value, "columns", [getattr(value, "name", None)]))
        if len(own) == count and all(isinstance(name, str) and name for name in own):
            return tuple(own)
        return (group,) if count == 1 else tuple(f"{group}{i + 1}" for i in range(count))
    names = (given,) if isinstance(given, str) else tuple(map(str, given))
    if len(names) != count:
        raise LfrzooError(
            f"{group}_names has {len(names)} name(s) but {group} has {count} channel(s); "
            "give one name for each"
        )
    return names


def _check_finite(group: str, signal: np.ndarray, names: tuple[str, ...]) -> None:
    bad = np.isinf(signal) if group == "y" else ~np.isfinite(signal)
    if bad.any():
        row, column = np.argwhere(bad)[0]
        what = "NaN" if np.isnan(signal[row, column]) else "infinite"
        remedy = (
            "mark a missing output with NaN" if group == "y" else "fill it, or split the record"
        )
        raise LfrzooError(f"{group} is {what} in row {row} of channel {names[column]!r}; {remedy}")

"""ASAM MDF, versions 2 to 4, as measurement and calibration tools for vehicles write it."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from ..._errors import warn
from .._apart import apart
from .._channels import listed
from .._limits import MAX_CHANNELS, Budget, check_bytes, check_limit
from .._options import Options
from .._table import Column, Table

_TIME = 1
_NO_VALUE = re.compile(
    rb"(?i)(?<![a-z])(?:sna|n/?a|nan|not?[ _]?(?:avail|valid|value|signal|data)\w*|unavail\w*"
    rb"|invalid|nicht[ _]ver\w+|ung..?ltig)(?![a-z])"
)


def claims(path: Path, head: bytes) -> bool:
    return head[:8] in (b"MDF     ", b"UnFinMF ") and head[9:10] == b"."


def load(path: Path, options: Options) -> Table:
    columns, skipped = apart(_columns, path, "asammdf", "instruments", "reading ASAM MDF")
    with path.open("rb") as file:
        if file.read(5) == b"UnFin":
            warn("the log was not closed by its logger, and may be cut short")
    notes = [f"left out, as no channel of numbers: {listed(skipped, 8)}"] if skipped else []
    return Table(columns, notes=notes)


def _columns(path: Path) -> tuple[list[Column], list[str]]:
    from asammdf import MDF

    columns, skipped = [], []
    with path.open("rb") as file, MDF(file) as mdf:
        groups: list[Any] = list(mdf.groups)
        blocks = [(group.channel_group, len(group.channels)) for group in groups]
        Budget().spend([sum(block.cycles_nr * width for block, width in blocks)])
        check_bytes(sum(block.cycles_nr * block.samples_byte_nr for block, _ in blocks))
        check_limit(sum(len(group.channels) for group in groups), MAX_CHANNELS, "channels")
        for number, group in enumerate(groups):
            master = mdf.masters_db.get(number)
            wanted = [(None, number, i) for i in range(len(group.channels)) if i != master]
            # A group may also be sampled by angle or by distance.
            axis = None if master is None else getattr(group.channels[master], "sync_type", _TIME)
            clock = None
            for signal in mdf.select(wanted, raw=True, copy_master=False):
                values = _physical(signal) if signal.samples.dtype.kind in "fiub" else None
                if values is None or values.ndim != 1 or not len(values):
                    skipped.append(signal.name)
                    continue
                if axis in (0, _TIME):
                    clock = clock or Column("time", np.array(signal.timestamps), "s")
                columns.append(Column(signal.name, values, signal.unit, clock=clock))
    return columns, skipped


def _physical(signal: Any) -> np.ndarray:
    """The values in their unit. One that is flagged, or a code for no value, is NaN."""
    raw, table = signal.samples, signal.conversion
    values = table.convert(raw, ignore_value2text_conversions=True) if table else raw
    codes = np.unique(raw) if table and table.referenced_blocks else raw[:0]
    labels = table.convert(codes, as_object=True) if len(codes) else ()
    # Buses keep the ends of a signal's range for faults, under names in any language.
    bits = signal.bit_count - (raw.dtype.kind == "i")
    faults = [
        code
        for code, label in zip(codes.tolist(), labels, strict=True)
        if isinstance(label, bytes) and label
        if _NO_VALUE.search(label) or (bits >= 7 and abs(code) > 0.98 * 2**bits)
    ]
    missing = np.isin(raw, faults)
    if signal.invalidation_bits is not None:
        missing |= np.asarray(signal.invalidation_bits)
    return np.where(missing, np.nan, values) if missing.any() else np.array(values)

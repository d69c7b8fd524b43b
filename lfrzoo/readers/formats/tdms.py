"""TDMS, the binary files of LabVIEW and DIAdem. With several groups, a channel is `group.name`."""

import functools
from pathlib import Path
from typing import Any

import numpy as np

from ..._errors import require, warn
from .._limits import MAX_CHANNELS, Budget, check_limit, is_cut_short
from .._options import Options
from .._table import Column, Table


def claims(path: Path, head: bytes) -> bool:
    return head.startswith(b"TDSm") and 0 in head[4:12]


def load(path: Path, options: Options) -> Table:
    nptdms = require("nptdms", "instruments", "reading TDMS")
    # From an open file, the library does not look for an index beside it, which may be stale.
    with path.open("rb") as file:
        listing = nptdms.TdmsFile.read_metadata(file)
        lengths = [len(channel) for group in listing.groups() for channel in group.channels()]
        check_limit(len(lengths), MAX_CHANNELS, "channels")
        Budget().spend((sum(lengths),))
        file.seek(0)
        content = nptdms.TdmsFile.read(file)
        file.seek(4)
        order = ">" if file.read(1)[0] & 0x40 else "<"
    if cut := is_cut_short(path, 0, order + "12xQ8x"):
        warn("the file is cut short, or was not closed by its logger; its last samples are missing")
    channels = [c for group in content.groups() for c in group.channels() if len(c)]
    several = len({channel.group_name for channel in channels}) > 1
    origin = min((start for start in map(_start, channels) if start is not None), default=None)

    @functools.cache
    def clock(offset: float, step: float, length: int) -> Column:
        return Column("time", offset + step * np.arange(length), "s")

    columns, scalars = [], {}
    for channel in channels:
        prefix, known = f"{channel.group_name}." if several else "", channel.properties
        column = Column(
            prefix + channel.name, channel[:], str(known.get("unit_string", "")), (channel.name,)
        )
        step = known.get("wf_increment")
        if step == 1:
            # LabVIEW also writes this for samples with no timing, so a time channel comes first.
            scalars[prefix + "wf_increment"] = 1.0
        elif step and str(known.get("wf_xunit_string") or "s").lower() in ("s", "sec", "seconds"):
            start = _start(channel)
            late = 0.0 if start is None else float((start - origin) / np.timedelta64(1, "s"))
            column.clock = clock(late + known.get("wf_start_offset", 0.0), step, len(channel))
        columns.append(column)
    return Table(columns, scalars, cut_short=cut)


def _start(channel: Any) -> Any:
    start = channel.properties.get("wf_start_time")
    # LabVIEW's zero is in 1904, and stands for a time that is not set.
    return start if isinstance(start, np.datetime64) and start > np.datetime64("1971") else None

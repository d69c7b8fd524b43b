"""ULog, the flight logs of PX4. A channel is `topic.field`, and each topic has its own clock."""

import contextlib
import io
from pathlib import Path

from ..._errors import require, warn
from .._limits import Budget, is_cut_short
from .._options import Options
from .._table import Column, Table


def claims(path: Path, head: bytes) -> bool:
    return head.startswith(b"ULog\x01\x12\x35")


def load(path: Path, options: Options) -> Table:
    pyulog = require("pyulog", "instruments", "reading ULog")
    # The library prints what it finds wrong, and standard output is for results.
    with path.open("rb") as file, contextlib.redirect_stdout(io.StringIO()):
        log = pyulog.ULog(file)
    if log.file_corruption:
        warn("the log is damaged in places, and what could not be read there is left out")
    elif not log.has_data_appended and is_cut_short(path, 16, "<Hx"):
        seconds = max(log.last_timestamp - log.start_timestamp, 0) / 1e6
        warn(f"the log is cut short in the middle of a message, {seconds:.1f} s after its start")
    columns, budget = [], Budget()
    for topic in log.data_list:
        name = f"{topic.name}_{topic.multi_id}" if topic.multi_id else topic.name
        clock = Column(f"{name}.timestamp", topic.data["timestamp"], "us")
        fields = [key for key in topic.data if key != "timestamp" and "_padding" not in key]
        budget.spend((len(clock.cells), len(fields)))
        columns.append(clock)
        columns += [
            Column(f"{name}.{key}", topic.data[key], aliases=(key,), clock=clock) for key in fields
        ]
    return Table(columns)

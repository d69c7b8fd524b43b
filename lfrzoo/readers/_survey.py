"""A first look at a table, before anyone has said which channels matter."""

import dataclasses
import re

import numpy as np

from .._errors import LfrzooError
from ._channels import fold
from ._options import Options
from ._select import selected_rows
from ._table import Column, Table
from .text._cells import to_numbers
from .time._clock import time_column
from .time._runs import is_titled_run
from .time._several import on_one_clock
from .time._stamps import holds_stamps
from .time._stated import owner
from .time._timing import SamplingError, Timing, find_timing

_HINTS = {
    "u": r"u|in|input|cmd|command|control|ref|setpoint|voltage|current|torque|force|pwm|duty",
    "y": r"y|out|output|response|speed|velocity|gyro|position|angle|level|temp|temperature",
}


@dataclasses.dataclass(frozen=True)
class Summary:
    """What a column holds.

    `kind` is "numbers", "timestamps", "text", or "ambiguous" for the reason in `note`. A `ramp`
    only ever rises, like a counter or a clock. A signal that `steps` jumps and then holds.
    """

    column: Column
    kind: str
    length: int
    low: float | None = None
    high: float | None = None
    missing: int = 0
    unreadable: int = 0
    ramp: bool = False
    steps: bool = False
    note: str = ""


def summarise(table: Table, column: Column, options: Options) -> Summary:
    rows = options.rows or slice(None)
    length = len(column.cells[rows])
    if holds_stamps(column):
        return Summary(column, "timestamps", length)
    try:
        values, unreadable = (part[rows] for part in to_numbers(table, column, options))
    except LfrzooError as error:
        return Summary(column, "ambiguous", length, note=str(error))
    known, bad = values[~np.isnan(values)], int(unreadable.sum())
    if bad > len(known):
        return Summary(column, "text", length)
    low, high = (float(known.min()), float(known.max())) if len(known) else (None, None)
    ramp = len(known) > 2 and bool((known[1:] > known[:-1]).all())
    jumps = np.abs(np.diff(known))[known[1:] != known[:-1]]
    # A coarse sensor holds too, but moves by a small part of its range.
    steps = 0 < len(jumps) < len(known) / 2 and bool(jumps.mean() >= np.ptp(known) / 10)
    missing = length - len(known) - bad
    return Summary(column, "numbers", length, low, high, missing, bad, ramp, steps)


def guess_roles(
    table: Table, summaries: list[Summary], named: dict[str, list[Column]], options: Options
) -> dict[str, list[Column]]:
    """`named`, with a likely input and output where it has none."""
    roles = dict(named)
    # MATLAB's iddata says which is which.
    iddata = next((owner(c.matrix) for c in table.columns if "OutputData" in c.aliases), None)
    if iddata and not any(named.values()):
        for group, key in (("u", "InputData"), ("y", "OutputData")):
            roles[group] = [c for c in table.columns if c.matrix == f"{iddata}.{key}"]
    taken = [column for group in roles.values() for column in group]
    free = [s for s in summaries if s.low != s.high and s.column not in taken]
    length = len(taken[0].cells) if taken else max((len(s.column.cells) for s in free), default=0)
    clock = time_column(table, taken, length, options)
    clocks = {clock, *(column.clock for column in table.columns)}
    # A signal with a clock of its own can be resampled to go with any other.
    if timed := [s for s in free if s.column.clock]:
        # Those that are logged seldom are housekeeping.
        most = max(s.length for s in timed)
        free = [s for s in timed if s.length >= most / 10 or len(timed) < 10]
    else:
        free = [s for s in free if len(s.column.cells) == length]
    free = [s for s in free if s.column not in clocks]
    free = [s for s in free if not is_titled_run(s.column) and s.column.name != options.split]

    if not table.place:
        # Variables, unlike the columns of a table, are saved in no meaningful order.
        free.sort(key=lambda summary: (len(summary.column.name), summary.column.name))

    sparse = all(summary.missing for summary in free)

    def doubt(summary: Summary, group: str) -> tuple[bool, ...]:
        holes = summary.unreadable > 0 or (group == "u" and summary.missing > 0 and not sparse)
        other = _is_hinted(summary.column, "y" if group == "u" else "u")
        hinted, fits = _is_hinted(summary.column, group), summary.steps == (group == "u")
        # Of two signals, the one that steps and holds is the input. Of more, it may be a flag.
        shaped = fits and len(free) == 2 and group == "u" and not other
        return holes, not shaped, not hinted, summary.ramp, other, not fits

    # A lone signal is the output of a system without input.
    for group in "uy" if len(free) > 1 or roles["y"] else "y":
        if not roles[group] and free:
            best = min(free, key=lambda summary: doubt(summary, group))
            roles[group] = [best.column]
            free.remove(best)
    return roles


def survey_time(
    table: Table, signals: list[Column], options: Options
) -> tuple[Timing, Options, list[str]]:
    """The timing, the options that it needed, and the faults that called for them."""
    faults = []
    while True:
        try:
            merged, columns = on_one_clock(table, signals, options)
            rows = selected_rows(columns, options)
            usable = np.ones(rows.stop - rows.start, bool)
            return find_timing(merged, columns, rows, usable, options, True), options, faults
        except SamplingError as error:
            if getattr(options, error.remedy):
                raise
            faults.append(str(error))
            options = dataclasses.replace(options, **{error.remedy: True})


def _is_hinted(column: Column, group: str) -> bool:
    words = re.split(r"[\W\d_]+|(?<=[a-z])(?=[A-Z])", column.name)
    return any(re.fullmatch(_HINTS[group], fold(word)) for word in words)

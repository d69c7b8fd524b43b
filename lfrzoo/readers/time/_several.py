"""Sources in which signals have clocks of their own, and one table of rows for such signals."""

import copy
import dataclasses
import functools
import re

import numpy as np

from ..._errors import LfrzooError, warn
from .._channels import fold
from .._limits import MAX_CHANNELS, MAX_VALUES, check_limit
from .._options import Options, option
from .._table import Column, Table
from ..text._cells import is_missing
from ._clock import instants, is_titled_time, rises, time_column, varies
from ._sampling import usual_step
from ._stamps import holds_stamps, to_seconds
from ._stated import owner
from ._timing import SamplingError

_LABEL = re.compile(
    r"_?(?:signal|tag|channel|variable|sensor|field|topic|key|name)[ _]?(?:name|id)?"
)
_VALUE = re.compile(r"_?(?:value|val|reading)")


def with_own_clocks(table: Table, options: Options) -> Table:
    """`table`, in which each signal that has a time channel of its own knows it."""
    if extra := _unstacked(table, options):
        table = dataclasses.replace(table, columns=table.columns + extra)

    @functools.cache
    def advances(column: Column) -> bool:
        try:
            return varies(column) if holds_stamps(column) else rises(table, column, options)
        except LfrzooError:
            # Its numbers are ambiguous, which is said if a signal that needs it is chosen.
            return True

    times = [c for c in table.columns if is_titled_time(c)]
    by_owner = {owner(c.name): c for c in reversed(times) if owner(c.name)}
    by_name = {fold(c.name): c for c in table.columns}
    # A title that comes back, as in `Time,CH1,Time,CH2`, starts a new group of columns.
    titles = [c.aliases[0] for c in times]
    repeated = [c for c in times if table.place and titles.count(c.aliases[0]) > 1]
    latest = None
    for column in table.columns:
        latest = column if column in repeated else latest
        group, name = owner(column.name), fold(column.name)
        while group and group not in by_owner:
            group = owner(group)
        forms = (f"time_{name}", f"t_{name}", f"{name}_time", f"{name} time", f"time {name}")
        # `T_motor` beside `motor` is a temperature.
        paired = (by_name[f] for f in forms if f in by_name and by_name[f].name[:2] != "T_")
        clock = next(paired, None) or by_owner.get(group) or latest
        fits = clock and clock is not column and len(clock.cells) == len(column.cells)
        if fits and not column.clock and advances(clock):
            column.clock = clock
    return table


def on_one_clock(
    table: Table, signals: list[Column], options: Options
) -> tuple[Table, list[Column]]:
    """The signals in rows of one time channel, with empty cells where a signal has no sample."""
    clocks = list(dict.fromkeys(signal.clock for signal in signals))
    if table.cut_short and len({tuple(c.cells[:2]) for c in clocks if c}) <= 1:
        length = min(len(c.cells) for c in (*signals, *filter(is_titled_time, table.columns)))
        for column in filter(None, (*table.columns, *clocks)):
            column.cells = column.cells[:length]
    if options.time is not None or len(clocks) == 1 or None in clocks:
        return table, signals
    times = dict(zip(clocks, _seconds(table, [c for c in clocks if c], options), strict=True))
    first, *others = times.values()
    skew = 0.05 * usual_step(np.diff(first))
    if all(len(t) == len(first) and np.abs(t - first).max() <= skew for t in others):
        return table, signals
    if not options.resample:
        one, other = signals[0], next(s for s in signals if s.clock is not signals[0].clock)
        raise SamplingError(
            f"{one.name!r} and {other.name!r} are logged on different clocks; bring them to one "
            f"with {option('resample', True)}"
        )
    for clock, t in times.items():
        if clock and len(back := np.flatnonzero(np.diff(t) < 0)):
            raise LfrzooError(
                f"time runs backwards in {table.row(int(back[0]) + 1)} of the time channel "
                f"{clock.name!r}; put the rows in order, or save each experiment on its own"
            )
    ends = [t[-1] for t in times.values() if len(t) > 1]
    if max(t[0] for t in times.values()) > min(ends, default=np.inf):
        warn("the signals' clocks do not overlap; check that they count from the same instant")
    union = np.unique(np.concatenate(list(times.values())))
    check_limit(len(union) * len(signals), MAX_VALUES, "values on one clock")
    clock, merged = Column("time", union, "s"), []
    for signal in signals:
        t = times[signal.clock]
        cells = np.full(len(union), None if signal.cells.dtype.kind in "OU" else np.nan)
        cells[np.searchsorted(union, t)] = signal.cells[: len(t)]
        merged.append(dataclasses.replace(signal, cells=cells, clock=clock))
    table = copy.copy(table)
    table.columns, table.scalars, table.place = merged, {}, None
    return table, merged


def _seconds(table: Table, clocks: list[Column], options: Options) -> list[np.ndarray]:
    """The instants of each clock, from a common origin. Empty cells at its end are left out."""
    stamps = [holds_stamps(clock) and clock.cells.dtype.kind != "m" for clock in clocks]
    if any(stamps) and not all(stamps):
        raise LfrzooError(
            "some of its time channels hold dates and others numbers; name one with "
            + option("time")
        )
    found = []
    for clock in clocks:
        end = len(clock.cells)
        while end > 1 and is_missing(str(clock.cells[end - 1])):
            end -= 1
        found.append(instants(table, clock, slice(0, end), options, None))
    if doubt := next((one.doubt for one in found if one.doubt), None):
        warn(doubt)
    starts = np.array([one.start for one in found])
    if all(stamps):
        firsts = Column(clocks[0].name, np.concatenate([clock.cells[:1] for clock in clocks]))
        starts = to_seconds(table, firsts, slice(0, len(clocks)), options)
    return [one.t + start for one, start in zip(found, starts - starts.min(), strict=True)]


def _unstacked(table: Table, options: Options) -> list[Column]:
    """A column for each signal of a table whose rows hold a time, a signal's name and a value."""
    label, value = (
        next((c for c in table.columns if title.fullmatch(fold(c.name))), None)
        for title in (_LABEL, _VALUE)
    )
    if not label or not value or label.cells.dtype.kind not in "OU":
        return []
    length = len(value.cells)
    time = time_column(table, [label, value], length, options)
    if not time or not length == len(label.cells) == len(time.cells):
        return []
    names, codes = np.unique(label.cells.astype("U200"), return_inverse=True)
    if len(names) > min(MAX_CHANNELS // 2, length / 2):
        return []
    taken = {column.name for column in table.columns}
    parts = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    return [
        Column(name, value.cells[rows], clock=dataclasses.replace(time, cells=time.cells[rows]))
        for name, rows in zip(names.tolist(), parts, strict=True)
        if name not in taken
    ]

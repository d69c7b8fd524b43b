"""From a table and the names of its channels to records."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from .._errors import LfrzooError, warn
from ..data._dataset import Dataset
from ._channels import AbsentChannelError, find_all
from ._options import Options, option, rows_text
from ._table import Column, Table
from .text._cells import is_number, shown, to_numbers
from .time._resample import resample
from .time._several import on_one_clock
from .time._timing import find_timing


def select(
    table: Table, u: Any, y: Any, d: Any, options: Options, *, several: bool = True
) -> list[Dataset]:
    """The record of these channels: one for each experiment, unless `several` cannot be taken."""
    groups = {g: find_all(table, g, wanted) for g, wanted in {"u": u, "y": y, "d": d}.items()}
    if not groups["u"] and (u is not None or not groups["y"]):
        raise LfrzooError(
            f"no input is named; give at least one channel with {option('u')}, or u=None and an "
            "output for a system without input"
        )
    columns = [column for group in groups.values() for column in group]
    for column in groups["u"]:
        if column in groups["y"]:
            raise LfrzooError(f"{column.name!r} is both an input and an output; choose one role")
    table, columns = on_one_clock(table, columns, options)
    aligned = iter(columns)
    groups = {group: [next(aligned) for _ in members] for group, members in groups.items()}
    rows = selected_rows(columns, options)
    signals = {
        group: np.stack([_signal(table, c, group, rows, options) for c in members], axis=1)
        for group, members in groups.items()
        if members
    }
    timing = find_timing(table, columns, rows, _usable(signals, options), options, several)

    labels: dict[str, Any] = {f"{g}_names": [c.name for c in groups[g]] for g in groups}
    labels["units"] = {column.name: column.unit for column in columns}
    records = []
    for piece in timing.pieces:
        parts = {group: signal[piece] for group, signal in signals.items()}
        t = None if timing.t is None else timing.t[piece]
        if t is not None and timing.ts:
            parts = resample(t, parts, timing.ts)
        u, y, d = map(parts.get, "uyd")
        if len(next(iter(parts.values()))) > (1 if len(timing.pieces) > 1 else 0):
            records.append(Dataset(u, y, d, timing.ts, t=None if timing.ts else t, **labels))
    if not records:
        raise LfrzooError(f"no piece has two samples with every input; leave out {option('split')}")
    if lost := len(timing.pieces) - len(records):
        warn(f"splitting leaves out {lost} piece(s) that lack an input or are one sample long")
    return records


def selected_rows(columns: list[Column], options: Options) -> slice:
    """The rows that the options choose, with both ends given."""
    length = len(columns[0].cells)
    for column in columns:
        if len(column.cells) != length:
            raise LfrzooError(
                f"{column.name!r} has {len(column.cells)} samples but {columns[0].name!r} has "
                f"{length}; choose channels of one length"
            )
    asked = options.rows or slice(None)
    if not (rows := range(length)[asked]):
        raise LfrzooError(f"rows {rows_text(asked)} hold no sample; choose from its {length} rows")
    return slice(rows.start, rows.stop)


def _usable(signals: dict[str, np.ndarray], options: Options) -> Bool[np.ndarray, " time"]:
    """The rows that splitting keeps: those that have their inputs."""
    usable = np.ones(len(next(iter(signals.values()))), bool)
    if options.split:
        measured = ~np.isnan(signals["y"]).all(axis=1) if "y" in signals else usable.copy()
        for missing in (m for g in signals.keys() - {"y"} for m in np.isnan(signals[g]).T):
            # An input that is often absent beside an output has a clock of its own, and no fault.
            if not options.resample or missing[measured].mean() < 0.25:
                usable &= ~missing
    return usable


def _signal(
    table: Table, column: Column, group: str, rows: slice, options: Options
) -> Float[np.ndarray, " time"]:
    values, unreadable = (part[rows] for part in to_numbers(table, column, options))
    if np.isfinite(values).all():
        return values
    missing = np.isnan(values)
    if missing.all() and not unreadable.any():
        raise AbsentChannelError(
            f"the channel {column.name!r} has no value in any row that is read; choose another"
        )
    mended = options.split or options.resample
    refused = unreadable | np.isinf(values) | (missing & (group != "y" and not mended))
    if not refused.any():
        return values
    at = int(np.argmax(refused))
    cell = column.cells[rows.start + at]
    where = f"{table.row(rows.start + at)} of channel {column.name!r}"
    if missing[at] and not unreadable[at]:
        raise LfrzooError(
            f"{group} has no value (NaN) in {where}, and only an output may be missing; fill it, "
            f"hold its last value with {option('resample', True)}, leave the row out with "
            f"{option('rows')}, or cut the record there with " + option("split", True)
        )
    remedy = "correct it" + (", or mark it as missing with NaN" if group == "y" else "")
    if not unreadable[at]:
        raise LfrzooError(f"{group} is infinite in {where}; {remedy}")
    if isinstance(cell, str) and is_number(cell):
        raise LfrzooError(
            f"{shown(cell)} in {where} has another decimal mark than expected; {remedy}, or give "
            f"the mark with {option('decimal')}"
        )
    if unreadable.all():
        remedy = "choose a channel of numbers"
    elif table.place and rows.start + at < 20 and not any(map(str.isdigit, str(cell))):
        remedy += f", or give the line of the channels' names with {option('header')}"
    raise LfrzooError(f"{shown(cell)} in {where} is not a real number; {remedy}")

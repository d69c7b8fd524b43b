"""Finding the time channel of a source, and its instants in seconds."""

import math
import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._errors import LfrzooError
from .._channels import find, fold
from .._options import Options, option
from .._table import Column, Table
from .._units import seconds_in
from ..text._cells import shown, to_numbers
from ._sampling import usual_step
from ._stamps import holds_dates_alone, holds_stamps, to_seconds
from ._stated import leaf, owner

_TIME = re.compile(
    r"[%_]*(?:(?:elapsed|rel|relative|sim|test|log|unix|epoch|boot)[ _]?)?"
    r"(?:t|ts|tout|time|times|time[ _]?stamps?|date[ _]?time|elapsed|uptime|zeit|tijd|temps|tiempo"
    r"|tempo|tid|aika|czas|čas|zaman|время|时间|時間|시간)"
    r"(?:_boot|_unix)?(?:(?: ?[ _/] ?| in |(?<=time)(?=[mun]s))(?P<unit>\w+))?(?::\d+)?"
)
# The years 2000 to 2040, in seconds since 1970 and in a spreadsheet's days since 1900.
_DATES, _SERIAL_DATES = (0.946e9, 2.21e9), (36_526, 55_000)
_FRACTIONS = {"ms": 1e-3, "us": 1e-6, "ns": 1e-9}
# Steps of a wall clock, which no counter of milliseconds is likely to take.
_WALL_STEPS = (900, 1800, 3600, 86_400)


class Clock(NamedTuple):
    """Seconds since the first row, that row's own time, and any doubt about the unit."""

    t: Float[np.ndarray, " time"]
    start: float = 0.0
    doubt: str = ""


def time_column(
    table: Table, signals: Collection[Column], length: int, options: Options
) -> Column | None:
    """The channel that the options name, or else the one that evidently holds the time."""
    if options.time is False:
        return None
    if options.time is not None:
        column, *others = find(table, "time", options.time)
        if others:
            raise LfrzooError(f"time names a matrix; give one column, such as {column.name!r}")
        return column
    if own := next((signal.clock for signal in signals if signal.clock), None):
        return own
    free = [c for c in table.columns if c not in signals and len(c.cells) == length]
    near = {owner(column.name) for column in signals}
    free.sort(key=lambda column: owner(column.name) not in near)
    for evident in (
        lambda c: is_titled_time(c) and not holds_stamps(c) and rises(table, c, options),
        lambda c: holds_stamps(c) and not holds_dates_alone(c) and varies(c),
        lambda c: holds_stamps(c) and varies(c),
        lambda c: c is table.columns[0] and _may_be_time(c) and rises(table, c, options),
        # Whatever its title says, a clock takes even steps. A given `ts` makes this guess needless.
        lambda c: (options.resample or not options.ts) and _ticks(table, c, options),
    ):
        if found := next(filter(evident, free), None):
            return found
    return None


def instants(
    table: Table, column: Column, rows: slice, options: Options, stated: float | None
) -> Clock:
    """The time of each of `rows` in seconds. `stated` is a sample time known from elsewhere."""
    if holds_stamps(column):
        t, start, scale = to_seconds(table, column, rows, options), 0.0, 1.0
        if column.cells.dtype.kind == "m":
            start = float(column.cells[rows.start] / np.timedelta64(1, "s"))
    else:
        t = to_numbers(table, column, options)[0][rows]
        start, scale = t[0], _unit_of(column, options)
        # Nanoseconds since 1970 have more digits than a float, so the origin goes first.
        exact = column.cells[rows].astype(np.int64) if column.cells.dtype.kind in "iu" else t
        with np.errstate(invalid="ignore", over="ignore"):
            t = (exact - exact[0] if exact[0] else exact).astype(np.float64, copy=False)
    if not np.isfinite(t).all():
        row = rows.start + int(np.argmin(np.isfinite(t)))
        raise LfrzooError(
            f"the time channel {column.name!r} holds {shown(column.cells[row])} in "
            f"{table.row(row)}, which is not a time; correct it, or ignore the channel with "
            f"{option('time', False)}"
        )
    doubt = ""
    if not scale:
        step = usual_step(np.diff(t[:10_000]))
        titled = is_titled_time(column)
        scale, doubt = _implied_unit(column.name, start, step, len(t), stated, titled)
    return Clock(t if scale == 1 else t * scale, start * scale, doubt)


def is_titled_time(column: Column) -> bool:
    name = leaf(column.name)
    if name in ("T", "Ts") or name.startswith(("T_", "T ")):
        # A capital T is a temperature, unless its unit says otherwise.
        return bool(seconds_in(column.unit) or seconds_in(name[2:]) == 1e-3)
    if match := _TIME.fullmatch(fold(name)):
        if len(name) <= 2 and column.unit and not seconds_in(column.unit):
            return False
        return not match["unit"] or match["unit"] == "utc" or bool(seconds_in(match["unit"]))
    return len(name) > 3 and bool(seconds_in(name))


def _may_be_time(column: Column) -> bool:
    if column.name == "T" and not column.unit and column.cells.dtype.kind in "fiu":
        return bool(np.all(column.cells[1:] > column.cells[:-1]))
    return bool(seconds_in(column.unit))


def rises(table: Table, column: Column, options: Options) -> bool:
    values = to_numbers(table, column, options)[0][:10_000]
    rises, falls = (values[1:] > values[:-1]).sum(), (values[1:] < values[:-1]).sum()
    return rises > 0 and rises >= 3 * falls


def _ticks(table: Table, column: Column, options: Options) -> bool:
    """Whether it takes even steps, in a unit of time or in a spreadsheet's serial dates."""
    # A suffix `_d` is more often the d axis than days.
    timed = _titled_unit(column) and not column.name.endswith("_d")
    dated = column is table.columns[0] or _has_date_title(column.name)
    if not (timed or (dated and not column.unit and column.cells.dtype.kind in "fiu")):
        return False
    values = to_numbers(table, column, options)[0][:10_000]
    step = usual_step(steps := np.diff(values))
    even = len(steps) > 1 and np.mean(np.abs(steps - step) < 0.35 * step) > 0.8
    whole_days = step == 1 and not _has_date_title(column.name)
    return bool(even and (timed or (_is_serial_date(values[0], step) and not whole_days)))


def varies(column: Column) -> bool:
    return len({str(cell) for cell in (*column.cells[:100], column.cells[-1])}) > 1


def _unit_of(column: Column, options: Options) -> float | None:
    if options.time_unit:
        return seconds_in(options.time_unit)
    if column.unit and not seconds_in(column.unit) and not options.ts:
        raise LfrzooError(
            f"the time channel {column.name!r} has the unit {column.unit!r}, which is not one of "
            f"time; give {option('time_unit')} or {option('ts')}"
        )
    return _titled_unit(column)


def _titled_unit(column: Column) -> float | None:
    name = re.sub(r":\d+$", "", column.name)
    suffix = re.split(r"[ _/.]|(?<=[a-z])(?=[A-Z])|(?i:(?<=time)(?=[mun]s))", name)[-1]
    return seconds_in(column.unit or ("" if suffix == name and len(suffix) < 2 else suffix))


def _has_date_title(name: str) -> bool:
    return bool(re.search(r"(?i)(?<![a-z])(?:date|datum|fecha|days?\b|дата|日期|日付)", name))


def _is_serial_date(start: float, step: float) -> bool:
    return _SERIAL_DATES[0] <= start < _SERIAL_DATES[1] and step <= 1


def _implied_unit(
    name: str, start: float, step: float, length: int, stated: float | None, titled_time: bool
) -> tuple[float, str]:
    """The unit, in seconds, of a channel that names none, and a warning if it may be another."""
    if stated:
        for scale in (1.0, *_FRACTIONS.values(), 60.0, 3600.0, 86400.0):
            if math.isclose(step * scale, stated, rel_tol=0.02):
                return scale, ""
        if step == 1:
            return stated, ""
    if not step > 0:
        return 1.0, ""

    def doubt(unit: str, scale: float, other: str) -> str:
        return (
            f"the time channel {name!r} has no unit and is read in {unit}, which gives steps of "
            f"{step * scale:.6g} s; confirm that with {option('time_unit', unit)}, or give "
            f"another, such as {option('time_unit', other)}"
        )

    likely = "ns" if step >= 5e5 or start > 1e17 else "us" if step >= 1000 else "ms"
    for unit, scale in _FRACTIONS.items():
        if _DATES[0] < start * scale < _DATES[1] and step * scale >= 1e-6:
            # Milliseconds since 1970 are also a finer count since a start some weeks ago.
            return scale, doubt(unit, scale, likely) if unit == "ms" and step > 1500 else ""
    minutes = abs(step / 60 - round(step / 60)) < 0.02
    dated = _DATES[0] < start < _DATES[1]
    if _is_serial_date(start, step):
        if _has_date_title(name) or not titled_time:
            return 86400.0, "" if _has_date_title(name) else doubt("d", 86400.0, "s")
        raise _ambiguous(name, start, step, "a spreadsheet's days since 1900", "d")
    if start > 1e11 or (step >= 1000 and (not minutes or step > 32 * 86_400)):
        raise _ambiguous(name, start, step, "a fraction of a second", likely)
    if round(step) in _WALL_STEPS or (dated and step < 1000):
        return 1.0, ""
    # A handful of rows is typed by hand, and a logger's counter seldom starts near zero.
    counts = (step >= 5 and length > 10) or (
        step >= 1 and (start >= 1000 or "stamp" in name.lower())
    )
    return 1.0, doubt("s", 1.0, likely) if counts or step >= 1000 else ""


def _ambiguous(name: str, start: float, step: float, meaning: str, unit: str) -> LfrzooError:
    return LfrzooError(
        f"the time channel {name!r} is ambiguous: it has no unit, starts at {start:.10g} and goes "
        f"in steps of {step:.6g}, so it may count seconds or {meaning}; give its unit (ns, us, "
        f"ms, s or d), such as {option('time_unit', unit)}"
    )

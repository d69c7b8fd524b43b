"""The unit of a time channel that names none."""

import math
import re

from ..._errors import LfrzooError
from .._options import option

# The years 2000 to 2040, in seconds since 1970 and in a spreadsheet's days since 1900.
_DATES, _SERIAL_DATES = (0.946e9, 2.21e9), (36_526, 55_000)
_FRACTIONS = {"ms": 1e-3, "us": 1e-6, "ns": 1e-9}
# Steps of a wall clock, which no counter of milliseconds is likely to take.
_WALL_STEPS = (900, 1800, 3600, 86_400)


def has_date_title(name: str) -> bool:
    return bool(re.search(r"(?i)(?<![a-z])(?:date|datum|fecha|days?\b|дата|日期|日付)", name))


def is_serial_date(start: float, step: float) -> bool:
    return _SERIAL_DATES[0] <= start < _SERIAL_DATES[1] and step <= 1


def implied_unit(
    name: str, start: float, step: float, length: int, stated: float | None, titled_time: bool
) -> tuple[float, str]:
    """The length of the channel's unit in seconds, and a warning if it may well be another."""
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
    if is_serial_date(start, step):
        if has_date_title(name) or not titled_time:
            return 86400.0, "" if has_date_title(name) else doubt("d", 86400.0, "s")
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

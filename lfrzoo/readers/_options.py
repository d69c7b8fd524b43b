"""What a caller can say about a record, beside its channels."""

import dataclasses
import numbers
import shlex
from typing import Any

from .._errors import LfrzooError, check_choice, check_count, check_positive
from ._units import seconds_in

_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " "}
_NEGATIONS = {"time": "--no-time", "day_first": "--month-first"}


@dataclasses.dataclass
class Options:
    """The keywords of `read`, checked. All but `uneven` are also flags of the commands."""

    time: str | int | bool | None = None
    ts: float | None = None
    time_unit: str | None = None
    rows: slice | None = None
    split: bool | str = False
    resample: bool = False
    uneven: bool | None = None
    sheet: str | int | None = None
    header: int | None = None
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    day_first: bool | None = None

    def __post_init__(self) -> None:
        if self.time is True:
            raise LfrzooError("time is True; name the time channel, or leave time out")
        if self.uneven and self.resample:
            raise LfrzooError("uneven keeps the times and resample changes them; give one of them")
        if self.ts is not None:
            self.ts = check_positive("ts", self.ts)
        if self.time_unit is not None and not seconds_in(str(self.time_unit)):
            check_choice("time_unit", self.time_unit, "ns us ms s min h d".split())
        if self.rows is not None and not _is_range(self.rows):
            raise LfrzooError(f"rows is {self.rows!r}; give a slice such as slice(0, 5000)")
        if self.header is not None:
            self.header = check_count("header", self.header, 0)
        if self.separator is not None:
            self.separator = _SEPARATORS.get(str(self.separator), str(self.separator))
            if not is_separator(self.separator):
                raise LfrzooError(
                    f"separator is {self.separator!r}; give one character, 'tab' or 'space'"
                )
        if self.decimal is not None:
            check_choice("decimal", self.decimal, (".", ","))
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, TypeError, ValueError):
                raise LfrzooError(
                    f"encoding is {self.encoding!r}; give one such as 'utf-8' or 'cp1251'"
                ) from None


def is_separator(text: str) -> bool:
    return len(text) == 1 and text.isascii() and not text.isalnum() and text not in '"\r\n\0'


def option(keyword: str, value: Any = ...) -> str:
    """An option as a message names it: for Python, and for the command line."""
    if value is ...:
        return f"{keyword}= ({as_flag(keyword, True)[0]})"
    return f"{keyword}={value!r} ({shlex.join(as_flag(keyword, value))})"


def as_flag(keyword: str, value: Any) -> list[str]:
    """The words of a command line that give an option this value. A default needs none."""
    flag = "--" + keyword.replace("_", "-")
    if value is False and keyword in _NEGATIONS:
        return [_NEGATIONS[keyword]]
    if value is None or isinstance(value, bool):
        return [flag] if value else []
    flag = "--split-by" if keyword == "split" else flag
    text = rows_text(value) if isinstance(value, slice) else "tab" if value == "\t" else str(value)
    return [f"{flag}={text}"] if text.startswith("-") else [flag, text]


def rows_text(rows: slice) -> str:
    return ":".join("" if end is None else str(end) for end in (rows.start, rows.stop))


def _is_range(rows: Any) -> bool:
    return (
        isinstance(rows, slice)
        and rows.step in (None, 1)
        and all(end is None or isinstance(end, numbers.Integral) for end in (rows.start, rows.stop))
    )

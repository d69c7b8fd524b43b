"""Text tables. This module finds where the samples are, and pandas parses them."""

import dataclasses
import functools
import io
import itertools
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..._errors import LfrzooError, warn
from .._cells import MISSING, proven_mark
from .._dialect import SPACE, find_separator, is_comment, mend_titles, rows_of, split
from .._encoding import to_utf8
from .._layout import HEAD_ROWS, Layout, Row, body_of, filled, find_layout, footer_length
from .._limits import MAX_CHANNELS, MAX_LINE, MAX_VALUES, check_limit
from .._options import Options, is_separator, option
from .._table import Table

_NO_VALUE = sorted({form for word in MISSING for form in (word, word.lower(), word.upper())})


@dataclasses.dataclass(frozen=True)
class _Body:
    """The part of the text that holds the samples.

    Attributes:
        text: The whole text.
        begin: The offset of the first sample.
        end: The offset after the last.
        line: The number of the line at `begin`.
        separator: What parts the cells.
        width: The number of columns.
        least: The number of cells that a row must have; columns after it are mostly empty.
    """

    text: bytes
    begin: int
    end: int
    line: int
    separator: str
    width: int
    least: int

    def rows(self) -> Iterator[tuple[Row, str]]:
        rows = rows_of(_lines(self.text, self.begin, self.end), self.separator, self.line)
        return (pair for pair in rows if not pair[0].comment)

    def place(self, index: int) -> str:
        return f"line {next(itertools.islice(self.rows(), index, None))[0].line}"


def load(path: Path, options: Options) -> Table:
    text, notes = to_utf8(path.read_bytes(), options.encoding)
    if text.startswith(b"# Created by Octave"):
        raise LfrzooError("it is in Octave's own text format; save it with `save -v7`")
    separator, layout = _find_layout(text, options)
    begin = 0
    for _ in range(layout.start - 1):
        begin = text.index(b"\n", begin) + 1
    width = max(map(filled, layout.body))
    least = sorted(map(filled, layout.body))[len(layout.body) // 2]
    width = max(width, filled(layout.names))
    body = _Body(
        text, begin, _end(text, begin, separator, least), layout.start, separator, width, least
    )

    decimal = options.decimal or proven_mark(cell for row in layout.body for cell in row)
    cells = _parse_tidy(body, decimal or ".") or _parse(_sieve(body), separator, decimal or ".")
    columns = layout.columns(cells)
    while columns and not columns[-1].name and _is_empty(columns[-1].cells).all():
        columns.pop()
    return Table(columns, notes=[*notes, *layout.notes], decimal=decimal, place=body.place)


def _lines(text: bytes, begin: int, end: int) -> Iterator[str]:
    while begin < end:
        stop = text.find(b"\n", begin, end)
        stop = end if stop < 0 else stop
        check_limit(stop - begin, MAX_LINE, "bytes in a line")
        yield text[begin:stop].decode()
        begin = stop + 1


def _find_layout(text: bytes, options: Options) -> tuple[str, Layout]:
    lines, size = [], 0
    for line in _lines(text, 0, len(text)):
        lines.append(line)
        size += len(line)
        past = len(lines) - (options.header or 0)
        if past >= HEAD_ROWS or (past > 5 and size > MAX_LINE / 4):
            break
    separator = options.separator
    if lines and (declared := re.match(r'"?sep=(.)"?[,;\s]*$', lines[0], re.IGNORECASE)):
        separator, lines[0] = separator or (declared[1] if is_separator(declared[1]) else None), ""
    for mark in ",;\t|":
        check_limit(
            max((line.count(mark) for line in lines), default=0),
            2 * MAX_CHANNELS,
            "cells in a line",
        )
    separator = separator or find_separator(lines, options.decimal)
    pairs = list(rows_of(lines, separator))
    check_limit(max((filled(row.cells) for row, _ in pairs), default=0), MAX_CHANNELS, "channels")
    rows = [row for row, _ in pairs]
    if separator == SPACE and (body := body_of(rows)):
        width = sorted(map(len, body))[len(body) // 2]
        rows = [mend_titles(row, line, width) for row, line in pairs]
    return separator, find_layout(rows, options.header)


def _end(text: bytes, begin: int, separator: str, least: int) -> int:
    """Where the samples end: before blank lines, a footer, or a last line that was cut off."""
    end = len(text)
    blank = b" \t\n" + separator.encode()
    while end > begin and not (tail := text[max(begin, end - 4096) : end].rstrip(blank)):
        end = max(begin, end - 4096)
    if end > begin:
        end = max(begin, end - 4096) + len(tail)  # pyright: ignore[reportPossiblyUnboundVariable]
    end = len(text) if (stop := text.find(b"\n", end)) < 0 else stop
    ends, rows = [], []
    while end > begin and len(rows) < 30:
        start = max(text.rfind(b"\n", begin, end) + 1, begin)
        line = next(_lines(text, start, end), "")
        if not is_comment(line, separator) and any(cells := split(line, separator)):
            ends.insert(0, end)
            rows.insert(0, cells)
        end = start - 1
    kept = max(len(rows) - footer_length(rows), 1)
    if kept > 1 and ends[kept - 1] == len(text) and len(rows[kept - 1]) < least:
        warn("the last line is cut short, and is left out")
        kept -= 1
    return ends[kept - 1]


def _parse_tidy(body: _Body, decimal: str) -> list[np.ndarray] | None:
    """The columns at the speed of pandas, or `None` if some rows need a closer look."""
    import pandas as pd

    count = functools.partial(_count, body)
    if (body.end - body.begin) * body.width > 2 * MAX_VALUES:
        check_limit(count(b"\n") * body.width, MAX_VALUES, "values")
    text = body.text[body.begin : body.end]
    try:
        cells = _parse(text, body.separator, decimal)
    except pd.errors.ParserError:
        return None
    if len(cells) < body.least or not all(_is_empty(c).all() for c in cells[body.width :]):
        return None
    # pandas takes a comment for a cell, and fills a short or blank row up with NaN.
    if cells[0].dtype == object and any(mark in text for mark in (b"#", b"%", b"//")):
        return None
    if (blank := _is_empty(cells[body.least - 1])).any():
        if b'"' in text or count(body.separator.encode()) != len(blank) * (len(cells) - 1):
            return None
        for column in cells:
            blank = blank & _is_empty(column)
        if blank.any() or body.separator == SPACE:
            return None
    return cells


def _count(body: _Body, mark: bytes) -> int:
    return body.text.count(mark, body.begin, body.end)


def _is_empty(cells: np.ndarray) -> np.ndarray:
    if cells.dtype != object:
        return np.isnan(cells)
    return np.array([(not (isinstance(c, str) and c.strip()) and c != c) or c == "" for c in cells])


def _sieve(body: _Body) -> bytes:
    """The samples without blank rows and comments, each with the same number of cells."""
    out = io.BytesIO()
    for row, _ in body.rows():
        if len(row.cells) < body.least or filled(row.cells) > body.width:
            raise LfrzooError(
                f"line {row.line} has {filled(row.cells)} cell(s) where the table has "
                f"{body.least if len(row.cells) < body.least else body.width}; correct or remove "
                f"it, write NaN for a missing value, or check {option('separator')}"
            )
        cells = (row.cells + [""] * body.width)[: body.width]
        line = body.separator.join('"' + cell.replace('"', '""') + '"' for cell in cells)
        out.write(line.encode() + b"\n")
    return out.getvalue()


def _parse(text: bytes, separator: str, decimal: str) -> list[np.ndarray]:
    import pandas as pd

    options: dict[str, Any] = {
        "sep": r"\s+" if separator == SPACE else separator,
        "decimal": decimal,
        "na_values": _NO_VALUE,
    }
    with warnings.catch_warnings():
        # A column of both numbers and text is sorted out cell by cell, if it is ever chosen.
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)
        frame = pd.read_csv(io.BytesIO(text), header=None, skipinitialspace=True, **options)
    return [frame[name].to_numpy() for name in frame]

"""The samples of a text table, which pandas parses unless they are a few plain numbers."""

import io
import itertools
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from statistics import median_high
from typing import Any

import numpy as np

from ..._errors import LfrzooError, warn
from .._limits import MAX_VALUES, check_limit
from .._options import option
from ._cells import is_missing
from ._dialect import SPACE, is_comment, is_open, lines_of, rows_of, split
from ._layout import Layout, Row, filled, footer_length, is_cut, is_value, two_kinds
from ._quantities import without_units

_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d+)?")
# Up to this size, NumPy is done in a tenth of the time that importing pandas takes.
_SHORT_BYTES = 2**20


class Body:
    """The part of a UTF-8 `text` that holds the samples.

    `mark` is the likely decimal mark, and cells with the other one come out as text. `path` is a
    file that holds exactly `text`, if there is one.
    """

    def __init__(self, text: bytes, separator: str, layout: Layout, mark: str, path: Path | None):
        self.text, self.separator, self.decimal, self.path = text, separator, mark, path
        # The number of cells in a typical row, with and without the empty ones at its end.
        self.size, self.least = (median_high(map(count, layout.body)) for count in (len, filled))
        self.named = filled(layout.names)
        self.width = max(self.size, self.named)
        # The line and the offset of the first sample, and the offset after the last.
        self.line, self.begin = layout.start, 0
        for _ in range(self.line - 1):
            self.begin = text.index(b"\n", self.begin) + 1
        self.end = _end(text, self.begin, separator, self.least)

    def columns(self) -> list[np.ndarray]:
        """The cells of each column: numbers or timestamps, or objects where some are neither."""
        if (self.end - self.begin) * self.width > MAX_VALUES:
            check_limit(self._count(b"\n") * self.width, MAX_VALUES, "values")
        return self._parse_plain() or self._parse_tidy() or self._parse(io.BytesIO(self._sieve()))

    def place(self, index: int) -> str:
        """The line of a sample. Only a message needs it, so no table of lines is kept."""
        return f"line {next(itertools.islice(self._rows(), index, None)).line}"

    def _rows(self) -> Iterator[Row]:
        rows = rows_of(lines_of(self.text, self.begin, self.end), self.separator, self.line)
        return (row for row, _ in rows if not row.comment)

    def _has(self, mark: bytes) -> bool:
        # The search for one byte is by far the faster.
        return all(self.text.find(part, self.begin, self.end) >= 0 for part in (mark[:1], mark))

    def _count(self, mark: bytes) -> int:
        view = np.frombuffer(self.text, np.uint8)[self.begin : self.end]
        step = 2**20
        blocks = (view[i : i + step] for i in range(0, len(view), step))
        return sum(int(np.count_nonzero(block == ord(mark))) for block in blocks)

    def _parse_plain(self) -> list[np.ndarray] | None:
        """The columns of a short table in which every cell is a finite number, or else `None`."""
        if self.end - self.begin > _SHORT_BYTES or self.decimal != ".":
            return None
        separator = None if self.separator == SPACE else self.separator
        try:
            lines = io.StringIO(self.text[self.begin : self.end].decode("ascii"))
            table = np.loadtxt(lines, comments=None, delimiter=separator, ndmin=2)
        except ValueError:
            return None
        # pandas keeps every digit of a large whole number, such as nanoseconds since 1970.
        plain = table.shape[1] == self.size and (np.abs(table) < 2**53).all()
        return list(table.T.copy()) if plain else None

    def _parse_tidy(self) -> list[np.ndarray] | None:
        """The columns at the speed of pandas, or `None` if some rows need a closer look."""
        import pandas as pd

        # pandas pads every row to the length of the first, and refuses a longer one.
        if len(next(self._rows()).cells) != self.size:
            return None
        try:
            cells = self._parse_file() or self._parse(io.BytesIO(self.text[self.begin : self.end]))
        except pd.errors.ParserError as error:
            if "out of memory" in str(error):
                raise
            return None
        if len(cells) != self.size:
            return None
        # It takes a comment for a cell, and cannot tell a short or a blank row from one of NaN.
        if cells[0].dtype == object and any(map(self._has, (b"#", b"%", b"//"))):
            return None
        if len(rows := np.flatnonzero(is_empty(cells[self.least - 1]))):
            expected = len(cells[0]) * (self.size - 1)
            countable = self.separator != SPACE and not self._has(b'"')
            if not countable or self._count(self.separator.encode()) != expected:
                return None
            if np.all([is_empty(column[rows]) for column in cells], axis=0).any():
                return None
        return cells

    def _parse_file(self) -> list[np.ndarray] | None:
        """The columns straight from the file, which pandas can read on several cores."""
        quoted = (is_open(line, self.separator) for line in lines_of(self.text, 0, self.begin))
        if not self.path or self.text[self.end :].strip() or any(quoted):
            return None
        cells = self._parse(self.path, self.line - 1)
        # A logger may have written more in the meantime, and half a line at that.
        return cells if self.path.stat().st_size == len(self.text) else None

    def _sieve(self) -> bytes:
        """The samples without blank rows and comments, each with the same number of cells."""
        out = io.BytesIO()
        for row in self._rows():
            count, used = len(row.cells), filled(row.cells)
            # A cell too few or too many would move the rest of the row to other channels.
            short = count < self.size and used < self.least
            if short or (count > self.size and used > max(self.least, self.named)):
                sample, first = next(self._rows()).cells, row.cells[0]
                if is_value(sample[0]) and first[:1].isalpha() and not is_missing(first):
                    raise two_kinds(row, sample)
                raise LfrzooError(
                    f"line {row.line} has {count} cell(s) where the other rows have {self.size}; "
                    f"correct it, write NaN for a missing value, or check {option('separator')}"
                )
            cells = (row.cells + [""] * self.width)[: self.width]
            line = self.separator.join('"' + cell.replace('"', '""') + '"' for cell in cells)
            out.write(line.encode() + b"\n")
        return out.getvalue()

    def _spellings_of_no_value(self) -> list[str]:
        """Those in the first rows. Any other makes its column text, which is slower but right."""
        cells = {cell for row in itertools.islice(self._rows(), 300) for cell in row.cells}
        return [cell for cell in cells if is_missing(cell) and cell not in ("", "NaN", "nan")]

    def _parse(self, source: Path | io.BytesIO, skip: int = 0) -> list[np.ndarray]:
        import pandas as pd

        options: dict[str, Any] = {
            "sep": r"\s+" if self.separator == SPACE else self.separator,
            "decimal": self.decimal,
            # Each of these two slows pandas down, so it is asked for only where it is needed.
            "na_values": self._spellings_of_no_value() or None,
            "skipinitialspace": self._has(b" "),
            "skiprows": skip,
            "compression": None,
        }
        if stamps := [i for i, cell in enumerate(next(self._rows()).cells) if _ISO.fullmatch(cell)]:
            options |= {"parse_dates": stamps, "date_format": "ISO8601"}
        with warnings.catch_warnings():
            # A column of both numbers and text is sorted out cell by cell, if it is ever chosen.
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            frame = pd.read_csv(source, header=None, **options)
        return [np.asarray(frame[name]) for name in frame]


def is_empty(cells: np.ndarray) -> np.ndarray:
    """Which of the parsed cells hold no value."""
    # Only NaN differs from itself, and this also works among text.
    return np.asarray(cells != cells, bool)


def _end(text: bytes, begin: int, separator: str, least: int) -> int:
    """Where the samples end: before blank lines, a footer, or a last line that was cut off."""
    end, blank = len(text), b" \t\r\n" + separator.encode()
    while end - begin > 4096 and not text[end - 4096 : end].strip(blank):
        end -= 4096
    end = len(text) if (stop := text.find(b"\n", end)) < 0 else stop
    ends, rows = [], []
    while end > begin and len(rows) < 30:
        start = max(text.rfind(b"\n", begin, end) + 1, begin)
        line = next(lines_of(text, start, end), "")
        cells = [] if is_comment(line, separator) else split(without_units([line])[0], separator)
        if any(cells):
            ends.insert(0, end)
            rows.insert(0, cells)
        end = start - 1
    if len(rows) > 1 and ends[-1] == len(text) and is_cut(rows, least):
        warn("the last line is cut short, and is left out")
        rows.pop()
    return ends[max(len(rows) - footer_length(rows), 1) - 1]

"""The samples of a text table, which pandas parses."""

import dataclasses
import io
import itertools
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..._errors import LfrzooError
from .._limits import MAX_VALUES, check_limit
from .._options import option
from ._cells import is_missing
from ._dialect import SPACE, is_open, lines_of, rows_of
from ._layout import Row, filled, is_value, two_kinds

_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d+)?")


@dataclasses.dataclass(frozen=True)
class Body:
    """The part of a text that holds the samples.

    Attributes:
        text: The whole text, in UTF-8.
        begin: The offset of the first sample.
        end: The offset after the last.
        line: The number of the line at `begin`.
        separator: What parts the cells.
        size: The number of cells in a typical row.
        least: The same, without the empty cells at its end.
        named: The number of columns that the header names.
        decimal: The likely decimal mark. Cells with the other one come out as text.
        path: A file that holds exactly `text`, if there is one.
    """

    text: bytes
    begin: int
    end: int
    line: int
    separator: str
    size: int
    least: int
    named: int
    decimal: str
    path: Path | None

    @property
    def width(self) -> int:
        return max(self.size, self.named)

    def columns(self) -> list[np.ndarray]:
        """The cells of each column: numbers or timestamps, or objects where some are neither."""
        if (self.end - self.begin) * self.width > MAX_VALUES:
            check_limit(self._count(b"\n") * self.width, MAX_VALUES, "values")
        return self._parse_tidy() or self._parse(io.BytesIO(self._sieve()))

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
        return sum(
            int(np.count_nonzero(view[i : i + step] == ord(mark)))
            for i in range(0, len(view), step)
        )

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
            if (
                self.separator == SPACE
                or self._has(b'"')
                or self._count(self.separator.encode()) != expected
            ):
                return None
            if np.all([is_empty(column[rows]) for column in cells], axis=0).any():
                return None
        return cells

    def _parse_file(self) -> list[np.ndarray] | None:
        """The columns straight from the file, which pandas can read on several cores."""
        above = lines_of(self.text, 0, self.begin)
        if (
            not self.path
            or self.text[self.end :].strip()
            or any(is_open(line, self.separator) for line in above)
        ):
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
                sample = next(self._rows()).cells
                if (
                    is_value(sample[0])
                    and row.cells[0][:1].isalpha()
                    and not is_missing(row.cells[0])
                ):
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

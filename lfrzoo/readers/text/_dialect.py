"""How the lines of a text table fall into cells."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence

from .._limits import MAX_LINE, check_limit
from ._cells import is_missing
from ._layout import Row, filled, is_value

SPACE = " "

_DEBRIS = re.compile(r"[-+.,eE\d]+ +[-+.,eE\d]+$|[^;|\t]*[;|\t]|[^,]*,[^,]*,|[-+.eE\d]+,")
_COMMENT = re.compile(r"\s*(?:#+|%+|//)\s*")


def lines_of(text: bytes, begin: int, end: int) -> Iterator[str]:
    """The lines between two offsets, one at a time."""
    while begin < end:
        stop = text.find(b"\n", begin, end)
        stop = end if stop < 0 else stop
        check_limit(stop - begin, MAX_LINE, "bytes in a line")
        yield text[begin:stop].decode().strip("\ufeff\r")
        begin = stop + 1


def is_comment(line: str, separator: str) -> bool:
    # `#N/A` and `#DIV/0!` are cells.
    return bool(_COMMENT.match(line)) and not is_missing(line.strip().split(separator)[0])


def rows_of(lines: Iterable[str], separator: str, first: int = 1) -> Iterator[tuple[Row, str]]:
    """Each row that is not blank, and its text. `first` is the number of the first line."""
    numbered = enumerate(lines, first)
    for number, line in numbered:
        if comment := is_comment(line, separator):
            cells = split(_COMMENT.sub("", line, count=1), separator)
        else:
            # A quoted cell may go on over line ends, but not for ever if a quote is stray.
            for _ in range(20):
                if not is_open(line, separator) or (more := next(numbered, None)) is None:
                    break
                line += "\n" + more[1]
            cells = split(line, separator)
        if any(cells):
            yield Row(number, cells, comment), line


def split(line: str, separator: str) -> list[str]:
    if separator == SPACE:
        line = line.replace("\t", " ").strip()
    if '"' not in line:
        cells = line.split(separator)
        return list(filter(None, cells)) if separator == SPACE else [c.strip() for c in cells]
    reader = csv.reader([line], delimiter=separator, skipinitialspace=True)
    return [cell.strip() for cell in next(reader)]


def find_separator(lines: Sequence[str], decimal: str | None) -> str:
    """The separator that cuts the last of these lines into the cleanest numbers."""
    lines = [line for line in lines if re.search(r"\d", line) and not _COMMENT.match(line)]
    # In a single column, a separator that is not there does no harm.
    best, best_score = ";", 0.0
    for separator in ("\t", ";", ",", "|", SPACE):
        if separator == decimal and not any('"' in line for line in lines):
            continue
        rows = [split(line, separator)[:200] for line in lines[-20:]]
        rows = [row for row in rows if len(row) > 1]
        share = sum(any(map(is_value, row)) for row in rows) / max(len(lines[-20:]), 1)
        # Cells such as `5;2` are what a wrong separator leaves of two numbers.
        cells = [cell for row in rows if any(map(is_value, row)) for cell in row]
        clean = [is_value(cell) for cell in cells if is_value(cell) or _DEBRIS.match(cell)]
        score = min(share, 0.5) * sum(clean) / max(len(clean), 1)
        # A near tie goes to the earlier one: spaces and commas also occur inside cells.
        if score > 1.1 * best_score:
            best, best_score = separator, score
    return best


def mend_titles(row: Row, text: str, width: int) -> Row:
    """Cut a header of a table with spaces so that `time (s)` and `motor speed` stay whole."""
    if len(row.cells) == width or any(map(is_value, row.cells)):
        return row
    text = _COMMENT.sub("", text, count=1) if row.comment else text
    for pattern in (r"(?<!\s)\s++(?![(\[])", r"\s{2,}|\t"):
        if filled(cells := re.split(pattern, text.strip())) == width:
            return row._replace(cells=cells)
    # Words that cannot be lined up are a title. With one too few, they may stand over row names.
    title = len(row.cells) != width - 1 or any(cell.endswith(":") for cell in row.cells)
    return row._replace(cells=[text.strip()]) if title and width > 1 else row


def is_open(line: str, separator: str) -> bool:
    """Whether the line ends inside a quoted cell. A quote within a cell, for inches, is text."""
    return '"' in line and split(line + separator + "x", separator)[-1] != "x"

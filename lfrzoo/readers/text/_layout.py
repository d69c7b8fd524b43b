"""Finding the names, the units and the samples among the rows of a text table or a sheet."""

import collections
import dataclasses
import itertools
import re
from collections.abc import Sequence
from statistics import median_high
from typing import Any, NamedTuple

from ..._errors import LfrzooError, warn
from .._options import option
from .._table import Column
from .._units import bare_unit, is_unit
from ..time._stamps import is_stamp
from ._cells import as_number, is_missing, is_number, shown

HEAD_ROWS = 1000

_DIGITS, _PADDED = re.compile(r"[-+]?[\d.,]*(?:[eE][-+]?\d*)?"), re.compile(r"\d0$|[eE]")
_SUMMARY = re.compile(
    r"(?:grand )?(?:totals?|sum|summe|gesamt|mean|average|avg|min|max|minimum|maximum|std):?",
    re.IGNORECASE,
)


class Row(NamedTuple):
    """A row that is not blank: its line number from 1, and its cells without spaces around."""

    line: int
    cells: list[str]
    comment: bool = False


@dataclasses.dataclass(frozen=True)
class Layout:
    """The line of the first sample, the titles above it, and some typical rows of samples."""

    start: int
    body: list[list[str]]
    names: Sequence[str] = ()
    units: Sequence[str] = ()
    aliases: Sequence[str] = ()
    notes: Sequence[str] = ()

    def columns(self, cells: Sequence[Any]) -> list[Column]:
        titles = itertools.zip_longest(self.names, self.units, self.aliases, fillvalue="")
        padded = itertools.chain(titles, itertools.repeat(("", "", "")))
        return [
            Column(name, values, bare_unit(unit), (alias,))
            for values, (name, unit, alias) in zip(cells, padded, strict=False)
        ]


def is_value(cell: str) -> bool:
    return is_number(cell) or is_stamp(cell)


def filled(cells: Sequence[str]) -> int:
    """The number of cells up to the last that is not empty."""
    return next((i + 1 for i in reversed(range(len(cells))) if cells[i]), 0)


def footer_length(rows: Sequence[Sequence[str]]) -> int:
    """How many of these last rows are closing words or totals, rather than samples."""
    count = 0
    for cells in reversed(rows):
        if any(map(is_value, cells)):
            # A word that also stands in the first of these rows is a state, not a total.
            labels = [i for i, cell in enumerate(cells) if _SUMMARY.fullmatch(cell)]
            above = [row for row in rows[: -count - 1] if any(map(is_value, row))][:-4] or rows[:1]
            if not labels or any(_SUMMARY.fullmatch(cell) for row in above for cell in row):
                break
            warn(f"the row {cells[labels[0]]!r} below the samples is left out as a summary")
        elif not all(_is_word(cell) for cell in cells if cell):
            break
        count += 1
    return count


def is_cut(rows: Sequence[Sequence[str]], least: int) -> bool:
    """Whether the last of these rows, which has no line end, lacks cells or its last digits."""
    *above, last = rows
    if len(last) < least:
        return any(map(is_value, last)) or last[0][:1].isdigit()
    column = [row[-1] for row in above if len(row) == len(last) and is_number(row[-1])]
    if not column or not _DIGITS.fullmatch(last[-1]):
        return False
    # Decimals and exponent have one length in a fixed format, and nearly one in full precision.
    tails = [cell.lstrip("+-").lstrip("0123456789") for cell in (*column, last[-1])]
    *lengths, own = map(len, tails if any(tails) else (*column, last[-1]))
    evident = len(column) >= 10 or (len(set(lengths)) == 1 and any(map(_PADDED.search, tails)))
    short = evident and own < min(lengths) - (0 if len(set(lengths)) == 1 else 2)
    # Without its exponent, a small number is far larger than the rest.
    *others, value = (abs(as_number(cell, None) or 0) for cell in (*column, last[-1]))
    grown = "e" in "".join(column).lower() and 10 > value > 100 * max(others)
    return bool(short or grown or re.search("[eE][-+]?$", last[-1]))


def two_kinds(row: Row, sample: Sequence[str]) -> LfrzooError:
    return LfrzooError(
        f"it has two kinds of line: samples such as {shown(' '.join(sample))}, and others such as "
        f"{shown(' '.join(row.cells))} in line {row.line}; put what those log into a column of "
        "its own, with a value in every row, and delete them"
    )


def body_of(rows: Sequence[Row]) -> list[list[str]]:
    """The last run of rows with numbers, which shows what a sample looks like."""
    cells = (row.cells for row in reversed(rows) if not row.comment)
    rest = itertools.dropwhile(lambda row: not any(map(is_value, row)), cells)
    run = itertools.takewhile(lambda r: any(map(is_value, r)) or not any(map(_is_word, r)), rest)
    return list(itertools.islice(run, 60))[::-1]


def find_layout(rows: Sequence[Row], header: int | None) -> Layout:
    """The layout of a table, from its first rows. `header` is the line of the names, if known."""
    given = next((row for row in rows if row.line == header), None)
    if header and not given:
        raise LfrzooError(f"line {header} holds no names; check {option('header')}")
    rows = [row for row in rows if row.line > (header or 0)]
    if not (body := body_of(rows)):
        raise LfrzooError(
            f"it has no row of numbers in its first {HEAD_ROWS} lines; check that it is a table "
            f"of samples, or give {option('separator')} or {option('header')}"
        )
    counts = collections.Counter(i for row in body for i, c in enumerate(row) if is_value(c))
    dense = {i for i, count in counts.items() if 2 * count > len(body)} or set(counts)
    start = _first_sample(rows, dense, sure=header is not None)
    above = [row for row in rows[:start] if not re.fullmatch(r"[-=_+|: ]{4,}", "".join(row.cells))]
    line = rows[start].line
    if header == 0:
        return Layout(line, body)
    if given:
        names = _aligned(given, body, dense, sure=True) or given.cells
        return Layout(line, body, names, above[0].cells if above else ())

    labelled = {row.cells[0].lower(): ["", *row.cells[1:]] for row in above}
    if "tracename" in labelled:
        # Yokogawa lists the names and the units among its settings.
        return Layout(line, body, labelled["tracename"], labelled.get("vunit", ()))

    block: list[list[str]] = []
    for row in reversed(above[-4:]):
        cells = _aligned(row, body, dense, sure=bool(block))
        if cells and (_names_all(cells, dense) or not block):
            block.insert(0, cells)
        elif block or not row.comment:
            break
    for names, units in itertools.pairwise(block):
        if _are_units(units) and not _are_units(names, strictly=True):
            return Layout(line, body, names, units)
    if block and (_names_all(block[-1], dense) or sum(map(bool, block[-1])) > 1):
        return Layout(line, body, block[-1], aliases=block[-2] if len(block) > 1 else ())
    note = f"no line above line {line} has a name for each column (see {option('header')})"
    return Layout(line, body, notes=[note] if above else [])


def _is_word(cell: str) -> bool:
    return not (is_missing(cell) or is_value(cell))


def _first_sample(rows: Sequence[Row], dense: set[int], *, sure: bool) -> int:
    def count(row: Row, test: Any) -> int:
        return sum(test(cell) for i, cell in enumerate(row.cells) if i in dense)

    # Settings may have a number for each channel. They are labelled, and end in a row of words.
    labelled = list(itertools.takewhile(lambda row: row.comment or _is_word(row.cells[0]), rows))
    ends = [i for i, row in enumerate(labelled) if count(row, _is_word) == len(dense)]
    unlabelled = len(labelled) < len(rows) and not rows[len(labelled)].cells[0]
    skipped = ends[-1] if ends and unlabelled else 0
    first, most = 0, 0
    for i, row in enumerate(rows):
        if i >= skipped and not row.comment and (found := count(row, is_value)) > most:
            first, most = i, found
        if most == len(dense):
            break
    if not sure and first == 0 and _is_numbering(rows[0].cells, rows[1:20]):
        return 1
    # Rows with holes or a stray word are samples too: to skip them would shift the record.
    start = first
    for i in reversed(range(first)):
        row = rows[i]
        if row.comment:
            continue
        words = count(row, _is_word)
        if not count(row, is_value) and (words or _are_units(row.cells)):
            if sure or _names_all(row.cells, dense) or _are_units(row.cells):
                return start
            break
        if not count(row, bool) and any(map(_is_word, row.cells)):
            break
        start = i
    if sure:
        return start
    # With no header above them, such rows are an instrument's settings or numbered names.
    for i in reversed(range(start, first)):
        if rows[i].comment or not count(rows[i], _is_word):
            continue
        if count(rows[i], bool) == len(dense) and not _counts_up(rows[i].cells[1:]):
            tagged = sum(row.cells[0] == rows[i].cells[0] for row in rows) > 1
            if tagged or filled(rows[i].cells) > filled(rows[first].cells):
                raise two_kinds(rows[i], rows[first].cells)
            raise LfrzooError(
                f"line {rows[i].line} is ambiguous: it has both words and numbers, so it may "
                f"hold names or a sample; say which with {option('header', rows[i].line)} or "
                + option("header", 0)
            )
        return next(j for j in range(i + 1, first + 1) if not rows[j].comment)
    return start


def _counts_up(cells: Sequence[str]) -> bool:
    numbers = [str(i) for i in range(filled(cells) + 1)]
    return any(cells) and list(cells[: filled(cells)]) in (numbers[:-1], numbers[1:])


def _is_numbering(cells: list[str], below: Sequence[Row]) -> bool:
    """Whether a first row of 0, 1, 2 holds the titles that pandas gives unnamed columns."""
    if len(cells) < 2 or cells[0] != "0" or not _counts_up(cells) or not below:
        return False
    return not any(cell.lstrip("-").isdigit() for row in below for cell in row.cells)


def _names_all(cells: Sequence[str], dense: set[int]) -> bool:
    # A column of row names often has no title.
    untitled = {0} if len(dense) > 2 or not cells[0] else set()
    return all(i < len(cells) and cells[i] for i in dense - untitled)


def _are_units(cells: Sequence[str], *, strictly: bool = False) -> bool:
    if not strictly and not "".join(cells).strip("-"):
        return True
    words = [cell for cell in cells if _is_word(cell)]
    units = sum(map(is_unit, words))
    return units == len(words) > 1 if strictly else units > 0 and 2 * units >= len(words)


def _aligned(row: Row, body: list[list[str]], dense: set[int], *, sure: bool) -> list[str] | None:
    """The cells of a header row, each above its column; `None` if they do not line up."""
    width = median_high(map(filled, body))
    if row.comment and filled(row.cells) == 1 and len(words := row.cells[0].split()) == width:
        return words
    if len(row.cells) >= width or (len(row.cells) == 1 and (row.comment or sure)):
        return row.cells if len(row.cells) >= width else None
    firsts = [cells[0] for cells in body]
    counter = all(first.isdecimal() and len(first) < 18 for first in firsts) and all(
        int(a) < int(b) for a, b in itertools.pairwise(firsts)
    )
    # Decimal commas between commas look like more columns, all of them whole numbers.
    whole = all(re.fullmatch(r"-?\d*", cell) for cells in body for cell in cells)
    labelled = width - 1 in dense and not whole and (counter or not any(map(is_number, firsts)))
    if len(row.cells) == width - 1 and (labelled or not any(map(is_value, firsts))):
        return ["", *row.cells]
    if sure or row.comment or (len(row.cells) == 1 and not (whole and width == 2)):
        return None
    raise LfrzooError(
        f"line {row.line} has {len(row.cells)} name(s) but the rows below have {width} cells; "
        "name every column, and quote numbers with decimal commas if commas also part the cells; "
        f"or give {option('separator')}, or {option('header', 0)} to choose columns by number"
    )

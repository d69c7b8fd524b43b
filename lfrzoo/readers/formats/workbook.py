"""Workbooks. openpyxl reads `.xlsx`, and calamine `.xls`, `.xlsb` and OpenDocument's `.ods`."""

import datetime
import functools
import io
import itertools
import warnings
import zipfile
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..._errors import LfrzooError, require, warn
from .._apart import apart
from .._channels import fold, listed
from .._limits import MAX_CHANNELS, MAX_SHEET_CELLS, check_archive, check_limit
from .._options import Options, option
from .._table import Table
from ..text._cells import is_number, proven_mark
from ..text._layout import HEAD_ROWS, Row, filled, find_layout, footer_length
from ..text._settings import with_settings

# Each sheet by its name, as a function that gives its rows from the first.
Sheets = Mapping[str, Callable[[], Iterable[Sequence[Any]]]]

_LAST_ROW = 2**20
_STAND_IN = (
    '<worksheet xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main"><sheetData>'
    + "<row><c><v>0</v></c></row>" * 3
    + "</sheetData></worksheet>"
)


def claims(path: Path, head: bytes) -> bool:
    is_archive = head.startswith(b"PK\x03\x04") and b".npy" not in head[:400]
    return is_archive or head.startswith(b"\xd0\xcf\x11\xe0")


def load(path: Path, options: Options) -> Table:
    with path.open("rb") as file:
        if file.read(2) == b"PK":
            check_archive(archive := zipfile.ZipFile(file))
            if {"content.xml", "xl/workbook.bin"}.isdisjoint(archive.namelist()):
                return _load_xlsx(file, archive, options)
    rows, sizes = apart(_other_sheets, path, "python_calamine", "files", "reading .xls or .ods")
    return _table({name: functools.partial(iter, rows[name]) for name in rows}, sizes, options)


def _load_xlsx(file: IO[bytes], archive: zipfile.ZipFile, options: Options) -> Table:
    if not any(name.startswith("xl/") and name.endswith(".xml") for name in archive.namelist()):
        raise LfrzooError("it is an archive but no workbook; unpack it, or save it as .xlsx")
    openpyxl = require("openpyxl", "files", "reading a workbook")
    large = {m.filename: count for m in archive.infolist() if (count := _excess(archive, m))}
    # openpyxl may parse every sheet as it opens a workbook, so it never sees a large one.
    source = _without(archive, large) if large else file
    with warnings.catch_warnings():
        # It warns of styles and extensions that it would lose on saving.
        warnings.filterwarnings("ignore", module="openpyxl")
        book = openpyxl.load_workbook(source, read_only=True, data_only=True, keep_links=False)
        sheets = {sheet.title: functools.partial(_xlsx_rows, sheet) for sheet in book.worksheets}
        sizes = {sheet.title: large.get(sheet._worksheet_path, 0) for sheet in book.worksheets}
        return _table(sheets, sizes, options)


def _xlsx_rows(sheet: Any) -> Iterator[tuple[Any, ...]]:
    # The size that a sheet declares is often wrong, and would cut the rows or pad them.
    sheet.reset_dimensions()
    return sheet.iter_rows(values_only=True)


def _excess(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> int:
    """A count of cells past the limit, or 0. Counting tags is far faster than parsing them."""
    count = 0
    if "sheets/" in member.filename and member.file_size > MAX_SHEET_CELLS:
        with archive.open(member) as source:
            while count <= MAX_SHEET_CELLS and (block := source.read(2**22)):
                count += block.count(b"/c>") or block.count(b":c>")
    return count if count > MAX_SHEET_CELLS else 0


def _without(archive: zipfile.ZipFile, large: Collection[str]) -> io.BytesIO:
    """The workbook with a few rows of numbers in place of each large sheet."""
    with zipfile.ZipFile(copy := io.BytesIO(), "w") as smaller:
        for name in archive.namelist():
            smaller.writestr(name, _STAND_IN if name in large else archive.read(name))
    return copy


def _other_sheets(path: Path) -> tuple[dict[str, list[list[Any]]], dict[str, int]]:
    """The rows and the size of each sheet. Of one that is too large, only the first rows."""
    import python_calamine as calamine

    try:
        # From a path, the library would choose the format by the extension.
        with path.open("rb") as file:
            book = calamine.CalamineWorkbook.from_filelike(file)
    except calamine.CalamineError:
        raise LfrzooError("it is a damaged or protected workbook; save it as plain .xlsx") from None
    sheets, sizes = {}, {}
    for name in book.sheet_names:
        sheet = book.get_sheet_by_name(name)
        height, width = (end + 1 for end in sheet.end or (0, 0))
        size = sizes[name] = height * width
        rows = sheet.to_python(size > MAX_SHEET_CELLS, 20 if size > MAX_SHEET_CELLS else None)
        sheets[name] = [list(map(_cell, row)) for row in rows]
    return sheets, sizes


def _cell(value: Any) -> Any:
    # A whole number may be a title or a counter, which the layout tells by its lack of a point.
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _table(sheets: Sheets, sizes: Mapping[str, int], options: Options) -> Table:
    """The sheet that the options choose. `sizes` counts the cells of each, where that is known."""
    name = _choose(sheets, options.sheet)
    check_limit(sizes[name], MAX_SHEET_CELLS, "cells in a sheet")
    rows = list(_rows(sheets[name]()))
    head = rows[: HEAD_ROWS + (options.header or 0)]
    width = max((len(cells) for _, cells in head), default=0)
    texts = [Row(n, _texts(cells) + [""] * (width - len(cells))) for n, cells in head]
    layout = find_layout(texts, options.header)
    rows = [row for row in rows if row[0] >= layout.start]
    del rows[max(len(rows) - footer_length([_texts(cells) for _, cells in rows[-30:]]), 1) :]
    width = max(filled(layout.names), *(len(cells) for _, cells in rows))
    check_limit(len(rows) * width, MAX_SHEET_CELLS, "cells in a sheet")
    grid = np.full((len(rows), width), None, object)
    for i, (_, cells) in enumerate(rows):
        grid[i, : len(cells)] = cells
    lines = [number for number, _ in rows]
    table = Table(layout.columns(list(grid.T)))
    table.decimal = proven_mark(cell for cell in grid[:100].flat if isinstance(cell, str))
    table.place = lambda row: f"line {lines[row]} of sheet {name!r}"
    if len(sheets) > 1:
        table.notes = [f"this is sheet {name!r} of {listed(list(sheets))} (see {option('sheet')})"]
    return with_settings(table, texts, layout)


def _choose(sheets: Sheets, wanted: str | int | None) -> str:
    names = list(sheets)
    if wanted is None:
        tables = [name for name in names if _has_samples(sheets[name]())] or names[:1]
        if len(tables) > 1:
            warn(
                f"the sheets {listed(tables)} all hold numbers, and the first is read; choose one "
                f"with {option('sheet')}"
            )
        return tables[0]
    known = {str(number): name for number, name in enumerate(names)}
    if isinstance(wanted, str):
        known |= {fold(name): name for name in reversed(names)}
    if fold(str(wanted)) in known:
        return known[fold(str(wanted))]
    raise LfrzooError(f"it has no sheet {wanted!r}; give {option('sheet')} one of {listed(names)}")


def _has_samples(sheet: Iterable[Sequence[Any]]) -> bool:
    rows = itertools.islice(_rows(sheet), 200)
    return sum(any(map(is_number, _texts(cells))) for _, cells in rows) > 2


def _rows(sheet: Iterable[Sequence[Any]]) -> Iterator[tuple[int, list[Any]]]:
    """The number and the values of each row that is not blank."""
    count = 0
    for number, values in enumerate(sheet, 1):
        check_limit(number, _LAST_ROW, "rows in a sheet")
        check_limit(count := count + len(values), MAX_SHEET_CELLS, "cells in a sheet")
        cells = list(values)
        while cells and (cells[-1] is None or not str(cells[-1]).strip()):
            cells.pop()
        check_limit(len(cells), MAX_CHANNELS, "channels")
        if cells:
            yield number, [_duration(c) if isinstance(c, datetime.timedelta) else c for c in cells]


def _duration(value: datetime.timedelta) -> str:
    return f"{value.days} days {datetime.timedelta(0, value.seconds, value.microseconds)}"


def _texts(cells: list[Any]) -> list[str]:
    return ["" if cell is None else str(cell).strip() for cell in cells]

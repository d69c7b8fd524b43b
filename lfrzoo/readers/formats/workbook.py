"""Workbooks. openpyxl reads `.xlsx`, and calamine `.xls`, `.xlsb` and OpenDocument's `.ods`."""

import functools
import io
import warnings
import zipfile
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import IO, Any

from ..._errors import LfrzooError, require
from .._apart import apart
from .._limits import MAX_SHEET_CELLS, check_archive
from .._options import Options
from .._sheets import sheet_table
from .._table import Table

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
    return sheet_table({name: functools.partial(iter, rows[name]) for name in rows}, sizes, options)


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
        sheets = {sheet.title: functools.partial(_rows, sheet) for sheet in book.worksheets}
        sizes = {sheet.title: large.get(sheet._worksheet_path, 0) for sheet in book.worksheets}
        return sheet_table(sheets, sizes, options)


def _rows(sheet: Any) -> Iterator[tuple[Any, ...]]:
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

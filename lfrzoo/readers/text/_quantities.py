"""Cells that carry their unit, such as `10 ms` or `1,5V`."""

import contextlib
import re
import unicodedata

import numpy as np

from ..._errors import LfrzooError
from .._options import Options
from .._table import Column, Table
from .._units import in_base_unit, is_unit
from ..time._stamps import holds_stamps
from ._cells import is_missing, is_number, to_numbers

_QUANTITY = re.compile(r"\s*([-+−]?[\d.,]*\d\.?(?:[eE][-+]?\d+)?)\s?((?:[^\W\d]|[%°])\S{0,11})\s*")
_IN_LINE = re.compile(r"(?<=\d)\s?((?:[^\W\d]|[%°])[^\s,;|\"]{0,11})(?=\"? *(?:[,;|\t]|$))")


def without_units(lines: list[str]) -> list[str]:
    """Lines of samples without the units in their cells, so that they show the layout."""

    def bare(line: str) -> str:
        return _IN_LINE.sub(lambda match: "" if is_unit(match[1]) else match[0], line)

    changed = [bare(line) != line for line in lines[-20:] if line.strip()]
    if 2 * sum(changed) <= len(changed):
        return lines
    # A sample starts with a digit or a sign; settings and names keep their units.
    return [bare(line) if re.match(r"\W*\d", line) else line for line in lines]


def unit_columns(body: list[list[str]]) -> list[int]:
    """Where spaces part the cells, the columns that are the unit of the one before."""
    return [
        i
        for i in range(1, min(map(len, body)))
        if all(is_number(row[i - 1]) and is_unit(row[i]) and row[i][0].isalpha() for row in body)
    ]


def join_units(columns: list[Column], units: list[int]) -> None:
    """Put each of the columns `units` that has no name back into the cells before it."""
    for i in reversed(units):
        if not columns[i].name and columns[i - 1].name:
            pairs = zip(columns[i - 1].cells, columns.pop(i).cells, strict=True)
            columns[i - 1].cells = np.array([f"{number} {unit}" for number, unit in pairs], object)


def take_units(table: Table, options: Options) -> None:
    """Move a unit that stands in every cell of a column to the column itself."""
    for column in table.columns:
        if column.cells.dtype.kind not in "OU" or holds_stamps(column):
            continue
        first = next((c for c in map(str, column.cells[:100]) if not is_missing(c)), "")
        if (match := _QUANTITY.fullmatch(first)) and is_unit(match[2]):
            # Text that is left as it is gets its own message if the column is ever chosen.
            with contextlib.suppress(LfrzooError):
                _take_unit(table, column, options)


def _take_unit(table: Table, column: Column, options: Options) -> None:
    matches = [_QUANTITY.fullmatch(str(cell)) for cell in column.cells]
    pairs = list(zip(matches, column.cells, strict=True))
    if not all(match or is_missing(str(cell)) for match, cell in pairs):
        return
    numbers = np.array([match[1] if match else None for match in matches], object)
    units = {match[2] for match in matches if match}
    if len(units) == 1:
        column.cells, column.unit = numbers, units.pop()
        return
    # An instrument goes from 990 ms to 1.00 s.
    bases = {unit: in_base_unit(unicodedata.normalize("NFKC", unit)) for unit in units}
    if len(names := {name for name, _ in bases.values()}) == 1:
        values, unreadable = to_numbers(table, Column(column.name, numbers), options)
        if not unreadable.any():
            scales = [bases[match[2]][1] if match else 1.0 for match in matches]
            column.cells, column.unit = values * scales, names.pop()

"""From the sheets of a workbook, in any format, to a table."""

import datetime
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from .._errors import LfrzooError, warn
from ._channels import fold, listed
from ._limits import MAX_CHANNELS, MAX_SHEET_CELLS, check_limit
from ._options import Options, option
from ._table import Table
from .text._cells import is_number, proven_mark
from .text._layout import HEAD_ROWS, Row, filled, find_layout, footer_length
from .text._settings import with_settings

# Each sheet by its name, as a function that gives its rows from the first.
Sheets = Mapping[str, Callable[[], Iterable[Sequence[Any]]]]

_LAST_ROW = 2**20


def sheet_table(sheets: Sheets, sizes: Mapping[str, int], options: Options) -> Table:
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

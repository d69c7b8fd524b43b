"""Text tables: finding their separator and their layout."""

import re
from pathlib import Path
from statistics import median_high

from ..._errors import LfrzooError
from .._limits import MAX_CHANNELS, MAX_LINE, check_limit
from .._options import Options, is_separator
from .._table import Table
from ..text._body import Body, is_empty
from ..text._cells import proven_mark
from ..text._dialect import SPACE, find_separator, lines_of, mend_titles, rows_of
from ..text._encoding import to_utf8
from ..text._layout import HEAD_ROWS, Layout, Row, body_of, filled, find_layout, is_value
from ..text._quantities import join_units, unit_columns, without_units
from ..text._settings import is_setting, with_settings
from ..text._shift import check_names


def load(path: Path, options: Options) -> Table:
    text, notes = to_utf8(raw := path.read_bytes(), options.encoding)
    if text.startswith(b"# Created by Octave"):
        raise LfrzooError("it is in Octave's own text format; save it with `save -v7`")
    separator, rows, layout = _find_layout(text, options)
    check_names(rows, layout)
    decimal = options.decimal or proven_mark(cell for row in layout.body for cell in row)
    body = Body(text, separator, layout, decimal or ".", path.absolute() if text is raw else None)
    columns = layout.columns(body.columns())
    while columns and is_empty((last := columns[-1]).cells).all():
        if last.name and not is_setting(last.name, last.unit):
            break
        columns.pop()
    if separator == SPACE:
        join_units(columns, unit_columns(layout.body))
    return with_settings(Table(columns, {}, notes, decimal, body.place), rows, layout)


def _find_layout(text: bytes, options: Options) -> tuple[str, list[Row], Layout]:
    lines, size = [], 0
    for line in lines_of(text, 0, len(text)):
        lines.append(line)
        size += len(line)
        past = len(lines) - (options.header or 0)
        if past >= HEAD_ROWS or (past > 5 and size > MAX_LINE / 4):
            break
    separator = options.separator
    if lines and (declared := re.match(r'"?sep=(.)"?[,;\s]*$', lines[0], re.IGNORECASE)):
        separator, lines[0] = separator or (declared[1] if is_separator(declared[1]) else None), ""
    lines = without_units(lines)
    separator = separator or find_separator(lines, options.decimal)
    pairs = list(rows_of(lines, separator))
    check_limit(max((filled(row.cells) for row, _ in pairs), default=0), MAX_CHANNELS, "channels")
    rows = [row for row, _ in pairs]
    if separator == SPACE and (body := body_of(rows)):
        width = median_high(map(len, body))
        rows, units = [mend_titles(row, line, width) for row, line in pairs], unit_columns(body)
        for i, (row, _) in enumerate(pairs):
            if units and len(row.cells) == width - len(units) and not any(map(is_value, row.cells)):
                names = iter(row.cells)
                rows[i] = row._replace(
                    cells=["" if j in units else next(names) for j in range(width)]
                )
    return separator, rows, find_layout(rows, options.header)

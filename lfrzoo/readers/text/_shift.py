"""A header with a separator too many or too few puts its names over the wrong columns."""

import itertools
import re
from collections.abc import Sequence
from statistics import median_high

from ..._errors import LfrzooError, warn
from .._options import option
from ._cells import as_number
from ._layout import Layout, Row, filled, is_value
from ._settings import is_setting

_REMARK = re.compile(r"(?i)(?:comment|note|remark|event|marker|annotation|kommentar|bemerkung)\w*")
_TIME = re.compile(r"(?i)(?:t|time\w*|date\w*|zeit)\b")


def check_names(rows: Sequence[Row], layout: Layout) -> None:
    """Refuse names that are evidently shifted, and warn of those that may be."""
    names, body = list(layout.names), layout.body
    above = (row for row in rows if row.line < layout.start)
    if not (header := next((row for row in above if row.cells in (names, names[1:])), None)):
        return
    size = max(map(len, body))
    width = median_high(filled([c if is_value(c) else "" for c in row]) for row in body)
    titles = list(itertools.zip_longest(names, layout.units, fillvalue=""))[: len(names)]
    named = filled(
        ["" if i >= width and _is_no_channel(*t) else t[0] for i, t in enumerate(titles)]
    )
    unnamed = [i for i in range(width) if i >= len(names) or not names[i]]
    if header.cells != names:
        # One name too few: the first column is taken for row names, as R and pandas write them.
        timed = bool(_TIME.match(names[1]))
        if timed and _advances([row[1] for row in body if len(row) > 1]):
            return
        certain = timed and is_value(body[0][0])
        doubt = "has one name too few, so the first column is taken for row names"
    elif named > size or (named > max(map(filled, body)) and unnamed not in ([], [0])):
        certain = bool(unnamed) and named > size
        doubt = f"has {named} names or gaps but the rows below fill {width} cells"
    elif unnamed and unnamed[-1] == width - 1 and named < width:
        certain, doubt = False, f"has {named} name(s) but the rows below fill {width} cells"
    else:
        return
    message = (
        f"line {header.line} {doubt}; check that it has no separator too many or too few, or "
        f"choose columns by number with {option('header', 0)}"
    )
    if certain:
        raise LfrzooError(message)
    warn(message)


def _is_no_channel(name: str, unit: str) -> bool:
    return is_setting(name, unit) or bool(_REMARK.fullmatch(name))


def _advances(cells: list[str]) -> bool:
    """Whether the cells are stamps, or numbers that rise."""
    values = [as_number(cell, ".") or as_number(cell, ",") for cell in cells]
    if not any(values):
        return all(map(is_value, cells)) and len(set(cells)) > 1
    return all((a or 0) < (b or 0) for a, b in itertools.pairwise(values))

"""Several experiments in one table, told apart by a channel such as `run`."""

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from .._channels import find, fold
from .._options import Options
from .._table import Column, Table
from ._stated import leaf, owner

_RUN = re.compile(
    r"(?:run|experiment|exp|trial|episode|trajectory|traj|segment)[ _]?(?:id|no\.?|nr\.?|number|#)?"
)


class Runs(NamedTuple):
    """The channel's name, the rows at which its label changes, and whether the user named it."""

    name: str
    starts: Int[np.ndarray, " starts"]
    sure: bool


def is_titled_run(column: Column) -> bool:
    return bool(_RUN.fullmatch(fold(leaf(column.name))))


def find_runs(
    table: Table, signals: Collection[Column], rows: slice, options: Options
) -> Runs | None:
    """Where new experiments start, counted from the first of `rows`."""
    length = len(next(iter(signals)).cells)
    if isinstance(options.split, str):
        column = find(table, "split", options.split)[0]
        return Runs(column.name, _changes(column.cells[:length][rows])[0], True)
    for column in filter(is_titled_run, table.columns):
        near = owner(column.name) in ("", *(owner(signal.name) for signal in signals))
        if near and column not in signals and len(column.cells) == length:
            starts, labels = _changes(column.cells[rows])
            # A label that comes back is a switch, and one for every row is a counter.
            if labels == len(starts) + 1 > 1 and 3 * labels <= rows.stop - rows.start:
                return Runs(column.name, starts, False)
    return None


def _changes(cells: np.ndarray) -> tuple[np.ndarray, int]:
    """The rows with a new label, and the number of labels. An empty cell keeps the one above."""
    import pandas as pd

    codes, labels = pd.factorize(pd.Series(cells).map(str, na_action="ignore"))
    rows = np.flatnonzero(codes >= 0)
    return rows[1:][np.diff(codes[rows]) != 0], len(labels)

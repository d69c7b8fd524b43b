"""Several experiments in one table, told apart by a channel such as `run`."""

import re
from collections.abc import Collection

import numpy as np

from .._channels import find, fold
from .._options import Options
from .._table import Column, Table
from ._stated import leaf, owner

_RUN = re.compile(
    r"(?:run|experiment|exp|trial|episode|trajectory|traj|segment)[ _]?(?:id|no\.?|nr\.?|number|#)?"
)


def is_titled_run(column: Column) -> bool:
    return bool(_RUN.fullmatch(fold(leaf(column.name))))


def find_runs(
    table: Table, signals: Collection[Column], rows: slice, options: Options
) -> tuple[str, list[int]]:
    """The channel that numbers experiments, and where it changes, from the first of `rows`."""
    length = len(next(iter(signals)).cells)
    if isinstance(options.split, str):
        column = find(table, "split", options.split)[0]
        return column.name, _changes(column.cells[:length][rows])[0]
    for column in filter(is_titled_run, table.columns):
        near = owner(column.name) in ("", *(owner(signal.name) for signal in signals))
        if near and column not in signals and len(column.cells) == length:
            starts, labels = _changes(column.cells[rows])
            # A label that comes back is a switch, and one for every row is a counter.
            if labels == len(starts) + 1 > 1 and 3 * labels <= rows.stop - rows.start:
                return column.name, starts
    return "", []


def _changes(cells: np.ndarray) -> tuple[list[int], int]:
    """The rows with a new label, and the number of labels. An empty cell keeps the one above."""
    import pandas as pd

    codes, labels = pd.factorize(pd.Series(cells).map(str, na_action="ignore"))
    rows = np.flatnonzero(codes >= 0)
    return rows[1:][np.diff(codes[rows]) != 0].tolist(), len(labels)

"""Tables from what is already in memory: data frames, and named arrays."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import scipy

from .._errors import LfrzooError
from ._channels import listed
from ._limits import MAX_CHANNELS, MAX_VALUES, check_depth, check_limit
from ._table import Column, Table


def table_of(source: Any) -> Table:
    """The table of a pandas or Polars frame, a dict of arrays, or an array."""
    # Frames are told by their methods, so that neither library is imported for the other.
    if hasattr(source, "iloc") and hasattr(source, "columns"):
        return Table(frame_columns(source))
    if hasattr(source, "collect_schema"):
        frame = source.lazy().collect()
        return Table([Column(series.name, _polars_cells(series)) for series in frame])
    if isinstance(source, Mapping | np.ndarray):
        return from_arrays(fields("", source))
    raise LfrzooError("give a path, a pandas or Polars frame, a dict of arrays, or an array")


def from_arrays(
    arrays: Iterable[tuple[str, Any]], notes: Sequence[str] = (), more: Sequence[Column] = ()
) -> Table:
    """The table of named vectors, matrices and scalars. `None` stands for what is no array."""
    columns, scalars, skipped = [], {}, []
    for name, array in arrays:
        array, short = np.squeeze(np.empty(0) if array is None else array), name.rpartition(".")[2]
        if array.ndim > 2 and not name and len(array) == max(array.shape):
            # A lone array, such as (time, channel, run), is all that there is to choose from.
            array = array.reshape(len(array), -1)
        if array.ndim == 0 and array.dtype.kind in "fiu":
            scalars[name] = float(array)
        elif array.ndim not in (1, 2) or not array.size or array.dtype.kind in "SV":
            skipped.append(name)
        elif array.ndim == 1:
            columns.append(Column(name, array, aliases=(short, f"{name}:0") if name else ()))
        else:
            # Time runs along the longer side, whichever way the matrix was saved.
            array = array if array.shape[0] < array.shape[1] else array.T
            check_limit(len(columns) + len(array), MAX_CHANNELS, "channels")
            columns += [
                Column(f"{name}:{i}", cells, aliases=(f"{short}:{i}", short), matrix=name)
                if name
                else Column("", cells)
                for i, cells in enumerate(array)
            ]
    notes = list(notes)
    if skipped:
        notes.append(f"left out, as no vector or matrix of numbers: {listed(skipped, 8)}")
    return Table([*columns, *more], scalars, notes)


def is_sparse_signal(shape: Sequence[int]) -> bool:
    """Whether a sparse matrix may hold signals. A large square one is an operator."""
    return len(shape) == 2 and 0 < min(shape) <= 100 and math.prod(shape) <= MAX_VALUES // 5


def dense(shape: Sequence[int], rows: Any, starts: Any, values: Any) -> np.ndarray:
    """A matrix from MATLAB's compressed columns: entry `starts[j]` is the first of column `j`."""
    matrix = scipy.sparse.csc_array((values, rows, starts), shape, float)
    matrix.check_format(full_check=True)
    return matrix.toarray()


def fields(name: str, value: Any, depth: int = 0) -> Iterator[tuple[str, Any]]:
    """An array under its name, or each field of a structured one or of a dict."""
    check_depth(depth)
    names = getattr(getattr(value, "dtype", None), "names", None)
    if (keys := value if isinstance(value, Mapping) else names) is not None:
        for key in keys:
            yield from fields(f"{name}.{key}" if name else str(key), value[key], depth + 1)
    elif np.ma.isMaskedArray(value):
        yield name, _with_none(value.data, np.ma.getmaskarray(value))
    else:
        try:
            yield name, np.asarray(value)
        except ValueError:
            yield name, None


def frame_columns(frame: Any) -> list[Column]:
    """The columns of a pandas frame, and an index that has a name or holds times."""

    def title(label: Any) -> str:
        return ".".join(filter(None, map(str, label))) if isinstance(label, tuple) else str(label)

    columns = [Column(title(name), _pandas_cells(series)) for name, series in frame.items()]
    # The index comes last, so that column numbers are those of `iloc`.
    for level, name in enumerate(frame.index.names):
        index = frame.index.get_level_values(level)
        if name is not None or index.dtype.kind in "mM" or hasattr(index, "to_timestamp"):
            columns.append(Column("index" if name is None else title(name), _pandas_cells(index)))
    return columns


def _pandas_cells(series: Any) -> np.ndarray:
    if hasattr(series.array, "to_timestamp"):
        return np.asarray(series.array.to_timestamp())
    if series.dtype.kind in "mM":
        return np.asarray(series.to_numpy(f"{series.dtype.kind}8[ns]"))
    if isinstance(series.dtype, np.dtype) and series.dtype != object:
        return series.to_numpy()
    if series.dtype.kind in "fiub":
        return series.to_numpy(np.float64, na_value=np.nan)
    return _with_none(series.to_numpy(object), np.asarray(series.isna()))


def _with_none(values: np.ndarray, missing: np.ndarray) -> np.ndarray:
    cells = np.array(values, object)
    cells[missing] = None
    return cells


def _polars_cells(series: Any) -> np.ndarray:
    if series.dtype.is_nested():
        return np.fromiter(series.to_list(), object, len(series))
    return series.to_numpy()

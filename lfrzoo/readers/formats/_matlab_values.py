"""From the values in a MATLAB or HDF5 file to a table. A struct is a dict, and a cell a list."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..._errors import LfrzooError
from .._apart import apart
from .._limits import Budget, check_depth
from .._objects import fields, frame_columns, from_arrays
from .._options import Options
from .._table import Column, Table
from ..time._stated import period_of


def table_of_values(values: dict[str, Any], objects: Path | None, options: Options) -> Table:
    """`objects` is the file, if it also has objects that only the library mat-io decodes."""
    leaves, notes = list(_leaves("", values)), []
    columns = [leaf for _, leaf in leaves if isinstance(leaf, Column)]
    for column in columns if len(values) == 1 else ():  # A lone iddata needs no prefix.
        column.aliases += (column.name,)
        column.name = column.name.removeprefix(f"{next(iter(values))}.")
    if objects:
        try:
            columns += apart(_decode, objects, "matio", "instruments", "reading a MATLAB table")
            notes = ["of MATLAB's objects, only table, timetable and iddata are read"]
        except (LfrzooError, RuntimeError) as error:
            # The plain arrays beside the objects are still of use.
            notes = [f"its MATLAB objects are left out: {' '.join(str(error).split())[:300]}"]
    arrays = [(name, leaf) for name, leaf in leaves if isinstance(leaf, np.ndarray | None)]
    # Stamps in text are coarse, and must not overrule a sample time.
    stated = any(a is not None and a.size == 1 and period_of(name, 1) for name, a in arrays)
    texts = [(name, leaf) for name, leaf in leaves if isinstance(leaf, list)]
    if stated or options.ts:
        arrays += [(name, None) for name, _ in texts]
    else:
        columns += [_column(name, np.array(cells, object)) for name, cells in texts]
    return from_arrays(arrays, notes, columns)


def _leaves(name: str, value: Any, depth: int = 0) -> Iterator[tuple[str, Any]]:
    """Each array, list of texts or ready `Column`, by its name. `None` is what holds no signal."""
    check_depth(depth - 1)
    if isinstance(value, dict) and {"InputData", "OutputData", "Ts", "Domain"} <= value.keys():
        yield from ((name, column) for column in _iddata(name, value))
    elif isinstance(value, dict):
        for key, item in value.items():
            dot = "." if name and not key.startswith("[") else ""
            yield from _leaves(name + dot + key, item, depth + 1)
    elif isinstance(value, list) and len(value) > 1 and all(isinstance(v, str) for v in value):
        yield name, value
    elif isinstance(value, list):
        for i, item in enumerate(value):
            yield from _leaves(f"{name}[{i}]" if len(value) > 1 else name, item, depth + 1)
    elif hasattr(value, "iloc"):
        yield from ((name, column) for column in _table(name, value))
    else:
        yield from fields(name, value) if isinstance(value, np.ndarray) else [(name, None)]


def _column(name: str, cells: np.ndarray, **more: Any) -> Column:
    return Column(name, cells, aliases=(name.rpartition(".")[2],), **more)


def _iddata(name: str, z: dict[str, Any]) -> Iterator[Column | None]:
    """The channels, with the experiments end to end. Those of another rate stand apart."""

    def entry(key: str, i: int) -> Any:
        cells = z[key] if isinstance(z.get(key), list) else [z.get(key, "")]
        return cells[i] if i < len(cells) and np.size(cells[i]) else ""

    def samples(key: str, i: int) -> np.ndarray:
        return np.zeros((0, 0)) if isinstance(entry(key, i), str) else entry(key, i)

    if entry("Domain", 0).lower().startswith("f"):
        yield None
        return
    rates: dict[float, list[int]] = {}
    for i in range(len(z["Ts"]) if isinstance(z["Ts"], list) else 1):
        rates.setdefault(float(samples("Ts", i).sum()), []).append(i)
    for ts, runs in rates.items():
        owner = f"{name}[{runs[0]}]" if len(rates) > 1 else name
        sizes = [max(len(samples(key, i)) for key in ("InputData", "OutputData")) for i in runs]
        instants = [samples("SamplingInstants", i).ravel() for i in runs]
        t = [ts * np.arange(n) if ts else t - t[0] for n, t in zip(sizes, instants, strict=True)]
        clock = Column("SamplingInstants", np.concatenate(t), entry("TimeUnit", 0) or "s")
        for role, letter in (("Input", "u"), ("Output", "y")):
            for j, cells in enumerate(np.vstack([samples(f"{role}Data", i) for i in runs]).T):
                title, unit = entry(f"{role}Name", j) or f"{letter}{j + 1}", entry(f"{role}Unit", j)
                names = (title, f"{role}Data", letter)
                yield Column(f"{owner}.{title}", cells, unit, names, f"{owner}.{role}Data", clock)
        if len(runs) > 1:
            yield _column(f"{owner}.experiment", np.repeat(runs, sizes) + 1)


def _table(name: str, frame: Any) -> Iterator[Column]:
    columns = frame_columns(frame)
    units = frame.attrs.get("VariableUnits") or frame.attrs.get("varUnits") or []
    for i, column in enumerate(columns):
        # A variable that is a matrix has one unit for several columns.
        column.unit = str(units[i]) if i < len(units) == frame.shape[1] else ""
        column.name, column.aliases = f"{name}.{column.name}", (column.name,)
        if frame.index.dtype.kind in "mM" and column is not columns[-1]:
            column.clock = columns[-1]
        # The library's own objects could not leave its process.
        cells = column.cells
        if not cells.dtype.hasobject or all(isinstance(c, str | float | None) for c in cells):
            yield column


def _decode(path: Path) -> list[Column]:
    from matio import load_from_mat

    def plain(value: Any, depth: int, wanted: bool) -> Any:
        """Only the objects are `wanted`, since the rest has been read."""
        check_depth(depth)
        if isinstance(properties := getattr(value, "properties", None), dict):
            return {key: plain(item, depth + 1, True) for key, item in properties.items()}
        if not isinstance(value, np.ndarray | np.void):
            return value if hasattr(value, "iloc") else None
        if isinstance(value, np.void):
            return {key: plain(value[key], depth + 1, wanted) for key in value.dtype.names or ()}
        if value.dtype.hasobject:
            return [plain(item, depth + 1, wanted) for item in value.ravel(order="F")]
        return ("".join(value.flat) if value.dtype.kind == "U" else value) if wanted else None

    values = {k: plain(v, 0, False) for k, v in load_from_mat(path, add_table_attrs=True).items()}
    columns = [leaf for _, leaf in _leaves("", values) if isinstance(leaf, Column)]
    Budget().spend([sum(len(column.cells) for column in columns)])
    return columns

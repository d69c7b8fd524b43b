"""From a file to a Dataset."""

import os
from typing import Any

import numpy as np

from .._errors import LfrzooError, MissingFileError
from ._dataset import Dataset


def load_columns(path: Any) -> tuple[dict[str, np.ndarray], float | None]:
    """The channels of a file by name, and its sample time."""
    if not os.path.isfile(path):
        raise MissingFileError(f"cannot read {path}: there is no such file; check the path")
    if str(path).endswith(".mat"):
        import scipy.io

        arrays = {k: v for k, v in scipy.io.loadmat(path).items() if not k.startswith("__")}
    elif str(path).endswith(".npz"):
        arrays = dict(np.load(path))
    else:
        import pandas as pd

        if str(path).endswith(".csv"):
            frame = pd.read_csv(path)
        else:
            frame = pd.read_csv(path, sep=r"\s+", header=None)
        arrays = {str(name): frame[name].to_numpy() for name in frame}
    columns, ts = {}, None
    for name, array in arrays.items():
        array = array.squeeze()
        if name == "Ts":
            ts = float(array.flat[0])
        elif array.dtype.kind in "fiub" and array.ndim == 1:
            columns[name] = array
        elif array.dtype.kind in "fiub" and array.ndim == 2:
            columns |= {f"{name}:{i}": column for i, column in enumerate(array.T)}
    return columns, ts


def read(
    source: Any, u: Any, y: Any = None, d: Any = None, *, ts: Any = None, rows: Any = None
) -> Dataset:
    """Read a record from a MATLAB, NumPy or CSV file."""
    columns, own = load_columns(source)
    fields: dict[str, Any] = {"y": None}
    for group, given in {"u": u, "y": y, "d": d}.items():
        wanted = [given] if isinstance(given, str | int) else list(given or ())
        names = [list(columns)[int(n)] if str(n).isdigit() else n for n in wanted]
        if unknown := [name for name in names if name not in columns]:
            raise LfrzooError(f"{source} has no channel {unknown[0]!r}; it has {list(columns)}")
        if names:
            fields[group] = np.column_stack([columns[name][rows or slice(None)] for name in names])
            fields[group + "_names"] = names
    return Dataset(**fields, ts=ts or own)

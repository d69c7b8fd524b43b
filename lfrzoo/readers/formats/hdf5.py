"""MATLAB files of version 7.3, and other HDF5 files."""

import math
from pathlib import Path
from typing import Any

from ..._errors import require
from .._limits import MAX_CELLS, Budget, check_bytes, check_depth, check_limit
from .._objects import dense, is_sparse_signal
from .._options import Options
from .._table import Table
from ._matlab_values import table_of_values

_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def claims(path: Path, head: bytes) -> bool:
    return _SIGNATURE in (head[:8], head[512:520]) or head.startswith(b"MATLAB 7.3")


def load(path: Path, options: Options) -> Table:
    h5py = require("h5py", "files", "reading a MATLAB 7.3 or HDF5 file")
    budget = Budget()

    def members(group: Any, depth: int) -> dict[str, Any]:
        # HDF5 sorts by name, so MATLAB notes the order of a struct's fields.
        order = [b"".join(field).decode() for field in group.attrs.get("MATLAB_fields", ())]
        found = {}
        for key in dict.fromkeys([*filter(set(group).__contains__, order), *group]):
            # Other links may lead into other files. `#refs#` is reached through its owners.
            if not key.startswith("#") and isinstance(group.get(key, getlink=True), h5py.HardLink):
                value = value_of(node := group[key], depth + 1)
                # A cell has a class of its own; the field of an array of structs has none.
                if isinstance(value, list) and len(value) > 1 and "MATLAB_class" not in node.attrs:
                    found |= {f"[{i}].{key}": item for i, item in enumerate(value)}
                else:
                    found[key] = value
        return found

    def value_of(node: Any, depth: int) -> Any:
        check_depth(depth - 1)
        kind = node.attrs.get("MATLAB_class")
        budget.count(text=(text := kind in (b"char", "char")))
        if "MATLAB_empty" in node.attrs:
            return ""
        if isinstance(node, h5py.Group) and "MATLAB_sparse" in node.attrs:
            parts = members(node, depth)
            shape = (int(node.attrs["MATLAB_sparse"]), parts["jc"].size - 1)
            if not is_sparse_signal(shape) or parts.get("data", ()) is None:
                return None
            budget.spend(shape)
            return dense(shape, parts.get("ir", []), parts["jc"], parts.get("data", []))
        if "MATLAB_object_decode" in node.attrs and (kind != b"iddata" or hasattr(node, "shape")):
            return None
        if isinstance(node, h5py.Group):
            return members(node, depth)
        if not isinstance(node, h5py.Dataset) or node.external or node.is_virtual or not node.size:
            return None
        if h5py.check_ref_dtype(node.dtype):
            check_limit(node.size, MAX_CELLS, "cells")
            return [value_of(file[reference], depth + 1) for reference in node[...].flat]
        if node.dtype.hasobject or node.dtype.names == ("real", "imag"):
            return None
        budget.spend((node.size, max(1, node.dtype.itemsize // 8)))
        check_bytes(node.dtype.itemsize * math.prod(node.chunks or ()))
        # MATLAB writes a matrix column by column, so HDF5 holds its transpose.
        array = node[...].T if kind else node[...]
        if text:
            rows = [row.astype("<u2").tobytes().decode("utf-16-le", "replace") for row in array]
            return rows[0] if len(rows) == 1 else rows
        return array

    def reaches_out(name: str, link: Any) -> bool | None:
        """Whether a link leads to another file, which the reader of tables would follow."""
        node: Any = file[name] if isinstance(link, h5py.HardLink) else None
        outside = isinstance(node, h5py.Dataset) and (node.external or node.is_virtual)
        return True if outside or isinstance(link, h5py.ExternalLink) else None

    with h5py.File(path, "r", locking=False) as file:
        values = members(file, 0)
        has_objects = "#subsystem#" in file and not file.visititems_links(reaches_out)
    return table_of_values(values, path if has_objects else None, options)

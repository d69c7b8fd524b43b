"""NumPy files: one array in `.npy`, or several in `.npz`. Nothing is ever unpickled."""

import zipfile
from pathlib import Path
from typing import IO

import numpy as np

from ..._errors import LfrzooError
from .._limits import Budget, check_archive, check_bytes
from .._objects import fields, from_arrays
from .._options import Options
from .._table import Table


def claims(path: Path, head: bytes) -> bool:
    if head.startswith(b"PK"):
        # The name of an archive's first member starts at byte 30, and its length is at 26.
        return head[30 : 30 + int.from_bytes(head[26:28], "little")].endswith(b".npy")
    return head.startswith(np.lib.format.MAGIC_PREFIX)


def load(path: Path, options: Options) -> Table:
    budget, arrays, notes = Budget(), [], []

    def add(name: str, file: IO[bytes]) -> None:
        file.seek(0)
        npy = np.lib.format
        first_version = npy.read_magic(file) == (1, 0)
        header = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
        shape, _, dtype = header(file)
        if dtype.hasobject:
            notes.append(f"{name or 'its array'!r} holds pickled objects, which are never loaded")
            return
        budget.spend((*shape, max(1, dtype.itemsize // 8, len(dtype.names or ()))))
        check_bytes(dtype.itemsize)
        file.seek(0)
        arrays.extend(fields(name, npy.read_array(file, allow_pickle=False)))
        # Reading to the end also makes `zipfile` compare the checksum.
        if file.read(1):
            raise LfrzooError("it holds more than its header declares; save one array to a file")

    with path.open("rb") as file:
        if file.read(2) != b"PK":
            add("", file)
        else:
            check_archive(archive := zipfile.ZipFile(file))
            for name in archive.namelist():
                if name.endswith(".npy"):
                    add(name.removesuffix(".npy"), archive.open(name))
    return from_arrays(arrays, notes)

"""MATLAB files up to version 7, after MathWorks' "MAT-File Format".

SciPy reads version 4 only here. Its compiled reader of later versions trusts the sizes and types
in a file, so that a damaged one can exhaust the memory or crash the process.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from .._limits import MAX_BYTES, MAX_CELLS, Budget, check_bytes, check_depth, check_limit
from .._objects import dense, is_sparse_signal
from .._options import Options
from .._table import Table
from ._matlab_values import table_of_values

# The format's data types, its array classes, and its flags.
_INT8, _INT32, _UINT32, _MATRIX, _COMPRESSED, _UTF8 = 1, 5, 6, 14, 15, 16
_TYPES: dict[int, str] = dict(zip((1, 2, 3, 4, 5, 6, 7, 9, 12, 13), "bBhHiIfdqQ", strict=True))
_CHARACTERS = {1: "latin-1", 2: "latin-1", 4: "utf-16", 16: "utf-8", 17: "utf-16", 18: "utf-32"}
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _NUMERIC, _OPAQUE = 1, 2, 3, 4, 5, range(6, 16), 17
_LOGICAL, _COMPLEX = 0x200, 0x800


def claims(path: Path, head: bytes) -> bool:
    return head[124:128] in (b"\0\1IM", b"\1\0MI") or _is_version_4(path, head)


def load(path: Path, options: Options) -> Table:
    if _is_version_4(path, content := path.read_bytes()):
        values = scipy.io.loadmat(str(path))
        for name, value in values.items():
            if hasattr(value, "toarray") and is_sparse_signal(value.shape):
                values[name] = value.toarray()
        values = {name: None if v.dtype.kind == "U" else v for name, v in values.items()}
        return table_of_values(values, None, options)
    parser = _Parser("<" if content[126:128] == b"IM" else ">")
    values = {name: value for name, value in parser.variables(memoryview(content)[128:]) if name}
    return table_of_values(values, path if parser.has_objects else None, options)


def _is_version_4(path: Path, head: bytes) -> bool:
    return path.suffix.lower() == ".mat" and head[:4].count(0) >= 2 and head[4:20].count(0) > 8


class _Parser:
    def __init__(self, order: str):
        self.order, self.budget = order, Budget()
        self.unpacked, self.has_objects = 0, False

    def variables(self, data: memoryview) -> Iterator[tuple[str, Any]]:
        for kind, content in self._elements(data, padded=False):
            if kind == _COMPRESSED:
                kind, content = next(self._elements(self._unpack(content), padded=False))
            if kind != _MATRIX:
                raise ValueError("an element that is no variable")
            yield self._matrix(content, 0)

    def _unpack(self, packed: memoryview) -> memoryview:
        # The start tells the size and the shape, so that a bomb is refused before it is unpacked.
        start = zlib.decompressobj().decompress(packed[:4096], 40).ljust(40, b"\0")
        _, size, _, _, flags, _, _, _, *shape = struct.unpack(self.order + "10I", start)
        if flags & 0xFF in _NUMERIC:
            Budget().spend(shape)
        self.unpacked += size
        check_bytes(self.unpacked)
        stream = zlib.decompressobj()
        content = stream.decompress(packed, min(size, MAX_BYTES) + 16)
        if not stream.eof:
            raise ValueError("a compressed variable with no end")
        return memoryview(content)

    def _elements(self, data: memoryview, padded: bool = True) -> Iterator[tuple[int, memoryview]]:
        """The type and the content of each element."""
        at = 0
        while at < len(data):
            kind, size = struct.unpack_from(self.order + "II", data, at)
            if kind >> 16:
                # Up to four bytes share the tag's eight.
                kind, size, start, at = kind & 0xFFFF, kind >> 16, at + 4, at + 8
            else:
                start, at = at + 8, at + 8 + size + (-size % 8 if padded else 0)
            if start + size > min(at, len(data)):
                raise ValueError("an element that is longer than its container")
            yield kind, data[start : start + size]

    def _matrix(self, data: memoryview, depth: int) -> tuple[str, Any]:
        """An array's name and value. One that can hold no signal is `None`."""
        check_depth(depth)
        elements = self._elements(data)

        def take(*kinds: int) -> tuple[int, memoryview]:
            if (element := next(elements, (0, data)))[0] not in kinds:
                raise ValueError("an array with a part missing")
            return element

        def numbers() -> np.ndarray:
            kind, content = take(*_TYPES)
            return np.frombuffer(content, self.order + _TYPES[kind])

        flags = struct.unpack(self.order + "II", take(_UINT32)[1])[0] if data else 0
        self.has_objects |= (kind := flags & 0xFF) == _OPAQUE
        if not _CELL <= kind <= _NUMERIC[-1]:
            self.budget.count(text=True)
            return "", None if data else ""
        shape = np.frombuffer(take(_INT32, _UINT32)[1], self.order + "u4").tolist()
        name, size = str(take(_INT8, _UTF8)[1], "latin-1"), math.prod(shape)
        if not 1 < len(shape) <= 32:
            raise ValueError("an array with no valid shape")
        self.budget.count(text=kind == _CHAR or not size)
        if not size:
            return name, ""
        if kind == _CHAR:
            kind, content = take(*_CHARACTERS)
            ending = {"<": "-le", ">": "-be"}[self.order] if kind in (4, 17, 18) else ""
            text = str(content, _CHARACTERS[kind] + ending, "replace")
            check_limit(shape[0], MAX_CELLS, "cells")
            rows = [text[i :: shape[0]].rstrip() for i in range(min(shape[0], len(text)))]
            return name, rows[0] if len(rows) == 1 else rows
        if kind == _SPARSE:
            if flags & _COMPLEX or not is_sparse_signal(shape):
                return name, None
            self.budget.spend(shape)
            rows, starts = numbers(), numbers()
            values = np.ones(len(rows)) if flags & _LOGICAL else numbers()
            return name, dense(shape, rows, starts, values)
        if kind in _NUMERIC:
            self.budget.spend(shape)
            values = numbers() + 1j * numbers() if flags & _COMPLEX else numbers()
            return name, values.reshape(shape, order="F")
        if kind == _OBJECT and take(_INT8)[1] != b"iddata":
            return name, None
        check_limit(size, MAX_CELLS, "cells")
        if kind == _CELL:
            return name, [self._matrix(take(_MATRIX)[1], depth + 1)[1] for _ in range(size)]
        (width,), names = numbers(), str(take(_INT8)[1], "latin-1")
        keys = [names[i : i + width].partition("\0")[0] for i in range(0, len(names), width or 1)]
        member = (self._matrix(take(_MATRIX)[1], depth + 1)[1] for _ in range(size * len(keys)))
        return name, [{key: next(member) for key in keys} for _ in range(size if keys else 0)]

"""How large a record may be, and checks of the sizes that a file claims, before they are used."""

import math
import struct
import zipfile
from collections.abc import Sequence
from pathlib import Path

from .._errors import LfrzooError

MAX_BYTES = 512 * 2**20
MAX_VALUES = 50_000_000
MAX_CHANNELS = 10_000
MAX_VARIABLES = 100_000
MAX_CELLS = 2_000_000
MAX_DEPTH = 16
MAX_LINE = 2**20
MAX_SHEET_CELLS = 10_000_000
MAX_READER_BYTES = 3 * 2**30


class Budget:
    """Counts the values that a file declares, before they are read."""

    def __init__(self) -> None:
        self.values = self.variables = self.cells = 0

    def count(self, *, text: bool) -> None:
        """One more array. The texts in a column of cells are samples, and not variables."""
        self.cells, self.variables = self.cells + 1, self.variables + (not text)
        check_limit(self.cells, MAX_CELLS, "cells")
        check_limit(self.variables, MAX_VARIABLES, "variables")

    def spend(self, shape: Sequence[int]) -> None:
        self.values += math.prod(shape)
        check_limit(self.values, MAX_VALUES, "values")


def check_limit(amount: int | float, limit: int, what: str) -> None:
    if amount > limit:
        raise LfrzooError(
            f"it is past the limit of {limit:,} {what}; save the part that you need on its own"
        )


def check_bytes(size: int) -> None:
    check_limit(size / 2**20, MAX_BYTES >> 20, "MiB for a record, packed or unpacked")


def check_depth(depth: int) -> None:
    check_limit(depth, MAX_DEPTH, "levels of nesting")


def check_archive(archive: zipfile.ZipFile) -> None:
    # `zipfile` never unpacks more of a member than the size that is declared here.
    check_bytes(sum(member.file_size for member in archive.infolist()))
    check_limit(len(archive.infolist()), MAX_VARIABLES, "variables")


def is_cut_short(path: Path, at: int, header: str) -> bool:
    """Whether a file ends inside a block. From `at` on, each has a `header` that holds its size."""
    content, layout = path.read_bytes(), struct.Struct(header)
    while at + layout.size <= len(content):
        at += layout.size + layout.unpack_from(content, at)[0]
    return at != len(content)

"""One module for each file format.

A module has `claims(path, head)`, which tells from the first bytes whether a file is its own, and
`load(path, options)`, which gives a `Table`. A file that none claims is read as text.
"""

import importlib
import os
import pkgutil
import re
import stat
from pathlib import Path
from typing import Any

from ..._errors import LfrzooError, MissingFileError
from .._limits import check_bytes
from .._objects import table_of
from .._options import Options
from .._table import Table
from ..text._quantities import take_units
from ..time._several import with_own_clocks

# How the system, pandas, zlib and HDF5 say so, none of which raises a MemoryError.
_NO_MEMORY = re.compile(
    r"(?i)allocate memory|memory allocation|out of memory|Error -4 while|start new thread"
)


def load_table(source: Any, options: Options) -> Table:
    """The content of a file, a data frame or arrays."""
    if not isinstance(source, str | os.PathLike):
        table = table_of(source)
    else:
        table = _load_file(Path(os.path.expanduser(os.fsdecode(source))), options)
    take_units(table, options)
    return with_own_clocks(table, options)


def _load_file(path: Path, options: Options) -> Table:
    head = _head(path)
    modules = {
        name: importlib.import_module(f".{name}", __name__)
        for _, name, _ in pkgutil.iter_modules(__path__)
        if not name.startswith("_")
    }
    text = modules.pop("text")
    module = next((module for module in modules.values() if module.claims(path, head)), text)
    try:
        return module.load(path, options)
    except (LfrzooError, MemoryError, Warning):
        raise
    except Exception as error:
        # The libraries behind the readers raise errors of every type on a damaged file.
        reason = " ".join(str(error).split())[:200] or type(error).__name__
        if _NO_MEMORY.search(reason):
            raise MemoryError from error
        raise LfrzooError(f"it is cut short or damaged ({reason}); save it again") from error


def _head(path: Path) -> bytes:
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            kind = "a folder" if stat.S_ISDIR(status.st_mode) else "a pipe or a device"
            raise LfrzooError(f"it is {kind}; give a file")
        check_bytes(status.st_size)
        with path.open("rb") as file:
            head = file.read(1024)
    except FileNotFoundError:
        raise MissingFileError("there is no such file; check the path") from None
    except LfrzooError:
        raise
    except (OSError, ValueError) as error:
        raise LfrzooError(f"{getattr(error, 'strerror', error)}; check the path") from error
    if not head:
        raise LfrzooError("it is empty; save it again")
    return head

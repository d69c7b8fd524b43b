"""Handing a model over to other languages."""

import re
import sys
from pathlib import Path
from typing import Any

from ..._errors import LfrzooError, check_choice
from ..._files import PathLike, write_files
from ._formats import FORMATS

PRECISIONS = ("double", "single")
# The comment in which C for a controller or an estimator says what it needs.
_FOOTPRINT = re.compile(r"^/\* (RAM: .*) \*/$", re.MULTILINE)


def export(
    model: Any, path: PathLike, *, precision: str = "double", force: bool = False
) -> list[Path]:
    """Write `model` for MATLAB, C, FMI or a PLC, in the user's units, and return the paths written.

    `rig.mat` comes with `rig_simulate.m`, and `rig.c` with `rig.h`. `rig.fmu` holds C sources,
    and a binary if a C compiler is found. No file is replaced until all are complete.
    `loop.st` is a PID in Structured Text. For a controller in C, its RAM and a bound on the
    operations in a step are printed to standard error.

    Args:
        model: A model of one of our families, a controller or an estimator. MATLAB takes linear
            and LPV models.
        path: Its suffix selects the format, and its stem names the functions.
        precision: `"single"` makes C compute in `float`, and Structured Text in `REAL`.
        force: Replace a companion such as `rig.h` even if lfrzoo did not write it.
    """
    check_choice("precision", precision, PRECISIONS)
    try:
        path = Path(path)
    except TypeError:
        raise LfrzooError(f"path is a {type(path).__name__}; call export(model, path)") from None
    if path.suffix.lower() not in FORMATS:
        raise LfrzooError(
            f"cannot export to {path}: its suffix names no format; end the name in "
            f"{' or '.join(FORMATS)}, or use save for a model file"
        )
    files = FORMATS[path.suffix.lower()].render(model, path, precision)
    write_files(files, force=force)
    if isinstance(text := files[path], str) and (footprint := _FOOTPRINT.search(text)):
        print(footprint[1], file=sys.stderr)
    return list(files)

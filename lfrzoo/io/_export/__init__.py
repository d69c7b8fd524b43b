"""Handing a model over to other languages."""

from pathlib import Path
from typing import Any

from ..._errors import LfrzooError, check_choice
from ..._files import PathLike, write_files
from ._formats import FORMATS

PRECISIONS = ("double", "single")


def export(
    model: Any, path: PathLike, *, precision: str = "double", force: bool = False
) -> list[Path]:
    """Write `model` for MATLAB, C or FMI, in the user's units, and return the paths written.

    `rig.mat` comes with `rig_simulate.m`, and `rig.c` with `rig.h`. `rig.fmu` holds C sources,
    and a binary if a C compiler is found. No file is replaced until all are complete.

    Args:
        model: A model of one of our families, a controller or an estimator. MATLAB takes linear
            and LPV models.
        path: Its suffix selects the format, and its stem names the functions.
        precision: `"single"` makes the C code compute in `float`.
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
    return list(files)

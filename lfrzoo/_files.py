"""Writing files so that a failure loses nothing."""

import csv
import io
import os
import secrets
import shutil
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from ._errors import LfrzooError

PathLike = str | os.PathLike[str]


def check_writable(path: PathLike) -> Path:
    """Refuse a path that cannot be written, before any long work depends on it."""
    target = Path(os.path.realpath(path))
    if os.path.isdir(target):
        raise LfrzooError(f"cannot write {path}: it is a folder; give a file name")
    if not os.path.isdir(target.parent):
        raise LfrzooError(f"cannot write {path}: its folder does not exist; create it first")
    if os.path.exists(target) and not (target.is_file() and os.access(target, os.W_OK)):
        raise LfrzooError(f"cannot write {path}: it is not a writable file; choose another path")
    try:
        probe = _beside(target) if target.exists() else target
        probe.touch(exist_ok=False)
        probe.unlink()
    except OSError as error:
        raise _unwritable(path, error) from error
    return target


def write_files(contents: Mapping[Any, str | bytes]) -> None:
    """Write each path's content. No file is replaced until all are complete on disk."""
    staged: dict[Path, Path] = {}
    path: Any = None
    try:
        for path, content in contents.items():
            target = check_writable(path)
            staged[target] = _beside(target)
            with staged[target].open("xb") as file:
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, staged[target])
        for path, temporary in staged.items():
            os.replace(temporary, path)
    except OSError as error:
        raise _unwritable(path, error) from error
    finally:
        for temporary in staged.values():
            temporary.unlink(missing_ok=True)


def csv_text(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """A CSV table in which no text cell is a formula to a spreadsheet."""

    def defused(cell: Any) -> Any:
        risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
        return "'" + cell if risky else cell

    out = io.StringIO()
    writer = csv.writer(out)
    writer.writerow(map(defused, header))
    writer.writerows(map(defused, row) for row in rows)
    return out.getvalue()


def _beside(target: Path) -> Path:
    return target.with_name(f".lfrzoo-{secrets.token_hex(6)}.tmp")


def _unwritable(path: PathLike, error: OSError) -> LfrzooError:
    return LfrzooError(f"cannot write {path}: {error.strerror}; choose another path")

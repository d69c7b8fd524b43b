"""Writing files so that a failure loses nothing."""

import contextlib
import contextvars
import csv
import dataclasses
import io
import os
import secrets
import shutil
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from ._authorship import is_ours, remember
from ._errors import LfrzooError

PathLike = str | os.PathLike[str]


@dataclasses.dataclass
class Outputs:
    """The files of the command that is running. It replaces only what lfrzoo wrote."""

    force: bool = False
    ledger: Path | None = None
    # The results of long work, which are saved elsewhere if their own path fails.
    awaited: list[PathLike] = dataclasses.field(default_factory=list)
    written: list[PathLike] = dataclasses.field(default_factory=list)


OUTPUTS: contextvars.ContextVar[Outputs | None] = contextvars.ContextVar("outputs", default=None)


def check_writable(path: PathLike, content: bytes = b"") -> Path:
    """Refuse a path that cannot be written, before any long work depends on it."""
    try:
        target = Path(os.path.realpath(path))
        if os.path.isdir(target):
            raise LfrzooError(f"cannot write {path}: it is a folder; give a file name")
        if not os.path.isdir(target.parent):
            raise LfrzooError(f"cannot write {path}: its folder does not exist; create it first")
        if os.path.exists(target) and not (target.is_file() and os.access(target, os.W_OK)):
            raise LfrzooError(
                f"cannot write {path}: it is not a writable file; choose another path"
            )
        probe = _beside(target) if target.exists() else target
        probe.touch(exist_ok=False)
        probe.unlink()
    except OSError as error:
        raise _unwritable(path, error) from error
    if (outputs := OUTPUTS.get()) and not outputs.force:
        _check_ours(path, content, outputs.ledger, "--force")
    return target


def write_files(contents: Mapping[Any, str | bytes], *, force: bool = False) -> None:
    """Write each path's content. No file is replaced until all are complete on disk.

    The first path is the one that the caller named. Without `force`, its companions replace only
    files that lfrzoo wrote. In a command that holds for every path, unless it has `--force`.
    """
    files = {path: c.encode() if isinstance(c, str) else c for path, c in contents.items()}
    (named, *companions), outputs = files, OUTPUTS.get()
    if outputs is None:
        for path in [] if force else companions:
            _check_ours(path, files[path], None, "force=True")
        return _write(files)
    try:
        _write(files)
    except LfrzooError as error:
        if named not in outputs.awaited:
            raise
        reason = str(error).rpartition("; ")[0]
        raise LfrzooError(f"{reason}; {_rescue(Path(named), files[named])}") from error
    outputs.written += files
    for content in files.values():
        remember(content, outputs.ledger)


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


def _check_ours(path: PathLike, content: bytes, ledger: Path | None, switch: str) -> None:
    if os.path.isfile(path) and not is_ours(Path(path), content, ledger):
        raise LfrzooError(
            f"{path} exists, and is not a file that lfrzoo wrote; choose another name, or give "
            f"{switch} to replace it"
        )


def _write(files: Mapping[Any, bytes]) -> None:
    staged: dict[Path, Path] = {}
    path: Any = None
    try:
        for path, content in files.items():
            target = check_writable(path, content)
            staged[target] = _beside(target)
            with staged[target].open("xb") as file:
                file.write(content)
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
            with contextlib.suppress(OSError):
                temporary.unlink()


def _rescue(path: Path, content: bytes) -> str:
    """Keep `content` in the first place that takes it, and say where that is."""
    folders = [".", os.path.expanduser("~")]
    with contextlib.suppress(OSError):  # It raises if no temporary folder has room.
        folders.append(tempfile.gettempdir())
    for folder in [*folders, "/dev/shm"]:
        spare = Path(folder, f"{path.stem[:40]}-{secrets.token_hex(3)}{path.suffix}")
        with contextlib.suppress(LfrzooError):
            _write({spare: content})
            return f"it is saved as {spare.absolute()} instead"
    print(content.decode(errors="replace"), end="", flush=True)
    return "no other folder took it, so its content went to standard output"


def _beside(target: Path) -> Path:
    return target.with_name(f".lfrzoo-{secrets.token_hex(6)}.tmp")


def _unwritable(path: PathLike, error: OSError) -> LfrzooError:
    return LfrzooError(f"cannot write {path}: {error.strerror}; choose another path")

"""Keeping compiled code on disk from one run of the command to the next."""

import contextlib
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

from .._processor import processor

# JAX's own limit would need another package, and reads the whole folder at every write.
_LARGEST_BYTES = 200 * 2**20
_FOLDER, _THRESHOLD = "JAX_COMPILATION_CACHE_DIR", "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"
_JAX_THRESHOLD = 1.0


@contextlib.contextmanager
def compilation_cache() -> Iterator[None]:
    """Switch JAX's persistent cache on, unless JAX is in use already or the user has set it up.

    It goes through the environment, so that a command that needs no JAX does not import it.
    """
    theirs = {_FOLDER, _THRESHOLD, "JAX_ENABLE_COMPILATION_CACHE"} & set(os.environ)
    if "jax" in sys.modules or theirs or (root := _private_folder("compiled")) is None:
        yield
        return
    os.environ.update({_FOLDER: str(root / processor()), _THRESHOLD: "0"})
    try:
        with warnings.catch_warnings():
            # A full disk or a damaged entry costs a compilation, and nothing else.
            warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation")
            yield
    finally:
        del os.environ[_FOLDER], os.environ[_THRESHOLD]
        if (jax := sys.modules.get("jax")) is not None:
            from jax.experimental.compilation_cache.compilation_cache import reset_cache

            jax.config.update(_FOLDER.lower(), None)
            jax.config.update(_THRESHOLD.lower(), _JAX_THRESHOLD)
            reset_cache()
            prune(root, _LARGEST_BYTES)


def prune(root: Path, largest: int) -> None:
    """Delete the entries that were used longest ago, until the rest fit into `largest` bytes."""
    with contextlib.suppress(OSError):  # Another run may be pruning too.
        entries = [(path.stat(), path) for path in root.glob("*/*-cache")]
        for status, path in sorted(entries, key=lambda e: -max(e[0].st_atime, e[0].st_mtime)):
            if (largest := largest - status.st_size) < 0:
                path.unlink()


def ledger() -> Path | None:
    """The list of the files without a signature that the commands have written."""
    return (folder := _private_folder("written")) and folder / "digests"


def _private_folder(name: str) -> Path | None:
    """A folder of the cache, if this user alone can write to it: what is in it is trusted."""
    usual = {"darwin": "~/Library/Caches", "win32": os.environ.get("LOCALAPPDATA")}
    base = os.environ.get("XDG_CACHE_HOME") or usual.get(sys.platform) or "~/.cache"
    root = Path(os.path.expanduser(base), "lfrzoo", name)
    if not root.is_absolute():
        return None
    try:
        root.parent.mkdir(0o700, parents=True, exist_ok=True)
        root.mkdir(0o700, exist_ok=True)
        states = [root.parent.stat(), root.stat()]
    except OSError:
        return None
    if os.name == "posix" and any(s.st_uid != os.getuid() or s.st_mode & 0o022 for s in states):
        return None
    return root if os.access(root, os.W_OK) else None

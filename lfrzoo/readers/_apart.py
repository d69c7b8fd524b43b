"""Running a compiled reader in a process of its own.

Such a reader trusts the sizes in a file. A damaged one can then end the process that reads it, or
take all its memory, and neither can be caught as an error.
"""

import contextlib
import importlib.util
import os
import pickle
import subprocess
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from .._errors import LfrzooError, require
from ._limits import MAX_READER_BYTES

T = TypeVar("T")

_CHILD = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import _serve; _serve()"


def apart(function: Callable[[Path], T], path: Path, module: str, extra: str, purpose: str) -> T:
    """`function(path)`, which needs `module`, as a child process gives it."""
    if importlib.util.find_spec(module) is None:
        require(module, extra, purpose)
    child = subprocess.run(
        [sys.executable, "-c", _CHILD, *map(str, sys.path)],
        input=pickle.dumps((function, path.absolute())),
        capture_output=True,
        # Every thread of a numerical library reserves memory, and none is needed.
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "NUMEXPR_NUM_THREADS": "1"},
    )
    if child.returncode:
        raise LfrzooError(
            "it is damaged, or past the limit of memory for reading it; save the part that you "
            "need on its own"
        )
    # These are the child's own objects, and no bytes of the file.
    result = pickle.loads(child.stdout)
    if isinstance(result, Exception):
        raise result
    return result


def _serve() -> None:
    # What a library prints must not end up in the result.
    out = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    warnings.simplefilter("ignore")
    with contextlib.suppress(ImportError, OSError, ValueError):
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_DATA)
        if not 0 <= soft < MAX_READER_BYTES:
            resource.setrlimit(resource.RLIMIT_DATA, (MAX_READER_BYTES, hard))
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    function, path = pickle.load(sys.stdin.buffer)
    try:
        result = function(path)
    except (LfrzooError, MemoryError) as error:
        result = error
    except Exception as error:
        # The library's own type of error would make the parent import it.
        result = RuntimeError(str(error) or type(error).__name__)
    with out:
        pickle.dump(result, out, pickle.HIGHEST_PROTOCOL)

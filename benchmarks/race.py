"""The rules that all races share.

Both sides get the same training data and no others. A side's time runs from those data to its
model, with compilation, in a fresh process; imports and scoring count for neither.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent


def cores() -> int | None:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()


def run_peer(python: str, script: str, settings: dict, **arrays) -> dict[str, np.ndarray]:
    """The arrays that `script` saves, given these."""
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder) / "in.npz", Path(folder) / "out.npz"
        np.savez(source, **arrays)
        command = [python, HERE / script, source, json.dumps(settings), target]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        with np.load(target) as out:
            return dict(out)


def run_ours(script: str, *arguments, cache: str | None = None) -> dict:
    """What `script` prints, in a fresh process that keeps compiled code in `cache` or nowhere."""
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": str(bool(cache)).lower()}
    environment |= {"JAX_COMPILATION_CACHE_DIR": cache} if cache else {}
    command = [sys.executable, script, *map(str, arguments)]
    return json.loads(subprocess.check_output(command, env=environment))

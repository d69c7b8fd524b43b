"""What the cache on disk saves: a small `lfrzoo fit` that fills it, and a second one from it.

python benchmarks/command_cache.py

The second run fits another record of the same length. The times are those of the whole process.
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

ROUNDS = 3
SIZES = "--nx 2 --np 1 --eta 1 --dependency affine --hidden 0 --starts 1"


def fit(folder: Path, seed: int, flags: str) -> float:
    """The processor seconds of one fit of a mildly nonlinear plant of second order."""
    rng = np.random.default_rng(seed)
    u, y = rng.normal(size=1000), np.zeros(1000)
    for k in range(2, len(y)):
        y[k] = (1.4 - 0.1 * np.tanh(y[k - 1])) * y[k - 1] - 0.7 * y[k - 2] + 0.3 * u[k - 1]
    table = np.c_[u, y + 0.02 * rng.normal(size=len(y))]
    np.savetxt(folder / "rig.csv", table, delimiter=",", header="u,y", comments="")
    command, before = f"fit rig.csv --u u --y y {flags} --out {seed}.json", sum(os.times()[2:4])
    subprocess.run(
        [sys.executable, "-m", "lfrzoo", *command.split()],
        cwd=folder,
        env=os.environ | {"XDG_CACHE_HOME": str(folder)},
        check=True,
        capture_output=True,
    )
    return sum(os.times()[2:4]) - before


def first_and_second(seed: int, flags: str) -> list[float]:
    with tempfile.TemporaryDirectory() as name:
        return [fit(Path(name), own, flags) for own in (seed, seed + 100)]


def main() -> None:
    results = {}
    for name, flags in (("no settings", ""), ("given sizes", SIZES)):
        first, second = zip(*(first_and_second(seed, flags) for seed in range(ROUNDS)), strict=True)
        results[name] = {"first": statistics.median(first), "second": statistics.median(second)}
    text = json.dumps(results, indent=2)
    (Path(__file__).parent / "results" / "command_cache.json").write_text(text + "\n")
    print(text)


if __name__ == "__main__":
    main()

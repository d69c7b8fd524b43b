"""`identify` with no settings on the public records, by this checkout or by a released one.

    python benchmarks/release.py ours [CASE ...]
    PYTHONPATH=path/to/353b9c1 python benchmarks/release.py released [CASE ...]

A case is a record of `lz.zoo.benchmark` and a seed, such as cmg/0. The mass-spring-damper has the
paper's sizes, and its seed also draws the data. Each side writes
benchmarks/results/release_SIDE.json, and resumes from it.
"""

import json
import subprocess
import sys
from pathlib import Path

from run import read, write

NAMES = "msd cmg silverbox wiener-hammerstein cascaded-tanks emps dryer glass-furnace".split()


def measure(name: str, seed: int) -> dict:
    from common import PAPER_MSD, describe, fresh_gyroscope, msd, score

    import lfrzoo as lz

    if name == "msd":
        (train, val, test), true = msd(seed)
        result = lz.identify(train, val, seed=seed, **PAPER_MSD)
        return {"scores": [score(result.model, test) - true[2]]} | describe(result)
    data = lz.zoo.benchmark(name)
    result = lz.identify(data.train, data.val, seed=seed)
    scores = list(data.score(result.model).values())
    scores += [min(fresh_gyroscope(result.model))] if name == "cmg" else []
    bfr = score(result.model, next(iter(data.tests.values())))
    return {"scores": scores, "test": bfr} | describe(result)


if __name__ == "__main__":
    side, *cases = sys.argv[1:]
    if side == "--child":
        name, seed = cases[0].split("/")
        print(json.dumps(measure(name, int(seed))))
        sys.exit()
    path = Path(__file__).parent / "results" / f"release_{side}.json"
    for case in cases or [f"{name}/{seed}" for seed in range(3) for name in NAMES]:
        if case not in read(path):
            entry = json.loads(subprocess.check_output([sys.executable, __file__, "--child", case]))
            print(case, entry, flush=True)
            write(path, case, entry)

"""The time to reach the score of one start of jax-sysid, with compilation on both sides.

jax-sysid pins an old JAX, so it gets an environment of its own: the Python that
JAX_SYSID_PYTHON names, or else one that is made in .venv-jax-sysid.
"""

import json
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from common import PAPER_CMG, PAPER_MSD, SEEDS, msd, score

import lfrzoo as lz

HERE = Path(__file__).parent

# The paper's iteration counts. jax-sysid's model is affine, and so needs two variables on the
# mass-spring-damper.
SETTINGS = {
    "msd": dict(nx=2, n_p=2, hidden=[], adam=1000, lbfgs=4000, rho=1e-8),
    "cmg": dict(nx=5, n_p=3, hidden=[6, 6], adam=2000, lbfgs=4000, rho=1e-6),
}
# A start of jax-sysid can fail, and a failure is no target. So the target is never below what it
# is known to reach: the paper's score for it on the gyroscope, and on the mass-spring-damper the
# distance of the paper's affine model from the true system.
PUBLISHED_CMG, PUBLISHED_MSD_GAP = 96.50, 90.15 - 89.87


def their_python() -> str:
    if given := os.environ.get("JAX_SYSID_PYTHON"):
        return given
    python = (folder := HERE.parent / ".venv-jax-sysid") / "bin" / "python"
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
    subprocess.run([python, "-m", "pip", "install", "-q", "jax-sysid==1.1.0"], check=True)
    return str(python)


def records(system: str, seed: int) -> tuple[list[lz.Dataset], float]:
    """Training, validation and scored records, and the least target."""
    if system == "msd":
        data, true = msd(seed)
        return data, true[2] - PUBLISHED_MSD_GAP
    cmg = lz.zoo.benchmark("cmg")
    return [cmg.train, cmg.val, cmg.val], PUBLISHED_CMG


def theirs(system: str, seed: int, train: lz.Dataset, test: lz.Dataset) -> tuple[float, float]:
    u, u_test = (r.u if r.d is None else np.c_[r.u, r.d] for r in (train, test))
    u, u_test = ((v - u.mean(axis=0)) / u.std(axis=0) for v in (u, u_test))
    mean, deviation = train.y.mean(axis=0), train.y.std(axis=0)
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder) / "in.npz", Path(folder) / "out.npz"
        np.savez(source, u=u, y=(train.y - mean) / deviation, u_test=u_test)
        settings = json.dumps(SETTINGS[system] | {"seed": seed})
        command = [their_python(), HERE / "jax_sysid_start.py", source, settings, target]
        subprocess.run(command, check=True, capture_output=True)
        out = np.load(target)
        return float(out["seconds"]), lz.bfr(test.y, out["y_hat"] * deviation + mean)


def ours(system: str, seed: int, budget: float) -> tuple[float, float]:
    (train, val, test), _ = records(system, seed)
    sizes = PAPER_MSD if system == "msd" else PAPER_CMG
    result = lz.identify(train, val, seed=seed, budget=budget, **sizes)
    return result.seconds, score(result.model, test)


def race(system: str, seed: int) -> dict:
    """`identify` gets growing budgets, each in a fresh process, until it reaches the target."""
    (train, _, test), least = records(system, seed)
    their_seconds, their_score = theirs(system, seed, train, test)
    for share in (0.1, 0.15, 0.2, 0.3, 0.5, 1.0):
        command = [sys.executable, __file__, system, str(seed), str(share * their_seconds)]
        seconds, reached = json.loads(subprocess.check_output(command))
        if reached >= max(their_score, least):
            break
    return {
        "seed": seed,
        "their_seconds": their_seconds,
        "their_score": their_score,
        "target": max(their_score, least),
        "seconds": seconds,
        "score": reached,
    }


CASES = {f"race/{s}/{seed}": partial(race, s, seed) for s in SETTINGS for seed in SEEDS}

if __name__ == "__main__":
    print(json.dumps(ours(sys.argv[1], int(sys.argv[2]), float(sys.argv[3]))))

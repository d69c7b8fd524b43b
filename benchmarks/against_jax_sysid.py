"""Score against time on the paper's two systems, beside single starts of jax-sysid. See race.py."""

import json
import sys
import tempfile
from functools import partial

import numpy as np
from common import PAPER_CMG, PAPER_MSD, msd, peer_python, score
from race import cores, run_ours, run_peer

import lfrzoo as lz

SEEDS = range(5)
EFFORTS = {
    "msd": [dict(starts=1), dict(work=0.05), dict(work=0.1)],
    "cmg": [dict(work=0.06), dict(work=0.08), dict(work=0.2)],
}
WINDOW = 50
# The paper's iteration counts. jax-sysid's model is affine, and so needs two variables on the
# mass-spring-damper. With less regularisation, its starts on the gyroscope diverge.
# With a wide bound on the states, its line search overflows and stops early.
SHARED = dict(rho=1e-4, first_p=0.01, xsat=10.0)
SETTINGS = {
    "msd": dict(nx=2, n_p=2, hidden=[], adam=1000, lbfgs=4000, **SHARED),
    "cmg": dict(nx=5, n_p=3, hidden=[6, 6], adam=2000, lbfgs=4000, **SHARED),
}


def records(system: str) -> tuple[lz.Dataset, lz.Dataset]:
    """The training record and the scored one. jax-sysid has no use for validation data."""
    if system == "msd":
        return msd(0)[0][0], msd(0)[0][2]
    cmg = lz.zoo.benchmark("cmg")
    return cmg.train, cmg.val


def theirs(system: str, seed: int) -> dict:
    train, test = records(system)
    u, u_test = (r.u if r.d is None else np.c_[r.u, r.d] for r in (train, test))
    u, u_test = ((v - u.mean(axis=0)) / u.std(axis=0) for v in (u, u_test))
    mean, deviation = train.y.mean(axis=0), train.y.std(axis=0)
    y, y_window = ((v - mean) / deviation for v in (train.y, test.y[:WINDOW]))
    python, settings = peer_python("jax-sysid", "1.1.0"), SETTINGS[system] | {"seed": seed}
    out = run_peer(
        python, "jax_sysid_start.py", settings, u=u, y=y, u_test=u_test, y_window=y_window
    )
    # It gets the benefit of the doubt: the best of its ways to the initial state counts.
    scores = [lz.bfr(test.y, y_hat * deviation + mean) for y_hat in out["y_hat"]]
    return {"seconds": float(out["seconds"]), "score": max(scores)}


def ours(system: str, seed: int, effort: int) -> dict:
    train, test = records(system)
    sizes, keywords = PAPER_MSD if system == "msd" else PAPER_CMG, EFFORTS[system][effort]
    result = lz.identify(train, seed=seed, **keywords, **sizes)
    return {"effort": str(keywords), "seconds": result.seconds, "score": score(result.model, test)}


def race(system: str) -> dict:
    starts, efforts = [theirs(system, seed) for seed in SEEDS], range(len(EFFORTS[system]))
    cold = [run_ours(__file__, system, seed, effort) for effort in efforts for seed in SEEDS]
    with tempfile.TemporaryDirectory() as folder:  # A run with another seed fills the cache.
        _, *cached = (run_ours(__file__, system, seed, 0, cache=folder) for seed in (99, *SEEDS))
    return {"theirs": starts, "ours": cold, "cached": cached, "cores": cores()}


CASES = {f"race/{system}": partial(race, system) for system in SETTINGS}

if __name__ == "__main__":
    print(json.dumps(ours(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]))))

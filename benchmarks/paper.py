"""The paper's Tables 1 and 2, by its own recipe and by `identify` over seeds.

Seed 0 also keeps its simulation error, for the paper's two figures.
"""

import itertools
from functools import partial
from pathlib import Path

import jax
import jax.random as jr
import numpy as np
from common import msd, score

import lfrzoo as lz
from lfrzoo.zoo._paper import TABLES, records

ERRORS = Path(__file__).parent / "results" / "errors"
STARTS = {"msd": 5, "cmg": 2}
ADAM = {"msd": 1000, "cmg": 2000}
ROWS = {
    f"{system}/{key}": TABLES[system][name].keywords
    for system, keys in (
        ("msd", ("affine-1", "affine-2", "rational-1")),
        ("cmg", ("affine", "rational", "lpv-ss", "subnet")),
    )
    for key, name in zip(keys, list(TABLES[system])[1:], strict=True)
}


def initial(train: lz.Dataset, seed: int, nx, n_p, hidden, eta=1, dependency="", family="lfr"):
    """The paper's initial values. The baselines get their equivalent."""
    keys, scaling = jr.split(jr.key(seed), 4), lz.Scaling.from_data(train)
    dzw = lz.WellPosedDzw(n_p * eta, key=keys[0]) if dependency == "rational" else None
    plant = lz.LFRPlant(nx, train.nu, train.ny, (eta,) * n_p, dzw, key=keys[1])
    kind = partial(lz.ResNetScheduler, hidden=hidden) if hidden else lz.LinearTanhScheduler
    model = lz.SelfScheduledLFR(plant, kind(nx, train.nu, train.nd, n_p, key=keys[2]), scaling)
    model = model if family == "lfr" else lz.to_lpvss(model)
    return lz.LPVSubnet(model, 5, key=keys[3]) if family == "subnet" else model


def by_recipe(row: str) -> dict:
    system, sizes = row.partition("/")[0], ROWS[row]
    train, val, *_ = data = records(system)[0]
    stages = [lz.Adam(ADAM[system]), lz.LBFGS(4000)]
    if sizes.get("family") == "subnet":
        stages = [lz.Sections(8000, 5e-3)]

    def start(seed: int) -> lz.FitResult:
        with jax.enable_x64(True):
            return lz.fit(initial(train, seed, **sizes), train, val, stages=stages)

    results = [start(seed) for seed in range(STARTS[system])]
    best = max(results, key=lambda result: score(result.model, val))
    seconds = float(np.median([result.seconds for result in results]))
    scores = {"scores": [score(best.model, record) for record in data]}
    return scores | {"seeds": list(range(len(results))), "starts": len(results), "seconds": seconds}


def by_identify(row: str, seed: int) -> dict:
    train, val, *_ = data = records(row.partition("/")[0])[0]
    result = lz.identify(train, val, seed=seed, work=1, **ROWS[row])
    if seed == 0:
        ERRORS.mkdir(exist_ok=True)
        error = (data[-1].y - lz.predict(result.model, data[-1]))[:, 0]
        np.save(ERRORS / f"{row.replace('/', '_')}.npy", error.astype(np.float32))
    return {"scores": [score(result.model, record) for record in data], "seconds": result.seconds}


def two_starts() -> dict:
    """The LFR and its baseline with one affine variable, and as few starts as a hurried user's."""
    train, val, test = records("msd")[0]
    lfr = dict(eta=3, dependency="affine")
    found = {"lfr": [], "lpv-ss": []}
    for (family, scores), seed in itertools.product(found.items(), range(10)):
        sizes = dict(nx=2, n_p=1, hidden=()) | (lfr if family == "lfr" else {})
        result = lz.identify(train, val, family=family, starts=2, seed=seed, **sizes)
        scores.append(score(result.model, test))
    return found


CASES = {
    "paper/true/msd": lambda: {"seed": 0, "scores": msd(0)[1]},
    **{f"paper/recipe/{row}": partial(by_recipe, row) for row in ROWS},
    **{f"paper/identify/{r}/{s}": partial(by_identify, r, s) for s in range(10) for r in ROWS},
    "paper/two-starts": two_starts,
}

"""Every family on every system under one budget, and the training of the zoo's models."""

import dataclasses
import json
import math
from functools import partial
from pathlib import Path

import numpy as np
from common import PAPER_MSD, describe, peak_gb
from scipy.optimize import least_squares

import lfrzoo as lz

SYSTEMS = ("msd", "cmg", "silverbox", "wiener-hammerstein", "cascaded-tanks", "emps")
FAMILIES = ("lfr", "lti", "lpv-ss", "subnet", "nl-lfr")
BUDGET = 25
# Every family gets the order that the physics suggest, and searches its other sizes.
ORDERS = dict(zip(SYSTEMS, (2, 3, 3, 6, 3, 2), strict=True))
SHELF = Path(__file__).parent.parent / "lfrzoo" / "zoo" / "models"

# What the published description of each system says.
ZOO = {
    "msd": PAPER_MSD,
    "cmg": {},
    # A Duffing oscillator: its spring is a polynomial in one state, which needs no hidden layer.
    "silverbox": dict(n_p=1, dependency="rational", hidden=(), reads="x"),
    "wiener-hammerstein": {},
    "cascaded-tanks": {},
    # A mass with Coulomb and viscous friction, whose position is measured and controlled. The
    # record holds only three speeds in each direction, so the scheduler must be small.
    "emps": dict(nx=2, n_p=1, eta=1, dependency="affine", hidden=(2,), activation="log", reads="x")
    | dict(integrating=True, constant_input=True, closed_loop=True),
    "mirror": dict(budget=600),
}


def family(system: str, name: str) -> dict:
    data = lz.zoo.benchmark(system)
    result = lz.identify(data.train, data.val, family=name, nx=ORDERS[system], budget=BUDGET)
    scores = {"metric": data.metric, "scores": data.score(result.model)}
    return {"seed": 0, "budget": BUDGET, **scores} | describe(result)


def train_for_the_zoo(name: str) -> dict:
    data, options = lz.zoo.benchmark(name), ZOO[name]
    result, peak = lz.identify(data.train, data.val, **options), peak_gb()
    arguments = "".join(f", {key}={value!r}" for key, value in options.items())
    card = lz.zoo.Card(
        name,
        data.system,
        data.credit,
        (data.train if isinstance(data.train, lz.Dataset) else data.train[0]).units,
        describe(result)["structure"],
        data.metric,
        data.score(result.model),
        f"b = lz.zoo.benchmark({name!r}); lz.identify(b.train, b.val{arguments})",
    )
    SHELF.mkdir(exist_ok=True)
    lz.save(result.model, SHELF / f"{name}.json")
    cards = json.loads(path.read_text("utf-8")) if (path := SHELF / "cards.json").exists() else {}
    cards[name] = {key: value for key, value in dataclasses.asdict(card).items() if key != "name"}
    path.write_text(json.dumps({n: cards[n] for n in ZOO if n in cards}, indent=2) + "\n")
    scores = {"metric": data.metric, "scores": card.scores, "linear": data.score(result.linear)}
    return {"seed": 0, **scores, "peak_gb": peak} | describe(result)


def rigid_drive() -> dict:
    """A mass with friction, fitted to the training record's speed: what physics alone scores."""
    data = lz.zoo.benchmark("emps")

    def positions(values: np.ndarray, record: lz.Dataset) -> np.ndarray:
        mass, viscous, asymmetry, dry, offset = values
        q, v = [record.y[0, 0]], (record.y[5, 0] - record.y[0, 0]) / (5 * record.ts)
        for u in record.u[:-1, 0].tolist():
            q.append(q[-1] + record.ts * v)
            friction = viscous * v + asymmetry * abs(v) + dry * math.tanh(v / 0.002) + offset
            v += record.ts * (u - friction) / mass
        return np.array(q)[:, None]

    def speed_error(values: np.ndarray) -> np.ndarray:
        return np.diff(positions(values, data.train) - data.train.y, axis=0)[:, 0] / data.train.ts

    values, test = least_squares(speed_error, [3, 6, 0, 0.6, 0]).x, data.tests["test"]
    rows = slice(data.window, None)
    return {"test": 1e3 * lz.rmse(test.y[rows], positions(values, test)[rows])}


def certify(name: str) -> dict:
    model, train = lz.zoo.load(name), lz.zoo.benchmark(name).train
    shrunk = lz.shrink_box(model, train, x0=lz.estimate_x0(model, train))
    certificates = {"before": lz.certify(model), "after": lz.certify(shrunk)}
    return {
        when: {key: getattr(c, key) for key in ("well_posed", "stable", "gain", "fraction")}
        | {"worst_pole": abs(c.worst_pole)}
        for when, c in certificates.items()
    }


CASES = {
    **{f"zoo/{name}": partial(train_for_the_zoo, name) for name in ZOO},
    "physics/emps": rigid_drive,
    **{f"certify/{name}": partial(certify, name) for name in SYSTEMS},
    **{f"families/{s}/{name}": partial(family, s, name) for s in SYSTEMS for name in FAMILIES},
}

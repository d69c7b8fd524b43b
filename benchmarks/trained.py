"""The training of the zoo's black-box models, and what can be certified of them."""

import json
from functools import partial
from pathlib import Path

from common import PAPER_MSD, describe, peak_gb

import lfrzoo as lz

SYSTEMS = ("msd", "cmg", "silverbox", "wiener-hammerstein", "cascaded-tanks", "emps")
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
    cards[name] = {key: value for key, value in vars(card).items() if key != "name" and value != ""}
    path.write_text(json.dumps(cards, indent=2) + "\n")
    scores = {"metric": data.metric, "scores": card.scores, "linear": data.score(result.linear)}
    return {"seed": 0, **scores, "peak_gb": peak} | describe(result)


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
    **{f"certify/{name}": partial(certify, name) for name in SYSTEMS},
}

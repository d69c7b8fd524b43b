"""The tanks and the EMPS drive with textbook equations, over seeds.

    python benchmarks/physics.py cascaded-tanks 5

It writes results/physics.json. With --ship, the run of the least training error becomes the zoo's
model NAME-physics.
"""

import argparse
import dataclasses
import json
from pathlib import Path

from run import RESULTS, write

import lfrzoo as lz

ROOT = Path(__file__).parent.parent
FILES = {"cascaded-tanks": "examples/tanks.toml", "emps": "examples/emps.toml"}


def ship(name: str, model, seed: int) -> None:
    data, shelf = lz.zoo.benchmark(name), ROOT / "lfrzoo" / "zoo" / "models"
    call = f"lz.identify(b.train, model=lz.Physics.from_toml({FILES[name]!r}), seed={seed}, work=1)"
    card = dataclasses.replace(
        lz.zoo.card(name),
        structure=str(model).splitlines()[0],
        scores=data.score(model),
        command=f"b = lz.zoo.benchmark({name!r}); {call}",
        note="",
    )
    lz.save(model, shelf / f"{name}-physics.json")
    cards = json.loads((shelf / "cards.json").read_text("utf-8"))
    cards[f"{name}-physics"] = {k: v for k, v in vars(card).items() if k != "name" and v != ""}
    (shelf / "cards.json").write_text(json.dumps(cards, indent=2) + "\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=FILES)
    parser.add_argument("seeds", type=int)
    parser.add_argument("--ship", action="store_true")
    args, runs = parser.parse_args(), []
    data, physics = lz.zoo.benchmark(args.name), lz.Physics.from_toml(ROOT / FILES[args.name])
    for seed in range(args.seeds):
        model = lz.identify(data.train, model=physics, seed=seed, work=1).model
        error = lz.rmse(data.train.y, lz.predict(model, data.train))
        runs.append((error, data.score(model)["test"], model, seed))
        print(f"seed {seed}: {data.metric} {runs[-1][1]:.4g}; {str(model).splitlines()[0]}")
    write(RESULTS.with_name("physics.json"), args.name, {"scores": [run[1] for run in runs]})
    if args.ship:
        ship(args.name, *min(runs, key=lambda run: run[0])[2:])

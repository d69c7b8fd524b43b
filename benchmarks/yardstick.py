"""The yardstick of `identify`: public records, rigs and random plants, against four rivals.

    python benchmarks/yardstick.py 'rigs/*step*' 'plants/*' --columns default plain arx
    python benchmarks/yardstick.py 'public/*' --columns cfa29bd --set budget=60
    python benchmarks/yardstick.py --summary

`plants/*` serve development. `final/*` are to be run once, at the end, and only their summary is
shown. Each result is a line of the results file, so an interrupted run resumes. The cases of a
column share a process, and with it compiled code. `tables.py` writes the tables of the docs.
"""

import argparse
import ast
import datetime
import fnmatch
import itertools
import json
import time
import traceback
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import plants
import rigs
import standings
from columns import COLUMNS, PLAIN, Record, column

import lfrzoo as lz

PUBLIC = (
    "dryer glass-furnace cd-player-arm winding wall cascaded-tanks emps silverbox "
    "wiener-hammerstein cmg mirror-100mV mirror-200mV mirror-300mV"
).split()
FIRST_FINAL_SEED = 9000
CASES_PER_PROCESS = 25  # Compiled code piles up.


class Case(NamedTuple):
    """`judge` scores a fitted rival. `entry` is what stands in the results if the fit fails."""

    train: list[Record]
    val: Record | None
    judge: Callable[..., dict]
    entry: dict


def public(name: str) -> Case:
    data = lz.zoo.benchmark(name)

    def judge(fitted) -> dict:
        def simulate(record: lz.Dataset) -> np.ndarray:
            return fitted.simulate(Record.of(record), data.window)

        scores = data._scores(simulate)
        if name == "cmg":  # Its only test record also picks the model.
            fresh = (
                lz.systems.Gyroscope().generate(30_000, key=jax.random.key(i)) for i in range(5)
            )
            scores["worst of five fresh"] = min(lz.bfr(r.y, simulate(r)) for r in fresh)
        first = listed(next(iter(data.tests.values())))[0]
        fit = lz.bfr(first.y, simulate(first))
        return {"score": next(iter(scores.values())), "measured": scores, "bfr": fit}

    def listed(records) -> list[lz.Dataset]:
        return records if isinstance(records, list) else [records]

    train, val = [*map(Record.of, listed(data.train))], data.val and Record.of(data.val)
    return Case(train, val, judge, {"score": None, "metric": data.metric})


def rig(name: str) -> Case:
    def judge(fitted) -> dict:
        checks = list(rigs.RIGS[name].check(fitted, name))
        wrong = [what for what, value, least, most in checks if not least <= value <= most]
        measured = {what: np.asarray(value).item() for what, value, *_ in checks}
        return {"score": not wrong, "measured": measured, "wrong": wrong}

    return Case(rigs.load(name), None, judge, {"score": False})


def plant(seed: int) -> Case:
    truth = plants.Plant(seed)
    train, test = truth.records()

    def judge(fitted) -> dict:
        score = truth.score(fitted, test)
        return {"score": score, "measured": {"BFR": score}}

    sizes = dict(nx=len(truth.A), nu=truth.nu, ny=truth.ny, samples=sum(len(r.u) for r in train))
    return Case(train, None, judge, {"score": 0.0, "truth": sorted(truth.troubles), "sizes": sizes})


def all_cases(count: int) -> dict[str, Callable[[], Case]]:
    cases = {f"public/{name}": partial(public, name) for name in PUBLIC}
    cases |= {f"rigs/{name}": partial(rig, name) for name in rigs.RIGS}
    for group, first in (("plants", 0), ("final", FIRST_FINAL_SEED)):
        seeds = range(first, first + count)
        cases |= {f"{group}/{s:02}-{plants.kind_of(s)}": partial(plant, s) for s in seeds}
    return cases


def measure(case: Case, fitted, processor_seconds: Callable[[], float], settings: dict) -> dict:
    entry = case.entry | {"measured": {}, "claimed": []}
    began, spent = time.perf_counter(), processor_seconds()
    entry |= {"seconds": 0.0, "cpu": 0.0}
    try:
        fitted.fit(case.train, case.val, settings)
        entry |= {"seconds": time.perf_counter() - began, "cpu": processor_seconds() - spent}
        entry |= fitted.facts()
        with np.errstate(all="ignore"):
            return entry | case.judge(fitted)
    except Exception as error:
        traceback.print_exc()
        return entry | {"error": repr(error)}


def line(entry: dict) -> str:
    parts = [f"{entry['case']:28} {entry['column']:7} {entry['seed']} {entry['cpu']:5.1f} s"]
    if entry["case"].startswith("final/"):
        return parts[0]
    if "error" in entry:
        return f"{parts[0]} | FAILED: {entry['error']}"
    if "wrong" in entry:
        parts.append("right" if entry["score"] else "WRONG")
    parts += [standings.measured(entry), entry["model"]]
    if entry["claimed"]:
        delay = f" {entry['delay']}" if any(entry["delay"]) else ""
        parts.append("claims " + ", ".join(entry["claimed"]) + delay)
    if "truth" in entry:
        parts.append("has " + ", ".join(entry["truth"]))
    return " | ".join(filter(None, parts))


def keyword(text: str) -> tuple[str, object]:
    name, _, value = text.partition("=")
    try:
        return name, ast.literal_eval(value)
    except (ValueError, SyntaxError):
        return name, value


def arguments() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    add = parser.add_argument
    add("patterns", nargs="*", help="which cases (default: all but final/*)")
    add("--columns", nargs="+", choices=COLUMNS, default=["default"])
    add("--seeds", nargs="+", type=int, default=[0], help="the seeds of identify")
    add("--plants", type=int, default=40, help="how many plants/* and final/* there are")
    add("--set", nargs="+", type=keyword, default=[], metavar="KEY=VALUE", help="for identify")
    add("--results", type=Path, default=standings.RESULTS, help="the file of results")
    add("--against", nargs="+", type=Path, default=[], help="more results, for the summary")
    add("--redo", action="store_true", help="also run what has a result with these settings")
    add("--list", action="store_true", help="only list the cases")
    add("--summary", action="store_true", help="only sum up the results")
    return parser


def run(args: argparse.Namespace, name: str, cases: dict[str, Callable[[], Case]]) -> None:
    settings = {} if name == "arx" else dict(args.set)
    same = json.loads(json.dumps(settings))
    known = [] if args.redo else standings.select(standings.read(args.results), "*", name)
    done = {(e["case"], e["seed"]) for e in known if e["settings"] == same and "error" not in e}
    wanted = (pair for pair in itertools.product(cases, args.seeds) if pair not in done)
    while batch := list(itertools.islice(wanted, CASES_PER_PROCESS)):
        with column(name) as (fitted, clock):
            for case, seed in batch:
                keywords = (PLAIN if name == "plain" else {}) | settings | {"seed": seed}
                entry = {"case": case, "column": name, "seed": seed, "settings": settings}
                entry |= measure(cases[case](), fitted, clock, keywords)
                with args.results.open("a", encoding="utf-8") as file:
                    print(json.dumps(entry | {"date": str(datetime.date.today())}), file=file)
                print(line(entry), flush=True)
        jax.clear_caches()


def main() -> None:
    args = (parser := arguments()).parse_args()
    every = all_cases(args.plants)
    usual = ["*"] if args.summary or args.list else ["public/*", "rigs/*", "plants/*"]
    matches = {pattern: fnmatch.filter(every, pattern) for pattern in args.patterns or usual}
    for pattern in (pattern for pattern, found in matches.items() if not found):
        parser.error(f"no case matches {pattern!r}; see --list")
    cases = {name: every[name] for found in matches.values() for name in found}
    if args.list:
        print(*cases, sep="\n")
        return
    for name in [] if args.summary else args.columns:
        run(args, name, cases)
    entries = [e for e in standings.read(*args.against, args.results) if e["case"] in cases]
    print("\n" + standings.summary(entries))


if __name__ == "__main__":
    main()

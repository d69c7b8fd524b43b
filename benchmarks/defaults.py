"""`identify` with little time, and on a million samples."""

from functools import partial

import jax.random as jr
import numpy as np
from common import (
    PAPER_MSD,
    describe,
    peak_gb,
    score,
)

import lfrzoo as lz


def within_budget(name: str, budget: float, **options) -> dict:
    data = lz.zoo.benchmark(name)
    result = lz.identify(data.train, data.val, budget=budget, **options)
    return {"seed": 0, "budget": budget, "scores": data.score(result.model)} | describe(result)


def million() -> dict:
    # A weaker force, for the paper's makes so long a record escape.
    system = lz.systems.MassSpringDamper(input_std=3.0)
    train, test = system.generate(10**6, key=jr.key(0)), system.generate(30_000, key=jr.key(1))
    true = lz.bfr(test.y, system.generate(30_000, key=jr.key(1), noise=False).y)
    result = lz.identify(train, **PAPER_MSD)
    peak = peak_gb()
    start = lz.identify(
        train[:5000], stages=[lz.LevenbergMarquardt(8)], starts=1, **PAPER_MSD
    ).model
    per_step = {}
    for n in (250_000, 500_000, 10**6):
        history = lz.fit(start, train[:n], stages=[lz.LevenbergMarquardt(12, 0.0)]).history[1:]
        per_step[n] = float(
            np.polyfit([c.step for c in history], [c.seconds for c in history], 1)[0]
        )
    scores = {"seed": 0, "test": score(result.model, test), "true": true}
    return scores | {"peak_gb": peak, "seconds_per_step": per_step} | describe(result)


BUDGETS = {
    **{name: (name, {}) for name in ("cmg", "wiener-hammerstein", "glass-furnace", "mirror")},
    "cmg, continuous": ("cmg", dict(continuous=True)),
    "mirror, linear, 100 states": ("mirror", dict(family="lti", nx=100)),
}
CASES = {
    **{
        f"budget/{label}/{budget}": partial(within_budget, name, budget, **options)
        for label, (name, options) in BUDGETS.items()
        for budget in (5, 25)
    },
    "million": million,
}

"""What the engineer knows: stability by construction, bounds, and the group penalty."""

from functools import partial

import equinox as eqx
import jax
import jax.random as jr
import numpy as np
from common import describe, msd, score
from scipy.optimize import least_squares
from scipy.signal import lfilter

import lfrzoo as lz

PLANTS = ("dryer", "glass-furnace", "wiener-hammerstein", "cascaded-tanks")
SPARSITY = 3e-4


def stability(name: str) -> dict:
    data = lz.zoo.benchmark(name)
    result = lz.identify(data.train, stable=True, work=1)
    certified = bool(lz.certify(result.model, lmi=False).stable)
    found = {"test": score(result.model, data.tests["test"]), "certified": certified}
    return found | describe(result)


def sparse(draw: int) -> dict:
    """From random values, with 5 states and 4 variables."""
    (train, val, test), true = msd(draw)
    keys = jr.split(jr.key(draw), 3)
    plant = lz.LFRPlant(5, 1, 1, (2,) * 4, lz.CayleyDzw(8, key=keys[0]), key=keys[1])
    scheduler = lz.LinearTanhScheduler(5, 1, 0, 4, key=keys[2])
    start = lz.SelfScheduledLFR(plant, scheduler, lz.Scaling.from_data(train))
    stages = [lz.ObserverContinuation(10), lz.LevenbergMarquardt(50)]
    result = lz.fit(start, train, val, stages=stages, sparsity=SPARSITY)
    sizes = {"nx": result.model.nx, "n_p": result.model.n_p}
    return sizes | {"seed": draw, "test": score(result.model, test), "true": true[2]}


class Lag(eqx.Module):
    values: jax.Array
    nx = 1

    def step(self, x, u, d):
        return self.values[0] * x + self.values[1] * u, x + self.values[2] * u


def bounded() -> dict:
    """The largest distance from SciPy's values, on a lag with two of three bounds active."""
    rng = np.random.default_rng(0)
    u, lower, upper = rng.normal(size=500), [0.0, 0.0, 0.0], [0.7, 2.0, 2.0]

    def output(pole, gain, direct, x0):
        return lfilter([0, gain], [1, -pole], u) + direct * u + x0 * pole ** np.arange(len(u))

    y, box = output(0.8, 1.0, -0.3, 0.0) + 0.05 * rng.normal(size=500), ([*lower, -9], [*upper, 9])
    best = least_squares(lambda v: output(*v) - y, [0.5] * 4, bounds=box, ftol=1e-15, gtol=1e-15).x
    fit = partial(lz.fit, Lag(np.full(3, 0.5)), lz.Dataset(u, y), l2=0)
    models = {
        type(stage).__name__: fit(stages=[stage], lower=Lag(lower), upper=Lag(upper)).model
        for stage in (lz.LevenbergMarquardt(), lz.LBFGS(), lz.Adam(2000, 0.01))
    }
    return {name: float(np.abs(model.values - best[:3]).max()) for name, model in models.items()}


CASES = {
    **{f"priors/{name}/stable": partial(stability, name) for name in PLANTS},
    "priors/sparse/0": partial(sparse, 0),
    "priors/bounds": bounded,
}

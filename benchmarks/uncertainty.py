"""How often 95 % bands hold the noise-free output, and what a covariance costs.

Each draw of the noise is fitted from one good model, which is in the basin of every draw.
"""

import dataclasses
import time
from functools import partial
from unittest import mock

import equinox as eqx
import jax
import jax.random as jr
import numpy as np
from common import PAPER_MSD
from scipy.signal import lfilter

import lfrzoo as lz
from lfrzoo.models._covariance import covariance_of
from lfrzoo.simulation._prepare import with_scaling
from lfrzoo.training._covariance import with_covariance

DRAWS, MEMBERS = 100, 100
POLES = {"white": 0.0, "coloured": 0.9}


def linear() -> tuple[lz.Dataset, lz.Dataset, float, lz.LinearStateSpace]:
    """Noise-free training and test records, the noise's deviation, and a good model."""
    rng = np.random.default_rng(0)
    inputs = (np.repeat(rng.normal(size=n // 5), 5) for n in (2000, 1000))
    train, test = (lz.Dataset(u, lfilter([0, 0.1, 0.07], [1, -1.5, 0.7], u)) for u in inputs)
    return train, test, 0.1, lz.identify(noisy(train, 0.1, 0, 1000), family="lti", nx=2).model


def msd() -> tuple[lz.Dataset, lz.Dataset, float, lz.SelfScheduledLFR]:
    system = lz.systems.MassSpringDamper()
    train, test = (system.generate(n, key=jr.key(n), noise=False) for n in (6000, 2000))
    return train, test, system.noise_variance**0.5, lz.zoo.load("msd")


def noisy(record: lz.Dataset, deviation: float, pole: float, seed: int) -> lz.Dataset:
    white = np.random.default_rng(seed).normal(size=(len(record) + 200, record.ny))
    noise = lfilter([np.sqrt(1 - pole**2)], [1, -pole], white, axis=0)[200:]
    return dataclasses.replace(record, y=record.y + deviation * noise)


@eqx.filter_jit
def simulate_all(members, u, x0):
    return eqx.filter_vmap(lambda member: member.simulate(u, x0=x0).y)(members)


def coverage(plant, pole: float, draws: int = DRAWS) -> dict:
    """In percent of all test samples. The initial state comes from a window of noisy outputs."""
    jax.config.update("jax_enable_x64", True)
    train, test, deviation, start = plant()
    stages, found = [lz.LevenbergMarquardt(30, 1e-4)], []
    x0 = lz.estimate_x0(start, train)
    for seed in range(draws):
        model = lz.fit(start, noisy(train, deviation, pole, seed), stages=stages, x0=x0).model
        shown = noisy(test, deviation, pole, draws + seed)
        low, high = lz.confidence(model, shown)
        held = (low <= test.y) & (test.y <= high)
        members = lz.ensemble(model, MEMBERS, key=jr.key(seed))
        # Each draw has another range of y, for which this would compile anew.
        members = with_scaling(members, start.scaling)
        runs = simulate_all(members, test.u, lz.estimate_x0(model, shown))
        least, most = np.quantile(runs, [0.025, 0.975], axis=0)
        among = ((least <= test.y) & (test.y <= most))[100:]
        found.append([held.mean(), held[:20].mean(), among.mean(), covariance_of(model).misfit])
    names = "band", "band_in_first_20", "ensemble", "warned"
    return dict(zip(names, (100 * np.mean(found, axis=0)).tolist(), strict=True)) | {"draws": draws}


def cost(name: str) -> dict:
    """The covariance's part of one call in a fresh process, in CPU seconds."""
    train, spent = lz.systems.MassSpringDamper().generate(6000, key=jr.key(0)), []

    def timed(*args):
        began = time.process_time()
        model = with_covariance(*args)
        spent.append(time.process_time() - began)
        return model

    calls = {
        "fit": lambda: lz.fit(lz.zoo.load("msd"), train),
        "fit-lm": lambda: lz.fit(lz.zoo.load("msd"), train, stages=[lz.LevenbergMarquardt()]),
        "identify": lambda: lz.identify(train, **PAPER_MSD, starts=1),
    }
    with (
        mock.patch("lfrzoo.training._fit.with_covariance", timed),
        mock.patch("lfrzoo.search._present.with_covariance", timed),
    ):
        began = time.process_time()
        calls[name]()
    rest = time.process_time() - began - sum(spent)
    return {
        "covariance_seconds": sum(spent),
        "fit_seconds": rest,
        "percent": 100 * sum(spent) / rest,
    }


CASES = {
    **{
        f"uncertainty/{plant.__name__}/{noise}": partial(coverage, plant, pole)
        for plant in (linear, msd)
        for noise, pole in POLES.items()
    },
    **{f"uncertainty/cost/{name}": partial(cost, name) for name in ("fit", "fit-lm", "identify")},
}

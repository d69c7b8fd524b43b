"""The records and the structures that several benchmarks share."""

import dataclasses
import warnings

import jax.random as jr
import numpy as np

import lfrzoo as lz

SEEDS = range(5)
PAPER_MSD = dict(nx=2, n_p=1, eta=3, dependency="rational", hidden=())
PAPER_CMG = dict(nx=5, n_p=3, eta=1, dependency="rational", hidden=(6, 6))

warnings.simplefilter("ignore", lz.LfrzooWarning)


def msd(draw: int) -> tuple[list[lz.Dataset], list[float]]:
    """Training, validation and test records, and the true system's BFR on each."""
    system, records, true = lz.systems.MassSpringDamper(), [], []
    for n, key in zip((6000, 6000, 30_000), jr.split(jr.key(draw), 3), strict=True):
        records.append(system.generate(n, key=key))
        true.append(lz.bfr(records[-1].y, system.generate(n, key=key, noise=False).y))
    return records, true


def score(model, record: lz.Dataset) -> float:
    return lz.bfr(record.y, lz.predict(model, record))


def fresh_gyroscope(model) -> list[float]:
    """The BFR on five records of 30 000 samples from our own generator."""
    return [score(model, lz.systems.Gyroscope().generate(30_000, key=jr.key(i))) for i in range(5)]


def describe(result: lz.FitResult) -> dict:
    structure = str(result.model).partition("\n")[0].partition("; sample")[0]
    starts = sum(candidate.family != "lti" for candidate in result.candidates)
    return {"structure": structure, "starts": starts, "seconds": result.seconds}


def without_outputs(record: lz.Dataset, share: float, seed: int) -> lz.Dataset:
    lost = np.random.default_rng(seed).random(record.y.shape) < share
    return dataclasses.replace(record, y=np.where(lost, np.nan, record.y))

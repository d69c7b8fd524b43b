"""Plants with many states: a flexible structure, and how cost grows."""

import time
from functools import partial

import numpy as np
from common import describe, score
from scipy.signal import lfilter

import lfrzoo as lz
from lfrzoo.simulation._modal import ModalSimulator, Modes
from lfrzoo.simulation._stream import Stream, Track
from lfrzoo.training._objective import Objective
from lfrzoo.training._problem import Iterate, Problem
from lfrzoo.training._train import one_blas_thread
from lfrzoo.training.stages._descent import Descent


def flexible(
    seed: int, modes: int = 13, samples: int = 10_000, noise: float = 0.01
) -> list[lz.Dataset]:
    """A noisy training record and an exact test record of a 2 × 2 structure with 1 % damping."""
    rng = np.random.default_rng(seed)
    frequencies = np.geomspace(0.08, 2.4, modes) * rng.uniform(0.96, 1.04, modes)  # rad/sample
    poles = np.exp(frequencies * (-0.01 + 1j))
    into, out = rng.normal(size=(2, modes, 2))
    records = []
    for level in (noise, 0.0):
        u = rng.normal(size=(samples, 2))
        q = [
            w * lfilter([0, 1], [1, -p], u @ b).imag
            for w, p, b in zip(frequencies, poles, into, strict=True)
        ]
        y = np.transpose(q) @ out
        records.append(lz.Dataset(u, y + level * y.std(axis=0) * rng.normal(size=y.shape), ts=1.0))
    return records


def structure(seed: int) -> dict:
    train, test = flexible(seed)
    result = lz.identify(train, seed=seed, budget=30)
    return {"seed": seed, "bfr": score(result.model, test)} | describe(result)


def iteration(order: int, samples: int) -> float:
    """The least processor time of five linear iterations, with 3 inputs and 3 outputs."""
    rng, m = np.random.default_rng(0), order // 2
    poles = 0.98 * np.exp(1j * np.linspace(0.1, 3, m))
    B, C = rng.normal(size=(m, 3)) + 0j, rng.normal(size=(3, m)) + 0j
    simulator = ModalSimulator(Modes(poles, B, C, np.zeros((3, 3)), np.zeros(3)))
    u, y = rng.normal(size=(2, samples, 3))
    problem = Problem(simulator, Objective(), Stream([Track(u, u[:, :0], y)]))
    seconds = []
    with one_blas_thread():
        for _ in range(5):
            descent = Descent(problem, Iterate(simulator.theta, np.zeros((1, order))))
            began = time.process_time()
            descent.finish(1, 0.0)
            seconds.append(time.process_time() - began)
    return min(seconds)


def scaling() -> dict:
    # Small problems keep their Jacobian for a second use, so both lengths are on one side of that.
    short, long = iteration(24, 15_000), iteration(24, 150_000)
    middle, high = iteration(48, 15_000), iteration(96, 15_000)
    return {
        "seconds": {"24": short, "48": middle, "96": high, "24, long": long},
        "ten_times_the_samples": long / short,
        "twice_the_order": max(middle / short, high / middle),
    }


CASES = {"large/scaling": scaling}
CASES |= {f"large/structure/{seed}": partial(structure, seed) for seed in range(3)}

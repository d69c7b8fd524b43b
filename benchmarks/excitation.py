"""Does a designed test give a better model? Three tests of equal length, through `identify`.

    python benchmarks/excitation.py [PLANT ...]

`one hold` is random steps, each as long as the plant's dominant time scale. `mixed` is the first
test of `excite`. `designed` is a third of that, and then two tests that `excite` designs from the
model so far. Each model is scored on a noise-free record of random steps: half with that one hold,
and half with holds from a quarter to four times as long. Results go to results/excitation.json.
"""

import sys
import time
from typing import NamedTuple

import common  # noqa: F401
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from columns import PLAIN
from run import RESULTS, read, write

import lfrzoo as lz

SAMPLES, TEST_SAMPLES, SEEDS, NOISE = 600, 4000, range(5), 0.02
SEARCH = dict(nx=2, hidden=(), work=0.1, progress=False) | PLAIN
PATH = RESULTS.with_name("excitation.json")


class Plant(NamedTuple):
    system: lz.systems.AbstractSystem
    low: list[float]
    high: list[float]
    hold: int
    sizes: dict
    outputs: int = 1


def pendulum(x, u):
    return jnp.stack([x[1], 4 * u[0] - 0.8 * x[1] - 9.81 * jnp.sin(x[0])])


def vessel(x, u):
    """A heater warms a vessel, which loses heat by convection and radiation."""
    return jnp.stack([(x[1] - x[0]) / 6 - 0.02 * x[0] - 0.08 * x[0] ** 4, (u[0] - x[1]) / 3])


def valve(x, u):
    """An equal-percentage valve before two lags."""
    return jnp.stack([(x[1] - x[0]) / 10, (10 ** (u[0] - 1) - x[1]) / 4])


ONE = dict(n_p=1, eta=2, dependency="rational")
PLANTS = {
    "pendulum": Plant(lz.systems.System(pendulum, (0, 0), 0.1), [-1], [1], 15, ONE),
    "heated vessel": Plant(lz.systems.System(vessel, (0.55, 0.75), 1.0), [0], [1.5], 15, ONE),
    "valve": Plant(lz.systems.System(valve, (0.32, 0.32), 1.0), [0], [1], 15, ONE),
    "mass-spring-damper": Plant(lz.systems.MassSpringDamper(), [-1.5], [1.5], 15, ONE | {"eta": 3}),
    "coupled tanks": Plant(
        lz.systems.CoupledTanks(),
        [0.2, 0.2],
        [0.9, 0.9],
        15,
        dict(n_p=2, eta=1, dependency="affine"),
        2,
    ),
}


def random_steps(plant: Plant, n: int, holds: tuple[float, float], key) -> np.ndarray:
    ranges = zip(plant.low, plant.high, jr.split(key, len(plant.low)), strict=True)
    steps = (lz.systems.multilevel(n, 1, levels=(a, b), dwell=holds, key=k) for a, b, k in ranges)
    return np.column_stack([*steps])


def measure(plant: Plant, seed: int) -> dict:
    keys, rng, ts = jr.split(jr.key(seed), 3), np.random.default_rng(seed), plant.system.ts
    one, many = (plant.hold, plant.hold), (plant.hold / 4, 4 * plant.hold)

    def play(u, noise) -> lz.Dataset:
        y = plant.system.states(u)[:, : plant.outputs]
        return lz.Dataset(u, y + noise * rng.normal(size=y.shape), ts=ts)

    halves = (
        random_steps(plant, TEST_SAMPLES // 2, *pair)
        for pair in zip((one, many), keys[:2], strict=True)
    )
    test = play(np.concatenate([*halves]), 0)
    spread = test.y.std(axis=0)

    def model_of(records):
        return lz.identify(records, seed=seed, **SEARCH, **plant.sizes).model

    def error(records) -> float:
        errors = (test.y - lz.predict(model_of(records), test))[50:] / spread
        return float(np.nan_to_num(100 * np.sqrt(np.mean(errors**2)), nan=1e9, posinf=1e9))

    limits, noise = dict(u_min=plant.low, u_max=plant.high, ts=ts, seed=seed), NOISE * spread
    settling = 4 * plant.hold * ts
    designed, seconds = [play(lz.excite(SAMPLES // 3, settling=settling, **limits), noise)], 0.0
    for _ in range(2):
        model, began = model_of(designed), time.process_time()
        u = lz.excite(SAMPLES // 3, model=model, data=designed, **limits)
        seconds = max(seconds, time.process_time() - began)
        designed.append(play(u, noise))
    return {
        "design CPU seconds": seconds,
        "one hold": error(play(random_steps(plant, SAMPLES, one, keys[2]), noise)),
        "mixed": error(play(lz.excite(SAMPLES, settling=settling, **limits), noise)),
        "designed": error(designed),
    }


if __name__ == "__main__":
    for name in sys.argv[1:] or PLANTS:
        for seed in SEEDS:
            if f"{name}/{seed}" not in read(PATH):
                write(PATH, f"{name}/{seed}", entry := measure(PLANTS[name], seed))
                print(name, seed, entry, flush=True)

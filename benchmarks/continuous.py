"""Continuous models: an unevenly logged pendulum, the poles of a linear plant, and their cost."""

import time
from functools import partial

import numpy as np
from common import PAPER_CMG, describe, score
from scipy.integrate import odeint

import lfrzoo as lz

POLES = np.array([-0.6 + 5j, -0.6 - 5j, -1.5])
NOISE = 0.01  # Of the output's deviation.


def logged(field, nx: int, t: np.ndarray, u: np.ndarray) -> np.ndarray:
    """The first state of ẋ = field(x, u) at the times `t`, by SciPy, with u held."""
    x = [np.zeros(nx)]
    for step, held in zip(np.diff(t), u, strict=False):
        x.append(odeint(field, x[-1], (0, step), (held,), tfirst=True)[-1])
    return np.array(x)[:, 0]


def record(field, nx: int, t: np.ndarray, size: float, noise: float, seed: int) -> lz.Dataset:
    """The response to levels that last half a second on average."""
    rng = np.random.default_rng(seed)
    changes = np.cumsum(rng.uniform(0.2, 0.8, int(5 * t[-1])))
    u = size * rng.uniform(-1, 1, len(changes) + 1)[np.searchsorted(changes, t)]
    y = logged(field, nx, t, u)
    return lz.Dataset(u, y + noise * y.std() * rng.normal(size=len(t)), t=t)


def uneven(n: int, seed: int) -> np.ndarray:
    return np.cumsum(np.random.default_rng(seed).uniform(0.02, 0.15, n))


def swing(_, x, u):
    return [x[1], u - 9.81 * np.sin(x[0]) - 0.8 * x[1]]


def pendulum(seed: int) -> dict:
    train = record(swing, 2, uneven(3000, seed), 4.4, NOISE, seed)
    test = record(swing, 2, 0.01 * np.arange(30_000), 4.4, 0.0, 100 + seed)
    result, errors = lz.identify(train, continuous=True, seed=seed), {}
    for ts in (0.01, 0.02, 0.05, 0.1):
        errors[ts] = lz.discretise(result.model, ts, train, tolerance=np.inf).sampling_error
    scores = {"test": score(result.model, test), "linear": score(result.linear, test)}
    scores["discretised"] = score(lz.discretise(result.model, 0.01), test)
    swings = [float(np.abs(r.y).max()) for r in (train, test)]
    return {"seed": seed, **scores, "swings": swings, "lfr_errors": errors} | describe(result)


def linear(seed: int) -> dict:
    a = np.poly(POLES).real

    def field(_, x, u):
        return [x[1], x[2], a[3] * u - a[:0:-1] @ x]

    train = record(field, 3, uneven(3000, seed), 1.0, NOISE, seed)
    result = lz.identify(train, continuous=True, seed=seed)
    found = lz.linearise(result.model).poles
    error = max(np.abs(found - pole).min() / abs(pole) for pole in POLES)
    return {"seed": seed, "pole_error": float(error), "order": len(found)} | describe(result)


def benchmark(name: str) -> dict:
    """With no other settings. The yardstick has the discrete models."""
    data = lz.zoo.benchmark(name)
    result = lz.identify(data.train, data.val, continuous=True)
    substeps = result.model._substeps(result.model.ts)
    return {"seed": 0, "scores": data.score(result.model), "substeps": substeps} | describe(result)


def iteration(name: str, sizes: dict) -> dict:
    """The CPU time of a Levenberg-Marquardt step, on models of the same sizes, taken in turn."""
    train, problems = lz.zoo.benchmark(name).train, {}
    for continuous in (False, True):
        brief = dict(stages=[lz.LevenbergMarquardt(3)], starts=1, guard=False, delay=0)
        problems[continuous] = lz.identify(train, continuous=continuous, **sizes, **brief)
    seconds = {False: [], True: []}

    def run(result: lz.FitResult, steps: int) -> tuple[float, int]:
        began, stages = time.process_time(), [lz.LevenbergMarquardt(steps, 0.0)]
        done = lz.fit(result.model, train, x0=result.x0, stages=stages).history[-1].step
        return time.process_time() - began, done

    for _ in range(3):
        for continuous, result in problems.items():
            _, few, many = (run(result, steps) for steps in (2, 2, 22))
            seconds[continuous].append((many[0] - few[0]) / (many[1] - few[1]))
    discrete, continuous = (float(np.median(times)) for times in seconds.values())
    model = problems[True].model
    times = {"discrete": discrete, "continuous": continuous, "ratio": continuous / discrete}
    return {"seed": 0, **times, "substeps": model._substeps(model.ts)}


TANKS = dict(nx=3, n_p=2, eta=2, dependency="rational", hidden=(6,))

CASES = {
    **{f"continuous/pendulum/{seed}": partial(pendulum, seed) for seed in range(3)},
    **{f"continuous/linear/{seed}": partial(linear, seed) for seed in range(3)},
    **{f"continuous/{name}": partial(benchmark, name) for name in ("cmg", "cascaded-tanks")},
    "continuous/iteration/cmg": partial(iteration, "cmg", PAPER_CMG),
    "continuous/iteration/cascaded-tanks": partial(iteration, "cascaded-tanks", TANKS),
}

"""Controllers from logs on plants with real troubles, beside a PID tuned on the true plant.

    python benchmarks/control_rigs.py [NAME ...]

It writes benchmarks/results/control_rigs.json. The plants are those of true_plants.py, and random
processes with dead time, a curved valve and stiction. Each model is fitted to a log, with its sizes
given. The PID has a set-point weight and a filtered derivative, and Nelder-Mead tunes it on the
true plant for this very task; the balancer's has a second one, on the tilt.

Each task is run clean, and again with faults: two spikes, a burst of three bad readings, and an
interlock that holds the input in mid-transient. Both sides are told what was applied, and the PID
is not tuned for the faults. A cost is a multiple of the PID's in the clean run.
"""

import dataclasses
import json
import sys
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
import scipy.optimize
from common import describe
from true_plants import Axis, Balancer, Drive, Heater

import lfrzoo as lz

HERE = Path(__file__).parent
AFFINE = dict(dependency="affine", hidden=(), starts=2)


class Process:
    """Two lags behind a dead time and a valve that is curved and sticks, all drawn from a seed."""

    ts = 1.0

    def __init__(self, seed):
        rng = self.rng = np.random.default_rng(seed)
        self.lags, self.curve = rng.uniform([10, 1.5], [40, 8]), rng.uniform(0.2, 1.0)
        self.stiction, self.pipe = rng.uniform(0, 0.02), [0.0] * rng.integers(1, 10)
        self.stem, self.x = 0.0, [0.0, 0.0]

    def measure(self):
        return self.x[1] + 0.005 * self.rng.normal()

    def step(self, u):
        self.stem = min(max(self.stem, u - self.stiction), u + self.stiction)
        self.pipe.append(self.stem)
        flow = np.expm1(self.curve * self.pipe.pop(0)) / self.curve
        self.x[0] += (flow - self.x[0]) / self.lags[0]
        self.x[1] += (self.x[0] - self.x[1]) / self.lags[1]

    def log(self):
        u, y = np.repeat(self.rng.uniform(-1, 1, 100), self.rng.integers(5, 60, 100)), []
        for now in u:
            y.append(self.measure())
            self.step(now)
        return lz.Dataset(u, np.array(y), ts=self.ts)


@dataclasses.dataclass
class Task:
    """The first output follows `levels`, with a `load` from the middle of the last but one on."""

    plant: Callable
    data: lz.Dataset
    sizes: dict
    levels: list
    hold: int
    effort: float
    limits: tuple
    load: float
    gains: list  # The first guess of Kp, Ki and Kd for each output, with time in samples.
    u0: float = 0.0
    d: float | None = None

    def run(self, start, *, faults=False):
        """The cost of a controller. `start(u, y)` gives its `step(reference, y, applied)`."""
        plant, applied, cost, hold = self.plant(), self.u0, 0.0, self.hold
        step, span = start(applied, np.atleast_1d(plant.measure())), np.ptp(self.levels)
        errors = {hold // 2: -2, hold + hold // 2: 0.3} | {3 * hold - 20 + i: -1 for i in range(3)}
        for k, reference in enumerate(np.repeat(self.levels, hold)):
            y = np.atleast_1d(plant.measure())
            read = y + span * errors.get(k, 0) * (np.arange(len(y)) == 0) if faults else y
            u = step(reference, read, applied)
            u = applied if faults and 0 < k - hold - 3 < hold // 40 else u
            cost += (y[0] - reference) ** 2 + self.effort * (u - applied) ** 2
            if not cost < 1e9:
                return np.inf
            plant.step((applied := u) + (self.load if k > 2.5 * hold else 0))
        return cost / (hold * len(self.levels))


def tasks():
    def log(name, **channels):
        return lz.read(HERE / "rigs" / f"{name}.csv", **channels)

    yield (
        "heater",
        Task(
            Heater,
            log("heater", u="valve", y="temp", d="flow"),
            dict(nx=3, n_p=2, eta=1, delay=6, drift=False, **AFFINE),
            *([48.5, 62, 42, 55], 200, 0.3, (0, 100), -4, [[2, 0.06, 10]]),
            **dict(u0=50.0, d=10.0),
        ),
    )
    yield (
        "drive",
        Task(
            Drive,
            log("drive", u="volt", y=["speed", "current"]),
            dict(nx=2, n_p=1, eta=2, drift=False, **AFFINE),
            *([60, -60, 20, 120], 100, 10, (-24, 24), -1.5, [[0.3, 0.02, 0.1]]),
        ),
    )
    yield (
        "axis",
        Task(
            Axis,
            log("axis", u="torque", y="angle"),
            dict(nx=2, n_p=1, eta=1, loss="squared", **AFFINE),
            *([0.5, -0.5, 0.2, 1.0], 200, 0.3, (-1, 1), 0.1, [[5, 0.03, 50]]),
        ),
    )
    yield (
        "balancer",
        Task(
            Balancer,
            log("balancer", u="push", y=["position", "tilt"]),
            dict(nx=4, family="lti", starts=2),
            *(
                [0.3, -0.2, 0.4, 0.0],
                300,
                2e-2,
                (-30, 30),
                0.1,
                [[-3, -0.005, -200], [-30, 0, -300]],
            ),
        ),
    )
    for seed in range(3):
        delay = len(Process(seed).pipe)
        yield (
            f"process {seed}",
            Task(
                lambda seed=seed: Process(seed),
                Process(seed).log(),
                dict(nx=2, n_p=1, eta=1, delay=delay, drift=False, **AFFINE),
                *([0.3, -0.35, 0.5, 0.0], 150, 0.3, (-1, 1), -0.15, [[1.5, 0.06, 3]]),
            ),
        )


def pid(task, values):
    """In velocity form. `values` are a set-point weight, a filter, and the gains' logarithms."""
    gains = np.array(task.gains) * np.exp(np.reshape(values[2:], (-1, 3)))
    weight, smoothing, loops = values[0], 1 / (1 + np.exp(values[1])), len(gains)

    def start(u, y):
        last, slow = None, y[:loops].copy()

        def step(reference, y, applied):
            nonlocal last, slow
            aim, y = reference * (np.arange(loops) == 0), y[:loops]
            slope = smoothing * (y - slow)
            last = (weight - 1) * gains[:, 0] @ slow if last is None else last
            slow, now = slow + slope, gains[:, 0] @ (weight * aim - y) - gains[:, 2] @ slope
            u, last = applied + now - last + gains[:, 1] @ (aim - y), now
            return min(max(u, task.limits[0]), task.limits[1])

        return step

    return start


def best_pid(task):
    first = np.r_[0.5, 0.0, np.zeros(np.size(task.gains))]
    options = dict(
        maxfev=50 * len(first), initial_simplex=np.vstack([first, first + np.eye(len(first)) / 2])
    )
    found = scipy.optimize.minimize(
        lambda values: min(task.run(pid(task, values)), 1e9),
        first,
        method="Nelder-Mead",
        options=options,
    )
    return pid(task, found.x)


def ours(task, controller):
    compiled = jax.jit(lambda s, r, y, u: controller.step(s, r, y, task.d, applied=u))

    def start(u, y):
        state = controller.init(u, y, task.d)

        def step(reference, y, applied):
            nonlocal state
            state, u = compiled(state, reference * (np.arange(len(y)) == 0), y, float(applied))
            return float(np.asarray(u)[0])

        return step

    return start


def judge(task):
    result, peer = lz.identify(task.data, **task.sizes), best_pid(task)
    baseline = task.run(peer)
    row = {"model": describe(result)["structure"], "PID cost": baseline}
    row["PID"] = {"clean": 1.0, "faults": task.run(peer, faults=True) / baseline}
    goal = dict(u_min=task.limits[0], u_max=task.limits[1], tracking=np.eye(task.data.ny)[0])
    for label, method, effort in (
        ("mpc", "mpc", task.effort),
        ("lpv", "lpv", task.effort),
        ("no effort", "mpc", None),
    ):
        controller = lz.design(result.model, task.data, method, effort=effort, **goal)
        start = ours(task, controller)
        row[label] = {
            "clean": task.run(start) / baseline,
            "faults": task.run(start, faults=True) / baseline,
            "notes": controller.notes,
        }
    return row


def main():
    jax.config.update("jax_enable_x64", True)
    path = HERE / "results" / "control_rigs.json"
    results = json.loads(path.read_text()) if path.exists() else {}
    for name, task in tasks():
        if name in (sys.argv[1:] or [name]):
            results[name] = judge(task)
            print(name, *results[name].items(), sep="\n  ", flush=True)
            path.write_text(json.dumps(results, indent=1) + "\n")


if __name__ == "__main__":
    main()

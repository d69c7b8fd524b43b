"""The true plants on which PIDs and microcontrollers are tried, each with its log and its task."""

import functools
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import true_plants

import lfrzoo as lz
from lfrzoo.systems._system import advance

RIGS = Path(__file__).parent / "rigs"


class Task(NamedTuple):
    """`plant()` has `measure()` and `step(u, d)`. The set points are held for `hold` samples each.

    The load acts on the inputs from 55 % of the run on. `goal` goes to `design`.
    """

    plant: Any
    log: Any
    u0: list
    levels: list
    hold: int
    load: list
    goal: dict
    d: tuple = ()

    @property
    def reference(self) -> np.ndarray:
        return np.repeat(np.reshape(self.levels, (len(self.levels), -1)), self.hold, axis=0)

    def design(self, model, method: str, **options):
        y_range = self.reference.min(axis=0), self.reference.max(axis=0)
        if "tracking" in self.goal:
            y_range = tuple(end[0] for end in y_range)
        return lz.design(model, self.log(), method, y_range=y_range, **self.goal | options)

    def run(self, start) -> tuple[float, np.ndarray, np.ndarray]:
        """The cost, y and u under the law `step(reference, y, d)` that `start(u, y, d)` gives."""
        plant, reference, u0 = self.plant(), self.reference, np.array(self.u0, float)
        n, ys, us = len(reference), [], []
        # d steps midway between the steps of the set point.
        d = np.zeros((n, 0))
        if self.d:
            d = np.repeat(self.d, self.hold)[self.hold // 2 :][:n, None]
        loads = (np.arange(n) >= 0.55 * n)[:, None] * np.array(self.load)
        step = start(u0, np.atleast_1d(plant.measure()), d[0])
        for aim, now, load in zip(reference, d, loads, strict=True):
            ys.append(y := np.atleast_1d(plant.measure()))
            us.append(u := np.asarray(step(aim, y, now)))
            plant.step(*(u + load).tolist(), *now.tolist())
        errors, changes = np.array(ys) - reference, np.diff(us, axis=0, prepend=[u0])
        tracking = self.goal.get("tracking", 1)
        cost = (np.sum(tracking * errors**2) + self.goal["effort"] * np.sum(changes**2)) / n
        return float(cost), np.array(ys), np.array(us)


class System:
    """One of `lfrzoo.systems`, whose outputs are its first states, as a plant."""

    def __init__(self, system, ny: int, noise: float):
        self.x, self.ny, self.noise = np.array(system.x0, float), ny, noise
        self.move, self.rng = _compiled(system), np.random.default_rng(0)

    def measure(self):
        return self.x[: self.ny] + self.noise * self.rng.normal(size=self.ny)

    def step(self, *u):
        self.x = np.asarray(self.move(self.x, np.array(u)))


@functools.cache
def _compiled(system):
    return jax.jit(lambda x, u: advance(system, x, u, u))


def _system(system, noise, u0, levels, load, **goal) -> Task:
    log = functools.partial(system.generate, 5000, key=jax.random.key(0))
    return Task(lambda: System(system, len(u0), noise), log, u0, levels, 100, load, goal)


def _log(name: str, **columns):
    return functools.partial(lz.read, RIGS / f"{name}.csv", **columns)


def _goal(effort, low, high, **more):
    return dict(effort=effort, u_min=low, u_max=high, **more)


def model_of(name: str, folder: Path | None):
    """By `identify` with no settings. With a folder, models are kept there between runs."""
    if folder and (folder / f"{name}.json").exists():
        return lz.load(folder / f"{name}.json")
    model = lz.identify(TASKS[name].log()).model
    if folder:
        lz.save(model, folder / f"{name}.json")
    return model


def in_python(controller):
    """A controller as `Task.run` takes it."""

    def start(u, y, d):
        state = controller.init(u, y, d)

        def step(*signals):
            nonlocal state
            state, u = controller.step(state, *signals)
            return u

        return step

    return start


# The first three are the tasks of control_tasks.py.
TASKS = {
    "mass-spring-damper": _system(
        *(lz.systems.MassSpringDamper(), 0.02, [0.0], [0.5, -1.2, 1.0, -0.4, 1.1, 0.0], [0.5]),
        **_goal(0.002, -8, 8),
    ),
    "coupled tanks": _system(
        *(lz.systems.CoupledTanks(), 0.005, [0.5, 0.5]),
        [[0.3, 0.3], [0.6, 0.5], [0.1, 0.15], [0.4, 0.5], [0.7, 0.7], [0.25, 0.2]],
        [-0.05, 0.03],
        **_goal(0.01, 0, 1),
    ),
    "levitation": _system(
        *(lz.systems.Levitation(), 0.02, [1.0], [12.0, 6.0, 14.0, 8.0, 13.0, 10.0], [0.05]),
        **_goal(20.0, 0, 2),
    ),
    "Heater": Task(
        *(true_plants.Heater, _log("heater", u="valve", y="temp", d="flow"), [50.0]),
        *([48.5, 60, 40, 65, 45], 200, [-4.0], _goal(0.3, 0, 100)),
        d=(10.0, 11.5, 9.0, 10.0, 11.0, 9.0),
    ),
    "Drive": Task(
        *(true_plants.Drive, _log("drive", u="volt", y=["speed", "current"]), [0.0]),
        [[speed, 0] for speed in (100, -100, 150, 30, -50)],
        *(150, [-2.0], _goal(3.0, -24, 24, tracking=(1, 0))),
    ),
    "Axis": Task(
        *(true_plants.Axis, _log("axis", u="torque", y="angle"), [0.0]),
        *([1.0, -1.0, 0.2, 0.5], 200, [0.1], _goal(0.1, -1, 1)),
    ),
    "Balancer": Task(
        *(true_plants.Balancer, _log("balancer", u="push", y=["position", "tilt"]), [0.0]),
        [[position, 0] for position in (0.2, -0.2, 0.1)],
        *(300, [0.1], _goal(2e-4, -30, 30, tracking=(1, 0))),
    ),
}

"""Simulated rigs with known truth, and what a model of each must get right.

The records are in benchmarks/rigs/. A check yields (what, measured value, least, most).
"""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from columns import Record

import lfrzoo as lz

ANY = -np.inf, np.inf


class Rig(NamedTuple):
    """`channels` are the beginnings of the names of the columns of u, y and d."""

    check: Callable
    channels: tuple = ("u", "y")
    ts: float = 1.0


def load(name: str) -> list[Record]:
    rig = RIGS[name.removesuffix("_test")]
    table = pd.read_csv(Path(__file__).with_suffix("") / f"{name}.csv")
    runs = [run for _, run in table.groupby("run")] if "run" in table else [table]
    groups = [[column for column in table if column.startswith(start)] for start in rig.channels]
    return [Record(*(run[g].to_numpy(float) for g in groups), ts=rig.ts) for run in runs]


def near(truth: float, tolerance: float) -> tuple[float, float]:
    return truth - tolerance, truth + tolerance


def response(fitted, name: str, *levels, samples: int = 10_000, d=None) -> np.ndarray:
    """The outputs while each level of u is held in turn, as (level, time, ny)."""
    u = np.repeat(np.array(levels, float).reshape(len(levels), -1), samples, axis=0)
    record = Record(u, None, d and np.full((len(u), 1), d), RIGS[name].ts)
    return fitted.simulate(record, 0).reshape(len(levels), samples, -1)


def simulated(fitted, name: str, window: int = 50) -> tuple[np.ndarray, np.ndarray]:
    (record,) = load(name)
    return record.y, fitted.simulate(record, window)


def not_claimed(fitted, *troubles: str):
    for trouble in troubles:
        yield f"claims {trouble}", trouble in fitted.facts()["claimed"], 0, 0


def noted(fitted, word: str):
    return f"notes {word}", any(word in note for note in fitted.facts()["notes"]), 1, 1


def least_bfr(least: float, window: int = 50, centred: bool = False):
    def check(fitted, name: str):
        y, y_hat = simulated(fitted, name + "_test", window)
        y_hat = y_hat + np.mean(y - y_hat) if centred else y_hat
        yield "test BFR", lz.bfr(y, y_hat), least, np.inf

    return check


def step_test(rest: float, gain: float, lag: float | None = None, delay: float | None = None):
    """Both steady outputs within 3 % of the swing; a lag and a delay within a tenth."""

    def check(fitted, name: str):
        (record,) = load(name)
        top = record.u.max()
        low, high = response(fitted, name, 0, top, samples=5 * len(record.u))[..., 0]
        yield "rest", low[-1], *near(rest, 0.03 * gain * top)
        yield "end", high[-1], *near(rest + gain * top, 0.03 * gain * top)
        yield "gain", (high[-1] - low[-1]) / top, *ANY
        if lag and delay:
            # One lag reaches these two shares at a third of its time constant, and at the whole.
            share = (high - low[-1]) / (high[-1] - low[-1])
            early, late = (record.ts * np.argmax(share > 1 - np.exp(-t)) for t in (1 / 3, 1))
            yield "lag", 1.5 * (late - early), *near(lag, lag / 10)
            yield "delay", late - 1.5 * (late - early), *near(delay, delay / 10)
        yield from not_claimed(fitted, "glitches")

    return check


def unstable_pole(pole: float):
    def check(fitted, name: str):
        poles = fitted.poles(load(name)[0].u[0])
        yield "error of the unstable pole", np.abs(poles - pole).min(), 0, 0.01

    return check


def step(fitted, name: str):
    steady = response(fitted, name, 0, 30, 60)[:, -1, 0]
    yield "error of the steady output", np.abs(steady - [22, 40, 58]).max(), 0, 0.5


def heaters(fitted, name: str):
    low, *high = response(fitted, name, [30, 30], [70, 30], [30, 70])[:, -1]
    error = (high - low).T / 40 - [[0.5, 0.1], [0.12, 0.3]]
    yield "error of the steady gains", np.abs(error).max(), 0, 0.04


def drive(fitted, name: str):
    yield "test RMSE", lz.rmse(*simulated(fitted, "drive_test")), 0, 0.7
    yield from not_claimed(fitted, "drift")


def heater(fitted, name: str):
    low, high = response(fitted, name, 78, 79, samples=2000, d=10.0)[:, -1, 0]
    yield "gain at 79 %", high - low, *near(1.26, 0.19)
    yield "test fit", lz.nrmse_fit(*simulated(fitted, "heater_test")), *ANY
    yield from not_claimed(fitted, "drift")


def cell(fitted, name: str):
    yield "RMSE, mV", 1000 * lz.rmse(*simulated(fitted, name)), 0, 18
    yield from not_claimed(fitted, "drift")


def wrapped_angle(fitted, name: str):
    ts, angle = RIGS[name].ts, response(fitted, name, 0, 2, samples=200).ravel()
    speed = np.diff(np.unwrap(angle, period=360)) / ts
    yield "°/s a volt", (speed[-1] - speed[198]) / 2, *near(60, 3)
    # A ramp trails by its lag, and by any delay.
    behind = np.sum((speed[-1] - speed[200:]) / (speed[-1] - speed[198])) * ts
    yield "lag", behind, *near(0.15, 0.03)
    yield noted(fitted, "wrap")
    yield from not_claimed(fitted, "feedback")


def clipped(fitted, name: str):
    low, high = response(fitted, name, -0.3, 0.3)[:, -1, 0]
    yield "gain", (high - low) / 0.6, *near(2, 0.1)
    yield noted(fitted, "0.9")
    yield from not_claimed(fitted, "drift")


def inlet(fitted, name: str):
    yield "fit", lz.nrmse_fit(*simulated(fitted, name)), 98, np.inf


def axis(fitted, name: str):
    yield from not_claimed(fitted, "glitches")


RIGS = {
    "step": Rig(step),
    "heaters": Rig(heaters),
    "dead_time": Rig(least_bfr(97, window=200)),
    "spikes": Rig(least_bfr(99)),
    "drift": Rig(least_bfr(95, centred=True)),
    "unstable": Rig(unstable_pole(1.162)),
    "short_runs": Rig(least_bfr(98)),
    "no_input": Rig(least_bfr(95, window=20)),
    "coarse_step": Rig(step_test(19, 0.7), ("heater", "temperature")),
    "wandering_step": Rig(step_test(28.9, 0.274)),
    "late_step": Rig(step_test(40, 1.5, lag=120, delay=70), ("valve", "temp")),
    "late_step_fast": Rig(step_test(40, 1.5, lag=120, delay=70), ("valve", "temp"), 0.1),
    "drive": Rig(drive, ("volt", "speed"), 0.002),
    "heater": Rig(heater, ("valve", "temp", "flow"), 2.0),
    "cell": Rig(cell, ("current", "voltage")),
    "wrapped_angle": Rig(wrapped_angle, ("volts", "angle"), 0.02),
    "clipped": Rig(clipped),
    "inlet": Rig(inlet, ("valve", "temp", "Tin"), 2.0),
    "axis": Rig(axis, ("torque", "angle"), 0.005),
    "balancer": Rig(unstable_pole(1.0926), ("push", ("position", "tilt")), 0.02),
}

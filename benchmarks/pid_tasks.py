"""PIDs designed from logs, on the true plants, against the best fixed PID tuned on those plants.

    python benchmarks/pid_tasks.py [FOLDER OF MODELS] [TASK ...]

It writes benchmarks/results/pid.json. The peer (pid_peer.py) is tuned on the very run that scores
it, noise included, with no bound on its sensitivity. Its Ti is at most half the time
for which a set point is held; without that bound a peer may win by not arriving, which makes the
next step shorter, and that figure is given too. Where `design` chose to approach set points
in ramps, the peer gets the same ramps. Then come lags with dead time, against Skogestad's SIMC
rules at the same peak sensitivity.
"""

import json
import sys
import time
from pathlib import Path

import jax
import numpy as np
from common import lz
from pid_peer import TextbookPID, best_settings
from pid_plants import TASKS, Task, in_python, model_of
from scipy.signal import lfilter

RESULTS = Path(__file__).parent / "results" / "pid.json"
# The time constant and the dead time, in samples.
LAGS = [(40, 4), (20, 10), (8, 24)]


def peer(task: Task, pid, settings: np.ndarray):
    used, goal = pid.gains.Kp.any(axis=0), pid.goal

    def start(u, y, d):
        inputs, aim = np.array(pid.gains.inputs)[used], y
        law = TextbookPID(settings, inputs, goal.u_min, goal.u_max, u, y[used], d)

        def step(reference, y, d):
            nonlocal aim
            aim = np.minimum(
                np.maximum(reference, aim - goal.reference_rate), aim + goal.reference_rate
            )
            return law(aim[used], y[used], d)

        return step

    return task.run(start)[0]


def against_best(task: Task, model) -> dict:
    began = time.process_time()
    pid = task.design(model, "pid")
    seconds, g = time.process_time() - began, pid.gains
    used, row = g.Kp.any(axis=0), len(g.Kp) // 2
    Kp, Ki, Kd, b, Kff = (table[row, used] for table in (g.Kp, g.Ki, g.Kd, g.b, g.Kff))
    with np.errstate(divide="ignore"):
        Ti = np.abs(Kp / Ki)
    Td = np.where(Kd, Kd / Kp, Ti / 20)
    start = np.c_[Kp, Ti, Td, 0 * Kp + 8, b, 0 * Kp + 0.5, Kff]

    def bounded(settings):
        settings[:, 1] = np.where(Ki, np.minimum(settings[:, 1], task.hold / 2), np.inf)
        return settings

    best, settings = best_settings(lambda each: peer(task, pid, bounded(each)), start)
    ours, loosest = task.run(in_python(pid))[0], best
    if np.any(bounded(settings)[:, 1] == task.hold / 2):
        loosest = min(best, best_settings(lambda each: peer(task, pid, each), settings)[0])
    return {
        "model": str(model).partition("\n")[0],
        "controller": str(pid).partition(";")[0],
        "cost over the peer's": ours / best,
        "the same, if the peer may leave offsets": ours / loosest,
        "peer's cost": best,
        "peer's settings": str(settings.round(4).tolist()),
        "design CPU seconds": seconds,
    }


class Lag:
    """A gain of 2 behind a lag and a dead time, in samples, with noise on the sensor."""

    def __init__(self, lag: int, delay: int):
        self.pole, self.line, self.y = np.exp(-1 / lag), [0.0] * delay, 0.0
        self.rng = np.random.default_rng(0)

    def measure(self):
        return self.y + 0.005 * self.rng.normal()

    def step(self, u):
        self.line.append(u)
        self.y = self.pole * self.y + 2 * (1 - self.pole) * self.line.pop(0)


def against_simc(lag: int, delay: int) -> dict:
    """SIMC's PI, and its PID with a third of the dead time as Td, at their tight settings."""
    pole, rng, theta = np.exp(-1 / lag), np.random.default_rng(1), delay + 0.5
    u = np.repeat(rng.uniform(-1, 1, 100), 30)
    y = lfilter([0] * (delay + 1) + [2 * (1 - pole)], [1, -pole], u)
    log = lz.Dataset(u, y + 0.005 * rng.normal(size=len(y)))
    model = lz.identify(log, family="lti").model
    goal, hold = dict(effort=0.1, u_min=-5, u_max=5), 8 * (lag + delay)
    task = Task(lambda: Lag(lag, delay), lambda: log, [0.0], [0.5, -0.5, 0], hold, [0.3], goal)
    back, rows = np.exp(-1j * np.geomspace(1e-4, np.pi, 4000)), {}
    plant = 2 * (1 - pole) * back ** (delay + 1) / (1 - pole * back)

    def peak(Kp, Ki, Kd, Tf):
        law = Kp + Ki / (1 - back) + Kd * (1 - back) / (1 + Tf * (1 - back))
        return float(np.abs(1 / (1 + law * plant)).max())

    for name, Td, closed in (("PI", 1e-9, theta), ("PID", theta / 3, theta / 2)):
        # The rule gives the series form.
        Kc, Ti = lag / 2 / (closed + theta), min(lag, 4 * (closed + theta))
        Kp, Ti, Td = Kc * (1 + Td / Ti), Ti + Td, Td / (1 + Td / Ti)
        pid = task.design(model, "pid", sensitivity=(bound := peak(Kp, Kp / Ti, Kp * Td, Td / 10)))
        theirs = [peer(task, pid, np.array([[Kp, Ti, Td, 10, b / 10, 1]])) for b in range(21)]
        g, ours = pid.gains, task.run(in_python(pid))[0]
        rows[f"lag {lag}, dead time {delay}, SIMC {name}"] = {
            "SIMC's peak": bound,
            "our peak on the plant": peak(*(a[0, 0] for a in (g.Kp, g.Ki, g.Kd, g.Tf))),
            "cost over SIMC's": ours / theirs[10],
            "the same, if SIMC gets its best set-point weight": ours / min(theirs),
        }
    return rows


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    folder, names = Path(sys.argv[1]) if sys.argv[1:] else None, sys.argv[2:] or [*TASKS, "SIMC"]
    results = json.loads(RESULTS.read_text()) if sys.argv[2:] and RESULTS.exists() else {}
    for name in names:
        if name == "SIMC":
            found = {key: row for lag in LAGS for key, row in against_simc(*lag).items()}
        else:
            found = {name: against_best(TASKS[name], model_of(name, folder))}
        print(json.dumps(found, indent=1), flush=True)
        RESULTS.write_text(json.dumps(results := results | found, indent=1) + "\n")


if __name__ == "__main__":
    main()

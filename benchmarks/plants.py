"""Seeded random plants that mix the troubles of real rigs, against ARX and another release.

    python benchmarks/plants.py ours                       # this checkout
    PYTHONPATH=path/to/353b9c1 python benchmarks/plants.py released
    python benchmarks/plants.py arx

Each side writes benchmarks/results/plants_SIDE.json, and resumes from it. The test record is free
of noise and of the troubles, and chooses nothing.
"""

import json
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from scipy.linalg import block_diag, solve_discrete_are
from scipy.signal import lfilter

import lfrzoo as lz

PLANTS = range(80, 120)  # The first 80 served to develop the search.
BUDGET = 20
TEST_SAMPLES = 1500
TROUBLES = dict(nonlinear=0.45, delay=0.25, glitches=0.25, drift=0.25, feedback=0.2, runs=0.15)


class Plant:
    def __init__(self, seed: int):
        self.rng = rng = np.random.default_rng([seed, 11])
        self.nx = nx = int(rng.integers(1, 7))
        self.nu, self.ny = (int(n) for n in rng.choice([1, 1, 1, 2, 2, 3], 2))
        self.samples = int(np.exp(rng.uniform(np.log(200), np.log(5000))))
        has = {name: rng.random() < chance for name, chance in TROUBLES.items()}
        has["runs"] &= self.samples > 1000
        has["delay"] &= not (has["feedback"] or has["runs"])
        self.troubles = [name for name in has if has[name]]
        self.slowest = slowest = min(rng.uniform(3, 30), self.samples / 30)
        blocks = []
        while (left := nx - sum(map(len, blocks))) > 0:
            radius, angle = np.exp(-1 / rng.uniform(1.5, slowest)), rng.uniform(0.05, 0.6)
            turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
            blocks.append(radius * (turn if left > 1 and rng.random() < 0.5 else np.eye(1)))
        self.A = block_diag(*blocks)
        self.B = (np.eye(nx) - self.A) @ rng.normal(size=(nx, self.nu)) / np.sqrt(self.nu)
        self.C = rng.normal(size=(self.ny, nx)) / np.sqrt(nx)
        longest = min(self.samples // 12, 150)
        self.delay = rng.integers(4, longest + 1, self.nu) * has["delay"]
        self.bend = rng.choice(["input", "output", "state"]) if has["nonlinear"] else ""
        self.direction = rng.normal(size=nx) / np.sqrt(nx)
        self.hold = int(rng.choice([1, 3, max(slowest, 4)]))
        self.noise = 10 ** rng.uniform(-2.3, -1)
        P = solve_discrete_are(
            self.A, self.B, self.C.T @ self.C + 1e-6 * np.eye(nx), np.eye(self.nu)
        )
        gain = np.linalg.solve(np.eye(self.nu) + self.B.T @ P @ self.B, self.B.T @ P @ self.A)
        self.K = gain @ np.linalg.pinv(self.C) * has["feedback"]
        while np.abs(np.linalg.eigvals(self.A - self.B @ self.K @ self.C)).max() > 0.995:
            self.K /= 2
        self.size = self.run(self.inputs(2000), np.zeros((2000, self.ny)), False)[1].std(axis=0)

    def inputs(self, n: int) -> np.ndarray:
        levels = self.rng.uniform(-1.5, 1.5, (n, self.nu))
        changes = self.rng.random((n, self.nu)) < 1 / self.hold
        held = np.maximum.accumulate(np.where(changes, np.arange(n)[:, None], 0))
        return np.take_along_axis(levels, held, 0)

    def run(self, r: np.ndarray, disturbance: np.ndarray, closed: bool) -> tuple:
        x, u, y = np.zeros(self.nx), r.copy(), disturbance.copy()
        for k in range(len(r)):
            h = self.C @ x
            y[k] += h + 0.3 * h * np.tanh(h) * (self.bend == "output")
            u[k] -= closed * self.K @ y[k]
            v = np.where(k >= self.delay, u[np.maximum(k - self.delay, 0), range(self.nu)], 0)
            v = np.tanh(v) + 0.2 * v**2 if self.bend == "input" else v
            speed = 1 + 0.4 * np.tanh(2 * self.direction @ x) * (self.bend == "state")
            x = self.A @ x * (1 - (speed - 1) / (2 * self.slowest)) + speed * self.B @ v
        return u, y

    def record(self, n: int) -> lz.Dataset:
        rng, lead = self.rng, 200
        white = rng.normal(size=(3, n + lead, self.ny))
        disturbance = self.noise * white[0]
        if "drift" in self.troubles:
            walk = np.cumsum(white[1], axis=0)
            disturbance += (walk - walk[lead:].mean(axis=0)) * 1.5 / np.sqrt(self.samples)
        if "feedback" in self.troubles:
            disturbance += 0.1 * lfilter([1], [1, -0.9], white[2], 0)
        u, y = (s[lead:] for s in self.run(self.inputs(n + lead), disturbance * self.size, True))
        if "glitches" in self.troubles:
            y = y + (rng.random(y.shape) < 0.015) * rng.normal(0, 8, y.shape) * self.size
        return lz.Dataset(u, y)

    def data(self) -> tuple[list[lz.Dataset], lz.Dataset, int]:
        """The training records, the test record and its window."""
        runs = self.samples // 100 if "runs" in self.troubles else 1
        train = [self.record(self.samples // runs) for _ in range(runs)]
        u, y = self.run(self.inputs(TEST_SAMPLES), np.zeros((TEST_SAMPLES, self.ny)), False)
        return train, lz.Dataset(u, y), 50 + int(self.delay.max())


def arx(train: list[lz.Dataset], test: lz.Dataset, window: int) -> np.ndarray:
    """Least squares, with the order up to 20 whose free run is best on the last quarter."""

    def rows(record, n):
        z = np.c_[record.u, record.y]
        past = [z[n - j : len(z) - j] for j in range(1, n + 1)]
        return np.c_[*past, record.u[n:], np.ones(len(z) - n)], record.y[n:]

    def fitted(records, n):
        columns, targets = map(np.concatenate, zip(*(rows(r, n) for r in records), strict=True))
        return np.linalg.lstsq(columns, targets, rcond=None)[0]

    def simulated(weights, record, n, start):
        z = np.c_[record.u, record.y]
        for k in range(start, len(z)):
            known = np.r_[z[k - n : k][::-1].ravel(), record.u[k], 1]
            z[k, record.nu :] = np.clip(known @ weights, -1e9, 1e9)
        return z[:, record.nu :]

    def error(n):
        cuts = [len(record) * 3 // 4 for record in train]
        weights = fitted([r[:cut] for r, cut in zip(train, cuts, strict=True)], n)
        runs = zip(train, cuts, strict=True)
        return sum(np.abs(r.y - simulated(weights, r, n, cut)).sum() for r, cut in runs)

    order = min((1, 2, 3, 4, 6, 8, 12, 16, 20), key=error)
    return simulated(fitted(train, order), test, order, window)


def measure(side: str, seed: int) -> dict:
    plant = Plant(seed)
    (train, test, window), began = plant.data(), time.perf_counter()
    found = {"sizes": [plant.nx, plant.nu, plant.ny, plant.samples], "troubles": plant.troubles}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if side == "arx":
            y_hat = arx(train, test, window)
        else:
            model = lz.identify(train, budget=BUDGET).model
            found["model"] = str(model).partition("\n")[0]
            caught.clear()
            y_hat = lz.predict(model, test, window)
    error = (test.y - y_hat)[window:]
    # No model can know where a drift is centred.
    offset = error.mean(axis=0) if "drift" in plant.troubles and np.isfinite(error).all() else 0
    blown = not np.all(np.abs(error) < 10 * np.ptp(test.y, axis=0))
    return found | {
        "bfr": lz.bfr(test.y[window:] / plant.size, (y_hat[window:] + offset) / plant.size),
        "silent_blow_up": blown and not caught,
        "seconds": time.perf_counter() - began,
    }


if __name__ == "__main__":
    path = Path(__file__).parent / "results" / f"plants_{sys.argv[1]}.json"
    results = json.loads(path.read_text()) if path.exists() else {}
    for seed in map(str, PLANTS):
        if seed not in results:
            results[seed] = measure(sys.argv[1], int(seed))
            print(seed, results[seed], flush=True)
            path.write_text(json.dumps(results, indent=0).replace("\n", "").replace("},", "},\n"))

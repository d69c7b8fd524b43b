"""Seeded random plants with the troubles of real logs, and a fair score for each.

The seed picks the main trouble, so any 20 seeds in a row cover them all. Some plants get a second
one. The test record is fresh, in open loop and free of noise, and it chooses nothing.
"""

import numpy as np
from columns import Record
from scipy.linalg import block_diag, solve_discrete_are
from scipy.signal import lfilter

import lfrzoo as lz

USUAL = dict(nonlinear=0.25, delay=0.15, glitches=0.15, drift=0.15)
IN_A_STEP_TEST = dict(delay=0.4, coarse=0.3)
# Each main trouble, and the chance of each further one.
KINDS = {
    "linear": {},
    "nonlinear": {},
    "delay": USUAL,
    "glitches": USUAL,
    "drift": USUAL,
    "feedback": dict(nonlinear=0.25, glitches=0.15),
    "strong-feedback": {},
    "short-runs": dict(nonlinear=0.25, glitches=0.15),
    "one-step": IN_A_STEP_TEST,
    "two-steps": IN_A_STEP_TEST,
    "switched-on": IN_A_STEP_TEST,
    "coarse": dict(delay=0.15),
    "clipped": dict(delay=0.15),
    "friction": dict(delay=0.15),
    "no-noise": dict(nonlinear=0.4, delay=0.15),
    "correlated-inputs": dict(nonlinear=0.25),
    "common-cause": {},
    "hysteresis": {},
    "oversampled": {},
    "mixed": dict(nonlinear=0.7, delay=0.5, glitches=0.5, drift=0.5),
}
STEP_TESTS = ("one-step", "two-steps", "switched-on")
OVERSAMPLING = 500


def kind_of(seed: int) -> str:
    return list(KINDS)[seed % len(KINDS)]


class Plant:
    """A stable linear core of order 1 to 6, with the troubles around it."""

    def __init__(self, seed: int):
        self.rng = rng = np.random.default_rng([seed, 12])
        self.kind = kind = kind_of(seed)
        self.troubles = {kind} | {name for name, odds in KINDS[kind].items() if rng.random() < odds}
        if kind == "strong-feedback":
            self.troubles.add("feedback")
        self.nu, self.ny = (int(n) for n in rng.choice([1, 1, 1, 2, 2, 3], 2))
        self.samples = int(np.exp(rng.uniform(np.log(500), np.log(3000))))
        self.noise = 0.0 if kind == "no-noise" else 10 ** rng.uniform(-2.3, -1)
        if kind in (*STEP_TESTS, "friction", "hysteresis", "oversampled"):
            self.nu = self.ny = 1
        if kind == "correlated-inputs":
            self.nu = int(rng.integers(2, 5))
        if kind in STEP_TESTS:
            self.samples = int(rng.integers(500, 1000))
            self._draw_lags()
        else:
            self.samples = 500 if kind == "oversampled" else self.samples
            self._draw_modes()
        self.delay = np.zeros(self.nu, int)
        if "delay" in self.troubles:
            self.delay = rng.integers(4, min(self.samples // 12, 150) + 1, self.nu)
        bends = ["input", "output", "state"] if "nonlinear" in self.troubles else [""]
        self.bend, self.strength = rng.choice(bends), rng.uniform(0.15, 0.4)
        self.direction = rng.normal(size=len(self.A)) / np.sqrt(len(self.A))
        self.K = self._controller() if "feedback" in self.troubles else None
        self.size = self._run(self._inputs(2000)[0])[1].std(axis=0)
        self.limit = rng.uniform(1.1, 1.6) * self.size if kind == "clipped" else np.inf
        # The units are arbitrary, and zero is no operating point.
        self.unit, self.level = 10 ** rng.uniform(-1, 2, 2), rng.uniform(-5, 5, 2)

    def _draw_modes(self) -> None:
        rng, blocks, nx = self.rng, [], int(self.rng.integers(1, 7))
        self.slowest = min(rng.uniform(3, 30), self.samples / 30)
        while (left := nx - sum(map(len, blocks))) > 0:
            radius, angle = np.exp(-1 / rng.uniform(1.5, self.slowest)), rng.uniform(0.05, 0.6)
            turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
            blocks.append(radius * (turn if left > 1 and rng.random() < 0.5 else np.eye(1)))
        self.A = block_diag(*blocks)
        self.B = (np.eye(nx) - self.A) @ rng.normal(size=(nx, self.nu)) / np.sqrt(self.nu)
        self.C = rng.normal(size=(self.ny, nx)) / np.sqrt(nx)
        self.hold = int(rng.choice([1, 3, max(self.slowest, 4)]))
        if self.kind in ("friction", "hysteresis", "coarse", "clipped", "oversampled"):
            self.hold = int(max(self.slowest, 4))

    def _draw_lags(self) -> None:
        """One to three lags in series, which settle within the record."""
        self.slowest = self.samples / self.rng.uniform(7, 20)
        shares = np.r_[1, self.rng.uniform(0.05, 0.6, self.rng.integers(3))]
        poles = np.exp(-1 / (self.slowest * shares))
        self.A = np.diag(poles) + np.diag(1 - poles[1:], -1)
        self.B, self.C = np.eye(len(poles), 1) * (1 - poles[0]), np.eye(len(poles))[-1:]
        self.hold, self.noise = int(3 * self.slowest), self.noise / 2

    def _controller(self) -> np.ndarray:
        """An LQ regulator on the outputs, turned down until the loop is stable."""
        A, B, C = self.A, self.B, self.C
        R = np.eye(self.nu) * (1e-3 if self.kind == "strong-feedback" else 1)
        P = solve_discrete_are(A, B, C.T @ C + 1e-6 * np.eye(len(A)), R)
        K = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A) @ np.linalg.pinv(C)
        while np.abs(np.linalg.eigvals(A - 1.5 * B @ K @ C)).max() > 0.995:
            K /= 1.5
        return K

    def _inputs(self, n: int) -> tuple[np.ndarray, np.ndarray | float]:
        """The inputs, and what their cause adds to the outputs by a path of its own."""
        rng = self.rng
        if self.kind in ("correlated-inputs", "common-cause"):
            white = rng.normal(size=(n, self.nu + 1))
            cause, own = np.split(lfilter([0.1], [1, -1.6, 0.63], white, 0), [1], axis=1)
            return cause + 0.25 * own, 0.7 * cause if self.kind == "common-cause" else 0.0
        levels = rng.uniform(-1.5, 1.5, (n, self.nu))
        changes = rng.random((n, self.nu)) < 1 / self.hold
        held = np.maximum.accumulate(np.where(changes, np.arange(n)[:, None], 0))
        return np.take_along_axis(levels, held, 0), 0.0

    def _steps(self, n: int, lead: int) -> np.ndarray:
        """A step test, after `lead` samples at rest that the log does not hold."""
        rng, u = self.rng, np.full((lead + n, 1), -1.5)
        first = rng.integers(2) if self.kind == "switched-on" else rng.integers(5, n // 10)
        u[lead + first :] = 1.5
        if self.kind == "two-steps" or first == 0:  # A constant input would show no gain.
            u[lead + int(n * rng.uniform(0.45, 0.6)) :] = rng.uniform(-1.5, 0.5)
        return u

    def _run(self, r: np.ndarray, disturbance=0.0, K=None) -> tuple[np.ndarray, np.ndarray]:
        u, y = r.copy(), np.zeros((len(r), self.ny)) + disturbance
        x, inner = np.linalg.solve(np.eye(len(self.A)) - self.A, self.B @ r[0]), np.zeros(self.nu)
        for k in range(len(r)):
            h = self.C @ x
            y[k] += h + 0.3 * h * np.tanh(h) if self.bend == "output" else h
            if K is not None:
                u[k] -= K @ y[k]
            v = u[np.maximum(k - self.delay, 0), range(self.nu)]
            if self.bend == "input":
                v = np.tanh(v) + 0.2 * v**2
            elif self.kind == "friction":  # A speed, with Coulomb friction that can hold it still.
                free = 0.7 * inner + 0.3 * v
                v = inner = np.sign(free) * np.maximum(abs(free) - 0.3 * self.strength, 0)
            elif self.kind == "hysteresis":  # Half of the input goes through a backlash.
                inner = np.clip(inner, v - 2 * self.strength, v + 2 * self.strength)
                v = (v + inner) / 2
            speed = 1 + 0.4 * np.tanh(2 * self.direction @ x) if self.bend == "state" else 1
            x = self.A @ x * (1 - (speed - 1) / (2 * self.slowest)) + speed * self.B @ v
        return u, y

    def _oversampled(self, n: int) -> tuple[np.ndarray, np.ndarray]:
        u = np.repeat(self._inputs(n)[0], OVERSAMPLING, axis=0)
        poles, V = np.linalg.eig(self.A)
        gains = np.linalg.solve(V, self.B[:, 0]) / (1 - poles) * (self.C @ V)[0]
        fast = zip(poles ** (1 / OVERSAMPLING), gains, strict=True)
        modes = (g * (u[0] + lfilter([0, 1 - p], [1, -p], u - u[0], 0)) for p, g in fast)
        return u, sum(modes).real

    def _log(self, n: int) -> Record:
        rng, lead = self.rng, 200
        if self.kind == "oversampled":
            u, y = self._oversampled(n)
            return self._in_units(u, y + self.noise * self.size * rng.normal(size=y.shape))
        white = rng.normal(size=(3, n + lead, self.ny))
        r, shared = self._inputs(n + lead)
        r = self._steps(n, lead) if self.kind in STEP_TESTS else r
        disturbance = self.noise * white[0] + shared
        if "drift" in self.troubles:
            walk = np.cumsum(white[1], axis=0)
            disturbance += (walk - walk[lead:].mean(axis=0)) * 1.5 / np.sqrt(self.samples)
        if "feedback" in self.troubles:
            strength = 0.3 if self.kind == "strong-feedback" else 0.1
            disturbance += strength * lfilter([1], [1, -0.9], white[2], 0)
        u, y = (signal[lead:] for signal in self._run(r, disturbance * self.size, self.K))
        if "glitches" in self.troubles:
            y = y + (rng.random(y.shape) < 0.015) * rng.normal(0, 8, y.shape) * self.size
        if "coarse" in self.troubles:
            count = np.ptp(y, axis=0) / rng.uniform(12, 60)
            y = np.round(y / count) * count
        return self._in_units(u, y)

    def _in_units(self, u: np.ndarray, y: np.ndarray) -> Record:
        y = np.clip(y, -self.limit, self.limit)
        return Record(self.unit[0] * (u + self.level[0]), self.unit[1] * (y + self.level[1]))

    def records(self) -> tuple[list[Record], Record]:
        """The training records and the test record."""
        runs = self.samples // 100 if self.kind == "short-runs" else 1
        train = [self._log(self.samples // runs) for _ in range(runs)]
        if self.kind == "oversampled":
            return train, self._in_units(*self._oversampled(300))
        r, shared = self._inputs(max(1500, 15 * self.hold))
        return train, self._in_units(*self._run(r, shared * self.size))

    def score(self, fitted, test: Record) -> float:
        """The BFR after the window, with each output over its deviation."""
        window = 10 * OVERSAMPLING if self.kind == "oversampled" else 50 + int(self.delay.max())
        y, y_hat = (
            signal[window:] / self.unit[1] - self.level[1]
            for signal in (test.y, fitted.simulate(test, window))
        )
        # A model may hold the sensor's limit or leave it out.
        y_hat = np.clip(y_hat, -self.limit, self.limit)
        if "drift" in self.troubles and np.isfinite(y_hat).all():
            y_hat += np.mean(y - y_hat, axis=0)  # No model can know where a drift is centred.
        return lz.bfr(y / self.size, y_hat / self.size)

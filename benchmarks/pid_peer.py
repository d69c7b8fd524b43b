"""The best fixed PID on a true plant: a textbook law and a search, with no code of ours.

A row of settings is one loop: Kp, Ti, Td, Td/Tf, b, Tt/Ti, and a gain for each d. Times are in
samples. An infinite Ti leaves out the integral and the set point.
"""

import numpy as np
from scipy.optimize import minimize


class TextbookPID:
    """Position form with a set-point weight, a filtered derivative of y, and back-calculation."""

    def __init__(self, settings, inputs, low, high, u, y, d):
        self.Kp, self.Ti, self.Td, ratio, self.b, tracking = settings[:, :6].T
        self.Kff, self.Tf, self.low, self.high = settings[:, 6:], self.Td / ratio, low, high
        self.routing, self.integrates = np.eye(len(u))[:, inputs], np.isfinite(self.Ti)
        self.recovery = 1 / np.maximum(
            self.routing @ np.where(self.integrates, tracking * self.Ti, 0), 1
        )
        self.y, self.slope = y, 0 * y
        self.integral = u - self.routing @ (self.Kp * (self.b * y - y) + self.Kff @ d)

    def __call__(self, reference, y, d):
        self.slope, self.y = (self.Tf * self.slope + y - self.y) / (1 + self.Tf), y
        self.integral = self.integral + self.routing @ (self.Kp / self.Ti * (reference - y))
        terms = self.Kp * (self.b * reference - y - self.Td * self.slope) + self.Kff @ d
        demand = self.integral + self.routing @ terms
        u = np.minimum(np.maximum(demand, self.low), self.high)
        self.integral = self.integral + self.recovery * (u - demand)
        return u


def best_settings(cost, start: np.ndarray, evaluations: int = 300) -> tuple[float, np.ndarray]:
    """The least `cost(settings)`: random trials about `start`, then Nelder-Mead, restarted once.

    `evaluations` are those of each run of Nelder-Mead, for each loop.
    """
    column, rng = np.arange(start.shape[1]), np.random.default_rng(0)
    factor = (column < 4) | (column == 5)
    step = np.where(column < 6, 0.4, np.abs(start))

    def settings(z):
        z = z.reshape(start.shape)
        return np.where(factor, start * np.exp(z), start + step * z)

    def objective(z):
        with np.errstate(all="ignore"):
            return np.log(np.nan_to_num(cost(settings(z)), nan=1e300, posinf=1e300))

    n = start.size
    z = min([np.zeros(n), *rng.normal(size=(evaluations // 5, n))], key=objective)
    for size in (0.7, 0.3):
        options = dict(initial_simplex=z + size * np.eye(n + 1, n, k=-1), adaptive=True)
        options |= dict(maxfev=evaluations * len(start), xatol=0.02, fatol=3e-4)
        z = minimize(objective, z, method="Nelder-Mead", options=options).x
    return float(np.exp(objective(z))), settings(z)

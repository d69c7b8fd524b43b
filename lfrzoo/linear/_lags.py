"""Models made of real lags, by least squares on the free run.

A step test or a slow plant leaves subspace methods nothing to work with. But for given time
constants the output is linear in all else, so they can be searched on a grid (variable projection).
"""

from collections.abc import Sequence

import numpy as np

from .._lag import lag
from ..simulation._stream import Matrix, Track
from ._arx import filled
from ._estimates import Estimate

_TIME_CONSTANTS = 16
_MOST_ROWS = 1500
_MOST_TRACKS = 4
_DELAYS = 12  # Tried at once. The search then narrows to the best one's neighbours.


class Lags:
    """The responses of first-order lags to each input, from which a few are picked."""

    def __init__(self, tracks: Sequence[Track]):
        tracks = sorted(tracks, key=lambda track: -track.length)[:_MOST_TRACKS]
        self._longest, self._nu = tracks[0].length, tracks[0].u.shape[1]
        self._poles = np.exp(-1 / np.geomspace(0.5, 10 * self._longest, _TIME_CONSTANTS))
        lengths = np.array([track.length for track in tracks])
        self._rows = np.arange(lengths.sum())[:: lengths.sum() // _MOST_ROWS + 1]
        owner = np.repeat(np.arange(len(tracks)), lengths)[self._rows]
        self._first = (np.cumsum(lengths) - lengths)[owner]
        self._y = np.concatenate([filled(track) for track in tracks])[self._rows]
        self._u = np.concatenate([track.u for track in tracks])

        def response(pole: float, u: Matrix) -> Matrix:
            return u[0] + (1 - pole) * lag(u - u[0], pole, delayed=True)

        self._forced = [np.concatenate([response(p, t.u) for t in tracks]) for p in self._poles]
        time, own = self._rows - self._first, np.eye(len(tracks))[owner]
        self._free = [own * np.exp(np.maximum(time * np.log(p), -50))[:, None] for p in self._poles]

    def __call__(self, nx: int) -> Estimate:
        ny, nu = self._y.shape[1], self._nu
        _, chosen, weights = self._fit(nx, (0,) * nu)
        # A pole serves as many states as its matrix of gains has singular values that matter.
        modes = []
        blocks = weights[1 + nu :].reshape(len(chosen), -1, ny)
        for pole, block in zip(self._poles[chosen], blocks, strict=True):
            U, sizes, Vt = np.linalg.svd(block.T, full_matrices=False)
            modes += [(s, pole, c * s, b[:nu]) for s, c, b in zip(sizes, U.T, Vt, strict=True)]
        _, poles, C, B = map(np.array, zip(*sorted(modes, key=lambda m: -m[0])[:nx], strict=True))
        B = B * (1 - poles[:, None])
        return Estimate(np.diag(poles), B, C.T, weights[1 : 1 + nu].T, np.zeros((len(poles), ny)))

    def dead_times(self) -> tuple[int, ...]:
        """The delays with which two lags fit best, or zeros if three lags do as well without."""
        delay = [0] * self._nu
        for i in range(self._nu):
            low, high = 0, self._longest // 3
            while high > low:
                grid = np.unique(np.linspace(low, high, _DELAYS).astype(int))
                errors = [self._fit(2, (*delay[:i], k, *delay[i + 1 :]))[0] for k in grid]
                best = int(np.argmin(errors))
                delay[i] = int(grid[best])
                low, high = grid[max(best - 1, 0)] + 1, grid[min(best + 1, len(grid) - 1)] - 1
        none = (0,) * self._nu
        return tuple(delay) if self._fit(2, delay)[0] < self._fit(3, none)[0] else none

    def _fit(self, count: int, delay: Sequence[int]) -> tuple[float, list[int], Matrix]:
        """The error, the places in the grid and the weights of the best `count` lags."""
        rows = np.maximum(self._rows[:, None] - np.array(delay, int), self._first[:, None])
        u, *forced = (np.take_along_axis(signal, rows, 0) for signal in (self._u, *self._forced))
        lags = [np.hstack(pair) for pair in zip(forced, self._free, strict=True)]
        columns = np.hstack([np.ones((len(u), 1)), u, *lags])
        gram, cross = columns.T @ columns, columns.T @ self._y
        gram += 1e-10 * len(u) * np.eye(len(gram))
        places = np.arange(1 + self._nu, len(gram)).reshape(len(lags), -1)

        def with_one_more(chosen: list[int]) -> tuple[float, list[int], Matrix]:
            others = [i for i in range(len(lags)) if i not in chosen]
            kept = np.r_[: 1 + self._nu, places[chosen].ravel()]
            used = np.c_[np.tile(kept, (len(others), 1)), places[others]]
            weights = np.linalg.solve(gram[used[:, :, None], used[:, None]], cross[used])
            errors = np.sum(self._y**2) - np.sum(weights * cross[used], axis=(1, 2))
            best = np.argmin(errors)
            return float(errors[best]), [*chosen, others[best]], weights[best]

        best = with_one_more([])
        while len(best[1]) < min(count, len(lags)):
            best = with_one_more(best[1])
            for _ in range(len(best[1])):  # Each lag in turn is chosen again, given the others.
                best = with_one_more(best[1][1:])
        return best

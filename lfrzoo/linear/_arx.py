"""Least-squares ARX of high order: cheap, and unbiased under feedback and on unstable plants."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Complex, Float
from numpy.lib.stride_tricks import sliding_window_view

from ..simulation._stream import Matrix, Track

_MOST_ROWS = 12_000
_ROWS_PER_COLUMN = 5


def filled(track: Track) -> Matrix:
    """The outputs with gaps bridged by straight lines, which is good enough for a start."""
    time, y = np.arange(track.length), np.nan_to_num(track.y)
    for column, measured in zip(y.T, ~np.isnan(track.y.T), strict=True):
        if measured.any():
            column[:] = np.interp(time, time[measured], column[measured])
    return y


def windows(
    tracks: Sequence[Track], size: int, most: int = _MOST_ROWS
) -> Float[np.ndarray, "windows size nu+ny"]:
    """Runs of `size` samples of (u, y), less their mean. Of long tracks, only every few."""
    usable = [track for track in tracks if track.length >= size]
    stride = sum(track.length for track in usable) // most + 1
    views = [sliding_window_view(np.c_[t.u, filled(t)], size, 0)[::stride] for t in usable]
    joined = np.concatenate(views).swapaxes(1, 2)
    return joined - joined.mean(axis=0)


def affords(tracks: Sequence[Track], lags: int, span: int = 1) -> bool:
    """Whether the data can pay for a regression on `lags` samples, from windows `span` as long."""
    rows = sum(max(track.length - span * lags, 0) for track in tracks)
    return lags * (tracks[0].u.shape[1] + tracks[0].y.shape[1]) * _ROWS_PER_COLUMN <= rows


class Arx:
    """y(k) = D u(k) + Σ M[j] (u, y)(k − 1 − j), with as many lags up to `most` as pay by AIC."""

    def __init__(self, tracks: Sequence[Track], most: int, *, direct: bool, least: int = 1):
        self.nu, self.ny = nu, ny = tracks[0].u.shape[1], tracks[0].y.shape[1]
        most = next((n for n in range(most, 1, -1) if affords(tracks, n)), 1)
        rows = windows(tracks, most + 1)[:, ::-1]
        now, width = rows[:, 0, : nu * direct], nu + ny
        columns = np.c_[now, rows[:, 1:].reshape(len(rows), -1), rows[:, 0, nu:]]
        # The small ridge keeps exact or constant data regular.
        ridge = 1e-7 * np.eye(columns.shape[1])
        R = np.asarray(np.linalg.qr(np.r_[columns, ridge], mode="r"))
        ends = {n: now.shape[1] + n * width for n in range(min(least, most), most + 1)}

        def aic(n: int) -> float:
            spread = np.linalg.slogdet(R[ends[n] :, -ny:].T @ R[ends[n] :, -ny:])[1]
            return len(rows) * spread + 2 * ny * ends[n] * len(rows) / max(len(rows) - ends[n], 1)

        self.lags = min(ends, key=aic)
        end = ends[self.lags]
        solution = np.linalg.solve(R[:end, :end], R[:end, -ny:]).T
        self.D = solution[:, :nu] if direct else np.zeros((ny, nu))
        self.M = solution[:, now.shape[1] :].reshape(ny, self.lags, width).swapaxes(0, 1)
        self.rows = rows[:, : self.lags + 1]  # The present sample first.
        self.residuals = columns[:, -ny:] - columns[:, :end] @ solution.T

    def poles(self) -> Complex[np.ndarray, " poles"]:
        companion = np.eye(self.lags * self.ny, k=-self.ny)
        companion[: self.ny] = np.hstack(list(self.M[:, :, self.nu :]))
        return np.linalg.eigvals(companion)

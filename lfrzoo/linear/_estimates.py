"""Rough linear models of every order, from which the linear starts begin."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from .._lag import lag
from ..simulation._stream import Matrix, Track
from ..training._objective import Objective
from ._arx import Arx, affords, filled, windows

# Short horizons suit noise, and long ones slow dynamics.
_HORIZONS = (4, 10, 25, 70)
_MOST_ROWS = 8000
_MOST_COLUMNS = 200
_LAGS = (8, 30)
_CORNER = 0.9


class Estimate(NamedTuple):
    """A linear model, and the gain of its observer."""

    A: Matrix
    B: Matrix
    C: Matrix
    D: Matrix
    K: Matrix


class Estimator(Protocol):
    def __call__(self, nx: int) -> Estimate: ...


def estimators(tracks: Sequence[Track], objective: Objective, direct: bool) -> list[Estimator]:
    """Those that suit the objective. For a free run, all estimates are stable."""
    if objective.gain:
        return [_Predictor(Arx(tracks, n, direct=direct, least=n // 2)) for n in _LAGS]
    width = tracks[0].u.shape[1] + tracks[0].y.shape[1]
    horizons = [h for h in _HORIZONS if h * width <= _MOST_COLUMNS and affords(tracks, h, 2)]
    found: list[Estimator] = [_Subspace(tracks, horizon) for horizon in horizons or [2]]
    if objective.lags:  # The same filter on both sides takes the drift out and leaves the plant.
        steady = [Track(high_pass(t.u), t.d, high_pass(filled(t))) for t in tracks]
        found += [_Subspace(steady, horizon) for horizon in horizons[:3] or [2]]
    return found


def high_order_estimators(
    tracks: Sequence[Track], objective: Objective, columns: int, direct: bool
) -> list[Estimator]:
    """Those that regress on about so many past values. Few suit a quick look, which takes one."""
    lags = max(columns // (tracks[0].u.shape[1] + tracks[0].y.shape[1]), 2)
    found: list[Estimator] = [_Predictor(Arx(tracks, lags, direct=direct, least=lags // 2))]
    if columns > _MOST_COLUMNS and not objective.gain:
        horizon = next((h for h in range(lags * 2 // 3, 1, -1) if affords(tracks, h, 2)), 2)
        found.append(_Subspace(tracks, horizon))
    return found


def high_pass(signal: Matrix) -> Matrix:
    return lag(np.diff(signal, axis=0, prepend=signal[:1]), _CORNER)


class _Subspace:
    """Canonical variate analysis (Larimore 1990): what best predicts the future from the past."""

    def __init__(self, tracks: Sequence[Track], horizon: int):
        nu, ny = tracks[0].u.shape[1], tracks[0].y.shape[1]
        rows = windows(tracks, 2 * horizon, _MOST_ROWS)
        n = len(rows)
        self._past, self._next_past = (rows[:, k : horizon + k].reshape(n, -1) for k in (0, 1))
        self._u, self._y = rows[:, horizon, :nu], rows[:, horizon, nu:]
        future_u, future_y = rows[:, horizon:, :nu], rows[:, horizon:, nu:]
        columns = np.c_[future_u.reshape(n, horizon * nu), self._past, future_y.reshape(n, -1)]
        R = np.asarray(np.linalg.qr(columns, mode="r"))
        # What the future inputs explain is removed; their own columns may be of deficient rank.
        of_u, rest = R[:, : horizon * nu], R[:, horizon * nu :]
        rest = rest - of_u @ np.linalg.lstsq(of_u, rest, rcond=1e-10)[0]
        (past, whiten), (future, _) = map(_orthonormal, np.split(rest, [horizon * (nu + ny)], 1))
        self._to_state = whiten @ np.linalg.svd(past.T @ future)[0]

    def __call__(self, nx: int) -> Estimate:
        to_state = _leading(self._to_state, self._past, nx)
        estimate = _regress(self._past @ to_state, self._next_past @ to_state, self._u, self._y)
        return estimate._replace(A=stabilised(estimate.A))


class _Predictor:
    """Predictor-based identification (Chiuso 2007): the states that an ARX model's past gives."""

    def __init__(self, arx: Arx):
        lags, n = max(arx.lags - 1, 1), len(arx.rows)
        # Row i predicts y(k + i) from what came before k.
        M = np.concatenate([arx.M, np.zeros_like(arx.M)])
        hankel = np.vstack([np.hstack(list(M[i : i + lags])) for i in range(lags)])
        self._past, self._next_past = (arx.rows[:, k : lags + k].reshape(n, -1) for k in (1, 0))
        self._u, self._y = np.split(arx.rows[:, 0], [arx.nu], axis=1)
        self._direct, predictions = bool(arx.D.any()), self._past @ hankel.T
        self._to_state = hankel.T @ np.linalg.eigh(predictions.T @ predictions)[1][:, ::-1]

    def __call__(self, nx: int) -> Estimate:
        to_state = _leading(self._to_state, self._past, nx)
        x, x_next = self._past @ to_state, self._next_past @ to_state
        return _regress(x, x_next, self._u, self._y, direct=self._direct)


def _leading(to_state: Matrix, past: Matrix, nx: int) -> Matrix:
    """The first `nx` states, of unit size. Those beyond the rank of the data are unconnected."""
    to_state = to_state @ np.eye(to_state.shape[1], nx)
    deviation = (past @ to_state).std(axis=0)
    return to_state / np.where(deviation > 0, deviation, 1)


def _regress(x: Matrix, x_next: Matrix, u: Matrix, y: Matrix, direct: bool = True) -> Estimate:
    nx, nu = x.shape[1], u.shape[1]
    of_y = np.linalg.lstsq(np.c_[x, u * direct], y, rcond=1e-10)[0]
    error = y - np.c_[x, u] @ of_y
    of_x = np.linalg.lstsq(np.c_[x, u, error], x_next, rcond=1e-10)[0]
    A, B, K = np.split(of_x.T, [nx, nx + nu], axis=1)
    return Estimate(A, B, of_y[:nx].T, of_y[nx:].T, K)


def stabilised(A: Matrix) -> Matrix:
    """`A` with each unstable pole mirrored into the unit circle."""
    from scipy.linalg import schur

    T, Z = schur(A)[:2]
    i = 0
    while i < len(T):
        size = 2 if i + 1 < len(T) and T[i + 1, i] != 0 else 1
        block = T[i : i + size, i : i + size]
        block /= max(abs(np.linalg.det(block)) ** (2 / size), 1)
        i += size
    return Z @ T @ Z.T


def _orthonormal(columns: Matrix) -> tuple[Matrix, Matrix]:
    """An orthonormal basis of `columns`, and the matrix that maps them to it."""
    U, s, Vt = np.linalg.svd(columns, full_matrices=False)
    keep = s > max(1e-9 * s[0], 1e-12)
    return U[:, keep], Vt[keep].T / s[keep]

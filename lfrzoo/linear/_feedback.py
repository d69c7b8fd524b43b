"""Whether a controller set the input from the output."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..simulation._stream import Matrix, Track, Vector
from ._arx import Arx, affords, windows

_LAGS = 12
_RECENT = 4  # A controller answers within this many samples.
# A nonlinear plant or a periodic input leaves a faint trace that looks like feedback.
_LEAST_SHARE = 0.01
_LEAST_STATISTIC = 6.0  # F. Chance gives about 1.
# Below this share of its variance, what is new in a signal is rounding, and no controller's.
_EXACT = 1e-7
# A band-limited input follows from its own distant past, which a resonant plant remembers too. That
# share fades as the input gets more lags; a controller's lasts.
_MEMORY, _LASTING = 80, 0.4
_ROWS = (12_000, 4000)  # For the test, and for the same with the longer memory.
# Nats a sample. Estimates of entropy differ by about half of this on a thousand Gaussian samples.
_LEAST_ASYMMETRY = 0.1
_UNCERTAINTY = 1.5  # The factor to which a thousand samples tell a slow disturbance's variance.
_DISTORTION = 0.05  # Of the variance. So much may be a mild nonlinearity, and no disturbance.


class Loop(NamedTuple):
    """What the data show of a controller.

    Attributes:
        seen: Whether the input seems to answer the output.
        hidden: The variance of the disturbances that it surely keeps from the outputs. A model
            that is trained by its free run learns them from the input, as if they were the plant.
    """

    seen: bool
    hidden: float


def loop_in(tracks: Sequence[Track]) -> Loop:
    """From one autoregression of inputs and outputs, for a controller that answers at once."""
    nu, ny = tracks[0].u.shape[1], tracks[0].y.shape[1]
    if not (nu and affords(tracks, 1)):
        return Loop(False, 0.0)
    joined = [Track(t.u[:, :0], t.d, np.c_[t.u, _held(t.y)]) for t in tracks]
    joint = Arx(joined, _LAGS, direct=False)
    of_u, of_y = np.split(joint.residuals, [nu], axis=1)
    controller, direct = (
        np.linalg.lstsq(a, b, rcond=1e-9)[0] for a, b in ((of_y, of_u), (of_u, of_y))
    )
    # Within one sample, only signals that are not Gaussian tell cause from effect: the right order
    # leaves the sources that are least so (Hyvärinen and Smith 2013).
    with np.errstate(all="ignore"):
        asymmetry = _negentropy(of_y, of_u - of_y @ controller)
        asymmetry -= _negentropy(of_u, of_y - of_u @ direct)
    moves = min(of_u.var(axis=0).max(), of_y.var(axis=0).max()) > _EXACT
    if not (feeds_back(tracks) or (moves and asymmetry > _LEAST_ASYMMETRY)):
        return Loop(False, 0.0)
    delays = np.exp(-1j * np.outer(np.pi * (np.arange(64) + 0.5) / 64, 1 + np.arange(joint.lags)))
    polynomial = np.eye(nu + ny) - np.einsum("fj,jab->fab", delays, joint.M)
    opened = np.linalg.pinv(polynomial[:, nu:, nu:])
    closed = (np.linalg.pinv(polynomial) @ np.r_[controller.T, np.eye(ny)])[:, nu:]
    noise = of_y.T @ of_y / len(of_y)
    without, within = (
        np.einsum("fab,bc,fac", H, noise, H.conj()).real / 64 / ny for H in (opened, closed)
    )
    return Loop(True, float(max(without - _UNCERTAINTY * within - _DISTORTION, 0)))


def _negentropy(*signals: Matrix) -> float:
    """Less a constant, how far the columns are from Gaussian, by their spacings (Vasicek 1976)."""
    columns = np.hstack(signals)
    dither = np.random.default_rng(0).normal(0, 0.01, columns.shape)  # Ties have no entropy.
    ordered = np.sort(columns / (columns.std(axis=0) + 1e-300) + dither, axis=0)
    m = round(len(columns) ** 0.5)
    padded = np.pad(ordered, ((m, m), (0, 0)), "edge")
    return -float(np.log(padded[2 * m :] - padded[: -2 * m]).mean(axis=0).sum())


def feeds_back(tracks: Sequence[Track]) -> bool:
    """Whether the last outputs explain an input beyond all else before it (Granger 1969)."""
    lags, memory = (
        next((n for n in range(most, 0, -1) if affords(tracks, n)), 0) for most in (_LAGS, _MEMORY)
    )
    if not (tracks[0].u.shape[1] and lags):
        return False
    tracks = [track._replace(y=_held(track.y)) for track in tracks]
    share, statistic = _answered(tracks, lags, lags)
    found = (share > _LEAST_SHARE) & (statistic > _LEAST_STATISTIC)
    if found.any() and memory > 2 * lags:
        found &= _answered(tracks, lags, memory)[0] > _LASTING * share
    return bool(found.any())


def _answered(tracks: Sequence[Track], lags: int, memory: int) -> tuple[Vector, Vector]:
    """The last outputs' share of what `memory` past inputs leave of each input; and its F."""
    nu, ny = tracks[0].u.shape[1], tracks[0].y.shape[1]
    rows = windows(tracks, memory + 1, _ROWS[memory > lags])[:, ::-1]
    n, recent = len(rows), min(_RECENT, lags)
    # The older outputs remember the input for longer than its own lags do, which is no feedback.
    older = rows[:, recent + 1 : lags + 1, nu:].reshape(n, (lags - recent) * ny)
    own = np.c_[rows[:, 1:, :nu].reshape(n, -1), older]
    last = rows[:, 1 : recent + 1, nu:].reshape(n, -1)
    alone, both = _left(own, rows[:, 0, :nu]), _left(np.c_[own, last], rows[:, 0, :nu])
    share = (1 - both / np.maximum(alone, _EXACT * n)) * (alone > _EXACT * n)
    freedom = (n - memory * nu - lags * ny) / (recent * ny)
    return share, share / np.maximum(1 - share, _EXACT) * freedom


def _held(y: Matrix) -> Matrix:
    """With the last measurement in each gap. A line across it would tell of later inputs."""
    rows = np.maximum.accumulate(np.where(np.isnan(y), 0, np.arange(len(y))[:, None]))
    return np.nan_to_num(np.take_along_axis(y, rows, 0))


def _left(columns: Matrix, targets: Matrix) -> np.ndarray:
    residuals = targets - columns @ np.linalg.lstsq(columns, targets, rcond=1e-9)[0]
    return np.sum(residuals**2, axis=0)

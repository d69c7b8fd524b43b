"""Whether a controller set the input from the output."""

from collections.abc import Sequence

import numpy as np

from ..simulation._stream import Matrix, Track, Vector
from ._arx import carried, windows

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


def feeds_back(tracks: Sequence[Track]) -> bool:
    """Whether the last outputs explain an input beyond all else before it (Granger 1969)."""
    lags, memory = (
        next((n for n in range(most, 0, -1) if carried(tracks, n)), 0) for most in (_LAGS, _MEMORY)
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

"""Outputs that jump away and back faster than anything around them moves, or that freeze."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool

from ..simulation._stream import Matrix, Track, Vector

Mask = Bool[np.ndarray, "time ny"]

# In typical steps between samples. White Gaussian noise gets that far once in 10⁸ samples.
_FAR = 6.0
_FROZEN = 6  # If a tenth of the steps are zero, chance gives so many in a row once in 10⁶ samples.
_NEGLIGIBLE = 1e-3  # Of the output's deviation: finer than any sensor's fault.


def spikes(signal: Matrix, least: Vector | float = _NEGLIGIBLE) -> Mask:
    """The samples that stand far off their running median, and by more than `least`."""
    from scipy.ndimage import median_filter

    found, least = np.zeros(signal.shape, bool), np.broadcast_to(least, signal.shape[1])
    for i, column in enumerate(signal.T):
        if len(values := column[rows := np.flatnonzero(np.isfinite(column))]) > 20:
            steps = np.abs(np.diff(values, prepend=values[1]))
            # A quantised signal mostly stands still, and its smallest move is no glitch.
            moves = steps[steps > 0]
            usual = max(np.median(steps), moves.min() / 2 if len(moves) > len(steps) / 20 else 0)
            local = np.maximum(median_filter(steps, 21, mode="mirror"), usual)
            off = _off_median(values)
            found[rows, i] = _abrupt(np.abs(off) > np.maximum(_FAR * local, least[i]), off, values)
    return found


def outliers(errors: Matrix, suspects: Mask | bool = False) -> Mask:
    """The suspects, and the spikes in a model's `errors`, that lie far outside its other errors."""
    found = suspects | spikes(errors)
    others = np.ma.masked_invalid(np.where(found, np.nan, errors))
    return found & (np.abs(errors) > _FAR * np.sqrt((others**2).mean(axis=0).filled(0)))


def _abrupt(found: np.ndarray, off: Vector, values: Vector) -> np.ndarray:
    """The runs in `found` that begin and end with a jump. A plant's answer to a kick dies away."""
    padded, edges = np.pad(values, 1, constant_values=np.nan), np.diff(found, prepend=0, append=0)
    for start, stop in zip(np.flatnonzero(edges > 0), np.flatnonzero(edges < 0), strict=True):
        ends = [start, stop - 1]
        jumps = (values[ends] - padded[[start, stop + 1]]) / off[ends]
        # At a record's ends, a run of several is more likely the plant settling.
        settling = stop - start > 1 and np.isnan(jumps).any()
        found[start:stop] = not (settling or np.any(jumps < 0.75))
    return found


def _frozen(column: Vector) -> np.ndarray:
    """The runs in which a noisy signal repeats one value, and then jumps to catch up."""
    found, values = np.zeros(len(column), bool), column[rows := np.flatnonzero(np.isfinite(column))]
    steps = np.abs(np.diff(values))
    runs = np.flatnonzero(np.diff(steps == 0, prepend=False, append=False)).reshape(-1, 2)
    runs, moves = runs[runs[:, 1] - runs[:, 0] >= _FROZEN], np.count_nonzero(steps)
    if moves <= len(steps) / 2 or len(steps) - moves - np.diff(runs).sum() > moves / 10:
        return found
    # A clipped signal comes close to its limit, and a sensor that drops out does not.
    levels = np.unique(values)
    limits = levels[[0, -1]][np.diff(levels)[[0, -1]] < np.ptp(levels) / 20]
    for first, last in runs:
        before, after = steps[max(first - 10, 0) : first], steps[last : last + 10]
        noisy = np.any(before[-3:] > _NEGLIGIBLE**2)  # An exact signal may settle.
        jumps = np.any(after[:1] > _FAR * np.median(np.r_[before, after]))
        found[rows[first : last + 1]] = noisy and jumps and values[first] not in limits
    return found


def glitches(tracks: Sequence[Track]) -> list[Mask]:
    """The spikes of each track's outputs, but for answers to an input; and where they freeze."""
    u, y = (np.concatenate([getattr(track, group) for track in tracks]) for group in "uy")
    low, high = np.nanquantile(y, [0.1, 0.9], axis=0)
    found = np.concatenate([spikes(track.y, _NEGLIGIBLE * (high - low)) for track in tracks])
    for i in np.flatnonzero(found.any(axis=0) & (len(u) > 80 * u.shape[1] > 0)):
        rows = np.flatnonzero(np.isfinite(y[:, i]))
        recent = np.hstack([u[np.maximum(rows - lag, 0)] for lag in range(8)])
        recent = (recent - recent.mean(axis=0)) / (recent.std(axis=0) + 1e-300)
        weights = np.linalg.lstsq(recent.T @ recent, recent.T @ y[rows, i], rcond=1e-9)[0]
        own = _off_median(y[rows, i])
        found[rows, i] &= np.abs(own - _off_median(recent @ weights)) > np.abs(own) / 2
    found |= np.concatenate([np.apply_along_axis(_frozen, 0, track.y) for track in tracks])
    return np.split(found, np.cumsum([track.length for track in tracks])[:-1])


def _off_median(values: Vector) -> Vector:
    from scipy.ndimage import median_filter

    off = values - median_filter(values, 9, mode="mirror")  # It sees past four bad samples.
    # At either end a slope looks like a spike, unless it is also one among its nearest.
    for end, inner in ((0, slice(1, 4)), (-1, slice(-2, -5, -1))):
        near = values[inner]
        line = min(values[end] - near[0], values[end] - 2 * near[0] + near[1], key=abs)
        off[end] = min(off[end], line, key=abs)
    return off

"""A record that was sampled far too fast: a coarser rate to search at."""

from collections.abc import Sequence

import numpy as np

from ..simulation._stream import Matrix, Track
from ._arx import filled

_FEWEST = 600  # Samples at the coarse rate: enough to hold a quarter out.
# What block means may lose of a signal's variance. They keep a held input's area, so that its
# loss enters only in second order; of an output, 1 % of its deviation may go.
_LOST_OF_INPUT, _LOST_OF_OUTPUT = 0.05, 1e-4


def coarsest(tracks: Sequence[Track]) -> int:
    """The most samples to merge into one, such that nothing but white noise is lost; or 1."""
    track = max(tracks, key=lambda track: track.length)
    inputs, y, time = np.c_[track.u, track.d], filled(track), np.arange(track.length)
    noise = np.mean(np.diff(y, 2, axis=0) ** 2, axis=0) / 6
    found, factor = 1, 8
    while track.length >= _FEWEST * factor:
        held = np.repeat(_means(inputs, factor), factor, axis=0)[: track.length]
        centres = _means(time[:, None], 2 * factor)[:, 0]
        lines = np.transpose([np.interp(time, centres, c) for c in _means(y, 2 * factor).T])
        inner = slice(factor, -2 * factor)
        if np.any((inputs - held).var(axis=0) > _LOST_OF_INPUT * inputs.var(axis=0)) or np.any(
            (y - lines)[inner].var(axis=0) > 1.1 * noise + _LOST_OF_OUTPUT * y.var(axis=0)
        ):
            break
        found, factor = factor, 2 * factor
    return found


def coarse(track: Track, factor: int) -> Track:
    """The means of the inputs over each step, and of the outputs around its beginning."""
    if factor == 1:
        return track
    u, d = _means(track.u, factor), _means(track.d, factor)
    y = np.pad(track.y, ((factor // 2, 0), (0, 0)), constant_values=np.nan)
    return Track(u, d, _means(y, factor)[: len(u)])


def _means(signal: np.ndarray, factor: int) -> Matrix:
    starts, known = np.arange(0, len(signal), factor), ~np.isnan(signal)
    with np.errstate(invalid="ignore"):
        counts = np.add.reduceat(known.astype(int), starts)
        return np.add.reduceat(np.where(known, signal, 0), starts) / counts

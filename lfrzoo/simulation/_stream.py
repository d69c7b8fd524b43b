"""Records as the time loops see them: end to end, so that many short ones cost as one long one."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

Vector = Float[np.ndarray, " _"]
Matrix = Float[np.ndarray, "_ _"]

BLOCK = 4096
STARTS_IN_A_BLOCK = 128


class Track(NamedTuple):
    """One record, in the units of the model that runs on it. A missing output is NaN."""

    u: Float[np.ndarray, "time nu"]
    d: Float[np.ndarray, "time nd"]
    y: Float[np.ndarray, "time ny"]

    @property
    def length(self) -> int:
        return len(self.u)

    def part(self, start: int, stop: int | None = None) -> "Track":
        return Track(*(signal[start:stop] for signal in self))

    def delayed(self, delay: Sequence[int]) -> "Track":
        """With each input that many samples later, and its first value held until then."""
        rows = np.maximum(np.arange(self.length)[:, None] - np.array(delay, int), 0)
        return self._replace(u=np.take_along_axis(self.u, rows, 0)) if any(delay) else self


class Block(NamedTuple):
    """The rows `span` of a stream. The first record that begins in them has the number `first`."""

    span: slice
    first: int
    rows: Float[np.ndarray, "size columns"]
    count: np.int64


class Stream:
    """Tracks as rows of (u, d, y, weight, fresh), where `fresh` is 1 as a track begins.

    A missing output has the weight zero.
    """

    def __init__(self, tracks: Sequence[Track], weights: Vector | float = 1.0):
        self.tracks, self.weights = list(tracks), weights
        self.edges = np.cumsum([0, *(track.length for track in tracks)])
        self.length, self.sizes = int(self.edges[-1]), tuple(s.shape[1] for s in tracks[0])
        cuts = np.cumsum([*self.sizes, self.sizes[2]])
        # The padding lets every block be a view of full size.
        self._rows = np.zeros((self.length + BLOCK, cuts[-1] + 1))
        self.u, self.d, self.y, self.weight, fresh = np.split(self._rows[: self.length], cuts, 1)
        self.u[:], self.d[:], y = map(np.concatenate, zip(*tracks, strict=True))
        self.y[:], self.weight[:] = np.nan_to_num(y), np.where(np.isnan(y), 0, weights)
        fresh[self.edges[:-1]] = 1
        self.samples = np.count_nonzero(self.weight) / max(self.sizes[2], 1)

    def __reduce__(self) -> tuple[type, tuple[list[Track], Vector | float]]:
        return Stream, (self.tracks, self.weights)

    def blocks(self, size: int) -> Iterator[Block]:
        start = 0
        while start < self.length:
            first = int(np.searchsorted(self.edges, start))
            last = min(first + STARTS_IN_A_BLOCK, len(self.tracks))
            stop = min(start + size, int(self.edges[last]))
            rows = self._rows[start : start + size]
            yield Block(slice(start, stop), first, rows, np.int64(stop - start))
            start = stop

    def split(self, signal: np.ndarray) -> list[np.ndarray]:
        """The rows of `signal` that belong to each track."""
        return np.split(signal, self.edges[1:-1])


def pieces(tracks: Sequence[Track], samples: float) -> list[tuple[int, int, int]]:
    """The track, start and stop of evenly spread pieces with about `samples` in all; or of all."""
    most = samples / 50  # Each has an initial state to train.
    if not len(tracks) > most and sum(track.length for track in tracks) <= 1.25 * samples:
        return [(i, 0, track.length) for i, track in enumerate(tracks)]
    size = int(samples) // 4
    every = [
        (i, start, min(start + size, track.length))
        for i, track in enumerate(tracks)
        for start in range(0, max(track.length - size, 0) + 1, size)
    ]
    usable = [(i, a, b) for i, a, b in every if not np.isnan(tracks[i].y[a:b]).all()] or every
    count = np.clip(round(samples / np.mean([b - a for _, a, b in usable])), 1, most)
    return [usable[i] for i in np.unique(np.linspace(0, len(usable) - 1, int(count)).astype(int))]

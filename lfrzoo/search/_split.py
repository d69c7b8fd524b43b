"""The data of a hypothesis: read as it assumes, sampled if long, and with a part held out."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool

from .._errors import LfrzooError
from ..data._sensor import Sensor
from ..linear._arx import filled
from ..linear._feedback import Loop, loop_in
from ..linear._glitches import Mask
from ..linear._rate import coarse
from ..simulation._stream import Matrix, Stream, Track, Vector, pieces
from ..training._stress import shuffled
from ..training._validation import AbstractValidation, HeldOut, Separate
from ._hypothesis import CLIPPING, GLITCHES, WRAPS, Hypothesis

Origin = tuple[int, int]  # A record, and a row of it at its own rate.

# A held-out quarter needs some ten samples, and some five changes of the input, to say anything.
_FEWEST_SAMPLES, _FEWEST_CHANGES = 40, 20
# So many samples know a mean square to 1 %, the least difference that the ranking heeds.
_SAMPLES = 20_000


@dataclasses.dataclass(frozen=True, eq=False)
class Split:
    """Training and validation data, and what the score reads.

    Attributes:
        train: The training data.
        val: The data that stop the training, if any.
        origins: Where each training track begins.
        scored: Each training track with what follows it, then the user's validation records.
            For every hypothesis, the suspected glitches are missing there.
        held: Which of those rows are held out.
        heads: Each training track, up to its first such row.
        innovations: In a closed loop, what is new in the disturbances of each scored row.
    """

    train: Stream
    val: AbstractValidation | None
    origins: list[Origin]
    scored: Stream
    held: Bool[np.ndarray, " time"]
    heads: list[Track]
    innovations: Matrix

    @functools.cached_property
    def stress(self) -> Stream:
        return shuffled(self.train)

    @functools.cached_property
    def repeats(self) -> bool:
        """Whether the validation data begin with an input that also stands in the training data."""
        train = np.concatenate([head.u for head in self.heads])
        u = self.val.scored.u[: len(train) // 6] if self.val else train[:0]
        if not (u.size and np.ptp(u, axis=0).any() and len(u) > _FEWEST_SAMPLES):
            return False
        u, size = u - u.mean(axis=0), 2 * len(train)
        spectrum = np.fft.rfft(train, size, 0) * np.fft.rfft(u, size, 0).conj()
        at = np.argmax(np.fft.irfft(spectrum.sum(axis=1), size)[: len(train) - len(u) + 1])
        other = train[at : at + len(u)]
        return bool(np.sum((other - other.mean(axis=0) - u) ** 2) < 0.02 * np.sum(u**2))


@dataclasses.dataclass(frozen=True, eq=False)
class Records:
    """The scaled records. The search sees a sample of them, and the last training the `whole`.

    Attributes:
        tracks: The training records, then the validation records if the user gave any.
        trained: The number of the former.
        suspects: Which outputs of each look like glitches.
        sensor: Where the outputs seem to clip or wrap.
        off: The input that is zero in the user's units.
        window: The samples that give an initial state where none is trained.
        factor: How many samples are merged into one.
    """

    tracks: Sequence[Track]
    trained: int
    suspects: Sequence[Mask]
    sensor: Sensor
    off: Vector
    window: int
    factor: int = 1
    whole: bool = False
    _splits: dict[Any, Split] = dataclasses.field(default_factory=dict, init=False)

    def __reduce__(self) -> Any:
        return Records, tuple(getattr(self, f.name) for f in dataclasses.fields(self) if f.init)

    @property
    def given(self) -> bool:
        """Whether the user gave validation records."""
        return len(self.tracks) > self.trained

    @functools.cached_property
    def changes(self) -> float:
        """How often the busiest input changes by over a tenth of its largest change."""
        tracks = self.tracks[: self.trained]
        steps = np.abs(np.concatenate([np.diff(track.u, axis=0) for track in tracks]))
        counts = np.sum(steps > steps.max(axis=0, initial=0) / 10, axis=0)
        return counts.max() + len(tracks) - 1 if counts.size else np.inf

    @property
    def few_changes(self) -> bool:
        """Whether this is a step test, whose every part is needed to train."""
        return self.changes < min(_FEWEST_CHANGES, sum(t.length for t in self.tracks) / 10)

    @property
    def suspected(self) -> bool:
        return any(mask.any() for mask in self.suspects)

    @functools.cached_property
    def sample(self) -> list[Track]:
        """Some of the training data, without the glitches and wraps that fool a quick look."""
        tracks = self.read(frozenset({GLITCHES, WRAPS}))[: self.trained]
        return [tracks[i].part(start, stop) for i, start, stop in pieces(tracks, _SAMPLES)]

    @functools.cached_property
    def loop(self) -> Loop:
        return loop_in(self.sample) if self.factor == 1 else Loop()

    def split(self, hypothesis: Hypothesis) -> Split:
        own = hypothesis.structure
        key = own.delay, tuple(own.rests((i, 0)) for i in range(self.trained)), hypothesis.faults
        if (found := self._splits.get(key)) is None:
            if len(self._splits) > 8:
                self._splits.clear()
            self._splits[key] = found = self._split(*key)
        return found

    def read(self, faults: frozenset[str], delay: tuple[int, ...] = ()) -> list[Track]:
        """All records, with these faults of the sensors taken out and the inputs delayed."""
        tracks = []
        for track, suspects in zip(self.tracks, self.suspects, strict=True):
            y = np.where(suspects, np.nan, track.y) if GLITCHES in faults else track.y
            y = self.sensor.unclipped(y) if CLIPPING in faults else y
            y = self.sensor.unwrapped(y) if WRAPS in faults else y
            tracks.append(coarse(track._replace(y=y).delayed(delay), self.factor))
        return tracks

    def _split(
        self, delay: tuple[int, ...], rests: Sequence[bool], faults: frozenset[str]
    ) -> Split:
        own, common = self.read(faults, delay), self.read(faults - {CLIPPING} | {GLITCHES}, delay)
        holds_out = not (self.given or self.whole or self.few_changes)
        most = np.inf if self.whole else _SAMPLES
        spans = pieces(common[: self.trained], most * (4 / 3 if holds_out else 1))
        # The same rows are held out whatever the hypothesis, so that all meet the same test.
        held = [range(0)] * len(spans)
        if holds_out:
            tracks = [common[i].part(start, stop) for i, start, stop in spans]
            held = _held_rows(tracks, self.window, self.off)
        # Until a delay is over the input is unknown, unless the plant was waiting for a step.
        unknown = max(delay, default=0) // self.factor
        parts = []
        for (i, start, stop), rows in zip(spans, held, strict=True):
            if (first := start if rests[i] or self.few_changes else max(start, unknown)) < stop - 1:
                cut = max(start + rows.start - first, (stop - first) // 6 + 1)
                parts.append((i, first, stop, range(cut, start + rows.stop - first)))
        others = [
            (self.trained + i, max(start, unknown), stop)
            for i, start, stop in pieces(common[self.trained :], 1.5 * most)
            if stop > unknown + 1
        ]
        if not parts or (self.given and not others):
            raise LfrzooError(
                f"no record is longer than the delay of {max(delay)} samples; give a shorter delay"
            )
        tracks, rows = [own[i].part(a, b) for i, a, b, _ in parts], [part[3] for part in parts]
        val = HeldOut(tracks, rows) if holds_out else None
        if others:
            val = Separate([own[i].part(first, stop) for i, first, stop in others], self.window)
        every = parts + [(i, first, stop, range(stop - first)) for i, first, stop in others]
        pairs = [*zip(tracks, rows, strict=True)]
        logged = self.read(frozenset({GLITCHES, WRAPS})) if self.loop.joint else common
        return Split(
            Stream([_without(*pair) for pair in pairs]),
            val,
            [(i, first * self.factor) for i, first, _, _ in parts],
            Stream([common[i].part(first, stop) for i, first, stop, _ in every]),
            np.concatenate([np.isin(np.arange(b - a), own) for _, a, b, own in every]),
            [track.part(0, own.start if own else None) for track, own in pairs],
            np.concatenate([self.loop.innovations(logged[i].part(a, b)) for i, a, b, _ in every]),
        )


def _without(track: Track, rows: range) -> Track:
    if rows and rows.stop == track.length:
        return track.part(0, rows.start)
    return track._replace(
        y=np.where(np.isin(np.arange(track.length), rows)[:, None], np.nan, track.y)
    )


def _held_rows(tracks: Sequence[Track], window: int, off: Vector) -> list[range]:
    """The last quarter of each track's measured samples, or the third if the track `_runs_down`.

    The ends of many tracks may all be alike, so of eight or more, and of short ones, every fourth
    is held out, but for the samples that give its first state.
    """
    measured = [np.flatnonzero(~np.isnan(track.y).all(axis=1)) for track in tracks]
    few = sum(len(rows) >= max(map(len, measured)) / 2 for rows in measured) < 8
    held, dealt = [], 0
    for track, rows in zip(tracks, measured, strict=True):
        if few and len(rows) >= _FEWEST_SAMPLES:
            half, cut = rows[len(rows) // 2], rows[len(rows) * 3 // 4]
            inside = len(tracks) == 1 and _runs_down(track, cut, off)
            held.append(range(half, cut) if inside else range(cut, track.length))
        elif len(rows) > 1 and (dealt := dealt + 1) % 4 == 0:
            held.append(range(rows[max(min(window, len(rows) // 5), 1)], track.length))
        else:
            held.append(range(0))
    if not any(held):
        raise LfrzooError(
            f"train has too few samples to set some aside; give at least {_FEWEST_SAMPLES} with a "
            "measured output in one record, or give val"
        )
    return held


def _runs_down(track: Track, cut: int, off: Vector) -> bool:
    """Whether the input uses up a store, such as a charge, so that the end lies beyond the rest.

    No model could be confirmed there. A drift also leads away, but follows the time more closely
    than it follows the input's integral.
    """
    y, time = filled(track), np.arange(track.length)
    low, high = np.quantile(y[:cut], [0.05, 0.95], axis=0)
    beyond = np.mean((y[cut:] < low) | (y[cut:] > high), axis=0) > 0.5

    def unexplained(trend: np.ndarray) -> Vector:
        columns = np.c_[np.ones(len(y)), track.u, trend]
        return np.sum((y - columns @ np.linalg.lstsq(columns, y, rcond=None)[0]) ** 2, axis=0)

    # A position also integrates its input, but that pushes both ways alike.
    total = np.cumsum(track.u - off, axis=0)
    total = total[:, abs(total[-1]) > abs(track.u - off).sum(axis=0) / 2]
    return bool(total.size and np.any(beyond & (unexplained(total) < unexplained(time))))

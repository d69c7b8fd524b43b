"""Try the dead times that rough models point to, none, and those next to the leader's."""

from collections.abc import Iterator

import numpy as np

from ...linear._dead_time import SHORTEST, dead_times
from ...linear._lags import Lags
from .._hypothesis import Hypothesis
from .._outcome import Outcome
from .._ranking import Standings
from .._task import Task


def propose(standings: Standings, leader: Outcome) -> Iterator[Hypothesis]:
    if standings.request.delay is None:
        yield from (leader.hypothesis.but(delay=delay) for delay in standings.once(guesses))


def neighbours(standings: Standings, leader: Outcome) -> Iterator[Hypothesis]:
    """The steps of a pattern search, one input at a time."""
    delay, records = leader.structure.delay, standings.task.records
    if standings.request.delay is not None or not any(delay):
        return
    longest = max(track.length for track in records.tracks[: records.trained]) // 2
    if records.given:
        longest = min(longest, max(t.length for t in records.tracks[records.trained :]) // 2)
    for i in np.flatnonzero(delay):
        # A nonlinear model may gain by more training alone, so its own delay runs too.
        for step in (1, -1, 3, -3, 9, -9) if leader.linear else (0, 1, -1):
            if SHORTEST * records.factor <= (moved := delay[i] + step * records.factor) < longest:
                yield leader.hypothesis.but(delay=(*delay[:i], moved, *delay[i + 1 :]))


def guesses(task: Task) -> list[tuple[int, ...]]:
    """No delay, that of one-step predictions, and that of a free run."""
    tracks, factor = task.records.sample, task.records.factor
    shortest = min([t.length for t in task.records.tracks[task.records.trained :]] or [np.inf])
    found = [(0,) * task.wiring.nu, dead_times(tracks), Lags(tracks).dead_times()]
    return [
        tuple(k * factor if SHORTEST <= k < shortest / factor / 2 else 0 for k in delay)
        for delay in found
    ]

"""Try the one-step error, which a controller's input does not bias and an unstable plant needs."""

from collections.abc import Iterator

import numpy as np

from ...families._constraints import NoFeedthrough
from ...linear._arx import Arx
from .._hypothesis import Hypothesis
from .._outcome import Outcome
from .._ranking import Standings
from .._task import Task
from .drift import lags


def propose(standings: Standings, leader: Outcome) -> Iterator[Hypothesis]:
    request, own = standings.request, leader.hypothesis
    if request.closed_loop is not None or request.stages is not None:
        return
    if own.objective.gain:
        order = lags(standings.task) if request.drift else 0
        yield own.without(NoFeedthrough).trained_by(gain=False, lags=order)
    elif leader.linear and (standings.task.records.loop.seen or standings.once(looks_unstable)):
        yield predicting(standings, own)


def predicting(standings: Standings, hypothesis: Hypothesis) -> Hypothesis:
    """Under feedback a disturbance that is not modelled biases the plant, so one is by default."""
    drift = standings.request.drift
    if standings.task.records.loop.seen:
        hypothesis = hypothesis.constrained(NoFeedthrough())
    return hypothesis.trained_by(
        gain=True, lags=lags(standings.task) if drift else int(drift is None)
    )


def looks_unstable(task: Task) -> bool:
    """Whether ARX models of two orders have a pole that grows a thousandfold over a record."""
    tracks = task.records.sample
    least = 1e3 ** (1 / max(track.length for track in tracks))
    return all(np.abs(Arx(tracks, n, direct=False).poles()).max() > least for n in (6, 16))

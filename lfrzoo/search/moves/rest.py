"""Try a start from equilibrium, where a free initial state could stand in for the input."""

from collections.abc import Iterator

from ...families._constraints import AtRest
from .._hypothesis import Hypothesis
from .._outcome import Outcome
from .._ranking import Standings


def propose(standings: Standings, leader: Outcome) -> Iterator[Hypothesis]:
    records, own = standings.task.records, leader.hypothesis
    if standings.request.at_rest is not None or own.structure.direct:
        return
    if own.has(AtRest):
        yield own.without(AtRest)
    elif leader.linear and records.few_changes:
        yield own.constrained(AtRest.of(records.tracks[: records.trained]))

"""Try d as a disturbance that drives the plant, beside scheduling it."""

from collections.abc import Iterator

from ...families._constraints import AtRest
from .._hypothesis import Hypothesis
from .._outcome import Outcome
from .._ranking import Standings


def propose(standings: Standings, leader: Outcome) -> Iterator[Hypothesis]:
    if standings.request.feedforward is None and leader.linear and not leader.structure.large:
        own = leader.hypothesis
        if standings.request.at_rest is None:
            own = own.without(AtRest)
        yield own.but(direct=not leader.structure.direct)

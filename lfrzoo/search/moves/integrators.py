"""Try each output, or one state, as an exact integral, where linear models have a pole near 1."""

from collections.abc import Iterator

import numpy as np

from ...families._constraints import Integrators, PoleAtOne
from .._hypothesis import Hypothesis
from .._outcome import Outcome
from .._ranking import Standings


def propose(standings: Standings, leader: Outcome) -> Iterator[Hypothesis]:
    request, task, own = standings.request, standings.task, leader.hypothesis
    room = request.space.fixed.get("nx", np.inf) > task.wiring.ny
    if request.integrating is not None or not leader.linear or leader.structure.large:
        return
    if own.integrates:
        yield own.without(Integrators).without(PoleAtOne)
        return
    tracks, family = task.data(own).train.tracks, own.structure.family
    models = [family.matrices(o.model)["Ax"] for o in standings.outcomes(True, own)]
    # Of many poles, one is often near 1 by chance; and a fifth of a record is too slow to be seen.
    gap = np.median([np.abs(1 - np.linalg.eigvals(A)).min() for A in models])
    if gap * max(track.length for track in tracks) < 5:
        yield own.constrained(PoleAtOne())
        if room:
            yield own.constrained(Integrators.of(tracks))

"""Try linear models of a kind, a few orders at a time, for as long as more states help."""

import dataclasses

from ...families._constraints import NoFeedthrough
from ...families._structure import LARGEST_DENSE
from ...linear._estimates import estimators
from ...linear._lags import Lags
from .. import _work
from .._hypothesis import Hypothesis
from .._linear_start import LinearStart
from .._ranking import Standings
from .._start import TRIAL_STEPS

_AT_ONCE = 4  # Padded to one size, they share their compiled code.


def propose(standings: Standings, kind: Hypothesis) -> list[LinearStart]:
    """The first orders of this kind, or the next if the best is among the highest so far."""
    space, structure = standings.request.space, kind.structure
    extra, ladder = structure.nx - structure.own, structure.family.sizes["nx"]
    before, fixed = highest(standings, kind), space.fixed.get("nx")
    if before and (fixed or before >= ladder[-1] or not standings.outcomes(True, kind)):
        return []
    if before and standings.best(True, kind).structure.own < before - 1:
        return []
    size = before + _AT_ONCE
    if fixed:  # The states beyond the dense ones are grown.
        size = fixed - extra if fixed - extra <= LARGEST_DENSE else ladder[-1]
    task, first = standings.task, not standings.outcomes()
    tracks = task.for_estimates(kind)
    sources = estimators(tracks, kind.objective, not kind.has(NoFeedthrough))
    sources.append(Lags(tracks))
    starts = [
        LinearStart(
            kind.but(nx=order + extra),
            [structure.family.guess(source(order)) for source in sources],
            size,
            1,
            space.family.linear,
            required=first and order == size,
        )
        for order in ([size] if fixed and space.family.linear else range(size, before, -1))
    ]
    # Where the user has fixed a nonlinear model's sizes and starts, these only begin it.
    wanted = space.family.linear or not standings.request.once
    if wanted and _work.is_cheap(starts[0].padded, task, TRIAL_STEPS):
        return [dataclasses.replace(start, attempts=3) for start in starts]
    return starts


def highest(standings: Standings, kind: Hypothesis) -> int:
    """The highest order that was estimated for this kind, or 0."""
    starts = [start for start, _ in standings.tried if isinstance(start, LinearStart)]
    return max((start.size for start in starts if start.hypothesis.kind == kind.kind), default=0)

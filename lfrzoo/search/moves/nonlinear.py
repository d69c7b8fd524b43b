"""Try nonlinear models: fresh ones around the linear models, and the leader grown or shrunk."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from .. import _work
from .._hypothesis import Hypothesis
from .._outcome import WHITE, Outcome
from .._ranking import Standings
from .._score import EXACT
from .._start import FULL_STEPS, TRIAL_STEPS, Start
from .delay import guesses

# Precisions of the prior on new values, whose natural size is 1. No one suits every plant.
_SHRINKAGES = (1.0, 30.0, 1000.0)


def first(standings: Standings, plain: Hypothesis) -> list[Start]:
    """Around the leading linear model, the best that runs freely, and the plain one."""
    request, ranked = standings.request, standings.ranked(standings.outcomes(True))
    asked = request.starts is not None or set(request.space.fixed) - {"nx"}
    if not asked and _leaves_nothing(standings, ranked[0]):
        return []
    # Distortion looks to a linear model like a drift, a direct path from d, or another delay.
    foretold = request.delay or standings.once(guesses)[1]
    free = [o.hypothesis for o in ranked if o.hypothesis.objective.lags == plain.objective.lags]
    free = [kind for kind in free if kind.structure.direct == plain.structure.direct]
    kinds = [ranked[0].hypothesis, *free[:1]]
    kinds += [kind for kind in free if kind.structure.delay == foretold and any(foretold)][:1]
    kinds = list({kind.kind: kind for kind in kinds}.values())
    shares: dict[Hypothesis, float] = {}
    for kind in kinds:
        for sizes, share in _first_sizes(standings, kind):
            structure = request.space.nearest(kind.structure, **sizes)
            own = Hypothesis(structure, kind.objective, kind.faults)
            shares[own] = max(share if request.once else share / len(kinds), shares.get(own, 0))
    batches = [_fresh(standings, hypothesis, share) for hypothesis, share in shares.items()]
    if plain.kind not in [kind.kind for kind in kinds] and standings.outcomes(True, plain):
        sizes = _first_sizes(standings, plain)[0][0]
        structure = request.space.nearest(plain.structure, **sizes)
        batches.append(
            _fresh(standings, Hypothesis(structure, plain.objective, plain.faults), 1)[:1]
        )
    return _in_turn(batches)


def further(standings: Standings, *, grow: bool) -> list[Start]:
    """Restart, shrink and grow the leader. If its errors are white, only shrink it."""
    leader, space = standings.best(False), standings.request.space
    own, tried = leader.hypothesis, {start.hypothesis for start, _ in standings.tried}

    def beside(step: int) -> Iterator[Hypothesis]:
        for structure in space.neighbours(leader.structure, step):
            yield Hypothesis(structure, own.objective, own.faults)

    smaller = [_fresh(standings, h, 0.5) for h in beside(-1) if h not in tried]
    if is_done(leader):
        return _in_turn(smaller)
    batches, grow = [_fresh(standings, own, 1), *smaller[:1]], grow and space.family.growable
    for larger in beside(+1):
        grown = [Start(larger, leader, _steps(standings, larger), bold=True)] if grow else []
        enough = grow and leader.structure.family.roomy
        batches.append(grown if enough else grown + _fresh(standings, larger, 0.25))
    return _in_turn(batches)


def continued(standings: Standings) -> list[Start]:
    """More steps for the best third of the trials that were still gaining, and for the leader."""
    done = [start.parent for start, _ in standings.tried if start.label == "continued"]
    trials = [o for o in standings.outcomes(False) if o.start != "continued"]
    best = standings.ranked(standings.outcomes(False))[: math.ceil(len(trials) / 3)]
    gaining = [
        o
        for o in best
        if o.status[-1].reason == "max_steps"
        and o.history[-1].step - o.best.step < TRIAL_STEPS / 2
        and not any(o is parent for parent in done)
    ]
    return [
        Start(o.hypothesis, o, _steps(standings, o.hypothesis, FULL_STEPS)) for o in gaining[:3]
    ]


def is_done(outcome: Outcome) -> bool:
    """Whether its errors are noise: white in training, and held out as small far ahead as near."""
    errors, predicts = outcome.score.errors, outcome.hypothesis.objective.predicts
    whiteness = min(outcome.independent, 1 if predicts else errors[0] / errors[-1])
    return whiteness > (1 + WHITE) / 2 or errors[-1] < 2 * EXACT


def worth_trying(standings: Standings, starts: list[Start]) -> list[Start]:
    """If the leader is sound and leaves only noise, just the starts of smaller models."""
    leader, task = standings.best(False), standings.task
    if not is_done(leader) or leader.fragile or leader.score.unsettled > 0.3:
        return starts
    size = _work.size(leader.hypothesis, task)
    return [start for start in starts if _work.size(start.hypothesis, task) < size]


def _leaves_nothing(standings: Standings, linear: Outcome) -> bool:
    """Whether the data could show no nonlinearity: a single step, or errors that are noise."""
    if standings.task.records.changes < 2 or linear.score.errors[-1] < 2 * EXACT:
        return True
    telling = linear.white and not linear.hypothesis.objective.gain  # A gain hides distortion too.
    return telling and not standings.is_distorted(linear)


def _first_sizes(standings: Standings, kind: Hypothesis) -> list[tuple[dict[str, Any], float]]:
    """The sizes to try first, each with its share of the starts."""
    small, best = (base.structure for base in _bases(standings, kind, np.inf))
    if small.large:  # Many modes need several channels to move them.
        wishes = [(dict(n_p=4, eta=1), 1.0), (dict(n_p=2, eta=3), 1.0)]
        return [(w | dict(nx=small.nx, dependency="affine", hidden=(12,)), s) for w, s in wishes]
    wishes = [
        (dict(nx=small.nx, n_p=1, eta=2, hidden=()), 0.5),  # One smooth nonlinearity.
        (dict(nx=small.nx + 1, n_p=2, eta=2, hidden=(6,)), 1.0),  # Sharp ones, and a hidden state.
    ]
    # Beyond those that explain nine tenths, linear states may only mimic a nonlinearity.
    main = [o.structure.nx for o in standings.outcomes(True, kind) if o.score.errors[-1] < 0.1]
    if (least := min((nx for nx in main if nx > 1), default=small.nx)) < small.nx:
        wishes.append((dict(nx=least, n_p=1, eta=2, hidden=()), 0.5))
    if best.nx > small.nx + 1:  # The weak modes may be real.
        wishes.append((dict(nx=min(best.nx, small.nx + 3), n_p=2, eta=1, hidden=(6,)), 0.5))
    return [(sizes | {"dependency": "rational"}, share) for sizes, share in wishes]


def _bases(standings: Standings, kind: Hypothesis, most: float) -> list[Outcome]:
    """The linear models to start from: the smallest that is nearly the best, and the best."""
    own = kind.structure
    alike = [
        o
        for o in standings.outcomes(True)
        if set(o.structure.constraints) == set(own.constraints) and o.structure.direct == own.direct
    ]
    found = [o for o in standings.outcomes(True, kind) or alike if o.structure.nx <= most]
    if not found:
        return []

    def error(outcome: Outcome) -> float:
        return np.log(outcome.best.val or outcome.best.cost + EXACT)

    dense, ranked = [o for o in found if not o.structure.large], standings.ranked(found)[0]
    # Many states that do not halve the error may only mimic a nonlinearity.
    if not dense or error(ranked) < min(map(error, dense)) - np.log(2):
        return [ranked, ranked]
    best = min(dense, key=error)
    # Distortion hides weak modes, and can even hide that the plant oscillates.
    near = [o for o in dense if error(o) <= error(best) + np.log(1.25)]
    small = min(near, key=lambda o: (o.structure.nx == 1, o.structure.nx))
    return [small, max(small, best, key=lambda o: o.structure.nx)]


def _steps(standings: Standings, hypothesis: Hypothesis, steps: int = TRIAL_STEPS) -> int:
    if not _work.uses_jacobian(hypothesis, standings.task):
        return 5 * FULL_STEPS
    return FULL_STEPS if standings.request.once else steps


def _fresh(standings: Standings, hypothesis: Hypothesis, share: float) -> list[Start]:
    """Starts that differ in their linear model, observer, prior and boldness, each in turn."""
    if not (bases := _bases(standings, hypothesis, hypothesis.structure.nx)):
        return []
    # As many as take twice the work of compiling them, for on few data luck is large.
    trial = 2 * TRIAL_STEPS * _work.of_step(hypothesis, standings.task)
    count = np.clip(2 * _work.of_compiling(hypothesis)[1] / trial, 3, 8)
    count = standings.request.starts or (1 if hypothesis.structure.large else count)
    before = sum(start.hypothesis == hypothesis for start, _ in standings.tried)
    # From a linear model that misses a quarter of the variance, a free run seldom finds its way.
    lost, steps = bases[0].score.errors[-1] > 0.25, _steps(standings, hypothesis)
    draws = 4 if _work.is_cheap(hypothesis, standings.task, TRIAL_STEPS) else 1
    # On many data the tightest prior only slows a start down.
    priors = _SHRINKAGES if draws > 1 else (*_SHRINKAGES[:2], 1.0)
    return [
        Start(
            hypothesis,
            bases[(k + 1) // 2 % 2],
            steps,
            observer=bool(k % 2) != lost,
            shrinkage=priors[k % 3],
            draws=draws,
            bold=k % 3 == 2,
        )
        for k in range(before, before + math.ceil(share * count))
    ]


def _in_turn(batches: list[list[Start]]) -> list[Start]:
    """Different structures come first, so that they compile side by side."""
    return [start for group in itertools.zip_longest(*batches) for start in group if start]

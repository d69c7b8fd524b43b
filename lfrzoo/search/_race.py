"""The race: it gives work to the promising, and ends when that is spent or brings nothing.

Each batch of starts follows from the outcomes of the earlier ones, and each start has its own
seed. So the result depends neither on the executor nor on the clock, unless that stops it.
"""

import dataclasses
import itertools
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._errors import LfrzooError, warn
from ..families._constraints import AtRest, ConstantInput, Integrators
from ..families._stable import Stable
from ..families._structure import LARGEST_DENSE, Structure
from ..families.lti import FAMILY as LINEAR
from ..training._objective import Objective
from ..training.stages._stage import Reason
from . import _work
from ._hypothesis import GLITCHES, WRAPS, Hypothesis
from ._linear_start import LinearStart
from ._modal_start import ModalStart
from ._outcome import Outcome
from ._pool import Pool
from ._ranking import LEAST_UNCERTAINTY, Standings
from ._start import TRIAL_STEPS, Start
from .moves import ASSUMPTIONS, delay, drift, feedback, given, high_orders, nonlinear, orders


class Race:
    def __init__(self, standings: Standings, pool: Pool):
        self._standings, self._pool, self._plain = standings, pool, plain(standings)
        self._spent, self._limit, self._short_of_work = 0.0, standings.request.work, False
        self._pause, self._short_of_time = np.inf, False
        self._compiled: set[Any] = set()
        # For each kind, the error of the leader that was last tried as that kind.
        self._met: dict[Any, float] = {}
        self._serial = itertools.count()

    def run(self) -> Reason:
        """Returns why it ended."""
        standings, request = self._standings, self._standings.request
        self._enter(self._plain)
        if not standings.outcomes():
            self._fail()
        if request.space.family.linear:
            self._settle(linear=True)
            return self._reason()
        # Linear models get a third of the work, and of a budget.
        self._limit, self._pause = request.work / 3, time.time() + request.budget / 3
        self._settle(linear=True)
        self._limit, self._pause, self._short_of_work = request.work, np.inf, False
        move = nonlinear if request.space.family.extends_linear else given
        starts, idle, record = move.first(standings, self._plain), 0, np.inf
        while self._trials(starts) and standings.outcomes(False):
            if not request.once:
                self._train(nonlinear.continued(standings))
            self._settle(linear=False)
            leader = standings.best(False)
            improved = leader.score.value < record - standings.charges.uncertainty
            idle, record = (0, leader.score.value) if improved else (idle + 1, record)
            best = standings.best()
            patience = 1 if best.linear or nonlinear.is_done(leader) else 2
            if request.once or (best.linear and best.white) or idle >= patience:
                break
            starts = move.further(standings, grow=improved)
        return self._reason()

    def _trials(self, starts: Sequence[Start]) -> bool:
        """A start of each hypothesis, and then the others. Returns whether any ran."""
        standings, hypotheses = self._standings, [start.hypothesis for start in starts]
        if standings.request.starts:
            return self._train(starts)
        ran = self._train([s for i, s in enumerate(starts) if s.hypothesis not in hypotheses[:i]])
        others = [s for i, s in enumerate(starts) if s.hypothesis in hypotheses[:i]]
        if standings.outcomes(False):
            others = nonlinear.worth_trying(standings, others)
        return self._train(others) or ran

    def _reason(self) -> Reason:
        if reason := self._standings.task.stop.reason():
            return reason
        return (
            "budget" if self._short_of_time else "max_steps" if self._short_of_work else "converged"
        )

    def _fail(self) -> None:
        if self._standings.task.stop.pressed.is_set():
            raise KeyboardInterrupt
        error = self._standings.tried[0][1]
        assert isinstance(error, BaseException)
        raise LfrzooError(
            f"every start failed, the first with {error!r}; if an executor ran them, check "
            "that its workers have this version of lfrzoo"
        ) from error

    def _enter(self, kind: Hypothesis) -> None:
        """The first linear models of a kind. High orders are tried plain, and where they lead."""
        standings, request = self._standings, self._standings.request
        self._met[kind.kind, True] = np.inf
        if not standings.outcomes() or standings.best(True).structure.large:
            self._train(high_orders.propose(standings, kind))
        fixed = request.space.fixed.get("nx", 0) - kind.structure.nx + kind.structure.own
        settled = request.space.family.linear and fixed > LARGEST_DENSE
        if not standings.outcomes(True, kind) or not (
            settled or standings.best(True).structure.large
        ):
            self._train(orders.propose(standings, kind))

    def _settle(self, linear: bool) -> None:
        """Let the best linear or nonlinear model meet its rivals, until it has beaten them all."""
        standings, before = self._standings, -1
        while before < (before := len(standings.tried)) and self._open:
            if linear and not (leader := standings.best(True)).structure.large:
                for kind in (leader.hypothesis, self._plain):
                    self._train(orders.propose(standings, kind) if self._open else [])
            for move in ASSUMPTIONS:
                leader = standings.best(linear)
                for rival in move(standings, leader):
                    if rival != leader.hypothesis and self._open and self._is_new(rival, leader):
                        self._challenge(leader, rival)
            leader = standings.best(linear)
            nearby = [h for h in delay.neighbours(standings, leader) if self._is_new(h, leader)]
            self._train([_retrained(leader, rival, TRIAL_STEPS // 3) for rival in nearby])

    def _challenge(self, leader: Outcome, rival: Hypothesis) -> None:
        """Retrain the leader as the rival. A linear rival also gets starts of its own."""
        near = rival.structure.delay == leader.structure.delay or not leader.linear
        if near and _can_retrain(leader, rival):
            self._train([_retrained(leader, rival, TRIAL_STEPS)])
        retrained = self._standings.outcomes(True, rival)
        # Leaving a few samples out helps at once, or not at all.
        hopeless = (rival.faults ^ leader.hypothesis.faults) - {WRAPS} and all(
            o.score.value > leader.score.value - LEAST_UNCERTAINTY for o in retrained
        )
        if leader.linear and not hopeless:
            self._enter(rival)
            # It has not lost until it has had as many states as the leader.
            while orders.highest(self._standings, rival) < leader.structure.own and self._open:
                more = [] if leader.structure.large else orders.propose(self._standings, rival)
                if not self._train(more):
                    break

    def _is_new(self, rival: Hypothesis, leader: Outcome) -> bool:
        """Whether the rival's kind has not yet met this leader, or one nearly as good.

        An assumption that has lost gets another turn once the error has halved. Doing without one
        gets its turn after every gain.
        """
        key, error = (rival.kind, leader.linear), leader.score.value
        self._met.setdefault((leader.hypothesis.kind, True), np.inf)
        simpler = rival.assumptions < leader.hypothesis.assumptions
        needed = self._standings.charges.uncertainty if simpler else np.log(2)
        if key in self._met and (leader.linear or error > self._met[key] - needed):
            return False
        self._met[key] = error
        return True

    @property
    def _open(self) -> bool:
        self._short_of_work |= self._spent >= self._limit
        self._short_of_time |= (late := time.time() > self._pause)
        return self._spent < self._limit and not (late or self._standings.task.stop.reason())

    def _train(self, proposed: Sequence[Any]) -> bool:
        """Run as many of the starts as the work allows. Returns whether there was any."""
        task, starts, planned = self._standings.task, [], self._spent
        for start in proposed:
            trained = getattr(start, "padded", start.hypothesis)
            shape, compiling = _work.of_compiling(trained)
            compiling = 0 if shape in self._compiled else compiling
            step = _work.of_step(trained, task)
            affordable = (self._limit - planned - compiling) / step
            # A third of a trial is better than no nonlinear model at all.
            first = not (starts or self._standings.outcomes(trained.structure.family.linear))
            least = min(start.steps, TRIAL_STEPS // 3 if first else TRIAL_STEPS)
            if affordable < least and self._standings.outcomes():
                self._short_of_work = True
                if isinstance(start, LinearStart):  # No other rival would be worth its estimates.
                    self._limit = min(self._limit, planned)
                continue
            if isinstance(start, Start):
                seed = (self._standings.request.seed, next(self._serial)) if start.grows else ()
                start = dataclasses.replace(
                    start, seed=seed, steps=int(min(start.steps, affordable))
                )
            self._compiled.add(shape)
            self._spent, planned = self._spent + compiling, planned + compiling + start.steps * step
            starts.append((start, step))
        results = self._pool.run([start for start, _ in starts], task)
        for (start, step), result in zip(starts, results, strict=True):
            if result is not None:
                self._standings.tried.append((start, result))
                # Judging a model takes about as long as three steps.
                self._spent += step * (3 + getattr(result, "steps", start.steps))
        return bool(starts) and not task.stop.reason()


def _can_retrain(leader: Outcome, rival: Hypothesis) -> bool:
    """Whether the leader's model is also one of the rival's structure."""
    old, new = leader.structure, rival.structure
    same = (old.direct, old.integrates) == (new.direct, new.integrates)
    return same and set(new.constraints) <= set(old.constraints)


def _retrained(leader: Outcome, rival: Hypothesis, steps: int) -> Start | ModalStart:
    if leader.linear and leader.structure.large and not leader.structure.integrates:
        return ModalStart.after(leader, rival, steps)
    return Start(rival, leader, steps)


def plain(standings: Standings) -> Hypothesis:
    """The linear hypothesis that assumes nothing but what the user's keywords say."""
    request, records = standings.request, standings.task.records
    delays = request.delay or (0,) * request.wiring.nu
    structure = Structure(request.space.family.alike(LINEAR), 1, delay=delays)
    own = Hypothesis(structure, Objective(l2=request.l2)).but(direct=bool(request.feedforward))
    if request.loss is not None:
        own = own.trained_by(loss=request.loss)
        own = dataclasses.replace(own, faults=frozenset({GLITCHES} if records.suspected else ()))
    if request.constant_input:
        own = own.constrained(ConstantInput())
    if request.stable:
        own = own.constrained(Stable())
    if request.at_rest:
        own = own.constrained(rest := AtRest.of(records.tracks[: records.trained]))
        if others := records.trained - len(rest.records):
            warn(
                f"{others} record(s) begin with another input than the first, so their initial "
                "states are trained; at_rest holds for the others"
            )
    if request.integrating:
        own = own.constrained(Integrators.of(records.sample))
    if request.closed_loop:
        return feedback.predicting(standings, own)
    return own.trained_by(lags=drift.lags(standings.task)) if request.drift else own

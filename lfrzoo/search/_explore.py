"""From the first look to the search that holds the winner.

A search has one objective. Where the data leave the objective open, two searches meet.
"""

import dataclasses
import time

import numpy as np

from ..simulation._stream import Matrix
from ..training._loss import Robust
from ..training._objective import Objective
from ..training.stages._stage import Reason
from . import _policy as policy
from ._constraints import AtRest, ConstantInput, Integrators, NoFeedthrough
from ._evidence import free_error, is_linear, runs_better, training_errors, unexplained
from ._glitches import Mask, spikes
from ._look import LEAST_GROWTH, Look
from ._pool import Pool
from ._request import Request
from ._search import Kind, Search
from ._task import Task
from .families._stable import Stable


class Exploration:
    """`search` is the one that leads, so that Ctrl-C at any time leaves a model."""

    def __init__(self, request: Request, look: Look, task: Task, pool: Pool):
        self._request, self.look, self._pool = request, look, pool
        self.search = self._new(task)
        self._rival: Search | None = None
        self._extended = False

    def _new(self, task: Task, **changes: object) -> Search:
        task = dataclasses.replace(task, objective=dataclasses.replace(task.objective, **changes))
        request = self._request
        return Search(request.space, task, self._pool, request.seed, request.starts)

    def run(self) -> Reason:
        """Returns why it ended."""
        request, stop = self._request, self.search.task.stop
        self._linear(self.search, self._kinds(), self.look.delay)
        objective = self._instability, self._feedback, self._loss, self._drift
        for decide in (*objective, self._extend, self._delay, self._rest):
            if not stop.reason():
                decide()
        if request.space.family.linear or stop.reason():
            if self._is_open() and not stop.reason():
                self._challenge()
            return stop.reason() or "converged"
        pause = time.time() + policy.BEFORE_CONTEST * (stop.deadline - time.time())
        ended, before = self._nonlinear(pause if self._is_open() else np.inf), self.search
        if self._is_open() and not stop.reason():
            self._challenge()
        if self.search is not before or ended is None:
            ended = self._nonlinear(np.inf)
            # A drift that only made up for a poor model goes again, now that there is a good one.
            if self.search.task.objective.lags and self._is_open() and not stop.reason():
                self._challenge()
        return ended or "converged"

    def _kinds(self) -> list[Kind]:
        request, task = self._request, self.search.task
        shared: Kind = (ConstantInput(),) * request.constant_input
        shared += (Stable(),) * request.stable
        shared += (NoFeedthrough(),) * (task.objective.gain and self.look.feedback)
        shared += (AtRest.of(task.records.tracks, all_of_them=True),) if request.at_rest else ()
        kinds: list[Kind] = [shared] * (not request.integrating)
        room = request.space.fixed.get("nx", np.inf) > task.wiring.ny
        if request.integrating or (request.integrating is None and room):
            kinds.append((Integrators.of(task.records.tracks), *shared))
        return kinds

    def _linear(self, search: Search, kinds: list[Kind], delay: tuple[int, ...]) -> Search:
        search.find_linear(kinds, delay, required=search is self.search)
        if self._extended:
            search.extend()
        return search

    def _again(self, delay: tuple[int, ...] | None = None, **changes: object) -> Search:
        """The linear models once more, for another delay or another objective."""
        delay = self.search.best().structure.delay if delay is None else delay
        return self._linear(self._new(self.search.task, **changes), self.search.kinds, delay)

    def _errors(self) -> Matrix:
        return training_errors(self.search.best(), self.search.task)

    def _instability(self) -> None:
        """In a loop with next to no noise, ARX models mix in the controller, and its poles."""
        if self.look.unstable and self.look.feedback and self.search.task.objective.gain:
            poles = np.linalg.eigvals(self.search.best().model.A)
            self.look = self.look._replace(unstable=bool(np.abs(poles).max() > LEAST_GROWTH))

    def _feedback(self) -> None:
        """On finely sampled, nearly exact data, a good predictor can be a very poor model."""
        task, look = self.search.task, self.look
        if self._request.closed_loop is not None or not task.objective.gain or look.unstable:
            return
        error = free_error(self.search.best(), task)
        if self.search.best().val < policy.BLIND * error:  # A good free run is then luck.
            error = np.inf
        if error > policy.UNDISTURBED:
            free = self._again(
                gain=False, lags=policy.lags(task.wiring.ny) * bool(self._request.drift)
            )
            own = free_error(free.best(), free.task) if free.outcomes() else np.inf
            if policy.runs_far_better(own, error):
                self._take(free)

    def _loss(self) -> None:
        """Glitches that hid in the output's own movement show in a model's errors."""
        undecided = self._request.loss is None and self.search.task.objective.loss != Robust()
        if undecided and policy.has_glitches(spikes(self._errors())):
            self._take(self._again(loss=Robust()))

    def _extend(self) -> None:
        """Low orders were enough to choose the objective, and cost far less."""
        self._extended = True
        self.search.extend()

    def _delay(self) -> None:
        if self._request.delay is not None or not any(self.look.delay):
            return
        if moved := self.search.retimed(min(self.search.outcomes(), key=lambda o: o.val)):
            self._take(self._again(moved.structure.delay))
        without = self._again((0,) * len(self.look.delay))
        if without.outcomes() and not policy.delay_pays(
            self.search.best(), without.best(), without.task
        ):
            self._take(without)

    def _rest(self) -> None:
        task, free = self.search.task, self.search.best()
        if self._request.at_rest is not None or not policy.rest_matters(free, task, self.look):
            return
        rest = AtRest.of(task.records.tracks, all_of_them=False)
        kinds = [(*kind, rest) for kind in self.search.kinds]
        resting = self._linear(self._new(task), kinds, free.structure.delay)
        if resting.outcomes() and policy.rest_fits(resting.outcomes(), free, task):
            self._take(resting)

    def _is_open(self) -> bool:
        """Whether the data may yet call for a model of drift, or for none."""
        task = self.search.task
        if self._request.drift is not None or task.objective.gain or task.stages is not None:
            return False
        if task.steered:  # A predictor has already proved to be the worse model.
            return False
        if self.search.large:  # The modal form has no noise model to train.
            return False
        return task.objective.lags > 0 or policy.may_drift(self.search.best(), self._errors())

    def _other(self) -> Search:
        task = self.search.task
        return self._again(lags=0 if task.objective.lags else policy.lags(task.wiring.ny))

    def _drift(self) -> None:
        task, best = self.search.task, self.search.best()
        # On many data it costs seconds, and a plant so far from linear cannot be settled now.
        if self._is_open() and (
            task.short or unexplained(best, task, policy.FAST_BAND) < policy.HOPELESS
        ):
            self._rival = self._other()
            self._contest(early=True)

    def _nonlinear(self, pause: float) -> Reason | None:
        search, request = self.search, self._request
        asked = request.starts is not None or set(request.space.fixed) - {"nx"}
        if not (asked or search.outcomes(False)) and is_linear(search.best(), search.task):
            return "converged"
        return search.find_nonlinear(pause, retime=request.delay is None)

    def _challenge(self) -> None:
        """Train the leader by the other objective too."""
        self._rival = self._rival or self._other()
        self._rival.extend()
        if self._rival.outcomes() and self.search.outcomes(False):
            self._rival.adopt(self.search.best(False))
        self._contest(early=False)

    def _contest(self, *, early: bool) -> None:
        """The model of drift wins unless the other's free run is clearly better.

        Most nonlinear plants leave a linear model slow errors too. So `early`, before any nonlinear
        start, it must be the better one itself, or leave nothing to explain.
        """
        if self._rival is None or not self._rival.outcomes():
            return
        plain, drifting = sorted((self.search, self._rival), key=lambda s: s.task.objective.lags)
        linear = drifting.best(True)
        own = slice(linear.structure.own)
        pole = min(np.abs(np.linalg.eigvals(linear.model.A[own, own])).max(), 1)
        lead = runs_better(plain.best(), drifting.best(), plain.task, pole)
        modest = plain.best().structure.family.linear and not early
        wins = lead < (policy.LINEAR_CONTEST_MARGIN if modest else policy.CONTEST_MARGIN)
        if wins and early:
            left = unexplained(linear, plain.task, pole)
            complete = left < policy.NEARLY_ALL and is_linear(linear, drifting.task)
            wins = complete or (left < policy.EXPLAINED and lead < -policy.CONTEST_MARGIN)
        # If both integrate, a slow pole favours neither, and the slow errors count too. A trend in
        # the noise model hides the plant's load, which a free run then integrates.
        both = plain.best(), drifting.best()
        if wins and all(o.structure.own < o.structure.nx for o in both):
            wins = not policy.runs_far_better(*(free_error(o, plain.task) for o in both))
        wins = wins and policy.may_drift(plain.best(), training_errors(plain.best(), plain.task))
        self.search, self._rival = (drifting, plain) if wins else (plain, drifting)

    def _take(self, search: Search) -> None:
        if search.outcomes() and not search.task.stop.reason():  # One cut short may be untrained.
            self.search, self._rival = search, None  # The rival met other settings.


def first_objective(request: Request, look: Look, glitches: Mask, ny: int) -> Objective:
    gain = look.feedback or look.unstable if request.closed_loop is None else request.closed_loop
    # Under feedback a disturbance that is not modelled biases the plant, so one always is.
    lags = policy.lags(ny) if request.drift else int(gain and request.drift is None)
    objective = Objective(gain, lags, l2=request.l2)
    loss = request.loss or (Robust() if policy.has_glitches(glitches) else objective.loss)
    return dataclasses.replace(objective, loss=loss)

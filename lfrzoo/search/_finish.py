"""The last training of the chosen model, on all the data."""

import dataclasses
import time
from typing import NamedTuple

import numpy as np

from ..training._train import Stop, train, training_settings
from . import _policy as policy
from ._large import ModalStart
from ._large_stages import ScaledLBFGS
from ._outcome import Outcome, conclude, initial_states
from ._pool import Pool
from ._search import Search
from ._start import Start
from ._task import Task
from .families.lti import FAMILY as LINEAR


@dataclasses.dataclass(frozen=True)
class Finish:
    """Go on with `parent`.

    A task with no validation data now trains on those that were held out, and their replay picks
    the iterate. A refit that adds to the `unseen` error is dropped.
    """

    parent: Outcome

    def __call__(self, task: Task) -> Outcome:
        parent, outcome = self.parent, self._trained(task)
        if task.data(parent.structure).val is None:
            outcome = outcome._replace(best=outcome.best._replace(val=parent.best.val))
        return outcome._replace(status=parent.status + outcome.status)

    def _trained(self, task: Task) -> Outcome:
        began, parent, structure = time.perf_counter(), self.parent, self.parent.structure
        blind, large = task.data(structure).val is None, structure.large
        modal = large and structure.family == LINEAR and structure.own == structure.nx
        if modal and task.stages is None and (outcome := ModalStart.after(parent)(task)):
            return outcome
        with training_settings():
            parent = parent.structure.family.checked(parent, task)
            x0 = initial_states(parent, task.data(parent.structure))
            problem, start = task.problem(parent.observer, parent.structure, x0)
            steps, shrinkage = policy.FINAL_STEPS, policy.LOOSE
            if blind:
                plenty = parent.independent * task.samples > policy.PLENTY * len(start.theta)
                steps = policy.REFIT_STEPS_IF_PLENTY if plenty else policy.REFIT_STEPS
                shrinkage = policy.REFIT_PRECISION / parent.independent
            stages = [task.newton(steps, 1e-3, shrinkage)]
            if task.stages is not None:
                stages = list(task.stages)[-1:] * blind
            elif large or len(start.theta) > policy.MOST_FOR_NEWTON:
                stages = [ScaledLBFGS(policy.LARGE_REFIT_STEPS, task.stop)] * blind

            judged = dataclasses.replace(problem, val=problem.val or task.replay(structure))

            def trained(plan: list) -> Outcome:
                run = train(judged, start, plan, task.stop, patience=policy.PATIENCE)
                if blind:  # A score on the training data is no validation.
                    run = run._replace(history=tuple(c._replace(val=None) for c in run.history))
                return conclude(task, problem, run, parent.structure, parent.start, began, parent)

            outcome = trained(stages)
            return trained([]) if outcome.unseen > parent.unseen + parent.val / 4 else outcome


class Trained(NamedTuple):
    """A model, and the task whose data it has seen last."""

    outcome: Outcome
    task: Task


class Finished(NamedTuple):
    """The search's winner; and it and the linear model after their last training."""

    winner: Outcome
    final: Trained
    linear: Trained


def finish(search: Search, pool: Pool, seed: int, deadline: float) -> Finished:
    family, records = search.space.family, search.task.records
    records = dataclasses.replace(records, whole=bool(records.given) or family.refits)
    pool.grace = max(policy.grace(0), policy.FINISH_GRACE * (deadline - time.time()))
    stop = Stop(deadline - pool.grace, search.task.stop.pressed)
    whole = dataclasses.replace(search.task, records=records, stop=stop)
    winner, linear = search.best(), search.best(True)
    jobs = [Finish(parent) for parent in [winner, linear][winner is linear :]]
    # With no time for all the data, a model stays as the search has left it.
    done = [Trained(job.parent, dataclasses.replace(search.task, stop=stop)) for job in jobs]
    if _seconds_for(whole, winner, search.task) < stop.deadline - time.time():
        for i, outcome in enumerate(pool.run(jobs, whole)):
            if outcome is not None:  # One that a worker lost is run here.
                lost = isinstance(outcome, BaseException)
                done[i] = Trained(jobs[i](whole) if lost else outcome, whole)
    # The search may have seen only a part of the validation data.
    if whole.plain.val and done[0].task is done[-1].task and done[-1][0].val < done[0][0].val:
        winner, done = linear, done[-1:]
    final, task = done[0]
    checker = final.structure.family if task is whole else family.base  # The latter is quick.
    if final.structure.family != family:  # The smallest model of the family that equals it.
        smallest = dict(nx=final.structure.nx, n_p=1, eta=1, dependency="affine", hidden=())
        structure = search.space.nearest(final.structure, **smallest)
        observer, x0 = Start(structure, final, (seed,)).initial(task)
        origins = task.data(structure).origins
        final = final._replace(structure=structure, observer=observer, x0=x0, origins=origins)
    final = family.finish(checker.checked(final, task), task, seed)
    return Finished(winner, Trained(final, task), done[-1])


def _seconds_for(whole: Task, outcome: Outcome, seen: Task) -> float:
    """The least that it takes to meet the `whole` data, if the search has `seen` only a part."""
    if not seen.records.thin:
        return -np.inf
    samples = sum(track.length for track in (*whole.records.tracks, *whole.records.given))
    return policy.RUNS_TO_CONCLUDE * outcome.pace * samples

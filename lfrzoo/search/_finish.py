"""The last training of the chosen model: on all the data, at their own rate."""

import dataclasses
import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..families._finer import finer
from ..training._train import Stop, train, training_settings
from ..training.stages._large import ScaledLBFGS
from ..training.stages._stage import AbstractStage
from . import _work
from ._hypothesis import GLITCHES
from ._modal_start import ModalStart
from ._outcome import Outcome, conclude
from ._pool import Pool
from ._present import set_aside
from ._ranking import Charges, Standings
from ._start import FULL_STEPS, TOLERANCE, TRIAL_STEPS, Start, newton
from ._task import Task

# Once the held-out data are trained on, nothing tells when to stop. So the model is held near its
# values, of order 1, as if each were known to 0.1; or to 0.03, if that has harmed it.
_PRECISIONS = 100.0, 1000.0


@dataclasses.dataclass(frozen=True)
class Finish:
    """Go on with `parent`, with so much `work`.

    The result is ranked as the candidates were, against the parent as it is.
    """

    parent: Outcome
    charges: Charges
    work: float

    def __call__(self, task: Task) -> Outcome:
        parent = self.parent
        with training_settings():
            parent = _accurate(parent, task)
            # The held-out data may have the glitches that the training data lacked.
            own = dataclasses.replace(
                parent.hypothesis, faults=parent.hypothesis.faults | {GLITCHES}
            )
            if task.records.suspected and set_aside(parent._replace(hypothesis=own), task):
                parent = parent._replace(hypothesis=own)
            unchanged, validated = _run(parent, task, []), task.data(parent.hypothesis).val
            attempts = filter(None, self._attempts(parent, task))
            harmless = (o for o in attempts if not self._harms(o, unchanged, bool(validated)))
            outcome = next(harmless, unchanged)
        if not validated:
            outcome = outcome._replace(best=outcome.best._replace(val=parent.best.val))
        return outcome._replace(status=parent.status + outcome.status)

    def _harms(self, trained: Outcome, unchanged: Outcome, validated: bool) -> bool:
        """More data make a better model, so the parent stays only if it is clearly ahead.

        But a smaller error on the data that trained it does not make up for a failed check.
        """
        rank, uncertainty = self.charges.rank, self.charges.uncertainty
        checks_alone = trained._replace(score=trained.score._replace(errors=unchanged.score.errors))
        fails = not validated and rank(checks_alone) > rank(unchanged) + uncertainty
        return fails or self.charges.clearly_ahead(unchanged, trained)

    def _attempts(self, parent: Outcome, task: Task) -> Iterator[Outcome | None]:
        hypothesis, structure = parent.hypothesis, parent.structure
        data = task.data(hypothesis)
        most = max(self.work / _work.of_step(hypothesis, task), 3)
        steps = int(min(most, 2.5 * FULL_STEPS))
        if task.stages is not None:
            yield None if data.val else _run(parent, task, list(task.stages)[-1:])
        elif structure.large and parent.linear and not structure.integrates:
            yield ModalStart.after(parent, hypothesis, 3)(task)  # More data move it little.
        elif not _work.uses_jacobian(hypothesis, task):
            yield None if data.val else _run(parent, task, [ScaledLBFGS(steps, task.stop)])
        elif data.val is None and structure.family.stops_early:
            # Many steps are safe only with some ten independent samples for each parameter.
            plenty = parent.independent * data.train.samples > 10 * parent.parameters
            steps = min(steps, FULL_STEPS if plenty else TRIAL_STEPS // 2)
            for shrinkage in np.divide(_PRECISIONS, parent.independent):
                stage = newton(hypothesis.objective, steps, TOLERANCE, shrinkage)
                yield _run(parent, task, [stage])
        else:
            # In the valley between a parameter and a rest that mimics it, only the penalty falls.
            tolerance = TOLERANCE if structure.family.stops_early else TOLERANCE**2
            yield _run(parent, task, [newton(hypothesis.objective, steps, tolerance, 1.0)])


def _run(parent: Outcome, task: Task, stages: list[AbstractStage]) -> Outcome:
    """With nothing held out, the iterate is picked that replays the training data best."""
    began, hypothesis, (problem, start) = time.perf_counter(), parent.hypothesis, parent.posed(task)
    judged = dataclasses.replace(problem, val=problem.val or task.replay(hypothesis))
    patience = TRIAL_STEPS if hypothesis.structure.family.stops_early else None
    run = train(judged, start, stages, task.stop, patience=patience)
    if problem.val is None:  # A score on the training data is no validation.
        run = run._replace(history=tuple(c._replace(val=None) for c in run.history))
    return conclude(task, problem, run, hypothesis, parent.start, began, parent)


def _accurate(outcome: Outcome, task: Task) -> Outcome:
    model = outcome.structure.family.accurate(*outcome.posed(task))
    return outcome._replace(observer=dataclasses.replace(outcome.observer, model=model))


def _at_own_rate(outcome: Outcome, task: Task) -> Outcome:
    """An outcome of the search at a coarse rate, as a start for training at the records' own."""
    if (factor := task.records.factor) == 1:
        return outcome
    structure, old = outcome.structure, outcome.observer
    matrices, spread = finer(old.model, structure, task.wiring, factor)
    model = structure.family.build(matrices, structure, task.wiring, old.model.scaling)
    observer = outcome.hypothesis.objective.observer(model)
    if old.decay.size:  # A disturbance that is as slow as it was.
        first = np.eye(len(old.decay), 1)
        decay, drive = np.clip(old.decay.sum(axis=0), 0, 1) ** (1 / factor), old.drive.sum(axis=0)
        observer = dataclasses.replace(observer, decay=first * decay, drive=first * drive / factor)
    x0 = np.c_[outcome.x0[:, : structure.nx + task.wiring.ny], 0 * outcome.x0][:, : observer.nx]
    return outcome._replace(observer=dataclasses.replace(observer, gain=spread @ old.gain), x0=x0)


class Trained(NamedTuple):
    """A model, and the task whose data it has seen last."""

    outcome: Outcome
    task: Task


class Finished(NamedTuple):
    """The race's winner; and it and the linear model after their last training."""

    winner: Outcome
    final: Trained
    linear: Trained


def finish(standings: Standings, pool: Pool, deadline: float) -> Finished:
    request, seen, family = standings.request, standings.task, standings.request.space.family
    records = dataclasses.replace(seen.records, whole=seen.records.given or family.refits, factor=1)
    # The steps on all the data are the longest, and each must end before a start hands in its best.
    pool.grace = max(pool.grace, min(deadline - time.time(), 1e6) / 5)
    stop = Stop(deadline - pool.grace, seen.stop.pressed)
    whole = dataclasses.replace(seen, records=records, stop=stop)
    winner, linear, jobs = standings.winner(), standings.best(True), []
    if getattr(family, "needs_rest", False):
        rests = [o for o in standings.outcomes(False) if o.structure.n_p]
        winner = standings.ranked(rests or [winner])[0]
    for parent in [winner] if winner is linear else [winner, linear]:
        work = request.work / (4 if parent is winner else 20)
        jobs.append(Finish(_at_own_rate(parent, seen), standings.charges, work))
    # With no time for all the data, a model stays as the race has left it.
    before = dataclasses.replace(seen, stop=stop) if seen.records.factor == 1 else whole
    done = [Trained(job.parent, before) for job in jobs]
    unseen = sum(t.length for t in records.tracks) - seen.data(winner.hypothesis).scored.length
    if 20 * winner.pace * unseen < stop.deadline - time.time() and not stop.reason():
        for i, outcome in enumerate(pool.run(jobs, whole)):
            if outcome is not None:  # One that a worker lost is run here.
                lost = isinstance(outcome, BaseException)
                done[i] = Trained(jobs[i](whole) if lost else outcome, whole)
    # The race may have seen only a part of the data.
    (own, own_task), (rival, rival_task) = done[0], done[-1]
    beaten = rival.score.value < own.score.value and standings.charges.clearly_ahead(rival, own)
    if family.extends_linear and own_task is rival_task and beaten:
        winner, done = linear, done[-1:]
    final, task = done[0]
    if task is whole:
        final = _accurate(final, task)
    if final.structure.family != family:  # The smallest model of the family that equals it.
        smallest = dict(nx=final.structure.nx, n_p=1, eta=1, dependency="affine", hidden=())
        structure = request.space.nearest(final.structure, **smallest)
        own = dataclasses.replace(final.hypothesis, structure=structure)
        observer, _, x0 = Start(own, final, 0, seed=(request.seed,)).initial(task)
        origins = task.data(own).origins
        final = final._replace(hypothesis=own, observer=observer, x0=x0, origins=origins)
    if completed := family.completed(*final.posed(task), request.seed, request.work):
        model, stages = completed
        final = final._replace(observer=dataclasses.replace(final.observer, model=model))
        final = _run(final, task, stages)
    return Finished(winner, Trained(final, task), done[-1])

"""The start that turns rough estimates into a refined linear model."""

import contextlib
import dataclasses
import math
import threading
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from ..families._grow import freedoms
from ..families._structure import LINEAR
from ..linear._estimates import Estimate
from ..models._fields import replace
from ..simulation._observer import Observer
from ..simulation._simulator import flat
from ..simulation._stream import Stream
from ..training._problem import Iterate, Problem
from ..training._train import Run, train, training_settings
from ..training.stages._descent import Descent
from ..training.stages._levenberg_marquardt import ObserverContinuation
from ._hypothesis import Hypothesis
from ._outcome import Outcome, conclude, visited_states
from ._ranking import LEAST_UNCERTAINTY
from ._start import TOLERANCE, TRIAL_STEPS, leading, newton
from ._task import Task

# Only a cheap start gets several attempts. Its time goes to Python, where threads compete.
_IN_TURN = threading.Lock()


@dataclasses.dataclass(frozen=True)
class LinearStart:
    """Refine the best estimate of one order, padded to `size` states to share compiled code.

    Attributes:
        attempts: How many ways to the optimum it tries, unless two of them agree.
        final: Whether it may be the result, and so is trained by the user's stages, if any.
        required: Whether it is finished even if the time is up.
    """

    hypothesis: Hypothesis
    estimates: Sequence[Estimate]
    size: int
    attempts: int
    final: bool
    required: bool
    label = "estimate"

    @property
    def padded(self) -> Hypothesis:
        structure = self.hypothesis.structure
        return self.hypothesis.but(nx=structure.nx + self.size - structure.own)

    @property
    def steps(self) -> int:
        return self.attempts * TRIAL_STEPS

    def __call__(self, task: Task) -> Outcome | None:
        if task.stop.reason() and not self.required:
            return None
        began, padded, objective = time.perf_counter(), self.padded, self.hypothesis.objective
        with _IN_TURN if self.attempts > 1 else contextlib.nullcontext(), training_settings():
            led = [] if objective.predicts else leading(padded.structure, TRIAL_STEPS // 3, 1.0)
            starts = [self._start(task, padded, estimate, led) for estimate in self.estimates]
            (_, problem, best), *others = sorted(starts, key=lambda start: start[0])
            plan = [*led, newton(objective, TRIAL_STEPS, 3 * TOLERANCE, 1.0)]
            attempts = [(best, plan), *((start, plan) for _, _, start in others[:1])]
            if not (led or objective.predicts):
                attempts.append(
                    (best, [ObserverContinuation(TRIAL_STEPS // 3, shrinkage=1), *plan])
                )
            patience = None  # So few parameters need no early stop.
            if self.final and task.stages is not None:
                attempts, patience = [(best, task.stages)], np.inf
            # Validation data would only be shown, which takes as long as the training.
            unwatched = problem if patience else dataclasses.replace(problem, val=None)
            runs: list[Run] = []
            for start, stages in attempts[: self.attempts]:
                runs.append(train(unwatched, start, stages, task.stop, patience=patience))
                costs = [run.best.cost for run in runs[-2:]]
                if len(runs) > 1 and math.isclose(*costs, rel_tol=LEAST_UNCERTAINTY):
                    break
            runs = [r._replace(best=r.best._replace(val=problem.validate(r.iterate))) for r in runs]
            run = min(runs, key=lambda run: run.best.cost + (run.best.val or 0) / 3)
            steps = len(starts) + sum(status.steps for run in runs for status in run.status)
            return self._whitened(task, problem, run, began)._replace(steps=steps)

    def _start(
        self,
        task: Task,
        hypothesis: Hypothesis,
        estimate: Estimate,
        led: list[ObserverContinuation],
    ) -> tuple[float, Problem, Iterate]:
        """An estimate's cost, its problem, and its iterate with all but A and C at their best."""
        T, padded = np.eye(self.size, len(estimate.A)), hypothesis.structure
        matrices = T @ estimate.A @ T.T, T @ estimate.B, estimate.C @ T.T, estimate.D
        for constraint in padded.constraints:
            matrices = constraint.complete(*matrices)
        scaling = task.scaling if padded.rest is None else replace(task.scaling, u0=padded.rest)
        named: dict[str, Any] = dict(zip(LINEAR, matrices, strict=True))
        model = padded.family.build(named, padded, task.wiring, scaling)
        observer = hypothesis.objective.observer(model)
        x0 = np.zeros((len(task.data(hypothesis).origins), observer.nx))
        problem, start = task.problem(observer, hypothesis, x0)
        if hypothesis.objective.gain:
            gain = np.eye(padded.nx, len(estimate.A)) @ estimate.K
            start = problem.with_first_gain(problem.with_gain(start, gain))
        guided = problem.with_gain(start, led[0].gain) if led else start
        settled = [np.full(m.size, i % 2) for i, m in enumerate(matrices)]
        freedom = problem.freedom * flat([*settled, np.ones(task.wiring.nu + task.wiring.ny)])
        heads = Stream([track.part(0, 3000) for track in problem.train.tracks])
        held = dataclasses.replace(problem, train=heads, freedom=freedom, noise_freedom=0.0)
        guided = Descent(held, guided, damping=1e-4).finish(1, 0.0)
        return problem.cost(guided), problem, problem.with_gain(guided, start.theta[problem.gain])

    def _whitened(self, task: Task, problem: Problem, run: Run, began: float) -> Outcome:
        """Drop the padding, and give the states unit covariance, as random new parts expect."""
        outcome = conclude(task, problem, run, self.hypothesis, self.label, began)
        structure, observer, model = outcome.structure, outcome.observer, outcome.model
        order = structure.own
        x = visited_states(problem, run.iterate)[:, :order]
        covariance = x.T @ x / len(x)
        covariance += (1e-8 * np.trace(covariance) + 1e-12) * np.eye(order)
        # A triangular change keeps the first state's direction, which a constraint may have fixed.
        root = np.linalg.cholesky(covariance[::-1, ::-1])[::-1, ::-1]
        pad, rest = np.eye(order, self.size), np.eye(model.nx - self.size)
        T, inverse = block_diag(np.linalg.inv(root) @ pad, rest), block_diag(pad.T @ root, rest)
        m = structure.family.matrices(model)
        m |= {"Ax": T @ m["Ax"] @ inverse, "Bu": T @ m["Bu"], "Cy": m["Cy"] @ inverse}
        m["Ax"] = np.where(freedoms(structure, task.wiring)["Ax"], m["Ax"], m["Ax"].round())
        model = structure.family.build(m, structure, task.wiring, model.scaling)
        return outcome._replace(
            observer=Observer(model, T @ np.asarray(observer.gain), observer.decay, observer.drive),
            x0=outcome.x0 @ block_diag(T, np.eye(observer.decay.size)).T,
            state_rms=np.ones(model.nx),
        )

"""One start: build an initial model from a trained one, and train it. A worker runs this."""

import dataclasses
import time

import numpy as np

from ..families._grow import grow
from ..families._structure import Structure
from ..simulation._observer import Observer
from ..simulation._stream import Matrix
from ..training._objective import Objective
from ..training._problem import Iterate, Problem
from ..training._train import train, training_settings
from ..training.stages._descent import Descent
from ..training.stages._large import ScaledLBFGS
from ..training.stages._levenberg_marquardt import LevenbergMarquardt, ObserverContinuation
from ..training.stages._prediction_error import PredictionError
from ..training.stages._stage import AbstractStage
from ._hypothesis import Hypothesis
from ._outcome import Outcome, conclude, initial_states, state_sizes
from ._task import Task
from ._work import uses_jacobian

# Steps of Levenberg-Marquardt. A trial shows which valley a start is in, and a full run reaches its
# floor. A gradient method takes five times as many.
TRIAL_STEPS, FULL_STEPS = 30, 120
TOLERANCE = 1e-3  # For ten steps: at that rate, a full run would gain the 1 % that ranking heeds.


@dataclasses.dataclass(frozen=True)
class Start:
    """Grow `parent` to the hypothesis' structure, which may be its own, and train that.

    Attributes:
        observer: Whether an observer leads the first steps, out of the bad minima of a free run.
        shrinkage: The precision of a prior that holds the values near their first ones.
        draws: Of its random parts. It goes on with the one that is best after a few steps.
        bold: Whether it risks what may only fit this record: very slow new states, and long
            steps along what the data hardly determine.
    """

    hypothesis: Hypothesis
    parent: Outcome
    steps: int
    observer: bool = False
    shrinkage: float = 1.0
    draws: int = 1
    bold: bool = False
    seed: tuple[int, ...] = (0,)

    @property
    def grows(self) -> bool:
        own, old = self.hypothesis.structure, self.parent.structure
        return dataclasses.replace(own, delay=old.delay, constraints=old.constraints) != old

    @property
    def label(self) -> str:
        if not self.grows:
            return "continued" if self.hypothesis == self.parent.hypothesis else "retrained"
        source = f"linear {self.parent.structure.nx}" if self.parent.linear else "grown"
        return f"{source}, observer" if self.observer else source

    def __call__(self, task: Task) -> Outcome | None:
        if task.stop.reason():
            return None
        began, hypothesis = time.perf_counter(), self.hypothesis
        with training_settings():
            problem, start = task.problem(*self.initial(task))
            if self.bold:
                problem = dataclasses.replace(problem, equilibration=1.0)
            if task.stages is not None and (self.grows or not self.parent.linear):
                stages, patience = task.stages, np.inf
            elif uses_jacobian(hypothesis, task):
                problem.simulator.prepare(problem.train)
                stages, patience = self._stages(problem, start), TRIAL_STEPS
                if self.draws > 1:
                    others = [task.problem(*self.initial(task, i))[1] for i in range(1, self.draws)]
                    start = min([start, *others], key=lambda first: self._promise(problem, first))
            else:
                stages, patience = [ScaledLBFGS(self.steps, task.stop)], 3 * TRIAL_STEPS
            # So few parameters need no early stop, and few validation data would stop them badly.
            family = hypothesis.structure.family
            patience = patience if family.stops_early and not family.linear else None
            run = train(problem, start, stages, task.stop, patience=patience)
            outcome = conclude(task, problem, run, hypothesis, self.label, began, self.parent)
            return outcome._replace(steps=outcome.steps + (self.draws - 1) * TRIAL_STEPS // 4)

    def _promise(self, problem: Problem, start: Iterate) -> float:
        descent = Descent(problem, start, self.shrinkage)
        descent.finish(TRIAL_STEPS // 5, 0.0)
        return descent.error

    def initial(self, task: Task, attempt: int = 0) -> tuple[Observer, Hypothesis, Matrix]:
        """An observer that simulates as the parent's does, and its initial states."""
        parent, hypothesis = self.parent, self.hypothesis
        old, new = parent.structure, hypothesis.structure
        x0 = initial_states(parent, task.data(hypothesis))
        observer, x0 = hypothesis.objective.adopt(parent.observer, x0)
        if not self.grows:
            return observer, hypothesis, x0
        places = [old.own] * (new.own - old.own)
        x0, gain = np.insert(x0, places, 0, 1), np.insert(observer.gain, places, 0, 0)
        rms = np.insert(parent.state_rms[: old.own], places, 1)
        # A tenth of a track, so that the data show a new state settle several times; or halfway
        # between a sample and a track, on a logarithmic scale.
        length = task.data(hypothesis).train.length / len(x0)
        slowest = float(np.clip(length / 10 if self.bold else np.sqrt(length), 2, 1000))

        def draw() -> Observer:
            rng = np.random.default_rng([*self.seed, attempt])
            model = grow(parent.model, old, new, task.wiring, rng, rms, slowest)
            return dataclasses.replace(observer, model=model, gain=gain)

        if places:  # The first draw only measures the new states, so that they get unit size.
            rms[old.own :] = state_sizes(*task.problem(draw(), hypothesis, x0))[old.own : new.own]
        observer, x0 = new.family.trainable(draw(), x0)
        return observer, hypothesis, x0

    def _stages(self, problem: Problem, start: Iterate) -> list[AbstractStage]:
        objective = self.hypothesis.objective
        last = newton(objective, self.steps, TOLERANCE, self.shrinkage)
        if objective.predicts or not self.grows:
            return [last]
        led = leading(self.hypothesis.structure, TRIAL_STEPS, self.shrinkage)
        if self.observer and not led:
            led = [ObserverContinuation(TRIAL_STEPS // 5, shrinkage=self.shrinkage)]
        return [*led, last]


def newton(objective: Objective, steps: int, tolerance: float, shrinkage: float) -> AbstractStage:
    """Levenberg-Marquardt, under the name that says what it minimises."""
    return (PredictionError if objective.gain else LevenbergMarquardt)(steps, tolerance, shrinkage)


def leading(structure: Structure, steps: int, shrinkage: float) -> list[ObserverContinuation]:
    """The stages in which the constraints' own observers lead, and are then withdrawn.

    An integrator's observer matters until its gain is very small.
    """
    gains = [constraint.leading_gain(structure.nx) for constraint in structure.constraints]
    return [
        ObserverContinuation(steps, TOLERANCE, shrinkage, (1.0, 0.03, 0.001), gain)
        for gain in gains
        if gain is not None
    ]

"""One start: build an initial model and train it. This is what a worker runs."""

import dataclasses
import time

import numpy as np

from ..simulation._observer import Observer
from ..simulation._stream import Matrix
from ..training._problem import Iterate, Problem
from ..training._train import train, training_settings
from ..training.stages._descent import Descent
from ..training.stages._levenberg_marquardt import ObserverContinuation
from ..training.stages._stage import AbstractStage
from . import _policy as policy
from ._grow import grow
from ._large_stages import ScaledLBFGS
from ._outcome import Outcome, conclude, initial_states, state_sizes
from ._structure import Structure
from ._task import Task


@dataclasses.dataclass(frozen=True)
class Start:
    """Grow `parent` to `structure`, which may be its own, and train that."""

    structure: Structure
    parent: Outcome
    seed: tuple[int, ...]
    observer: bool = False
    shrinkage: float = policy.LOOSE
    latest: float = np.inf  # After this time it does not begin.

    @property
    def label(self) -> str:
        if self.structure == self.parent.structure:
            return "continued"
        origin = self.parent.structure
        source = f"linear {origin.nx}" if origin.family.linear else "grown"
        return source + ", observer" * self.observer

    def __call__(self, task: Task) -> Outcome | None:
        if task.stop.reason() or time.time() > self.latest:
            return None
        began = time.perf_counter()
        with training_settings():
            observer, x0 = self.initial(task)
            problem, start = task.problem(observer, self.structure, x0)
            large = self.structure.large or len(start.theta) > policy.MOST_FOR_NEWTON
            if task.stages is None and not large:
                problem.simulator.prepare(problem.train)
                if self.parent.structure.family.linear:
                    start = self._most_promising(task, problem, start)
            slim = [ScaledLBFGS(policy.LARGE_STEPS, task.stop)]
            stages = task.stages or (slim if large else self._stages(task))
            patience = policy.LARGE_PATIENCE if large else policy.PATIENCE
            patience = np.inf if task.stages else patience
            run = train(problem, start, stages, task.stop, patience=patience)
            return conclude(task, problem, run, self.structure, self.label, began, self.parent)

    def _most_promising(self, task: Task, problem: Problem, first: Iterate) -> Iterate:
        """Of a few draws, the one that has come furthest after a few steps."""

        def heat(start: Iterate) -> tuple[float, Iterate]:
            descent = Descent(problem, start, self.shrinkage)
            descent.finish(0 if task.stop.reason() else policy.HEAT_STEPS, 0.0)
            return descent.error, start

        others = (self.initial(task, attempt) for attempt in range(1, policy.draws(task)))
        draws = [first, *(task.problem(o, self.structure, x0)[1] for o, x0 in others)]
        return min(map(heat, draws), key=lambda pair: pair[0])[1] if len(draws) > 1 else first

    def initial(self, task: Task, attempt: int = 0) -> tuple[Observer, Matrix]:
        """An observer that predicts as the parent's does, and its initial states."""
        parent, old, new = self.parent, self.parent.structure, self.structure
        observer, x0 = task.objective.adopt(parent.observer, initial_states(parent, task.data(new)))
        if dataclasses.replace(new, delay=old.delay) == old:
            return observer, x0
        places = [old.own] * (new.own - old.own)
        x0, gain = np.insert(x0, places, 0, 1), np.insert(observer.gain, places, 0, 0)
        rms = np.insert(parent.state_rms[: old.own], places, 1)
        slowest = policy.slowest_new_state(task)

        def draw() -> Observer:
            rng = np.random.default_rng([*self.seed, attempt])
            model = grow(parent.model, old, new, task.wiring, rng, rms, slowest)
            return dataclasses.replace(observer, model=model, gain=gain)

        if places:  # The first draw only measures the new states, so that they get unit size.
            rms[old.own :] = state_sizes(*task.problem(draw(), new, x0))[old.own : new.own]
        return new.family.trainable(draw(), x0)

    def _stages(self, task: Task) -> list[AbstractStage]:
        last = task.newton(policy.STEPS, policy.TOLERANCE, self.shrinkage)
        if task.objective.predicts or self.structure == self.parent.structure:
            return [last]
        led = leading(self.structure, policy.STEPS // 3, self.shrinkage)
        free = [ObserverContinuation(policy.OBSERVER_STEPS, shrinkage=self.shrinkage)]
        return [*(led or free * self.observer), last]


def leading(structure: Structure, steps: int, shrinkage: float) -> list[ObserverContinuation]:
    """The stages in which the constraints' own observers lead, and are then withdrawn."""
    gains = [c.lead(structure.nx) for c in structure.constraints]
    return [
        ObserverContinuation(steps, 1e-3, shrinkage, policy.WITHDRAWAL, gain)
        for gain in gains
        if gain is not None
    ]

"""What all starts of one race share, and the training problem of a hypothesis."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from ..families._structure import Structure, Wiring
from ..models._scaling import Scaling
from ..simulation._limits import WINDOW
from ..simulation._observer import Observer
from ..simulation._simulator import Simulator
from ..simulation._stream import Matrix, Track
from ..training._problem import Iterate, Problem
from ..training._stress import GuardedValidation
from ..training._train import Stop
from ..training._validation import AbstractValidation, FromWindow, HeldOut, Separate
from ..training.stages._stage import AbstractStage
from ._hypothesis import GLITCHES, Hypothesis
from ._split import Records, Split


@dataclasses.dataclass(frozen=True, eq=False)
class Task:
    """The data, scaled, and the user's settings."""

    records: Records
    scaling: Scaling
    wiring: Wiring
    stages: tuple[AbstractStage, ...] | None
    stop: Stop

    def data(self, hypothesis: Hypothesis) -> Split:
        return self.records.split(hypothesis)

    def for_estimates(self, hypothesis: Hypothesis) -> Sequence[Track]:
        """The tracks from which the free part of a rough linear model is estimated."""
        structure, faults = hypothesis.structure, hypothesis.faults | {GLITCHES}
        data = self.data(dataclasses.replace(hypothesis, faults=faults))
        tracks = structure.family.even(data.heads, self.wiring)
        if structure.direct:
            tracks = [track._replace(u=np.c_[track.u, track.d]) for track in tracks]
        for constraint in structure.constraints:
            tracks = constraint.tracks(tracks)
        return tracks

    def problem(
        self, observer: Observer, hypothesis: Hypothesis, x0: Matrix
    ) -> tuple[Problem, Iterate]:
        """The training of `observer`, and its first iterate."""
        data, structure = self.data(hypothesis), hypothesis.structure
        simulator, x0_freedom = Simulator(observer, data.train.sizes), np.ones(x0.shape)
        resting = [structure.rests(origin) for origin in data.origins]
        x0_freedom[resting, : structure.own] = x0_freedom[resting, structure.nx :] = 0
        if (val := data.val) and hypothesis.may_escape:
            if isinstance(val, HeldOut) and self.may_misuse_x0(hypothesis):
                val = FromWindow(val, data.train, self.window)
            val = GuardedValidation(val, data.train, structure.own)
        problem = Problem(
            simulator,
            hypothesis.objective,
            data.train,
            val,
            structure.family.freedom(observer.model, structure, self.wiring),
            x0_freedom,
            admits=functools.partial(_admits, structure),
            window=self.records.window,
            equilibration=1.0 if hypothesis.integrates else structure.family.equilibration,
        )
        x0 = x0 * x0_freedom
        problem = structure.family.restricted(problem, problem.start(x0), structure)
        return problem, problem.start(x0)

    @property
    def window(self) -> int:
        return max(self.records.window, WINDOW)

    def may_misuse_x0(self, hypothesis: Hypothesis) -> bool:
        """Whether a trained x0 could serve as a hidden parameter, which no other record has.

        The initial states of more than two tracks cannot all serve one purpose.
        """
        few = len(self.data(hypothesis).origins) <= 2
        return few and hypothesis.structure.rest is None and not hypothesis.objective.gain

    def replay(self, hypothesis: Hypothesis) -> AbstractValidation | None:
        """The training data as `predict` would meet them, where a trained x0 could hide a fault."""
        if not (hypothesis.may_escape and self.may_misuse_x0(hypothesis)):
            return None
        train = self.data(hypothesis).train
        return GuardedValidation(
            Separate(train.tracks, self.window), train, hypothesis.structure.own
        )


def _admits(structure: Structure, observer: Observer) -> bool:
    allowed = all(constraint.admits(observer.model) for constraint in structure.constraints)
    return allowed and structure.family.admits(observer)

"""What all starts of one search share."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from ..models._fields import replace
from ..models._parameterisation import is_parameterisation
from ..models._scaling import Scaling
from ..simulation._limits import WINDOW
from ..simulation._observer import Observer
from ..simulation._simulator import Simulator, flat
from ..simulation._stream import Matrix, Vector
from ..training._objective import Objective
from ..training._problem import Iterate, Problem
from ..training._train import Stop
from ..training._validation import AbstractValidation, FromWindow, Separate, Tails
from ..training.stages._levenberg_marquardt import LevenbergMarquardt
from ..training.stages._prediction_error import PredictionError
from ..training.stages._stage import AbstractStage
from ._grow import freedoms
from ._guard import GuardedValidation
from ._split import Records, Split
from ._structure import Structure, Wiring

_SHORT = 4000
_FEW_TRACKS = 2  # With more, their initial states cannot all serve one hidden purpose.


@dataclasses.dataclass(frozen=True, eq=False)
class Task:
    """The data, scaled, the objective, and the user's settings."""

    records: Records
    scaling: Scaling
    wiring: Wiring
    objective: Objective
    stages: tuple[AbstractStage, ...] | None
    stop: Stop
    overtime: float = 0.0  # Seconds past `stop`, in which a nonlinear start that has begun goes on.
    steered: bool = False  # The input was found to follow the output.

    @functools.cached_property
    def plain(self) -> Split:
        """The data with no delay."""
        return self.records.split((), lambda _: False)

    @property
    def samples(self) -> float:
        return self.plain.train.samples

    @property
    def short(self) -> bool:
        """Whether the data are so few that luck plays a part in every validation score."""
        return self.plain.train.length < _SHORT

    def data(self, structure: Structure) -> Split:
        return self.records.split(structure.delay, structure.rests)

    def problem(
        self, observer: Observer, structure: Structure, x0: Matrix
    ) -> tuple[Problem, Iterate]:
        """The training of `observer`, and its first iterate."""
        data = self.data(structure)
        simulator, x0_freedom, val = (
            Simulator(observer, data.train.sizes),
            np.ones(x0.shape),
            data.val,
        )
        x0_freedom[[structure.rests(origin) for origin in data.origins], : structure.own] = 0
        if val and not (self.objective.gain or structure.family.linear):
            if isinstance(val, Tails) and self._may_misuse_x0(structure):
                val = FromWindow(val, data.train, max(self.records.window, WINDOW))
            val = GuardedValidation(val, data.train, structure.own)
        problem = Problem(
            simulator,
            self.objective,
            data.train,
            val,
            self._freedom(observer.model, structure),
            x0_freedom,
            admits=functools.partial(self._admits, structure),
            window=self.records.window,
        )
        return problem, Iterate(simulator.theta, x0 * x0_freedom)

    def _may_misuse_x0(self, structure: Structure) -> bool:
        return len(self.data(structure).origins) <= _FEW_TRACKS and structure.rest is None

    def replay(self, structure: Structure) -> AbstractValidation | None:
        """The training data as `predict` would meet them, where a trained x0 could hide a fault."""
        if self.objective.gain or structure.family.linear or not self._may_misuse_x0(structure):
            return None
        train = self.data(structure).train
        again = Separate(train.tracks, max(self.records.window, WINDOW))
        return GuardedValidation(again, train, structure.own)

    def _admits(self, structure: Structure, observer: Observer) -> bool:
        allowed = all(constraint.admits(observer.model) for constraint in structure.constraints)
        return allowed and structure.family.admits(observer)

    def newton(self, steps: int, tolerance: float, shrinkage: float) -> AbstractStage:
        """Levenberg-Marquardt, under the name that says what it minimises."""
        stage = PredictionError if self.objective.gain else LevenbergMarquardt
        return stage(steps, tolerance, shrinkage)

    def _freedom(self, model: Any, structure: Structure) -> Vector:
        """The family builds a model of freedoms, whose leaves then stand as the model's do."""
        u0 = np.full(model.nu, float(structure.rest is None))
        scaling = replace(model.scaling, u0=u0, y0=np.ones(model.ny))
        m = freedoms(structure, self.wiring)
        sizes = structure.family.arrange(m, structure, self.wiring, scaling)

        def entries(node: Any) -> Any:
            return jax.tree.map(np.ones_like, node) if is_parameterisation(node) else node

        own = flat(jax.tree.leaves(jax.tree.map(entries, sizes, is_leaf=is_parameterisation)))
        # What a family's `finish` wraps around the model comes after it, and is free.
        return np.pad(own, (0, len(flat(jax.tree.leaves(model))) - len(own)), constant_values=1)

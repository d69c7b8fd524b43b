"""The group penalty, and the smaller model that it leaves."""

import dataclasses
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._errors import LfrzooError
from ..simulation._simulator import flat
from ..simulation._stream import Matrix
from ._bounds import Named, named
from ._groups import Cut, Group, members
from ._problem import GroupPenalty, Iterate, Problem
from ._pruning import Pruning
from ._train import Run, Stop, train
from .stages._stage import AbstractStage


class Pruned(NamedTuple):
    """The smaller model, its initial states, its bounds, and the groups that it has lost.

    The bounds also hold at zero the weights of each channel that the scheduler no longer reads.
    """

    model: Any
    x0: Matrix
    box: Sequence[Named]
    gone: list[Group]


class Sparsity:
    """The groups of `model` that training may bring to zero, and their penalty."""

    def __init__(self, weight: float, model: Any, trained: Sequence[str], box: Sequence[Named]):
        values, (lower, upper) = named(model), box
        if any(_of_map(n) and np.isfinite([lower[n], upper[n]]).any() for n in lower):
            raise LfrzooError(
                "sparsity gives the Dzw map other parameters, so bounds on them cannot hold; "
                "leave those bounds out, or use MatrixDzw"
            )
        stuck = {
            name: (lower[name] > 0) | (upper[name] < 0) if name in trained else value != 0
            for name, value in values.items()
        }
        self._model, self._box = model, box
        self._members = {
            group: masks
            for group, masks in members(model).items()
            if not any(np.any((masks[name] == 1) & stuck[name]) for name in values)
        }
        if not self._members:
            raise LfrzooError(
                "sparsity can remove nothing, since every state, variable and input has a value "
                "that is frozen or bounded away from zero; free more of the model"
            )
        rows = [flat([masks[name] for name in trained]) for masks in self._members.values()]
        self._whole = np.sign(rows)
        # A state's own pole ties it to nothing, and a penalty there would fight slow ones.
        self.penalty = GroupPenalty(weight, 1.0 * np.equal(rows, 1))

    def train(
        self,
        problem: Problem,
        start: Iterate,
        stages: Sequence[AbstractStage],
        stop: Stop,
        show: Any,
    ) -> tuple[Run, Pruned]:
        """Run the stages under the penalty, and take out what it has brought to zero."""
        problem = dataclasses.replace(problem, groups=self.penalty)
        # Validation data would pick an iterate on which the penalty has not yet acted.
        early = Stop((time.time() + stop.deadline) / 2, stop.pressed)
        run = train(problem, start, stages, early, show, patience=None)
        if any(done.reason == "interrupted" for done in run.status):
            stop.pressed.set()
        problem = stages[-1]._problem(problem) if stages else problem
        pruning = Pruning(
            problem, run.iterate, list(self._members), self.penalty, self._whole, stop
        )
        pruning.run({"state": self._model.order, "variable": getattr(self._model, "n_p", 0)})
        gone, iterate = pruning.gone, pruning.iterate
        cut, box = Cut(problem.simulator.observer(iterate.theta).model, gone), self._box
        for masks in map(self._members.__getitem__, gone):
            box = [{name: np.where(masks[name], 0.0, b) for name, b in s.items()} for s in box]
        model = cut.model()
        # A Dzw map has other parameters than before, and no bounds.
        box = [
            {
                name: own[name] if name in own and not _of_map(name) else np.full(value.shape, none)
                for name, value in named(model).items()
            }
            for own, none in zip(map(cut.arrays, box), (-np.inf, np.inf), strict=True)
        ]
        return run, Pruned(model, iterate.x0[:, cut.states], box, gone)


def _of_map(name: str) -> bool:
    return name.startswith("plant.dzw.") and name != "plant.dzw.matrix"


def describe(gone: Sequence[Group], model: Any) -> str:
    """What was taken out of `model`, in a sentence."""
    states = [i for i in range(model.order) if ("state", i) not in gone]
    parts = []
    for kind, words in (("state", "state(s)"), ("variable", "scheduling variable(s)")):
        if count := sum(group[0] == kind for group in gone):
            parts.append(f"{count} {words}")
    inputs = [f"x[{k}]" for k, i in enumerate(states) if ("x", i) in gone]
    inputs += [getattr(model.scaling, s)[i].name for s, i in sorted(gone) if s in ("u", "d")]
    if inputs:
        parts.append(f"the scheduler's input(s) {', '.join(inputs)}")
    return f"The group penalty removed {'; '.join(parts) or 'nothing; a larger sparsity may'}."

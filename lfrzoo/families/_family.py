"""What the search asks of a family."""

import abc
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import jax
import numpy as np

from ..models._covariance import values_of
from ..models._fields import replace
from ..models._parameterisation import is_parameterisation
from ..models._scaling import Scaling
from ..simulation._observer import Observer
from ..simulation._stream import Matrix, Track, Vector
from ..training._problem import Iterate, Problem
from ..training.stages._stage import AbstractStage
from ._constraints import Labels
from ._grow import freedoms
from ._structure import LINEAR, Axes, Structure, Wiring, labels

# The values that the search may give to each size, in the order in which a model grows.
LADDERS: dict[str, Sequence[Any]] = {
    "nx": range(1, 13),
    "n_p": range(1, 5),
    "eta": range(1, 4),
    "dependency": ("affine", "rational"),
    "hidden": ((), (6,), (12,), (20,)),
}


@dataclasses.dataclass(frozen=True)
class AbstractFamily(abc.ABC):
    """A kind of model, as named matrices with labelled rows and columns.

    From those the search starts and grows its models, and constrains them. Every family has the
    four matrices `LINEAR`, and with the others at their first values it is that linear model.

    Attributes:
        name: What `identify` calls it.
        sizes: The ladder of each size that it has.
        linear: Whether it has no other matrices.
        extends_linear: Whether it can equal any linear model. If not, linear models only scout
            for the assumptions about the rig, and cannot win.
        holds_input: Whether it can keep B and D independent of p.
        search_share: The share of a budget that the search may take before the last training.
        effort: The work of one of its steps, in those of a discrete model with as many values.
        refits: Whether validation data that were held out may train the chosen model.
        modal: Whether it has a modal form, in which many states are cheap.
        resamples: Whether its matrices can be taken from one sample time to another.
        growable: Whether a trained model can be the start of a larger one at all.
        stops_early: Whether validation data may end its training.
        equilibration: That of `Problem`. A black box has many values that the data leave open.
        substeps: How often a sample evaluates the model.
        far: In radii of the training states, how far a state may stray without a guard.
        roomy: Whether a trained model leaves new parts as much room as a linear one does.
    """

    name: ClassVar[str]
    sizes: ClassVar[Mapping[str, Sequence[Any]]]
    linear: ClassVar[bool] = False
    extends_linear: ClassVar[bool] = True
    holds_input: ClassVar[bool] = True
    search_share: ClassVar[float] = 0.85
    effort: ClassVar[float] = 1.0
    refits: ClassVar[bool] = True
    modal: ClassVar[bool] = False
    resamples: ClassVar[bool] = True
    growable: ClassVar[bool] = True
    stops_early: ClassVar[bool] = True
    equilibration: ClassVar[float] = 0.5
    substeps: ClassVar[Any] = 1
    far: ClassVar[float] = 2.5
    roomy: ClassVar[bool] = True

    @abc.abstractmethod
    def axes(self, structure: Structure, wiring: Wiring) -> Axes:
        """The rows and the columns of each matrix."""

    @abc.abstractmethod
    def matrices(self, model: Any) -> dict[str, Matrix]:
        """The matrices of a model."""

    @abc.abstractmethod
    def build(
        self, m: dict[str, Matrix], structure: Structure, wiring: Wiring, scaling: Scaling
    ) -> Any:
        """The model with the matrices `m`."""

    def draw(self, name: str, shape: tuple[int, int], rng: np.random.Generator) -> Matrix:
        """A matrix's first value. What leads back into the linear model must be zero."""
        return np.zeros(shape)

    def trainable(self, observer: Observer, x0: Matrix) -> tuple[Observer, Matrix]:
        """An observer around a model from `build`, and its states, in the form that is trained."""
        return observer, x0

    def arrange(
        self, m: dict[str, Matrix], structure: Structure, wiring: Wiring, scaling: Scaling
    ) -> Any:
        """A PyTree with the entries of `m` where a model has the values that they stand for."""
        return self.build(m, structure, wiring, scaling)

    def parameters(self, structure: Structure, wiring: Wiring) -> int:
        """How many values data can determine: all free ones, but for a change of the states."""
        free = sum(np.count_nonzero(sizes) for sizes in freedoms(structure, wiring).values())
        fixed = np.sum(freedoms(structure, wiring)["Ax"][: structure.own, : structure.own] == 0)
        # Of a fixed column of A, all entries but its pole only fix the coordinates.
        similar = structure.own**2 - max(fixed - 1, 0)
        return int(free - similar + wiring.ny + np.count_nonzero(structure.delay))

    def freedom(self, model: Any, structure: Structure, wiring: Wiring) -> Vector:
        """The natural size of each of the model's values. Zero holds one where it is."""
        u0 = np.full(model.nu, float(structure.rest is None))
        scaling = replace(model.scaling, u0=u0, y0=np.ones(model.ny))
        sizes = self.arrange(freedoms(structure, wiring), structure, wiring, scaling)

        def entries(node: Any) -> Any:
            return np.ones(values_of(node).size) if is_parameterisation(node) else node

        own = values_of(jax.tree.map(entries, sizes, is_leaf=is_parameterisation))
        # What `completed` wraps around the model comes after it, and is free.
        return np.pad(own, (0, values_of(model).size - len(own)), constant_values=1)

    def check(self, sizes: Mapping[str, Any]) -> None:  # noqa: B027
        """Refuse sizes that the user gave, if they make no model of this family."""

    def restricted(self, problem: Problem, start: Iterate, structure: Structure) -> Problem:
        """`problem` with the family's own bounds and penalties."""
        return problem

    def admits(self, observer: Observer) -> bool:
        """Whether a model may be an iterate."""
        return True

    def completed(
        self, problem: Problem, iterate: Iterate, seed: int, work: float
    ) -> tuple[Any, list[AbstractStage]] | None:
        """The chosen model with what it still lacks, if anything, and the stages to train it."""
        return None

    # ---- What differs in continuous time.

    def alike(self, family: "AbstractFamily") -> "AbstractFamily":
        """`family`, in the same kind of time as this one."""
        return family

    def track(self, track: Track, record: Any) -> Track:
        """The scaled `track` of `record`, with all that the models read."""
        return track

    def even(self, tracks: Sequence[Track], wiring: Wiring) -> Sequence[Track]:
        """The tracks from which discrete linear models are estimated."""
        return tracks

    def guess(self, estimate: Any) -> Any:
        """The matrices that stand for such an estimate."""
        return estimate

    def accurate(self, problem: Problem, iterate: Iterate) -> Any:
        """The iterate's model, integrated as finely as the training data call for."""
        return problem.simulator.observer(iterate.theta).model

    def present(self, model: Any) -> Any:
        """The model as the user gets it."""
        return model

    def present_states(self, model: Any, x: Matrix) -> Matrix:
        """States of `model` as those of `present(model)`."""
        return x


def signals(structure: Structure, wiring: Wiring) -> tuple[Labels, Labels, Labels, Labels]:
    """The labels of x, u, d and y."""
    return structure.states, labels("u", wiring.nu), labels("d", wiring.nd), labels("y", wiring.ny)


def plant_inputs(structure: Structure, wiring: Wiring) -> Labels:
    _, u, d, _ = signals(structure, wiring)
    return u + d if structure.direct else u


def linear_axes(structure: Structure, wiring: Wiring) -> Axes:
    x, u, y = structure.states, plant_inputs(structure, wiring), labels("y", wiring.ny)
    return dict(zip(LINEAR, [(x, x), (x, u), (y, x), (y, u)], strict=True))

"""What the search asks of a family."""

import abc
import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from ...models._scaling import Scaling
from ...simulation._observer import Observer
from ...simulation._stream import Matrix, Track
from .._structure import Axes, Labels, Structure, Wiring, labels

if TYPE_CHECKING:
    from .._outcome import Outcome
    from .._task import Task

LINEAR = ("Ax", "Bu", "Cy", "Dyu")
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
        holds_input: Whether it can keep B and D independent of p.
        search_share: The share of the budget that the search may take before `finish`.
        refits: Whether validation data that were held out may train the chosen model.
        roomy: Whether a trained model leaves new parts as much room as a linear one does.
    """

    name: ClassVar[str]
    sizes: ClassVar[Mapping[str, Sequence[Any]]]
    linear: ClassVar[bool] = False
    holds_input: ClassVar[bool] = True
    search_share: ClassVar[float] = 1.0
    refits: ClassVar[bool] = True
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

    def check(self, sizes: Mapping[str, Any]) -> None:  # noqa: B027
        """Refuse sizes that the user gave, if they make no model of this family."""

    def admits(self, observer: Observer) -> bool:
        """Whether a model may be an iterate."""
        return True

    def finish(self, outcome: "Outcome", task: "Task", seed: int) -> "Outcome":
        """The result, from the chosen model after its last training."""
        return outcome

    # ---- What differs in continuous time.

    @property
    def base(self) -> "AbstractFamily":
        """The linear family from which this one starts."""
        from .lti import FAMILY

        return FAMILY

    def track(self, track: Track, record: Any) -> Track:
        """The scaled `track` of `record`, with all that the models read."""
        return track

    def even(self, tracks: Sequence[Track], wiring: Wiring) -> Sequence[Track]:
        """The tracks from which discrete linear models are estimated."""
        return tracks

    def guess(self, estimate: Any) -> Any:
        """The matrices that stand for such an estimate."""
        return estimate

    def checked(self, outcome: "Outcome", task: "Task") -> "Outcome":
        """The chosen model, before its last training and after."""
        return outcome

    def present(self, model: Any) -> Any:
        """The model as the user gets it."""
        return model


def signals(structure: Structure, wiring: Wiring) -> tuple[Labels, Labels, Labels, Labels]:
    """The labels of x, u, d and y."""
    return structure.states, labels("u", wiring.nu), labels("d", wiring.nd), labels("y", wiring.ny)


def linear_axes(structure: Structure, wiring: Wiring) -> Axes:
    x, u, _, y = signals(structure, wiring)
    return dict(zip(LINEAR, [(x, x), (x, u), (y, x), (y, u)], strict=True))

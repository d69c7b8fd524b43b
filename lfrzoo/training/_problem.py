"""An objective on given data, and the values that may move."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..simulation._limits import WINDOW
from ..simulation._observer import Observer, kalman_gain
from ..simulation._simulator import Simulator
from ..simulation._stream import Matrix, Stream, Vector
from ._bounds import Bounds
from ._objective import Objective
from ._validation import AbstractValidation

_ROUNDED = 1e-4  # The tip of a group's norm, so that it has a gradient at zero.


class Iterate(NamedTuple):
    """The observer's trainable values, and its initial state on each training track."""

    theta: Vector
    x0: Float[np.ndarray, "tracks nx"]


class GroupPenalty(NamedTuple):
    """`weight` times the sum of the groups' norms. The values may be NumPy or JAX arrays."""

    weight: float
    members: Float[np.ndarray, "groups model"]

    def norms(self, own: Any) -> Any:
        return (self.members @ own**2 + _ROUNDED**2) ** 0.5

    def value(self, own: Any) -> Any:
        return self.weight * self.norms(own).sum()

    def ridge(self, own: Vector) -> Vector:
        """The weights of the sum of squares that touches the penalty here, and lies above it."""
        return self.weight / 2 * (1 / self.norms(own)) @ self.members


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """What every stage works on. theta holds the model's values, then the gain, then the filter.

    Attributes:
        simulator: Runs the observer.
        objective: What is minimised.
        train: The training data.
        val: The validation data, if any.
        freedom: The natural size of each of the model's values. Zero holds a value where it is.
        x0_freedom: 1 for each initial state that is trained, and 0 for one that is known.
        noise_freedom: The same for the observer's gain and filter, where the objective has them.
        admits: Whether an observer may be an iterate at all.
        window: The samples that give an initial state where none is trained.
        bounds: What no iterate's values may leave.
        groups: A penalty that brings whole groups of the model's values to zero.
        equilibration: The power of each value's curvature that damps its steps. 1 is Marquardt's
            scaling, which suits sensitivities that differ by many decades, as near an integrator.
            With less, the values that the data hardly determine stay nearer where they are.
    """

    simulator: Simulator
    objective: Objective
    train: Stream
    val: AbstractValidation | None = None
    freedom: Vector | float = 1.0
    x0_freedom: Matrix | float = 1.0
    noise_freedom: float = 1.0
    admits: Callable[[Observer], bool] | None = None
    window: int = WINDOW
    bounds: Bounds | None = None
    groups: GroupPenalty | None = None
    equilibration: float = 1.0

    @property
    def gain(self) -> slice:
        """Where the observer's gain stands in theta."""
        simulator = self.simulator
        stop = len(simulator.theta) - 2 * self.objective.lags * simulator.ny
        states = simulator.nx - self.objective.lags * simulator.ny
        return slice(stop - states * simulator.ny, stop)

    def sizes(self) -> Vector:
        """`freedom` for all of theta."""
        sizes, gain = np.full(len(self.simulator.theta), self.noise_freedom), self.gain
        sizes[: gain.start], sizes[gain] = self.freedom, self.noise_freedom * self.objective.gain
        return sizes

    def start(self, x0: Matrix) -> Iterate:
        """The simulator's own values, moved within the bounds."""
        theta = self.simulator.theta
        return Iterate(self.bounds.clip(theta) if self.bounds else theta, x0)

    def observed(self, gain: bool = True) -> "Problem":
        """The same problem, with or without training the observer's gain."""
        return dataclasses.replace(self, objective=dataclasses.replace(self.objective, gain=gain))

    def with_gain(self, iterate: Iterate, gain: Matrix | Vector | float) -> Iterate:
        theta = iterate.theta.copy()
        theta[self.gain] = np.ravel(gain)
        return Iterate(theta, iterate.x0)

    def with_first_gain(self, iterate: Iterate) -> Iterate:
        """With a Kalman gain at the first sample, unless its own gain leaves less error."""
        simulator, n = self.simulator, (self.gain.stop - self.gain.start) // self.simulator.ny
        point = simulator.point(iterate.theta)
        A, C = simulator.linearised(point, iterate.x0[0], self.train.tracks[0])
        if not np.isfinite(A).all():
            return iterate
        gain = kalman_gain(A[:n, :n], np.reshape(self.train.weights, (-1, 1)) * C[:, :n])
        return min(iterate, self.with_gain(iterate, gain), key=self.cost)

    def errors(self, iterate: Iterate) -> Float[np.ndarray, "time ny"]:
        if self.admits and not self.admits(self.simulator.observer(iterate.theta)):
            return np.full(self.train.y.shape, np.nan)
        return self.probe(iterate)

    def probe(self, iterate: Iterate) -> Float[np.ndarray, "time ny"]:
        """The errors, whether or not `iterate` is admitted."""
        return self.simulator.errors(self.simulator.point(iterate.theta), iterate.x0, self.train)

    def penalty(self, iterate: Iterate) -> float:
        own = iterate.theta[: self.gain.start]
        of_groups = float(self.groups.value(own)) if self.groups else 0.0
        if not self.objective.l2:
            return of_groups
        own = own * (np.asarray(self.freedom) > 0)
        return self.objective.l2 * float(own @ own + np.sum(iterate.x0**2)) + of_groups

    def ridge(self, theta: Vector) -> Vector:
        """The penalty near `theta`, as a weight on the square of each of its values."""
        own, rest = np.split(theta, [self.gain.start])
        of_groups = self.groups.ridge(own) if self.groups else np.zeros(len(own))
        return np.r_[self.objective.l2 + of_groups, np.zeros(len(rest))]

    def inside(self, iterate: Iterate) -> "Problem":
        """The problem near `iterate`: the values that sit on a bound are held, not bounded."""
        if not self.bounds:
            return self
        freedom = self.freedom * self.bounds.inside(iterate.theta)
        return dataclasses.replace(self, freedom=freedom, bounds=None)

    def cost(self, iterate: Iterate) -> float:
        """The objective on the training data; infinity if the simulation overflows."""
        return self.objective.error(self.errors(iterate), self.train.weight) + self.penalty(iterate)

    def validate(self, iterate: Iterate) -> float | None:
        """The objective's error on the validation data; infinity if a simulation diverges."""
        if self.val is None:
            return None
        errors = self.val.errors(self.simulator, *iterate)
        return self.objective.error(errors, self.val.scored.weight)

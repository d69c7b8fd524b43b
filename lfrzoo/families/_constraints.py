"""Constraints on the structure. Each is a parameterisation of a plain model of any family:

    entry = fixed value + freedom · trained value

So constrained models share their compiled code with free ones, and need no conversion at the end.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..simulation._stream import Matrix, Track, Vector

# What a row or a column stands for, such as ("x", 0), or ("w", 1, 0) for a block's first channel.
Labels = list[tuple[Any, ...]]
Linear = tuple[Matrix, Matrix, Matrix, Matrix]

_SAME = 0.01  # Of an input's range: no operating point is known more closely.


@dataclasses.dataclass(frozen=True)
class Constraint:
    """The constraint that leaves everything free."""

    @property
    def states(self) -> int:
        """How many states it brings. They are labelled "q"."""
        return 0

    def freedom(self, rows: Labels, columns: Labels) -> Matrix | float:
        """The natural size of each entry of a matrix, or zero for one that is fixed."""
        return 1.0

    def tracks(self, tracks: Sequence[Track]) -> Sequence[Track]:
        """The data from which the free part of a linear model is estimated."""
        return tracks

    def complete(self, A: Matrix, B: Matrix, C: Matrix, D: Matrix) -> Linear:
        """The whole linear model, from that estimate."""
        return A, B, C, D

    def admits(self, model: Any) -> bool:
        """Whether a model may be an iterate."""
        return True

    def leading_gain(self, nx: int) -> Matrix | None:
        """The gain of an observer without which a start cannot be trained, if there is one."""
        return None

    def rest(self) -> Vector | None:
        """The input at which the model is in equilibrium with a zero state, if that is fixed."""
        return None

    def rests(self, origin: tuple[int, int]) -> bool:
        """Whether the track from this record and row begins in that equilibrium."""
        return False


def _are(names: str, labels: Labels) -> np.ndarray:
    return np.array([label[0] in names for label in labels], bool)


@dataclasses.dataclass(frozen=True)
class ConstantInput(Constraint):
    """Dzu = 0, so that B and D do not depend on p."""

    def freedom(self, rows: Labels, columns: Labels) -> Matrix:
        return 1.0 - np.outer(_are("w", rows), _are("ud", columns))


@dataclasses.dataclass(frozen=True)
class NoFeedthrough(Constraint):
    """y = Cy x. Under feedback, a direct term would learn the controller's inverse."""

    def freedom(self, rows: Labels, columns: Labels) -> Matrix:
        return 1.0 - np.outer(_are("y", rows), _are("uw", columns))

    def complete(self, A: Matrix, B: Matrix, C: Matrix, D: Matrix) -> Linear:
        return A, B, C, np.zeros_like(D)


@dataclasses.dataclass(frozen=True)
class Integrators(Constraint):
    """y = q + Dyu u, with q⁺ = q + rates · (what would be the output), and nothing else reads q.

    A free pole near 1 is never quite 1, and the drift that follows ruins a long simulation.
    """

    rates: tuple[float, ...]

    @classmethod
    def of(cls, tracks: Sequence[Track]) -> "Integrators":
        """With the sizes of the outputs' increments as rates."""
        steps = np.ma.masked_invalid(np.concatenate([np.diff(t.y, axis=0) for t in tracks]))
        return cls(tuple(rate or 1.0 for rate in np.sqrt((steps**2).mean(axis=0)).filled(0)))

    @property
    def states(self) -> int:
        return len(self.rates)

    def freedom(self, rows: Labels, columns: Labels) -> Matrix:
        sizes = [self.rates[row[1]] if row[0] == "q" else float(row[0] != "y") for row in rows]
        direct = np.outer(_are("y", rows), _are("ud", columns))
        return np.outer(sizes, ~_are("q", columns)) + direct

    def tracks(self, tracks: Sequence[Track]) -> Sequence[Track]:
        long = [track for track in tracks if track.length > 1]
        return [Track(t.u[:-1], t.d[:-1], np.diff(t.y, axis=0) / self.rates) for t in long]

    def complete(self, A: Matrix, B: Matrix, C: Matrix, D: Matrix) -> Linear:
        rates, unit = np.diag(self.rates), np.eye(self.states)
        whole = np.block([[A, np.zeros(C.T.shape)], [rates @ C, unit]])
        return whole, np.r_[B, rates @ D], np.c_[np.zeros_like(C), unit], np.zeros_like(D)

    def leading_gain(self, nx: int) -> Matrix:
        # A gain of 1 on the integrators alone leaves the error of the outputs' increments.
        return np.eye(nx)[:, nx - self.states :]


@dataclasses.dataclass(frozen=True)
class PoleAtOne(Constraint):
    """The first state is an exact integral, such as a charge, which any other part may read.

    A free pole that training drives to 1 stalls there, since no step may cross the unit circle.
    """

    def freedom(self, rows: Labels, columns: Labels) -> Matrix:
        return 1.0 - np.outer(_are("x", rows), [label == ("x", 0) for label in columns])

    def complete(self, A: Matrix, B: Matrix, C: Matrix, D: Matrix) -> Linear:
        poles, modes = np.linalg.eig(A)
        Q = np.linalg.qr(np.c_[np.real(modes[:, np.argmin(abs(poles - 1))]), np.eye(len(A))])[0]
        A = Q.T @ A @ Q
        return np.c_[np.eye(len(A), 1), A[:, 1:]], Q.T @ B, C @ Q, D


@dataclasses.dataclass(frozen=True)
class AtRest(Constraint):
    """The operating point is the input `u` with which `records` begin, and their x0 is zero."""

    u: tuple[float, ...]
    records: frozenset[int]

    @classmethod
    def of(cls, tracks: Sequence[Track]) -> "AtRest":
        """For the tracks that begin with the first one's input."""
        u, span = tracks[0].u[0], np.ptp(np.concatenate([track.u for track in tracks]), axis=0)
        alike = [i for i, t in enumerate(tracks) if np.all(np.abs(t.u[0] - u) <= _SAME * span)]
        return cls(tuple(np.mean([tracks[i].u[0] for i in alike], axis=0)), frozenset(alike))

    def rest(self) -> Vector:
        return np.array(self.u)

    def rests(self, origin: tuple[int, int]) -> bool:
        return origin[0] in self.records and origin[1] == 0

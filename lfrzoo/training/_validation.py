"""Data that score an iterate and do not train it."""

import abc
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from ..simulation._initial_state import initial_state, simulate_from_window
from ..simulation._limits import wild
from ..simulation._simulator import Simulator
from ..simulation._stream import Matrix, Stream, Track, Vector


class AbstractValidation(abc.ABC):
    """`scored` holds the samples that count."""

    scored: Stream

    @abc.abstractmethod
    def _outputs(self, simulator: Simulator, theta: Vector, x0: Matrix) -> Matrix: ...

    @np.errstate(all="ignore")
    def errors(
        self, simulator: Simulator, theta: Vector, x0: Matrix
    ) -> Float[np.ndarray, "time ny"]:
        """The weighted errors, given the initial states of training. NaN if it diverges."""
        y_hat, scored = self._outputs(simulator, theta, x0), self.scored
        return np.where(self._diverges(y_hat), np.nan, scored.weight * (scored.y - y_hat))

    def _diverges(self, y_hat: Matrix) -> bool:
        # A record that hardly moves must not make a fair error look wild.
        y, unit = self.scored.y, np.ones(y_hat.shape[1]) / self.scored.weights
        return bool(wild(y_hat, np.array([y.min(axis=0) - unit, y.max(axis=0) + unit])).any())


class Separate(AbstractValidation):
    """Records of their own, simulated as `predict` does."""

    def __init__(self, tracks: Sequence[Track], window: int, weights: Any = 1.0):
        self.scored, self._window = Stream(tracks, weights), window

    def _outputs(self, simulator: Simulator, theta: Vector, x0: Matrix) -> Matrix:
        runs = (
            simulate_from_window(simulator, theta, track, self._window, self.scored.weights)
            for track in self.scored.tracks
        )
        return np.concatenate([run[2] for run in runs])


class HeldOut(AbstractValidation):
    """Some rows of the training tracks, or after them, through which their simulation goes on."""

    def __init__(self, tracks: Sequence[Track], rows: Sequence[range]):
        self._chosen = [i for i, own in enumerate(rows) if own]
        pairs = [(tracks[i], rows[i]) for i in self._chosen]
        self._whole = Stream([track.part(0, own.stop) for track, own in pairs])
        self._later = np.concatenate([np.arange(own.stop) >= own.start for _, own in pairs])
        self.scored = Stream([track.part(own.start, own.stop) for track, own in pairs])

    def _outputs(self, simulator: Simulator, theta: Vector, x0: Matrix) -> Matrix:
        return simulator.run(simulator.point(theta), x0[self._chosen], self._whole)[1][self._later]


class FromWindow(AbstractValidation):
    """`inner`, with each training track's x0 estimated from its window, as `predict` would.

    A trained x0 can serve a slow state as a hidden parameter, which no other record would have.
    """

    def __init__(self, inner: AbstractValidation, train: Stream, window: int):
        self.scored, self._inner, self._train, self._window = inner.scored, inner, train, window

    def _outputs(self, simulator: Simulator, theta: Vector, x0: Matrix) -> Matrix:
        states = [initial_state(simulator, theta, t, self._window) for t in self._train.tracks]
        return self._inner._outputs(simulator, theta, np.array(states))

"""Linear state-space models, from which every other family starts."""

from typing import Any

import numpy as np
from scipy.linalg import block_diag

from ..models._lti import LinearStateSpace
from ..models._scaling import Scaling
from ..simulation._observer import Observer
from ..simulation._stream import Matrix
from ._family import LADDERS, AbstractFamily, linear_axes
from ._structure import LINEAR, Axes, Structure, Wiring


class Linear(AbstractFamily):
    name, sizes, linear, modal = "lti", {"nx": LADDERS["nx"]}, True, True
    equilibration = 1.0

    def axes(self, structure: Structure, wiring: Wiring) -> Axes:
        return linear_axes(structure, wiring)

    def matrices(self, model: Any) -> dict[str, Matrix]:
        return dict(zip(LINEAR, (model.A, model.B, model.C, model.D), strict=True))

    def build(
        self, m: dict[str, Matrix], structure: Structure, wiring: Wiring, scaling: Scaling
    ) -> LinearStateSpace:
        return LinearStateSpace(m["Ax"], m["Bu"], m["Cy"], m["Dyu"], scaling)

    def admits(self, observer: Observer) -> bool:
        # A slightly unstable pole can fit a short record's drift, and then ruins every longer one.
        # In an observer, it can fit anything with the help of an initial state.
        m, (lags, ny) = self.matrices(observer.model), observer.decay.shape
        first = np.eye(ny, lags * ny)
        decay, drive = (
            np.vstack([np.zeros((0, ny)), *map(np.diag, a)])
            for a in (observer.decay, observer.drive)
        )
        A = block_diag(m["Ax"], np.eye(lags * ny, k=ny) + decay @ first)
        A -= np.r_[observer.gain, drive] @ np.c_[m["Cy"], first]
        return bool(np.isfinite(A).all() and np.abs(np.linalg.eigvals(A)).max() <= 1 + 1e-9)


FAMILY = Linear()

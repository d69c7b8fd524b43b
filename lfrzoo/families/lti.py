"""Linear state-space models, from which every other family starts."""

from typing import Any

import numpy as np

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
        model, (lags, ny) = observer.model, observer.decay.shape
        A = model.A - observer.gain @ model.C
        if lags:
            first, units = np.eye(ny, lags * ny), np.tile(np.eye(ny), (lags, 1))
            decay, drive = (units * a.reshape(-1, 1) for a in (observer.decay, observer.drive))
            filtered = np.eye(lags * ny, k=ny) + (decay - drive) @ first
            A = np.block([[A, -observer.gain @ first], [-drive @ model.C, filtered]])
        return bool(np.isfinite(A).all() and np.abs(np.linalg.eigvals(A)).max() <= 1 + 1e-9)


FAMILY = Linear()

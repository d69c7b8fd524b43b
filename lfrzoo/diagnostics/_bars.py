"""Error bars on what follows from a model's linearisation at an equilibrium."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from .._errors import LfrzooError
from ..analysis._local import LocalModel, linearise
from ..models._continuous import sampled
from ..models._covariance import covariance_of, thinned
from ..models._model import bare
from ._response import Mode, split_integrators

_DEVIATIONS = 1.96  # For 95 %.
_STEP = 3e-8
_MOST_DETERMINED, _MOST_OPEN = 48, 16


class Bars:
    """Half the width of 95 % intervals, by differences along each direction of the covariance.

    It is false for a model that has no covariance, and every bar is then NaN. A continuous model is
    sampled at `ts`. `misfit` says whether the model failed the residual test in training.
    """

    misfit = False

    def __init__(self, model: Any, ts: float | None):
        self._models: list[tuple[Any, float]] = []
        self._near: dict[LocalModel, list[LocalModel]] = {}
        try:
            covariance = covariance_of(model)
        except LfrzooError as error:
            self.meaning = f"There are no error bars: {error}."
            return
        own, rest = np.hsplit(covariance.factor, [covariance.determined])
        for column in np.c_[thinned(own, _MOST_DETERMINED), thinned(rest, _MOST_OPEN)].T:
            step = _STEP / (np.abs(column).max() or 1.0)
            near = sampled(covariance.moved(model, step * column), ts)
            self._models.append((bare(near), step))
        self.meaning = (
            "± gives 95% intervals. They cover the noise in the training data, and not a wrong "
            "structure."
        )
        if covariance.misfit:
            self.misfit = True
            self.meaning += (
                " The model failed the residual test in training, so they are too narrow."
            )

    def __bool__(self) -> bool:
        return bool(self._models)

    @np.errstate(all="ignore")
    def of(self, figure: Callable[[LocalModel], Any], point: LocalModel) -> np.ndarray:
        """The bar on each number of `figure(point)`."""
        centre = np.asarray(figure(point))
        if not self:
            return np.full(centre.shape, np.nan)
        pairs = zip(self._around(point), self._models, strict=True)
        squares = sum(((figure(near) - centre) / step) ** 2 for near, (_, step) in pairs)
        return _DEVIATIONS * np.sqrt(squares)

    def of_mode(self, figure: Callable[[Mode], float], mode: Mode, point: LocalModel) -> float:
        """The bar on `figure(mode)`, for a mode of `point`."""

        def followed(local: LocalModel) -> float:
            poles = local.poles
            nearest = poles[np.argsort(np.abs(poles - mode.pole))[: mode.merged]]
            return figure(mode._replace(pole=complex(nearest.prod() ** (1 / mode.merged))))

        return float(self.of(followed, point))

    def of_bode(self, omega: np.ndarray, point: LocalModel) -> Float[np.ndarray, "2 omega ny nu"]:
        """The bars on the gain in dB and on the phase in degrees."""
        response = point.frequency_response(omega)

        def change(local: LocalModel) -> np.ndarray:
            ratio = local.frequency_response(omega) / response
            return np.array([20 * np.log10(np.abs(ratio)), np.angle(ratio, deg=True)])

        # Where the bar is as large as the response, neither logarithm nor angle is linear in it.
        return np.minimum(self.of(change, point), np.reshape([20, 180], (2, 1, 1, 1)))

    def _around(self, point: LocalModel) -> list[LocalModel]:
        """The same equilibrium of each nearby model. One step of Newton's method reaches it."""
        if point not in self._near:
            inverse, self._near[point] = split_integrators(point.A)[0], []
            for model, _ in self._models:
                drift = linearise(model, point.x, point.u, point.d).x_next - point.x_next
                x = point.x + inverse @ drift
                self._near[point].append(linearise(model, x, point.u, point.d))
        return self._near[point]

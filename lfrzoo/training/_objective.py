"""The one value that training minimises, and that picks an iterate."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from ..models._fields import Values
from ..simulation._observer import Observer
from ..simulation._stream import Matrix
from ._loss import AbstractLoss, Squared

_DECAY = 0.99
_DRIVE = 0.5
_IDLE_DECAY = 0.5


@dataclasses.dataclass(frozen=True)
class Objective:
    """A predictor, a loss of its weighted errors, and a penalty.

    Attributes:
        gain: Whether the observer's gain is trained. Without it, the model's state runs freely.
        lags: The order of the filter that predicts each output's disturbance.
        loss: How the errors of one output add up.
        l2: The weight of the squared norm of the model's trained values and initial states.
    """

    gain: bool = False
    lags: int = 0
    loss: AbstractLoss = dataclasses.field(default_factory=Squared)
    l2: float = 0.0

    @property
    def predicts(self) -> bool:
        """Whether the error is that of one step, and not that of a free run."""
        return self.gain or self.lags > 0

    def observer(self, model: Any) -> Observer:
        """The predictor around `model`, as training begins: its disturbances are slow ones."""
        first = np.eye(self.lags, 1) * np.ones(model.ny)
        # Beside a gain the filter begins idle, for one that acts could unsettle the observer.
        decay, drive = (_IDLE_DECAY, 0.0) if self.gain else (_DECAY, _DRIVE)
        return Observer(model, np.zeros((model.nx, model.ny)), decay * first, drive * first)

    def adopt(self, observer: Observer, x0: Matrix) -> tuple[Observer, Matrix]:
        """An observer and its initial states, with this objective's predictor if theirs differs."""
        if len(observer.decay) == self.lags and (self.gain or not observer.gain.any()):
            return observer, x0
        own = self.observer(observer.model)
        return own, np.pad(x0[:, : len(own.gain)], ((0, 0), (0, own.decay.size)))

    def weigh(
        self, errors: Float[Values, "time ny"], measured: Float[Values, "time ny"]
    ) -> tuple[Any, Any]:
        """The error as one number, and its slope in each squared error, times the samples."""
        xp = errors.__array_namespace__()
        totals, slopes = self.loss(errors**2, measured)
        counts = measured.sum(axis=0)
        if not self.predicts or len(totals) == 1:
            return totals.sum() / counts.mean(), slopes
        # One-step errors are noise, whose size on each output has nothing to do with the output's
        # own. Their likelihood is the geometric mean.
        means = totals / xp.maximum(counts, 1) + 1e-16
        mean = xp.exp((counts * xp.log(means)).sum() / counts.sum())
        return len(totals) * mean, slopes * (mean / means)[None]

    @np.errstate(all="ignore")
    def error(self, errors: np.ndarray, weight: np.ndarray) -> float:
        """The first value of `weigh`; infinity for a simulation that overflowed."""
        value = float(self.weigh(errors, np.sign(weight))[0])
        return value if value < np.inf else np.inf

"""A model that measured outputs correct. With no gain and no filter, it is the free run."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from ..models._fields import Values
from ..models._linalg import matvec
from ._stream import Matrix


class Observer(eqx.Module):
    """The equations of `NoiseModel` around any model. The state is the model's, then v."""

    model: Any
    gain: Float[Values, "states ny"]
    decay: Float[Values, "lags ny"]
    drive: Float[Values, "lags ny"]

    @classmethod
    def free(cls, model: Any, ny: int, lags: int = 0) -> "Observer":
        """The observer that corrects nothing."""
        return cls(model, np.zeros((model.nx, ny)), np.zeros((lags, ny)), np.zeros((lags, ny)))

    @property
    def nx(self) -> int:
        return len(self.gain) + self.decay.size

    def step(
        self, state: Array, u: Array, d: Array, y: Array, weight: Array
    ) -> tuple[Float[Array, " nx"], Float[Array, " ny"]]:
        """The next state, and the prediction of `y`. The gain acts on the weighted error."""
        x_next, y_hat = self.model.step(state[: len(self.gain)], u, d)
        y_hat = jnp.atleast_1d(y_hat)
        if not self.decay.size:
            return x_next + matvec(self.gain, weight * (y - y_hat)), y_hat
        v = state[len(self.gain) :].reshape(self.decay.shape)
        error = jnp.where(weight > 0, y - y_hat - v[0], 0)
        later = jnp.concatenate([v[1:], jnp.zeros_like(v[:1])])
        v_next = later + self.decay * v[:1] + self.drive * error[None]
        x_next += matvec(self.gain, weight * error)
        return jnp.concatenate([x_next, v_next.ravel()]), y_hat + v[0]


def kalman_gain(A: Matrix, C: Matrix, process: Matrix | None = None) -> Matrix:
    """The gain for unit noise on each output, and the covariance `process` or I on the state."""
    unit, process = np.eye(len(C)), np.eye(len(A)) if process is None else process
    try:
        P = scipy.linalg.solve_discrete_are(A.T, C.T, process, unit)
    except ValueError:  # Also LinAlgError: an unstable mode that no output sees.
        return np.zeros(C.T.shape)
    return A @ P @ C.T @ np.linalg.inv(C @ P @ C.T + unit)

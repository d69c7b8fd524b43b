"""Plants that differ from the model, on which a loop should still be well behaved."""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Complex, Float

from ._dynamics import Local

# The peak of |S| that a design aims at by default.
USUAL_PEAK = 1.7
# A loop is well behaved on a plant that differs from the model if its peak there is below this.
VARIANT_PEAK = 4.0
_FREQUENCIES = 400


class Variant(NamedTuple):
    """The model with its gain and its time constants multiplied, and more samples of dead time."""

    name: str = "the model"
    gain: float = 1.0
    slowness: float = 1.0
    delay: int = 0

    def advance(self, x: Any, once: Any, twice: Any) -> Any:
        """Its next state, from the model's after one and two samples.

        This is a parabola through the three. A straight line would undamp a resonance.
        """
        t = 1 / self.slowness
        return x + t * (once - x) + t * (t - 1) / 2 * (twice - 2 * once + x)

    def response(
        self, local: Local, delay: tuple[int, ...], omega: np.ndarray
    ) -> Complex[np.ndarray, "frequency ny nu"]:
        """From u to the y that a controller measures, before its new input acts."""
        (_, _, A, B, C, D), z = local, np.exp(1j * omega)[:, None, None]
        A, B = self.advance(np.eye(len(A)), A, A @ A), self.advance(0, B, A @ B + B)
        lag = np.add(delay, self.delay)
        return self.gain * (respond(A, B, C, omega) * z**-lag + D * z ** -np.maximum(lag, 1))

    def pole_shift(self, local: Local, omega: np.ndarray) -> Complex[np.ndarray, " frequency"]:
        """Its characteristic polynomial over the model's."""
        poles, z = np.linalg.eigvals(local.A), np.exp(1j * omega)[:, None]
        return np.prod((z - self.advance(1, poles, poles**2)) / (z - poles), axis=1)


VARIANTS = (
    Variant("gain +30 %", gain=1.3),
    Variant("gain -30 %", gain=0.7),
    Variant("time scale -30 %", slowness=0.7),
    Variant("time scale +30 %", slowness=1.3),
    Variant("one more sample of delay", delay=1),
    Variant("stronger, faster and later at once", 1.3, 0.7, 1),
    Variant("weaker, slower and later at once", 0.7, 1.3, 1),
)


def frequencies(response: float, delay: tuple[int, ...]) -> Float[np.ndarray, " frequency"]:
    """In radians a sample, for a plant with this response time and these dead times."""
    return np.geomspace(0.003 / (response + max(delay)), np.pi, _FREQUENCIES + 4 * max(delay))


def inverse(matrices: np.ndarray) -> np.ndarray:
    """A division is far quicker than LAPACK for a single loop."""
    return 1 / matrices if matrices.shape[-1] == 1 else np.linalg.inv(matrices)


def sensitivities(controller: np.ndarray, plant: np.ndarray) -> Complex[np.ndarray, "*f nu"]:
    """S at each input, from the frequency responses of u = controller y and y = plant u."""
    return inverse(np.eye(plant.shape[-1]) - controller @ plant).diagonal(axis1=-2, axis2=-1)


def peak_on(
    controller: np.ndarray, variant: np.ndarray, plant: np.ndarray, pole_shift: Any = 1
) -> float:
    """The peak of |S| on `variant` of a loop that is stable on `plant`; infinite if unstable.

    The return difference times the plant's characteristic polynomial is the loop's, which must turn
    as often with one plant as with the other.
    """
    own, nominal = (np.linalg.det(np.eye(p.shape[-1]) - controller @ p) for p in (variant, plant))
    phase = np.unwrap(np.angle(pole_shift * own / nominal))
    stable = abs(phase[-1] - phase[0]) < np.pi / 2
    return float(np.abs(sensitivities(controller, variant)).max()) if stable else np.inf


def respond(A: np.ndarray, B: np.ndarray, C: np.ndarray, omega: np.ndarray) -> np.ndarray:
    """C (z I − A)⁻¹ B at each z = exp(j omega), by back substitution on the Schur form."""
    (T, U), z = scipy.linalg.schur(A, output="complex")[:2], np.exp(1j * omega)[:, None]
    right, x = U.conj().T @ B, np.zeros((len(A), len(z), B.shape[1]), complex)
    for i in reversed(range(len(A))):
        x[i] = (right[i] + np.tensordot(T[i, i + 1 :], x[i + 1 :], 1)) / (z - T[i, i])
    return np.einsum("yi,ifu->fyu", C @ U, x)

"""The control moment gyroscope of Verhoek et al. (2022), with its red gimbal locked."""

import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..data._dataset import Dataset
from ._signals import generator, multilevel, noisy_sine
from ._system import AbstractSystem

# Inertias in kg m², motor constants in N m/A and viscous friction in N m s.
_Ic, _Id, _Jc, _Jd = 9.20874e-4, 3.00502e-3, 1.62158e-3, 5.49561e-3
_Ka, _Kb, _Kc = 3.73608e-2, 1.99551e-2, 2.55315e-3
_Km1, _Km2 = 0.0680416, 0.100591
_fv1, _fv2, _fv4 = 7.10503e-5, 1.24199e-5, 3.27297e-2


class Gyroscope(AbstractSystem):
    """From the blue gimbal's current i2 to the silver gimbal's speed w4, scheduled by the disk.

    The state is (w1, w2, w4, q2): the speeds of the disk and both gimbals, and the blue gimbal's
    angle. The vector field's input is (i2, r), where r is the reference that the disk's speed
    tracks. A record has u = i2, y = w4 and d = w1. The current is interpolated between samples,
    as in the published record.
    """

    ts: float = 0.01
    noise_variance: float = 2.2e-5
    x0: tuple[float, ...] = (40.0, 0.0, 0.0, 0.0)
    hold: str = "linear"
    substeps: int = 1

    def vector_field(self, x: Float[Array, " 4"], u: Float[Array, " 2"]) -> Float[Array, " 4"]:
        w1, w2, w4, q2, i2, reference = x[0], x[1], x[2], x[3], u[0], u[1]
        s, c = jnp.sin(q2), jnp.cos(q2)
        a = _Id - _Jc - _Jd + _Kc
        i1 = -0.3 * (w1 - reference) + reference * _fv1 / _Km1
        disk = _Km1 * i1 - _fv1 * w1 - _Jd * c * w2 * w4
        blue = _Km2 * i2 - _fv2 * w2 + _Jd * c * w1 * w4 - a * s * c * w4**2
        silver = -_fv4 * w4 - _Jd * c * w1 * w2 + 2 * a * s * c * w2 * w4
        # The disk and the silver gimbal share a mass matrix; the disk's row is eliminated here.
        dw4 = (silver - s * disk) / (_Id + _Ka + _Kb + _Kc - (a + _Jd) * s**2)
        return jnp.stack([disk / _Jd - s * dw4, blue / (_Ic + _Id), dw4, w2])

    def excite(self, n: int, key: PRNGKeyArray) -> Float[np.ndarray, "time 2"]:
        omega = generator(key).uniform(1, 2)
        current_key, disk_key = jr.split(key)
        current = noisy_sine(n, self.ts, omega=omega, amplitude=0.5, std=1 / 3, key=current_key)
        reference = multilevel(n, self.ts, levels=(30, 50), dwell=(4, 8), key=disk_key)
        return np.stack([current, reference], axis=1)

    def measure(self, x: Float[np.ndarray, "time 4"], u: Float[np.ndarray, "time 2"]) -> Dataset:
        return Dataset(
            u[:, 0],
            x[:, 2],
            x[:, 0],
            self.ts,
            u_names=["current"],
            y_names=["speed"],
            d_names=["disk"],
            units={"current": "A", "speed": "rad/s", "disk": "rad/s"},
        )

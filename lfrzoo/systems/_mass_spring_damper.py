"""The nonlinear mass-spring-damper of Drenth, Hoekstra, Schoukens and Tóth."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..data._dataset import Dataset
from ._signals import multisine
from ._system import AbstractSystem


class MassSpringDamper(AbstractSystem):
    """m ẍ = u − 0.6 x u − k1 x − k2 x³ − d1 ẋ, with the position x measured.

    By default this is the paper's discrete system, one Euler step for each sample, with 20 dB of
    signal over noise. `continuous=True` integrates the same equation by RK4.

    Attributes:
        input_std: The deviation of the multisine force.
        band: Its frequencies in Hz. The paper states 1/6 to 5 Hz and a noise variance of 0.063,
            which do not give its own signal-to-noise ratio and scores; these defaults do.
    """

    m: float = 1.0
    k1: float = 0.1
    k2: float = 1.0
    d1: float = 1.0
    ts: float = 0.1
    continuous: bool = False
    input_std: float = 4.0
    band: tuple[float, float] = (1 / 600, 5.0)
    noise_variance: float = 0.0063
    x0: tuple[float, ...] = (0.0, 0.0)
    substeps: int = 1
    hold: ClassVar[str] = "zero"

    def vector_field(self, x: Float[Array, " 2"], u: Float[Array, " 1"]) -> Float[Array, " 2"]:
        position, speed = x[0], x[1]
        force = u[0] * (1 - 0.6 * position) - self.k1 * position - self.k2 * position**3
        return jnp.stack([speed, (force - self.d1 * speed) / self.m])

    def excite(self, n: int, key: PRNGKeyArray) -> Float[np.ndarray, "time 1"]:
        return multisine(n, self.ts, band=self.band, std=self.input_std, key=key)[:, None]

    def measure(self, x: Float[np.ndarray, "time 2"], u: Float[np.ndarray, "time 1"]) -> Dataset:
        units = {"force": "N", "position": "m"}
        return Dataset(u, x[:, 0], ts=self.ts, u_names=["force"], y_names=["position"], units=units)

    def _solver(self) -> Any:
        import diffrax

        return super()._solver() if self.continuous else diffrax.Euler()

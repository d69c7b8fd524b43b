"""A ball that hangs below an electromagnet: a plant that can only be measured in closed loop."""

import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._errors import LfrzooError, check_count
from .._precision import in_float64
from ..data._dataset import Dataset
from ._signals import generator, multilevel
from ._system import AbstractSystem, advance

_GRAVITY = 9810.0  # mm/s²


class Levitation(AbstractSystem):
    """ẍ = g (1 − (reach i / (x + core))²) − damping ẋ, for a gap x in mm and a current i in A.

    It is unstable at every gap. `generate` therefore records it under a PD controller, which acts
    on the noisy gap and follows steps between 5 and 15 mm, with a dither on the current.

    Attributes:
        gains: The controller's proportional gain in A/mm and derivative gain in A s/mm.
        dither: The largest dither in A.
    """

    reach: float = 15.0
    core: float = 5.0
    damping: float = 2.0
    gains: tuple[float, float] = (0.17, 0.003)
    dither: float = 0.15
    ts: float = 0.004
    noise_variance: float = 4e-4
    x0: tuple[float, ...] = (10.0, 0.0)
    substeps: int = 1
    hold: ClassVar[str] = "zero"

    def vector_field(self, x: Float[Array, " 2"], u: Float[Array, " 1"]) -> Float[Array, " 2"]:
        lift = (self.reach * u[0] / (x[0] + self.core)) ** 2
        return jnp.stack([x[1], _GRAVITY * (1 - lift) - self.damping * x[1]])

    def excite(self, n: int, key: PRNGKeyArray) -> Float[np.ndarray, "time 1"]:
        """The dither."""
        levels, dwell = (-self.dither, self.dither), (self.ts, 4 * self.ts)
        return multilevel(n, self.ts, levels=levels, dwell=dwell, key=key)[:, None]

    def measure(self, x: Float[np.ndarray, "time 2"], u: Float[np.ndarray, "time 1"]) -> Dataset:
        units = {"current": "A", "gap": "mm"}
        return Dataset(u, x[:, 0], ts=self.ts, u_names=["current"], y_names=["gap"], units=units)

    @in_float64
    def generate(self, n: int, *, key: PRNGKeyArray, noise: bool = True) -> Dataset:
        """A record of `n` samples in closed loop.

        The same key with `noise=False` gives the true gap on that record.
        """
        n, rng = check_count("n", n, 2), generator(key)
        dither_key, step_key = jr.split(key)
        gaps = multilevel(n, self.ts, levels=(5, 15), dwell=(0.2, 0.5), key=step_key)
        errors = np.sqrt(self.noise_variance) * rng.standard_normal(n)
        x, u = map(np.array, _regulate(self, gaps, self.excite(n, dither_key)[:, 0], errors))
        if not np.all(np.abs(x[:, 0]) < 100):
            raise LfrzooError(f"gains is {self.gains}, which drops the ball; give other gains")
        record = self.measure(x, u)
        return dataclasses.replace(record, y=record.y + errors[:, None]) if noise else record


@eqx.filter_jit
def _regulate(system: Levitation, *signals: Any) -> tuple[Array, Array]:
    proportional, derivative = system.gains

    def sample(carry: tuple[Array, ...], now: tuple[Array, ...]) -> tuple[tuple, tuple]:
        (x, last, aim), (gap, dither, error) = carry, now
        y, aim = x[0] + error, aim + 0.15 * (gap - aim)
        feedback = proportional * (y - aim) + derivative * (y - last) / system.ts
        u = jnp.maximum((aim + system.core) / system.reach + feedback + dither, 0)[None]
        return (advance(system, x, u, u), y, aim), (x, u)

    x0 = jnp.array(system.x0)
    return jax.lax.scan(sample, (x0, x0[0], x0[0]), signals)[1]

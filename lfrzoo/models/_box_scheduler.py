"""A scheduler that maps a box of another scheduler's values to [−1, 1]."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._errors import LfrzooError
from ._scheduler import AbstractScheduler


class BoxScheduler(AbstractScheduler):
    """p = clip((inner(x, u, d) − centre) / radius, −1, 1), for the box from `low` to `high`.

    `shrink_box` and `rescale_box` build it, together with the plant that matches it. The clip
    keeps p where the plant is well-posed and its certificates hold. Training leaves the box alone.

    Args:
        inner: The scheduler whose values are mapped.
        low: The values of `inner` that become −1.
        high: The values of `inner` that become 1.
    """

    inner: AbstractScheduler
    low: tuple[float, ...] = eqx.field(static=True)
    high: tuple[float, ...] = eqx.field(static=True)

    def __init__(self, inner: AbstractScheduler, low: Any, high: Any):
        self.inner = inner
        self.low, self.high = (tuple(end.tolist()) for end in check_box(low, high))

    def __check_init__(self) -> None:
        if not isinstance(self.inner, AbstractScheduler):
            raise LfrzooError(
                f"inner is a {type(self.inner).__name__}; give a subclass of AbstractScheduler"
            )
        check_box(self.low, self.high, getattr(self.inner, "n_p", None))

    @property
    def nd(self) -> int:
        # The AttributeError of an inner scheduler without `nd` says that this one has none either.
        inner: Any = self.inner
        return inner.nd

    @property
    def n_p(self) -> int:
        return len(self.low)

    @property
    def centre(self) -> Float[np.ndarray, " n_p"]:
        return np.add(self.high, self.low) / 2

    @property
    def radius(self) -> Float[np.ndarray, " n_p"]:
        return np.subtract(self.high, self.low) / 2

    def __call__(self, x: Any, u: Any, d: Any = None) -> Float[Array, " n_p"]:
        p = self.inner(x, u, d)
        return jnp.clip((p - self.centre.astype(p.dtype)) / self.radius.astype(p.dtype), -1, 1)

    def _describe(self) -> str:
        return self.inner._describe()


def check_box(
    low: Any, high: Any, n_p: int | None = None
) -> tuple[Float[np.ndarray, " n_p"], Float[np.ndarray, " n_p"]]:
    """The two corners of a box as float64 vectors."""
    wanted = "one finite number for each scheduling variable" + (f", {n_p} in all" if n_p else "")
    problem = LfrzooError(f"low is {low!r} and high is {high!r}; give each {wanted}")
    try:
        corners = np.array([np.atleast_1d(low), np.atleast_1d(high)], np.float64)
    except (TypeError, ValueError):
        raise problem from None
    if corners.ndim != 2 or n_p not in (None, corners.shape[1]) or not np.isfinite(corners).all():
        raise problem
    if not np.all(corners[0] < corners[1]):
        raise LfrzooError(f"low is {low!r} and high is {high!r}; put each low below its high")
    return corners[0], corners[1]

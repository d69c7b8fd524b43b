"""What a model gains in identification beside its parameters: a delay, a guard, a noise model.

None of it is a leaf of the model's PyTree, so no optimiser or penalty can move it.
"""

import dataclasses
import inspect
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._errors import LfrzooError, check_count
from ._fields import check_shapes
from ._linalg import matvec


@dataclasses.dataclass(frozen=True, eq=False)
class Guard:
    """Pulls a state with r = ‖shape (x − centre)‖ > 1 back to r = 1, before each step.

    A state whose column of `shape` is zero, such as an integrator, is left alone.
    """

    centre: Float[np.ndarray, " order"]
    shape: Float[np.ndarray, "order order"]

    def __post_init__(self) -> None:
        check_shapes(self, centre=(self.centre.size,), shape=(self.centre.size,) * 2)

    def __call__(self, x: Float[Array, " order"]) -> Float[Array, " order"]:
        offset = x - self.centre.astype(x.dtype)
        pull = 1 - jax.lax.rsqrt(jnp.maximum(jnp.sum(matvec(self.shape, offset) ** 2), 1))
        held = abs(self.shape).sum(axis=0) > 0  # If traced, `any` would split the loop's kernel.
        return x - pull * held.astype(x.dtype) * offset

    def radius(self, x: Float[np.ndarray, "time nx"]) -> Float[np.ndarray, " time"]:
        """r for each row of a simulation's states. The guard acted where it is above 1."""
        return np.linalg.norm((x[:, : self.centre.size] - self.centre) @ self.shape.T, axis=1)

    def __hash__(self) -> int:
        return hash(self.centre.tobytes())

    def __eq__(self, other: object) -> bool:
        return _same(self, other)


@dataclasses.dataclass(frozen=True, eq=False)
class NoiseModel:
    """How measured outputs correct a model, on its scaled signals. ε is the one-step error:

        ε     = y − h(x, u, d) − v[0]            (zero where y is missing)
        x⁺    = f(x, u, d) + gain ε
        v⁺[i] = v[i + 1] + decay[i] v[0] + drive[i] ε

    v holds a disturbance on each output, as a filter of its own. `gain` is zero unless a free run
    could not be trained: in a closed loop, or on an unstable plant. `variance` is that of ε.
    """

    gain: Float[np.ndarray, "order ny"]
    decay: Float[np.ndarray, "lags ny"]
    drive: Float[np.ndarray, "lags ny"]
    variance: Float[np.ndarray, " ny"]

    def __post_init__(self) -> None:
        ny, lags = self.variance.size, len(self.decay)
        check_shapes(self, gain=(len(self.gain), ny), decay=(lags, ny), drive=(lags, ny))

    @property
    def trained(self) -> bool:
        """Whether ε trained the model. If not, this is an autoregression of a free run's errors."""
        return bool(self.gain.any()) or not np.array_equal(self.decay, self.drive)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Extras:
    """All of it, as one static field.

    `jit` hands back the static fields of an earlier call that compared equal, so all parts count
    in a comparison. Only `jax.tree.map` overlooks those that `step` does not read: it keeps the
    first model's, and so models from several fits can be stacked or averaged.
    """

    delay: tuple[int, ...] = ()
    guard: Guard | None = None
    noise: NoiseModel | None = None
    covariance: Any = None
    sampling_error: float | None = None
    conversion_error: float | None = None

    def __hash__(self) -> int:
        return hash((self.delay, self.guard))

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Extras) and asked_by_tree_map():
            if (self.delay, self.guard) != (other.delay, other.guard):
                raise not_stackable("delays or guards")
            return True
        return _same(self, other)

    def check(self, order: int, nu: int, ny: int) -> None:
        for name in ("sampling_error", "conversion_error"):
            if not isinstance(error := getattr(self, name), float | None):
                raise LfrzooError(f"{name} is {error!r}; give a float or None")
        for samples in self.delay:
            check_count("each delay", samples, 0)
        if (
            len(self.delay) not in (0, nu)
            or (self.guard and self.guard.centre.size != order)
            or (self.noise and self.noise.gain.shape != (order, ny))
        ):
            raise LfrzooError(
                f"the model's {self!r} do not suit its {order} state(s), {nu} input(s) and {ny} "
                "output(s); build a new model of these sizes"
            )

    def __repr__(self) -> str:
        return f"Extras({', '.join(name for name, part in vars(self).items() if part)})"


def _same(a: Any, b: Any) -> bool:
    """Whether two values are equal, down to the arrays in a dataclass's fields."""
    if a is b or type(a) is not type(b):
        return a is b
    if dataclasses.is_dataclass(a):
        return all(_same(value, vars(b)[name]) for name, value in vars(a).items())
    return np.array_equal(a, b)


def not_stackable(parts: str) -> LfrzooError:
    return LfrzooError(
        f"these models have different {parts}, which are static, so their arrays cannot be stacked "
        "or combined; train one of them on each record, as in [fit(model, r).model for r in "
        "records], or vmap over i in jax.lax.switch(i, [lambda m=m: m.simulate(u).y for m in "
        "models])"
    )


def asked_by_tree_map() -> bool:
    """JAX has one `==` for matching trees and for its caches, so only the caller tells them apart.

    Should JAX rename the function, stacking raises an error; no result becomes wrong.
    """
    frame: Any = inspect.currentframe()
    asker = frame.f_back.f_back
    if asker is None or not asker.f_globals.get("__name__", "").startswith("jax."):
        return False
    # After a mismatch, it compares once more to word its error.
    return asker.f_code.co_qualname.startswith(("tree_map", "_prefix_error"))


def delay_inputs(
    lines: Float[Array, " samples"], u: Float[Array, " nu"], delay: tuple[int, ...]
) -> tuple[Float[Array, " samples"], Float[Array, " nu"]]:
    """One sample of the delay lines: returns their next state, and the inputs that leave them.

    The state is one line after the other, each with its newest sample first.
    """
    parts = jnp.split(lines, np.cumsum(delay)[:-1].tolist())
    filled = [jnp.concatenate([u[i : i + 1], line]) for i, line in enumerate(parts)]
    return jnp.concatenate([f[:-1] for f in filled]), jnp.concatenate([f[-1:] for f in filled])

"""Models, systems and functions as plants that a loop in Python can drive, one sample at a time."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._errors import LfrzooError, check_not_result
from ..data._dataset import check_sample_time
from ..models._fields import replace
from ..models._model import AbstractScaledModel
from ..simulation._layout import Layout, lay_out
from ..systems._system import AbstractSystem, advance
from ._dynamics import evaluated
from ._estimator import Estimator
from ._survey import steady_state
from ._variants import Variant


def open_plant(
    plant: Any,
    estimator: Estimator,
    x0: Any,
    rest: tuple[np.ndarray, ...],
    d: Float[np.ndarray, "time nd"],
    seed: int,
) -> tuple[np.ndarray, Callable[..., Any], Callable[..., Any]]:
    """Any plant as its first state, `move(x, u, k) -> x_next` and `measure(x, u, k) -> (y, d)`.

    Without `x0`, a model starts at rest with the signals `rest`, which are u, y and d.
    """
    check_not_result(plant, "give")
    scaling = estimator.scaling
    check_sample_time("the plant", getattr(plant, "ts", None), "the controller", scaling.ts)
    if isinstance(plant, AbstractSystem):
        # Inputs beyond the controller's, such as the gyroscope's disk, follow the system's own.
        own = plant.excite(max(len(d), 64), jax.random.key(seed))[:, len(scaling.u) :]
        moved = _bind(_hold, plant)

        def observe(x: np.ndarray, u: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
            if not np.all(np.abs(x) < 1e50):
                return np.full(len(scaling.y), np.nan), d[k]
            record = plant.measure(x[None], np.r_[u, own[k]][None])
            return record.y[0], d[k] if record.d is None or not scaling.d else record.d[0]

        x0 = np.array(plant.x0 if x0 is None else x0, np.float64)
        return x0, lambda x, u, k: np.asarray(moved(x, np.r_[u, own[k]])), observe
    step: Any = getattr(plant, "step", plant)
    if isinstance(plant, AbstractScaledModel):
        x0 = _resting_state(plant, estimator, rest) if x0 is None else x0
        step = _bind(_step, evaluated(plant))
    elif isinstance(plant, eqx.Module) and hasattr(plant, "step"):
        step = _bind(_step, plant)
    if not callable(step) or x0 is None:
        raise LfrzooError(
            f"plant is a {type(plant).__name__} and x0 is {x0!r}; give a model, a system, or a "
            "function (x, u, d) -> (x_next, y), and with one of your own its initial state x0"
        )
    sample: Any = step
    return (
        np.array(x0, np.float64, ndmin=1),
        lambda x, u, k: np.array(sample(x.copy(), u, d[k])[0], np.float64, ndmin=1),
        lambda x, u, k: (np.array(sample(x.copy(), u, d[k])[1], np.float64, ndmin=1), d[k]),
    )


class _VariantPlant(eqx.Module):
    """A model as a `Variant` changes it. Its state ends with the last input."""

    model: Any
    variant: Variant
    pivot: Float[np.ndarray, " nu"]
    limits: tuple[Any, Any]
    order: int = eqx.field(static=True)

    def step(self, state: Any, u: Any, d: Any) -> tuple[Any, Any]:
        n, (x, last) = self.order, jnp.split(state, [len(state) - len(u)])
        v = self.pivot + self.variant.gain * (jnp.where(self.variant.delay, last, u) - self.pivot)
        v = jnp.clip(v, *self.limits)  # Beyond them the model is not known.
        once, y = self.model.step(x, v, d)
        twice = self.model.step(jnp.concatenate([once[:n], x[n:]]), v, d)[0]
        return jnp.concatenate([self.variant.advance(x[:n], once[:n], twice[:n]), once[n:], u]), y


def variant_plant(
    controller: Any, variant: Variant, y: np.ndarray, d: np.ndarray
) -> tuple[Any, np.ndarray]:
    """A variant of the controller's model, and its state at rest with these signals."""
    numbers = Variant("", *map(np.array, variant[1:]))  # type: ignore[reportArgumentType]
    (x, u), order = at_rest(controller, y, d), controller.estimator._filter.dynamics.order
    limits = controller.goal.u_min, controller.goal.u_max
    return _VariantPlant(evaluated(controller.model), numbers, u, limits, order), np.r_[x, u]


def at_rest(controller: Any, y: np.ndarray, d: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The state and the input with which the model rests at `y`, as far as the limits allow."""
    region, goal, filter = controller.region, controller.goal, controller.estimator._filter
    dynamics, tracked = filter.dynamics, goal.tracking > 0
    target = np.r_[dynamics.scale("y", y)[tracked], dynamics.scale("d", d)]
    nearest = np.argmin(np.sum((np.c_[region.y[:, tracked], region.d] - target) ** 2, axis=1))
    start, limits = np.r_[region.x[nearest], region.v[nearest]], (goal.u_min, goal.u_max)
    point = steady_state(filter, tracked, target, start, limits)[0]
    u = dynamics.unscale("u", point[dynamics.order :])
    past = np.tile(u, (max(dynamics.delay), 1))
    return np.asarray(dynamics.model_state(point[: dynamics.order], past)), u


def compiled_step(controller: Any) -> Callable[..., Any]:
    """`controller.step`, with less overhead in each call, and compiled once whatever its notes."""
    return _bind(_step, replace(controller, notes=()))


def _resting_state(plant: Any, own: Estimator, signals: tuple[np.ndarray, ...]) -> np.ndarray:
    sizes = len(own.scaling.u), len(own.scaling.y)
    if (plant.nu, plant.ny) != sizes:
        raise LfrzooError(
            f"the plant has {plant.nu} input(s) and {plant.ny} output(s) but the controller has "
            f"{sizes[0]} and {sizes[1]}; give a plant of the same channels"
        )
    estimator = Estimator(plant)
    return np.asarray(estimator.step(estimator.init(*signals), *signals)[1].x)


def _bind(function: Callable[..., Any], module: Any) -> Callable[..., Any]:
    """`function(module, ...)`, compiled. The module is taken apart once, not in each sample."""
    layout, _, arrays = lay_out(module, [False] * len(jax.tree.leaves(module)))
    return functools.partial(_compiled(function, layout), jax.device_put(arrays))


@functools.lru_cache(maxsize=16)
def _compiled(function: Callable[..., Any], layout: Layout) -> Any:
    return jax.jit(lambda arrays, *args: function(layout.build([], arrays), *args))


def _step(module: Any, *signals: Any) -> Any:
    return module.step(*signals)


def _hold(system: AbstractSystem, x: Any, u: Any) -> Any:
    return advance(system, x, u, u)

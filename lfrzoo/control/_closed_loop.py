"""A controller in closed loop with a plant, simulated."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from .._errors import LfrzooError, check_count, warn
from .._precision import in_float64
from .._text import text_table
from ..data._dataset import as_signal
from ..models._scaling import Channel
from ..systems._system import AbstractSystem
from ._controller import AbstractController
from ._estimator import per_channel
from ._plants import at_rest, compiled_step, open_plant

# The offset is the mean error over this last share of the time that a set point is held.
_SETTLED = 0.25
_SHORTEST_HOLD = 8


@dataclasses.dataclass(frozen=True, eq=False)
class ClosedLoop:
    """What `close_loop` saw, in the user's units.

    Attributes:
        reference: The set points.
        y: The plant's outputs, without the noise. NaN from where the loop diverged.
        u: The controller's inputs, without the load.
        cost: The mean of tracking (y − r)² + effort Δu², with the controller's weights.
        offset: For each output, the largest mean error over the last quarter of a set point's
            time. NaN if the output is not tracked, or no set point is held.
        names: Those of the outputs.
    """

    reference: Float[np.ndarray, "time ny"]
    y: Float[np.ndarray, "time ny"]
    u: Float[np.ndarray, "time nu"]
    cost: float
    offset: Float[np.ndarray, " ny"]
    names: tuple[str, ...]

    def __str__(self) -> str:
        errors = np.sqrt(np.mean((self.y - self.reference) ** 2, axis=0))
        columns = zip(self.names, errors, self.offset, strict=True)
        rows = [[name, f"{error:.4g}", f"{offset:.4g}"] for name, error, offset in columns]
        table = text_table(["output", "RMS error", "offset"], rows)
        return f"closed loop, {len(self.y)} samples, cost {self.cost:.4g}\n{table}"


@in_float64
def close_loop(
    controller: AbstractController,
    reference: Any,
    plant: Any = None,
    *,
    d: Any = None,
    load: Any = 0.0,
    noise: Any = 0.0,
    x0: Any = None,
    u0: Any = None,
    seed: int = 0,
) -> ClosedLoop:
    """Simulate `controller` on a plant, in float64.

    In each sample the outputs are measured, and then the new input acts until the next sample.

    Args:
        controller: From `design`.
        reference: The set points, `(time, ny)`.
        plant: A model, one of `lfrzoo.systems`, or a function `(x, u, d) -> (x_next, y)` in NumPy
            or JAX. By default the controller's own model.
        d: The measured scheduling signals, `(time, nd)`. A system that makes its own needs none.
        load: Added to the inputs on their way to the plant: a number, or `(time, nu)`.
        noise: The deviation of white noise on the measurements: a number, or one for each output.
            An array `(time, ny)` is the noise itself, in which NaN drops a measurement.
        x0: The plant's initial state. A system has its own, and a model rests at the first set
            point. A function needs one.
        u0: The input before the first sample. By default the one with which the controller's model
            rests at the first outputs.
        seed: Draws the noise.
    """
    if not isinstance(controller, AbstractController):
        raise LfrzooError(f"controller is a {type(controller).__name__}; give one from design")
    scaling, rng = controller.scaling, np.random.default_rng(check_count("seed", seed, 0))
    n, plant = len(as_signal("reference", reference)), controller.model if plant is None else plant
    reference = _over_time("reference", reference, n, scaling.y)
    load = _over_time("load", load, n, scaling.u)
    if np.ndim(noise) < 2 and np.size(noise) != n:
        noise = per_channel("noise", noise, scaling.y, least=0) * rng.normal(size=reference.shape)
    noise = _over_time("noise", noise, n, scaling.y, finite=False)
    if d is None and scaling.d and not isinstance(plant, AbstractSystem):
        raise LfrzooError(f"d is missing; the model reads {[c.name for c in scaling.d]}")
    d = _over_time("d", scaling.offsets("d") if d is None or not scaling.d else d, n, scaling.d)
    resting, held = at_rest(controller, reference[0], d[0])
    x0 = resting if x0 is None and plant is controller.model else x0
    x, move, measure = open_plant(
        plant, controller.estimator, x0, (held, reference[0], d[0]), d, seed
    )
    first, d_now = measure(x, held, 0)
    if first.shape != reference[0].shape:
        raise LfrzooError(
            f"the plant gives {first.size} output(s) but the controller takes {len(scaling.y)}"
        )
    u0 = at_rest(controller, first, d_now)[1] if u0 is None else per_channel("u0", u0, scaling.u)
    step, state = compiled_step(controller), controller.init(u0, *measure(x, u0, 0))
    ahead = np.pad(reference, ((0, controller.preview), (0, 0)), mode="edge")
    y, u, acting = np.full(reference.shape, np.nan), np.full(load.shape, np.nan), u0
    for k in range(n):
        now, d_now = measure(x, acting, k)
        if not np.all(np.abs(now - scaling.offsets("y")) < 1e9 * scaling.scales("y")):
            warn(f"the loop diverges at sample {k} of {n}; try more effort, or a better model")
            break
        aim = ahead[k : k + controller.preview + 1].reshape(controller.reference_shape)
        state, u[k] = step(state, aim, now + noise[k], d_now)
        y[k], acting = now, u[k] + load[k]
        x = move(x, acting, k)
    goal, changes = controller.goal, np.diff(u, axis=0, prepend=u0[None])
    cost = np.mean((y - reference) ** 2 @ goal.tracking + changes**2 @ goal.effort)
    offset = np.where(goal.tracking > 0, _offset(reference, y), np.nan)
    names = tuple(c.name for c in scaling.y)
    return ClosedLoop(reference, y, u, float(np.nan_to_num(cost, nan=np.inf)), offset, names)


def _over_time(
    name: str, value: Any, n: int, channels: tuple[Channel, ...], finite: bool = True
) -> Float[np.ndarray, "time channel"]:
    """A signal, or a constant as one."""
    if np.ndim(value) < 2 and (np.size(value) != n or len(channels) != 1):
        value = np.tile(per_channel(name, value, channels), (n, 1))
    signal = as_signal(name, value)
    if signal.shape != (n, len(channels)) or (finite and not np.isfinite(signal).all()):
        raise LfrzooError(
            f"{name} has shape {signal.shape}; give finite numbers in {n} rows, with "
            f"a column for each of {[c.name for c in channels]}"
        )
    return signal


def _offset(reference: np.ndarray, y: np.ndarray) -> Float[np.ndarray, " ny"]:
    steps = 1 + np.flatnonzero(np.diff(reference, axis=0).any(axis=1))
    held = [part for part in np.split(y - reference, steps) if len(part) >= _SHORTEST_HOLD]
    means = [part[-round(_SETTLED * len(part)) :].mean(axis=0) for part in held]
    return np.abs(means).max(axis=0) if held else np.full(y.shape[1], np.nan)

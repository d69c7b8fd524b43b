"""Where a model rests, over the range of its data."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._errors import LfrzooError
from ..analysis._local import LocalModel, linearise
from ..models._model import AbstractScaledModel, bare, extras_of, first_state
from ._response import Mode, is_unstable, modes, split_integrators, steady_gains

Vector = Float[np.ndarray, " _"]

_ITERATIONS, _HALVINGS = 25, 6
# A sweep crosses the range of its channel, or of an output, in this many steps.
_STEPS = 16
# As shares of an output's range: how far beyond it a model is still believed, and a change in one
# step that can only be a jump to another branch.
MARGIN, _JUMP = 0.1, 0.35
_STARTS = 5
_LONGEST_FALL = 4000  # Samples.


@dataclasses.dataclass(frozen=True, eq=False)
class Region:
    """Where the data were. The channels are those of u, then those of d.

    Attributes:
        low: The least value of each channel.
        centre: Its mean.
        high: Its greatest value.
        y: The least and the greatest value of each output.
        states: Some states that the model took, without delay lines.
        samples: The length of the longest record.
    """

    low: Vector
    centre: Vector
    high: Vector
    y: Float[np.ndarray, "2 ny"]
    states: Float[np.ndarray, "point order"]
    samples: int

    def share(self, change: Vector) -> float:
        """The largest of these changes of the outputs, each as a share of its range."""
        span = self.y[1] - self.y[0]
        return float(np.max(change / np.where(span > 0, span, np.inf), initial=0))

    def excess(self, y: Vector) -> float:
        """How far `y` lies outside the range of the outputs, as a share of it."""
        return self.share(np.maximum(self.y[0] - y, y - self.y[1]))

    def modes(self, local: LocalModel) -> list[Mode]:
        """Those that the inputs excite over their range; with no input, that the states show."""
        drive = local.B * (self.high - self.low)[: len(local.u)]
        if not drive.any():
            drive = local.B if local.B.any() else (self.states - local.x).T
        return modes(local, drive, self.samples)


@dataclasses.dataclass(frozen=True, eq=False)
class Behaviour:
    """A model's linearisations at its equilibria, without its delay lines.

    Attributes:
        region: Where they were sought.
        centre: The one with every channel at its mean.
        sweeps: For each channel of u and d, those along its range, with the others at their means.
    """

    region: Region
    centre: LocalModel
    sweeps: list[list[LocalModel]]

    @property
    def points(self) -> list[LocalModel]:
        return list(dict.fromkeys([self.centre, *(p for sweep in self.sweeps for p in sweep)]))

    @functools.cached_property
    def modes(self) -> dict[LocalModel, list[Mode]]:
        """At the centre, and at the ends of each sweep."""
        ends = [self.centre, *(sweep[i] for sweep in self.sweeps for i in (0, -1))]
        return {point: self.region.modes(point) for point in dict.fromkeys(ends)}

    @property
    def slowest(self) -> float:
        """The longest time scale at the centre, in samples, leaving integrators aside."""
        return max(
            (1 / m.frequency for m in self.modes[self.centre] if not m.integrates), default=1
        )

    @property
    def settles(self) -> bool:
        """Whether every mode dies away within the length of a record."""
        found = (mode for modes in self.modes.values() for mode in modes)
        return all(not m.grows and m.time_constant < self.region.samples for m in found)

    @property
    def duration(self) -> int:
        """The samples that show a step response: until it settles, or has plainly run away."""
        found = [mode for modes in self.modes.values() for mode in modes if not mode.integrates]
        times = [(3 if m.grows else 7) * m.time_constant for m in found]
        growing = [time for time, mode in zip(times, found, strict=True) if mode.grows]
        wanted = min(growing) if growing else max(times, default=0)
        return int(np.clip(wanted, 10, max(2 * self.region.samples, 10)))


class Curve(NamedTuple):
    """Steady states. For an output with k `integrators`, `y` holds its k-th derivative."""

    u: Float[np.ndarray, "point nu"]
    y: Float[np.ndarray, "point ny"]
    integrators: Int[np.ndarray, " ny"]
    unstable: Bool[np.ndarray, " point"]


def behaviour(model: AbstractScaledModel, region: Region, stable: bool = True) -> Behaviour | None:
    """The equilibria of `model` across `region`, or `None` if none is found at its centre.

    Of several, the one within the range of the outputs is followed, and a `stable` one if asked.
    """
    states = region.states[:: -(-len(region.states) // _STARTS)]
    best, least = None, (True, True, np.inf)
    for x in (region.states.mean(axis=0), *states, first_state(model)[: model._order]):
        if point := settle(model, x, region.centre):
            excess = max(region.excess(point.y) - MARGIN, 0)
            faults = excess > 0, stable and is_unstable(point), excess
            best, least = (point, faults) if faults < least else (best, least)
            if not any(least):
                break
    if best is None:
        return None
    sweeps = []
    for channel, ends in enumerate(zip(region.low, region.high, strict=True)):
        down, up = ([*_walk(model, region, best, channel, end)] for end in ends)
        sweeps.append([*reversed(down), best, *up])
    return Behaviour(region, best, sweeps)


def settle(model: AbstractScaledModel, x: Vector, held: Vector) -> LocalModel | None:
    """The linearisation at the equilibrium near `x`, with u and d at the values `held`.

    Newton's method finds unstable ones too. An integrator has no rest, and is left where it is.
    """
    at = functools.partial(linearise, bare(model), u=held[: model.nu], d=held[model.nu :])
    try:
        point = at(x)
        for _ in range(_ITERATIONS):
            inverse = split_integrators(point.A)[0]
            step = inverse @ (point.x_next - point.x)
            if (size := np.linalg.norm(step)) <= 1e-7 * (1 + np.linalg.norm(point.x)):
                return point
            trials = [point.x + step / 2**k for k in range(_HALVINGS)]
            nearer = (
                p for p in map(at, trials) if np.linalg.norm(inverse @ (p.x_next - p.x)) < size
            )
            if (point := next(nearer, None)) is None:
                break
    except (LfrzooError, np.linalg.LinAlgError):
        pass  # The model is not finite there, so it does not rest there.
    return None


def steady_curve(sweep: list[LocalModel]) -> Curve:
    gains = [steady_gains(p).integrators[:, : len(p.u)].max(axis=1, initial=0) for p in sweep]
    integrators, rows = np.max(gains, axis=0), []
    for point in sweep:
        # The integrators alone still move, so the outputs' differences are those of the motion.
        change, row = point.x_next - point.x, point.y.copy()
        for k in range(1, integrators.max() + 1):
            row = np.where(integrators == k, point.C @ change / (point.ts or 1.0) ** k, row)
            change = point.A @ change - change
        rows.append(row)
    unstable = np.array([is_unstable(point) for point in sweep])
    return Curve(np.array([point.u for point in sweep]), np.array(rows), integrators, unstable)


def held_at(point: LocalModel) -> Vector:
    """The values of u and d."""
    return np.concatenate([point.u, point.d])


def _walk(
    model: AbstractScaledModel, region: Region, point: LocalModel, channel: int, end: float
) -> Iterator[LocalModel]:
    """Follow the equilibrium towards `end`, for as long as it stays where the data were."""
    span, guard = region.high[channel] - region.low[channel], extras_of(model).guard
    for _ in range(2 * _STEPS):
        held = held_at(point)
        if abs(left := end - held[channel]) <= 1e-9 * span:
            return
        tangent = split_integrators(point.A)[0] @ np.hstack([point.B, point.Bd])[:, channel]
        slope = point.C @ tangent + np.hstack([point.D, point.Dd])[:, channel]
        rests = ~steady_gains(point).integrators[:, : model.nu].any(axis=1)
        longest = 1 / max(1 / span, region.share(rests * np.abs(slope))) / _STEPS
        change = np.clip(left, -longest, longest)
        held[channel] = end if change == left else held[channel] + change
        last, found = point, settle(model, point.x + change * tangent, held)
        found = found or _beyond_fold(model, point, held, region.samples)
        if found is None or (guard and guard.radius(found.x[None])[0] > 1):
            return
        point, y = found, np.where(rests, found.y, last.y)
        if region.excess(y) > max(MARGIN, region.excess(last.y)):
            return
        if region.share(np.abs(y - last.y)) > _JUMP:
            return
        yield point


def _beyond_fold(
    model: AbstractScaledModel, point: LocalModel, held: Vector, samples: int
) -> LocalModel | None:
    """Where a stable branch ends, as those of a hysteresis do, the model falls onto another."""
    if is_unstable(point):
        return None
    u, d = np.split(np.tile(held, (min(samples, _LONGEST_FALL), 1)), [model.nu], axis=1)
    run = bare(model).simulate(u, d=d if model.nd else None, x0=point.x)
    return settle(model, np.asarray(run.x[-1]), held)

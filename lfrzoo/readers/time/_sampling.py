"""Whether instants are evenly spaced, and at what step."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

Instants = Float[np.ndarray, " time"]
Steps = Float[np.ndarray, " steps"]

_GAP = 1.5
_JITTER = 0.35
# Over a window of steps, jitter averages out and a change of rate does not.
_WINDOW, _DRIFT = 50, 0.04


@dataclasses.dataclass(frozen=True)
class Fault:
    """What is wrong with the step that ends in `row`: "back", "repeat", "gap" or "uneven"."""

    kind: str
    row: int


def usual_step(steps: Steps) -> float:
    """The mean step, leaving out gaps and stamps that do not advance. NaN if none does."""
    if len(steps) and 0 < steps.max() < 2 * steps.min():
        return float(steps.mean())
    if not len(steps := steps[steps > 0]):
        return math.nan
    median = np.quantile(steps, 0.5, method="lower")
    near = steps[steps < 2.5 * median]
    return float(near[near < _GAP * near.mean()].mean())


def breaks(steps: Steps, step: float, *, even: bool) -> Int[np.ndarray, " breaks"]:
    """The rows that start anew after a gap or a step back; if `even`, after a repeat too."""
    if even:
        return np.flatnonzero((steps <= 0) | (steps > _GAP * step)) + 1
    # The steps may vary widely by themselves, so a gap is measured against the long ones.
    longest = _GAP * max(step, float(np.quantile(steps, 0.9, method="lower")))
    return np.flatnonzero((steps < 0) | (steps > longest)) + 1


def first_fault(t: Instants, steps: Steps, step: float) -> Fault | None:
    """The first place where `t` does not advance by `step`, give or take rounding and jitter."""
    low, high = steps.min(), steps.max()
    if low >= (1 - _DRIFT) * step and high <= (1 + _DRIFT) * step:
        return None
    off = ~(np.abs(steps - step) <= _JITTER * step)
    if off.any() and not _is_rounded(t, low, high, step):
        at = int(np.argmax(off))
        if steps[at] <= 0:
            return Fault("back" if steps[at] < 0 else "repeat", at + 1)
        multiples = steps[off] / step
        rare = off.sum() <= max(2, len(steps) / 10)
        lost = rare or (np.abs(multiples - multiples.round()) < 0.1).all()
        return Fault("gap" if lost and steps[at] > _GAP * step else "uneven", at + 1)
    window = min(_WINDOW, len(t) // 2)
    spans = (t[window:] - t[:-window]) / step
    allowed = _DRIFT * window + 0.65
    if (np.abs(spans - window) > allowed).any():
        # A change of rate lies where the instants are furthest from an even grid.
        return Fault("uneven", int(np.argmax(np.abs(_residual(t)))) + 1)
    return None


def varies_throughout(steps: Steps, step: float) -> bool:
    """Whether the logger keeps no step at all, rather than one with a few faults."""
    off = np.abs(steps - step) > _JITTER * step
    return off.sum() > max(10, len(steps) / 10) and bool((steps > 0).all())


def is_exact(t: Instants, steps: Steps, step: float) -> bool:
    """Whether `t` is even but for rounding, so that its jitter is not worth keeping."""
    low, high = steps.min(), steps.max()
    return high - low < 0.02 * step or _is_rounded(t, low, high, step)


def refined(t: Instants, stated: float) -> Instants:
    """Steps of `stated`, if `t` is those in stamps so coarse that they repeat; or else `t`."""
    steps, even = np.diff(t), stated * np.arange(len(t))
    coarse = steps.min() == 0 < steps.max() and np.ptp(t - even) < 1.01 * steps[steps > 0].min()
    return even if coarse else t


def sample_time(pieces: Sequence[Instants]) -> float:
    """The roundest step or rate that the instants admit: 0.01 rather than 0.0099999998."""
    count = sum(len(t) - 1 for t in pieces)
    step = sum(float(t[-1] - t[0]) for t in pieces) / count
    # A part of a long record shows its jitter as well as the whole does.
    doubt = sum(float(np.ptp(_residual(t[:: len(t) // 20_000 | 1]))) for t in pieces) / count
    return roundest(step, min(doubt, 0.02 * step))


def roundest(step: float, doubt: float) -> float:
    for digits in range(12):
        for candidate in (float(f"{step:.{digits}e}"), 1 / float(f"{1 / step:.{digits}e}")):
            if abs(candidate - step) <= doubt + 1e-12 * step:
                return candidate
    return step


def _residual(t: Instants) -> Instants:
    return t - np.linspace(t[0], t[-1], len(t))


def _is_rounded(t: Instants, low: float, high: float, step: float) -> bool:
    """Whether `t` is an even grid that was rounded, like 1.6 ms in whole milliseconds."""
    if not (0 < low < high <= _GAP * step):
        return False
    resolution = high - low
    decimal = abs(math.log10(resolution) - round(math.log10(resolution))) < 1e-3
    return decimal and np.ptp(_residual(t)) < 2 * resolution

"""Whether instants are evenly spaced, and at what step."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...data._times import roundest

Instants = Float[np.ndarray, " time"]
Steps = Float[np.ndarray, " steps"]

_GAP = 1.5
_JITTER = 0.35
# Over a window of steps, jitter averages out and a change of rate does not.
_WINDOW, _DRIFT = 50, 0.04


class Fault(NamedTuple):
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


def breaks(steps: Steps, step: float, *, even: bool) -> list[int]:
    """The rows that start anew after a gap or a step back; if `even`, after a repeat too."""
    # Uneven steps may vary widely by themselves, so a gap is measured against the long ones.
    longest = step if even else max(step, float(np.quantile(steps, 0.9, method="lower")))
    back = steps <= 0 if even else steps < 0
    return (np.flatnonzero(back | (steps > _GAP * longest)) + 1).tolist()


def first_reversal(t: Instants, *, or_repeat: bool) -> Fault | None:
    """The first place where `t` runs backwards, or stands still if that is a fault too."""
    rows = np.flatnonzero(t[1:] <= t[:-1] if or_repeat else t[1:] < t[:-1]).tolist()
    return next((Fault("back" if t[i + 1] < t[i] else "repeat", i + 1) for i in rows), None)


def first_fault(t: Instants, step: float) -> Fault | None:
    """The first place where `t` does not advance by `step`, give or take rounding and jitter."""
    steps = np.diff(t)
    if steps.min() >= (1 - _DRIFT) * step and steps.max() <= (1 + _DRIFT) * step:
        return None
    off = ~(np.abs(steps - step) <= _JITTER * step)
    if off.any() and not _is_rounded(t, step):
        at = int(np.argmax(off))
        if steps[at] <= 0:
            return first_reversal(t, or_repeat=True)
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


def is_exact(t: Instants, step: float) -> bool:
    """Whether `t` is even but for rounding, so that its jitter is not worth keeping."""
    return np.ptp(np.diff(t)) < 0.02 * step or _is_rounded(t, step)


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


def _residual(t: Instants) -> Instants:
    return t - np.linspace(t[0], t[-1], len(t))


def _is_rounded(t: Instants, step: float) -> bool:
    """Whether `t` is an even grid that was rounded, like 1.6 ms in whole milliseconds."""
    low, high = np.diff(t).min(), np.diff(t).max()
    if not 0 < low < high <= _GAP * step:
        return False
    resolution = high - low
    decimal = abs(math.log10(resolution) - round(math.log10(resolution))) < 1e-3
    return decimal and np.ptp(_residual(t)) < 2 * resolution

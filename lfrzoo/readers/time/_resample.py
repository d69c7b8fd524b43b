"""Bringing signals to one even clock. Each signal's own clock is the rows where it has a value."""

import math

import numpy as np
import scipy
from jaxtyping import Float

from .._limits import MAX_VALUES, check_limit
from ._sampling import Instants

Signal = Float[np.ndarray, " time"]
Signals = Float[np.ndarray, "time channel"]

# A sample of a steady clock that is this share of a step from an instant counts as taken then.
_SKEW, _JITTER = 0.05, 0.35
# A signal is filtered if it is this many times faster than the new clock.
_FASTER = 1.2


def resample(t: Instants, signals: dict[str, Signals], ts: float) -> dict[str, Signals]:
    """`u`, `y` and `d` at steps of `ts`, from the first instant at which every input is known."""
    own = {g: [_own(t, cells, held=g != "y") for cells in part.T] for g, part in signals.items()}
    inputs = [times for group in own.keys() - {"y"} for times, _ in own[group]]
    if not all(map(len, inputs)):
        return {group: part[:0] for group, part in signals.items()}
    start = max((times[0] for times in inputs), default=t[0])
    # The new clock goes through an output's samples, which then need no interpolation.
    anchor = next((times[0] for times, _ in own.get("y", []) if len(times)), start)
    channels = sum(map(len, own.values()))
    check_limit((t[-1] - t[0]) / ts * channels, MAX_VALUES, "values once it is resampled")
    first = math.ceil((start - anchor) / ts - _SKEW)
    last = math.floor((t[-1] - anchor) / ts + 1e-3)
    grid = anchor + ts * np.arange(first, max(first, last) + 1)
    return {
        group: np.stack([(_output if group == "y" else _input)(*s, grid, ts) for s in members], 1)
        for group, members in own.items()
    }


def _own(t: Instants, values: Signal, *, held: bool) -> tuple[Instants, Signal]:
    """The instants at which a signal has a value. Values that share a stamp are averaged."""
    known = ~np.isnan(values)
    t, values = t[known], values[known]
    starts = np.flatnonzero(np.diff(t, prepend=-np.inf))
    if len(starts) == len(t):
        return t, values
    counts = np.diff(starts, append=len(t))
    means = np.add.reduceat(values, starts) / counts
    # Two values of an input at one instant are those before and after a step.
    return t[starts], np.where(held & (counts == 2), values[starts + counts - 1], means)


def _input(t: Instants, values: Signal, grid: Instants, ts: float) -> Signal:
    if len(t) == 1:
        return np.full(len(grid), values[0])
    steps, step, near = _steps(t)
    steady = steps[near].sum() > 0.5 * (t[-1] - t[0])
    if steady and _FASTER * step < ts:
        fine, factor = _finer(grid, ts, step, t[-1])
        left = np.clip(np.searchsorted(t, fine, "right") - 1, 0, len(steps))
        # Holding between such close samples would only add noise for the filter to remove.
        smooth = np.where(np.append(near, False)[left], np.interp(fine, t, values), values[left])
        return _decimate(smooth, factor)[: len(grid)]
    early = (_JITTER if steady else _SKEW) * min(step, ts)
    held = values[np.maximum(np.searchsorted(t, grid + early, "right") - 1, 0)]
    # Where changes come faster than the new clock, the mean over each step loses none of them.
    changes = np.diff(np.searchsorted(t[1:][np.diff(values) != 0], np.append(grid, grid[-1] + ts)))
    if (steady and steps.min() > ts / 2) or (changes.max() < 2 and _FASTER * step >= ts):
        return held
    ends = np.append(t, max(t[-1], grid[-1]) + 2 * ts)
    area = np.concatenate([[0], np.cumsum((values - values[0]) * np.diff(ends))])
    return values[0] + (np.interp(grid + ts, ends, area) - np.interp(grid, ends, area)) / ts


def _output(t: Instants, values: Signal, grid: Instants, ts: float) -> Signal:
    if not len(t):
        return np.full(len(grid), np.nan)
    if len(t) == 1:
        return np.where(np.abs(grid - t[0]) <= ts / 2, values[0], np.nan)
    steps, step, near = _steps(t)
    steady = near.mean() > 0.5
    left = np.clip(np.searchsorted(t, grid, "right") - 1, 0, len(steps) - 1)
    nearest = left + (grid - t[left] > steps[left] / 2)
    distance = np.abs(grid - t[nearest])
    if _FASTER * step < ts:
        fine, factor = _finer(grid, ts, step, t[-1])
        result = _decimate(np.interp(fine, t, values), factor)[: len(grid)]
    else:
        hit = distance < (_SKEW if steady else 1e-3) * ts
        result = np.where(hit, values[nearest], np.interp(grid, t, values))
    # Training can do without an output, so none is made up far from a measurement.
    longest = 1.5 * ts if steady or step > _FASTER * ts else max(1.5 * ts, 2.5 * step)
    between = (steps[left] <= longest) & (t[0] <= grid) & (grid <= t[-1])
    return np.where(between | (distance <= 0.5 * ts), result, np.nan)


def _steps(t: Instants) -> tuple[np.ndarray, float, np.ndarray]:
    """The steps, their median, and which of them are near it."""
    step = float(np.quantile(steps := np.diff(t), 0.5, method="lower"))
    return steps, step, np.abs(steps - step) <= _JITTER * step


def _finer(grid: Instants, ts: float, step: float, end: float) -> tuple[Instants, int]:
    """A clock at least as fast as `step` that has the instants of `grid` among its own."""
    factor = max(2, min(math.ceil(ts / step - 0.01), MAX_VALUES // 5 // len(grid)))
    count = max((len(grid) - 1) * factor, math.floor((end - grid[0]) * factor / ts + 1e-3)) + 1
    return grid[0] + ts / factor * np.arange(count), factor


def _decimate(values: Signal, factor: int) -> Signal:
    """Every `factor`th value behind a low-pass filter that shifts nothing in time."""
    # It passes up to 0.3 of the new rate, and stops what lies past 0.5 by 60 dB.
    half = 10 * factor
    taps = scipy.signal.firwin(2 * half + 1, 0.8 / factor, window=("kaiser", 6.0))  # pyright: ignore[reportArgumentType]
    # Each end is mirrored through its own trend: its last value may be a peak of the noise.
    sides = []
    for side in (values, values[::-1]):
        near = side[: 2 * factor + 1]
        level = np.polyfit(np.arange(len(near)), near, 1)[1] if len(near) > 1 else near[0]
        mirrored = np.pad(side[: half + 1], (0, half), "reflect", reflect_type="odd")
        sides.append(2 * level - mirrored[1 : half + 1])
    padded = np.concatenate([sides[0][::-1], values, sides[1]])
    # Without its level, a constant comes through exactly.
    filtered = scipy.signal.oaconvolve(padded - values[0], taps, "valid")
    return filtered[::factor] + values[0]

"""When a record was sampled: every `ts` seconds, or at the instants `t`."""

import math
from typing import Any

import numpy as np
from jaxtyping import Float

from .._errors import LfrzooError, check_positive


def as_times(value: Any, length: int) -> Float[np.ndarray, " time"]:
    """A read-only copy of `value` in seconds. Dates count from the first."""
    try:
        if (kind := getattr(getattr(value, "dtype", None), "kind", "")) in ("m", "M"):
            stamps = np.asarray(value, f"{kind}8[ns]")
            value = (stamps - stamps[0] if kind == "M" else stamps) / np.timedelta64(1, "s")
        if np.asarray(value).dtype.kind not in "fiuO":
            raise TypeError
        t = np.array(value, np.float64)
    except (IndexError, TypeError, ValueError):
        raise LfrzooError("t is not an array of times; give them in seconds") from None
    if t.shape not in ((length,), (length, 1)):
        raise LfrzooError(
            f"t has shape {t.shape} but the record has {length} samples; give one time for each, "
            "or a single step as ts"
        )
    t = t.reshape(-1)
    if not np.isfinite(t).all():
        raise LfrzooError(f"t is not a time in row {np.argmin(np.isfinite(t))}; correct it")
    if len(stuck := np.flatnonzero(np.diff(t) <= 0)):
        raise LfrzooError(
            f"t does not advance in row {stuck[0] + 1}; put the rows in order of time, and give "
            "several experiments as a list of Datasets"
        )
    t.flags.writeable = False
    return t


def time_fields(ts: float | None, t: Float[np.ndarray, " time"] | None) -> dict[str, Any]:
    """A record's `ts` and `t`, of which at most one is not `None`."""
    ts = None if ts is None else check_positive("ts", ts)
    if t is None:
        return {"ts": ts, "t": None}
    step = _even_step(t)
    if ts and len(t) > 1 and not (step and math.isclose(ts, step, rel_tol=1e-6)):
        raise LfrzooError(f"ts is {ts:.6g} s but t has other steps; give only one of them")
    return {"ts": ts or step, "t": None if ts or step else t}


def describe_steps(t: Float[np.ndarray, " time"]) -> str:
    steps = np.diff(t)
    return "uneven steps" + (f" of {steps.min():.3g} to {steps.max():.3g} s" if len(steps) else "")


def same_step(one: float, other: float) -> bool:
    """The tolerance admits a sample time that was rounded, or measured from jittery stamps."""
    return math.isclose(one, other, rel_tol=1e-3)


def roundest(step: float, doubt: float) -> float:
    """The step within `doubt` of this one that has the fewest digits, or whose rate has."""
    for digits in range(12):
        for candidate in (float(f"{step:.{digits}e}"), 1 / float(f"{1 / step:.{digits}e}")):
            if abs(candidate - step) <= doubt + 1e-12 * step:
                return candidate
    return step


def _even_step(t: np.ndarray) -> float | None:
    if len(t) < 2:
        return None
    step = float(t[-1] - t[0]) / (len(t) - 1)
    # Seconds since 1970, and times that were once float32, are even only up to their rounding.
    stored = np.float32 if (t.astype(np.float32) == t).all() and (t % 1).any() else np.float64
    rounding = min(2 * float(np.spacing(stored(np.abs(t).max()))), 0.01 * step)
    if np.abs(np.diff(t) - step).max() > 1e-6 * step + rounding:
        return None
    return roundest(step, rounding / (len(t) - 1))

"""The parts of an error that are not the model's fault: drift, glitches and a sensor's limits."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Bool, Float
from scipy.ndimage import uniform_filter1d

from ..data._dataset import Dataset
from ..models._model import extras_of
from ._findings import Finding
from ._trial import Trial
from ._wording import percent

# Drift is what an average over this many of the model's slowest time scale leaves.
_DRIFT_SPAN, _SHORTEST_SPAN = 5, 20
# An output drifts if taking that away shrinks its error by this factor.
_DRIFT_GAIN = 2
# In deviations of the error. Gaussian noise passes 6 once in 500 million samples.
_GLITCH = 6


def without_drift(trial: Trial, slowest: float) -> Trial | None:
    """`trial` with the drift taken off its outputs, or `None` if drift is not most of its error.

    Only a model that was identified along with a disturbance is excused in this way.
    """
    noise = extras_of(trial.model).noise
    if trial.horizon or not (trial.bounded and noise and noise.trained):
        return None
    span = int(max(_DRIFT_SPAN * slowest, _SHORTEST_SPAN))
    drift = np.concatenate([_average(e, span) for e in np.split(trial.error, trial.starts[1:])])
    steady = dataclasses.replace(trial, y=trial.y - drift)
    return steady if _DRIFT_GAIN * (100 - steady.fit()) < 100 - trial.fit() else None


def drift(steady: Trial | None) -> Iterator[Finding]:
    if steady:
        yield Finding(
            "Drift",
            "Most of the error is a slow drift or an offset. The level at which the model rests is "
            "only as certain as that drift, and a slower mode of the plant could hide in it.",
            serious=False,
        )


def sensor_limits(trial: Trial) -> Iterator[Finding]:
    """What the scores take into account that `predict` does not."""
    if trial.sensor is None:
        return
    channels = zip(trial.channels("y"), trial.y_hat.T, *trial.sensor, strict=True)
    for (name, _), y_hat, low, high, period in channels:
        if period:
            text = f"{name!r} wraps at {period:.6g}, and is scored and drawn unwrapped."
            yield Finding("Sensor", text, serious=False)
        elif ends := [f"{end:.6g}" for end in (low, high) if np.any(y_hat == end)]:
            text = f"{name!r} ends at {' and '.join(ends)}, so the model is scored as clipped too."
            yield Finding("Sensor", text, serious=False)


def without_glitches(records: list[Dataset], marks: Sequence[np.ndarray]) -> list[Dataset]:
    """The records with the marked outputs missing. With no marks they stay as they are."""
    pairs = zip(records, marks, strict=False)
    return [dataclasses.replace(r, y=np.where(m, np.nan, r.y)) for r, m in pairs] or records


def glitches(trial: Trial) -> Iterator[Finding]:
    """Single wild samples that are still in the score, if they are much of the error."""
    if trial.horizon or not trial.bounded:
        return
    marks = np.column_stack([_spikes(*pair) for pair in zip(trial.error.T, trial.y.T, strict=True)])
    fit = dataclasses.replace(trial, y=np.where(marks, np.nan, trial.y)).fit()
    if 1.2 * (100 - fit) < 100 - trial.fit():
        yield Finding(
            "Glitches",
            f"{marks.sum()} lone output value(s) lie far from both the model and their neighbours. "
            f"They count in the scores; without them the fit on these data is {percent(fit)}.",
            serious=False,
        )


def _average(signal: Float[np.ndarray, "time ny"], span: int) -> Float[np.ndarray, "time ny"]:
    """A moving average that passes over missing samples."""
    total, count = (
        uniform_filter1d(v, min(span, 2 * len(signal)), axis=0, mode="constant")
        for v in (np.nan_to_num(signal), 1.0 * ~np.isnan(signal))
    )
    return total / np.maximum(count, 1e-9)


def _spikes(error: np.ndarray, y: np.ndarray) -> Bool[np.ndarray, " time"]:
    """Where the error and the output both leave their two neighbours by far, on one side."""
    marks, known = np.zeros(len(y), bool), np.flatnonzero(~np.isnan(y))
    if len(known) > 2:
        jumps = np.diff([error[known], y[known]])
        # 1.05 times the median step of white noise is its deviation.
        least = _GLITCH * 1.05 * np.median(np.abs(jumps[0]))
        up, down = jumps[:, :-1], -jumps[:, 1:]
        marks[known[1:-1]] = np.all((up * down > 0) & (np.minimum(abs(up), abs(down)) > least), 0)
    return marks

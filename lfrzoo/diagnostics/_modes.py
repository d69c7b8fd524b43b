"""Which of a model's modes the data show, and how each is told."""

import functools

import numpy as np

from .._lag import lag
from ..analysis._certificate import near_one
from ..analysis._local import LocalModel
from ._bars import Bars
from ._response import Mode
from ._trial import Trial, joined
from ._wording import duration, number, with_bar

# An effect must be this many times its standard error, since training chose it among many.
CLEAR = 4
# A pair that is damped this well overshoots by 0.2%, and looks like two equal lags.
_OVERDAMPED = 0.9
# From this damping on, the frequency response has no peak.
_NO_PEAK = 0.7
# Lags within this ratio make one bend in the frequency response, and can be told as a pair.
_SIMILAR = 3


def shown(
    modes: list[Mode], point: LocalModel, bars: Bars, samples: int, trial: Trial | None
) -> list[Mode]:
    """Those that stand out from their error bars, and from the error on `trial` if one is given."""

    def determined(mode: Mode) -> bool:
        # An oscillation that outlasts a record of these `samples` has a period, and any damping.
        outlasts = mode.pole.imag and mode.time_constant > samples
        figure = (lambda m: m.frequency) if outlasts else (lambda m: m.time_constant)
        return not bars.of_mode(figure, mode, point) >= figure(mode)

    kept = [mode for mode in modes if mode.integrates or mode.grows]
    left = [m for m in modes if m not in kept and (trial is None or _stands_out(m, point, trial))]
    while left:
        mode = left.pop(0)
        # Two similar lags trade off against each other, so that only their mean may be determined.
        if left and _indistinct(mode, left[0], point, bars):
            mode = Mode(complex(np.sqrt(mode.pole * left.pop(0).pole)), mode.weight, merged=2)
        if determined(mode):
            kept.append(mode)
    return sorted(kept, key=lambda mode: mode.frequency)


def _indistinct(slow: Mode, fast: Mode, point: LocalModel, bars: Bars) -> bool:
    """Whether these are two similar lags whose error bars overlap."""
    lags = all(mode.pole.real == abs(mode.pole) for mode in (slow, fast))
    if not lags or fast.frequency > _SIMILAR * slow.frequency:
        return False
    spread = sum(bars.of_mode(lambda near: near.time_constant, m, point) for m in (slow, fast))
    return spread > slow.time_constant - fast.time_constant


def _stands_out(mode: Mode, point: LocalModel, trial: Trial) -> bool:
    """Whether the mode's part of an output is clear of the error at the same frequencies."""
    u = joined(trial.records, "u")
    if not (trial.bounded and np.ptp(u, axis=0).any()):
        return True
    poles, vectors = np.linalg.eig(point.A)
    i = np.abs(poles - mode.pole).argmin()
    drive = np.linalg.lstsq(vectors, point.B + 0j, rcond=1e-14)[0][i]
    state = lag((u - u[0]) @ drive, poles[i], delayed=True)
    part = np.real(np.outer(state - state.mean(), point.C @ vectors[:, i]))
    part = part * 2 if mode.pole.imag else part
    part, error = (np.abs(np.fft.rfft(s, axis=0)) ** 2 for s in (part, np.nan_to_num(trial.error)))
    return bool(np.any(part.sum(axis=0) > CLEAR * np.sqrt(np.sum(part * error, axis=0) / 2)))


def described(mode: Mode, ts: float | None, bars: Bars, point: LocalModel) -> list[str]:
    """Its kind, and its figures."""
    bar = functools.partial(bars.of_mode, mode=mode, point=point)
    if mode.integrates:
        return ["integrator", "never settles"]
    if mode.pole.real > 0 and abs(mode.damping) > _OVERDAMPED:
        spread = bar(lambda near: near.time_constant)
        if mode.grows:
            doubling = duration(np.log(2) * mode.time_constant, ts, np.log(2) * spread)
            return ["unstable pole", f"{near_one(abs(mode.pole))}, doubles in {doubling}"]
        kind = "two time constants near" if mode.pole.imag or mode.merged > 1 else "time constant"
        return [kind, duration(mode.time_constant, ts, spread)]
    period, spread = 2 * np.pi / mode.frequency, bar(lambda near: 2 * np.pi / near.frequency)
    doubt = bar(lambda near: near.damping)
    damping = with_bar(round(mode.damping, 5), doubt, form=".2g")
    hertz = f" ({number(1 / (period * ts), ' Hz')})" if ts else ""
    kind = "resonance" if mode.damping + np.nan_to_num(doubt) < _NO_PEAK else "damped pair"
    return [
        "unstable oscillation" if mode.grows else kind,
        f"period {duration(period, ts, spread)}{hertz}, damping {damping}",
    ]

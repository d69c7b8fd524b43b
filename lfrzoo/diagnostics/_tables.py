"""What an engineer checks against the rig, as tables of text for the terminal and the report."""

import functools
from typing import NamedTuple

import numpy as np

from ..analysis._local import LocalModel
from ..models._parameters import Parameters
from ._bars import Bars
from ._equilibria import Behaviour, held_at
from ._modes import described, shown
from ._response import Mode, is_unstable, steady_gains, step_response
from ._steady import UNDETERMINED
from ._trial import Trial
from ._verdict import Verdict
from ._wording import duration, level, number, place, with_bar

# Values that differ by less than this share are shown as one.
_SAME = 0.02
_MOST_MODES = 6


class Table(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]


def tables(verdict: Verdict) -> list[Table]:
    """Named parameters, steady gains, modes and dead times: those that the model has."""
    trial, found = verdict.trial, verdict.behaviour
    parameters = Parameters(trial.model)
    named = [Table("Parameters", *parameters.table())] if parameters.estimates else []
    if found is None:
        return named + _dead_times(trial)
    steady = _gains(trial, found, verdict.bars) if found.centre.u.size else _rest(trial, found)
    if any(finding.title == UNDETERMINED for finding in verdict.findings):
        steady = steady._replace(title=f"{steady.title} (not all determined: see the warnings)")
    # Other data than the training data need not excite a mode that its error bar vouches for.
    evidence = trial if verdict.on_training_data or not verdict.bars else None
    return [*named, steady, _modes(trial, found, verdict.bars, evidence), *_dead_times(trial)]


def step_responses(
    trial: Trial, found: Behaviour, bars: Bars, channel: int
) -> dict[str, tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """The times, outputs and bars for a step on one input, by the place that it starts from."""

    def outputs(local: LocalModel) -> np.ndarray:
        return step_response(local, trial.delay, found.duration)[1][..., channel]

    curves = {}
    for point in _three_points(found, channel):
        times, y = step_response(point, trial.delay, found.duration)
        if not any(np.allclose(y[..., channel], other, 1e-6, 0) for _, other, _ in curves.values()):
            curve = times[:, channel], y[..., channel], bars.of(outputs, point)
            curves[place(trial, found, point)] = curve
    return curves


def _three_points(found: Behaviour, channel: int) -> list[LocalModel]:
    """The ends of an input's sweep, and the centre; or half way, if the centre is near an end."""
    sweep = found.sweeps[channel]
    values = np.array([held_at(point)[channel] for point in sweep])
    off = np.abs(values - (values[0] + values[-1]) / 2)
    central = off[sweep.index(found.centre)] < off[0] / 2
    middle = found.centre if central else sweep[off.argmin()]
    return list(dict.fromkeys([sweep[0], middle, sweep[-1]]))


def _gains(trial: Trial, found: Behaviour, bars: Bars) -> Table:
    gains, rows = {point: steady_gains(point) for point in found.points}, []
    spans = found.region.high - found.region.low
    bars_at = functools.cache(functools.partial(bars.of, lambda near: steady_gains(near).values))
    sources = trial.channels("ud")[: len(spans)]
    for j, (source, per) in enumerate(sources):
        for i, (target, unit) in enumerate(trial.channels("y")):
            values = [gain.values[i, j] for gain in gains.values()]
            varies = bool(np.ptp(values) > _SAME * np.abs(values).max())
            points = _three_points(found, j)
            ends = list(dict.fromkeys([points[0], points[-1]]))
            extremes = f"{number(min(values))} to {number(max(values))}" if varies else ""
            first = f"{source} → {target}", extremes
            for group in [[point] for point in points] if varies else [ends]:
                gain = gains[here := group[0] if varies else found.centre]
                at = level([held_at(point)[j] for point in group], spans[j], per)
                y = level([point.y[i] for point in group], np.ptp(found.region.y[:, i]), unit)
                y = "integrates" if gain.integrators[i].any() else y
                if any(map(is_unstable, group)):
                    y += " (unstable)"
                suffix = _gain_unit(gain.integrators[i, j], unit, per, trial.ts)
                value = with_bar(gain.values[i, j], bars_at(here)[i, j], suffix)
                rows.append([first[0], at, y, value, first[1]])
                first = "", ""
    header = ["path", "input", "output at rest", "gain", "gain anywhere in the range"]
    columns = 5 if any(row[-1] for row in rows) else 4
    held = zip(sources, found.region.centre, spans, strict=True)
    means = ", ".join(f"{name} = {level([mean], span, unit)}" for (name, unit), mean, span in held)
    title = f"Steady gains, moving one input from {means}" if len(spans) > 1 else "Steady gains"
    return Table(title, header[:columns], [row[:columns] for row in rows])


def _gain_unit(integrators: int, unit: str, per: str, ts: float | None) -> str:
    if k := integrators:
        time = ("s" if ts else "sample") + {1: "", 2: "²"}.get(k, f"^{k}")
        unit = f"{unit}/{time}" if unit else f"per {time}"
    return f" {unit}".rstrip() + (f" per {per}" if per else "")


def _rest(trial: Trial, found: Behaviour) -> Table:
    outputs = zip(trial.channels("y"), found.centre.y, np.ptp(found.region.y, axis=0), strict=True)
    rows = [[name, level([y], span, unit)] for (name, unit), y, span in outputs]
    return Table("Equilibrium", ["output", "value"], rows)


def _modes(trial: Trial, found: Behaviour, bars: Bars, evidence: Trial | None) -> Table:
    """At the centre, and at the ends where the dominant mode is slowest and fastest."""

    def pace(point: LocalModel) -> np.ndarray:
        lags = [mode for mode in found.modes[point] if not mode.integrates]
        mode = max(lags, key=lambda mode: mode.weight, default=Mode(1e-3, 0))
        return np.log([mode.frequency, 1 / mode.time_constant])

    ranked = sorted(found.modes, key=lambda point: pace(point).sum())
    others = [p for p in (ranked[0], ranked[-1]) if abs(pace(p) - pace(found.centre)).max() > _SAME]
    rows = []
    for point in dict.fromkeys([found.centre, *others]):
        modes = shown(found.modes[point], point, bars, found.region.samples, evidence)
        kept = sorted(modes, key=lambda m: (m.grows or m.integrates, m.weight))[-_MOST_MODES:]
        lines = [described(mode, trial.ts, bars, point) for mode in modes if mode in kept]
        if len(modes) > len(kept):
            lines.append([f"{len(modes) - len(kept)} weaker modes", ""])
        why = (
            "the data determine none" if found.modes[point] else "all are faster than the sampling"
        )
        for k, line in enumerate(lines or [["none", why]]):
            rows.append(["" if k else place(trial, found, point), *line])
    first = 0 if others else 1
    header = ["at", "mode", "value"][first:]
    return Table("Time constants and resonances", header, [row[first:] for row in rows])


def _dead_times(trial: Trial) -> list[Table]:
    rows = []
    for (name, _), n in zip(trial.channels("u"), trial.delay, strict=True):
        seconds = f" = {duration(n, trial.ts)}" if trial.ts else ""
        rows.append([name, f"{n} samples{seconds}" if n else "none"])
    return [Table("Dead time", ["input", "delay"], rows)] if any(trial.delay) else []

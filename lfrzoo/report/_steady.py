"""Step responses and steady-state curves, a row for each output and a column for each input."""

from typing import Any

import numpy as np

from ..diagnostics._bars import Bars
from ..diagnostics._equilibria import Behaviour, steady_curve
from ..diagnostics._tables import step_responses
from ..diagnostics._trial import Trial
from ._figure import BLUE, PALETTE, Figure, curve, grid, label, plain, shade

_HEIGHT = 230


def draw_steps(trial: Trial, found: Behaviour, bars: Bars) -> Figure:
    figure, ts, listed = _paths(trial), trial.ts or 1.0, set()
    for j, (_, per) in enumerate(trial.channels("u")):
        curves = step_responses(trial, found, bars, j)
        for i, (name, unit) in enumerate(trial.channels("y")):
            for (start, (times, y, bar)), colour in zip(curves.items(), PALETTE, strict=False):
                own: dict[str, Any] = {"legendgroup": plain(start), "row": i + 1, "col": j + 1}
                shade(figure, ts * times, y[:, i], bar[:, i], colour, **own)
                t, step = np.array([ts * np.r_[0, times[0], times], np.r_[0, 0, y[:, i]]], "f4")
                is_new = len(curves) > 1 and start not in listed
                curve(figure, t, step, f"from {start}", colour, showlegend=is_new, **own)
                listed.add(start)
            unit = f"{unit or 1} per {per}" if per else unit
            figure.update_yaxes(title_text=label(name, unit, _HEIGHT), row=i + 1, col=j + 1)
    title = "time [s]" if trial.ts else "samples"
    return figure.update_xaxes(title_text=title, row=trial.y.shape[1])


def draw_steady_states(trial: Trial, found: Behaviour) -> Figure:
    figure = _paths(trial)
    for j, source in enumerate(trial.channels("u")):
        steady = steady_curve(found.sweeps[j])
        marker = {"size": 6, "symbol": np.where(steady.unstable, "circle-open", "circle")}
        for i, (name, unit) in enumerate(trial.channels("y")):
            place: dict[str, Any] = {"row": i + 1, "col": j + 1}
            look = {"mode": "lines+markers", "marker": marker} | place
            curve(figure, steady.u[:, j], steady.y[:, i], "steady state", BLUE, **look)
            if k := int(steady.integrators[i]):
                name = f"{'rate' if k == 1 else 'acceleration'} of {name}"
                unit = f"{unit or 1}/{'s' if trial.ts else 'sample'}{'²' if k > 1 else ''}"
            figure.update_yaxes(title_text=label(name, unit, _HEIGHT), **place)
        figure.update_xaxes(title_text=label(*source, _HEIGHT), row=trial.y.shape[1], col=j + 1)
    return figure.update_layout(showlegend=False)


def _paths(trial: Trial) -> Figure:
    inputs, outputs = trial.channels("u"), trial.channels("y")
    titles = [plain(f"{u} → {y}") for y, _ in outputs for u, _ in inputs]
    figure = grid([_HEIGHT] * len(outputs), len(inputs), gap=56, subplot_titles=titles)
    # Above the titles, where a long legend cannot run into them.
    return figure.update_layout(legend={"y": 1, "yref": "container", "yanchor": "top"}, margin_t=56)

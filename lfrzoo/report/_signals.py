"""Signals over time: outputs with their errors, scheduling variables, and rival models' errors."""

from collections.abc import Sequence, Sized
from typing import Any

import numpy as np
from jaxtyping import Float

from .._errors import LfrzooError
from ..comparison._compare import Comparison
from ..data._dataset import Records
from ..diagnostics._judge import model_of, rival_trials
from ..diagnostics._trial import Trial, joined, run_trial
from ..models._model import Model
from ..simulation._limits import WINDOW
from ..training._result import FitResult
from ._figure import BLUE, GREY, INK, ORANGE, PALETTE, RED, Figure, curve, grid, label, plain
from ._thin import thin

Signal = Float[np.ndarray, " time"]
Row = tuple[str, str, int]

# A point takes about 23 bytes and plotly.js 5 MB, so a page with all three figures stays under
# 10 MB however many channels share these.
_SIMULATION_POINTS, _OTHER_POINTS = 70_000, 20_000
_POINTS_PER_LINE = 12_000
_MOST_BOUNDARIES = 30


def simulation(model: Model | FitResult, data: Records, *, window: int = WINDOW) -> Figure:
    """Measured and simulated outputs, each with its error, above the inputs.

    Args:
        model: A model of any family, or a `FitResult`.
        data: A `Dataset`, or a list of them, which are drawn end to end.
        window: The first samples that give the initial state, as in `predict`.
    """
    return draw_simulation(run_trial(model_of(model), data, window))


def scheduling(model: Model | FitResult, data: Records, *, window: int = WINDOW) -> Figure:
    """Each scheduling variable in the free simulation of `data`. Arguments as in `simulation`."""
    trial = run_trial(model_of(model), data, window)
    if not trial.p.shape[1]:
        raise LfrzooError(
            f"this {type(trial.model).__name__} has no scheduling variable with an effect; give a "
            "nonlinear LPV model"
        )
    return draw_scheduling(trial)


def comparison(comparison: Comparison, data: Records, *, window: int = WINDOW) -> Figure:
    """The error of each model of a `Comparison` on `data`. Other arguments as in `simulation`."""
    if not isinstance(comparison, Comparison):
        raise LfrzooError(
            f"comparison is a {type(comparison).__name__}; give the result of compare"
        )
    return draw_errors(rival_trials(comparison, data, window))


def draw_simulation(trial: Trial, linear: Trial | None = None) -> Figure:
    outputs, inputs = trial.channels("y"), trial.channels("ud")
    rows = [row for name, unit in outputs for row in ((name, unit, 230), ("error", unit, 110))]
    rows += [(name, unit, 100) for name, unit in inputs]
    points = _SIMULATION_POINTS // (4 * len(outputs) + len(inputs))
    plot = Timeline(trial.records, trial.ts, rows, points)
    for i in range(len(outputs)):
        top = 2 * i + 1
        plot.line(top, trial.y[:, i], "measured", INK)
        plot.line(top, trial.y_hat[:, i], "predicted" if trial.horizon else "simulated", ORANGE)
        if linear:
            plot.line(top + 1, linear.error[:, i], "error of the linear model", "#c3cad3")
        plot.line(top + 1, trial.error[:, i], "error", BLUE)
        if not (trial.bounded and (linear is None or linear.bounded)):
            plot.keep_in_view(trial.y[:, i], output_row=top, error_row=top + 1)
    for row, signal in enumerate(joined(trial.records, "ud").T, 2 * len(outputs) + 1):
        plot.line(row, signal, "input", GREY, listed=False)
    places = zip(trial.starts, trial.diverged, strict=True)
    for row in [start + sample for start, sample in places if sample is not None][:3]:
        plot.mark(row, RED, "diverges")
    return plot.figure


def draw_scheduling(trial: Trial) -> Figure:
    n_p = trial.p.shape[1]
    rows = [(f"p{i + 1}", "", 200 if n_p == 1 else 130) for i in range(n_p)]
    plot = Timeline(trial.records, trial.ts, rows, _OTHER_POINTS // n_p)
    for i, p in enumerate(trial.p.T, 1):
        plot.line(i, p, f"p{i}", BLUE, listed=False)
        extent = 1.08 * np.nanmax(np.abs(p), initial=1)
        plot.figure.update_yaxes(range=[-extent, extent], row=i)
    # Plotly draws each of these in every row.
    for edge in (-1, 1):
        plot.figure.add_hline(edge, line={"color": ORANGE, "width": 1, "dash": "dash"})
    return plot.figure


def draw_errors(trials: dict[str, Trial]) -> Figure:
    first = next(iter(trials.values()))
    rows = [(f"error of {name}", unit, 260) for name, unit in first.channels("y")]
    plot = Timeline(first.records, first.ts, rows, _OTHER_POINTS // (len(rows) * len(trials)))
    # The smallest error is drawn last, so that the others do not hide it.
    ranked = sorted(trials, key=lambda name: trials[name].fit(), reverse=True)
    for i in range(len(rows)):
        for rank, key in reversed(list(enumerate(ranked))):
            plot.line(i + 1, trials[key].error[:, i], key, PALETTE[rank % len(PALETTE)])
        if not all(trial.bounded for trial in trials.values()):
            plot.keep_in_view(first.y[:, i], error_row=i + 1)
    return plot.figure.update_layout(legend_traceorder="reversed")


class Timeline:
    """Rows of thinned lines over one time axis, on which the records follow each other.

    Each of `rows` is a name, a unit and a height in pixels.
    """

    def __init__(self, records: Sequence[Sized], ts: float | None, rows: list[Row], points: int):
        self.figure = grid([height for _, _, height in rows], shared_xaxes=True)
        for i, row in enumerate(rows, 1):
            self.figure.update_yaxes(title_text=label(*row), row=i)
        edges = np.cumsum([0, *map(len, records)])
        self._starts, self._points = edges[:-1], min(max(points, 20), _POINTS_PER_LINE)
        self._listed: set[str] = set()
        self._step = ts or 1.0
        title = "time [s]" if ts else "sample"
        if len(self._starts) > 1:
            title += ", records end to end"
        self.figure.update_xaxes(range=[0, self._step * max(edges[-1] - 1, 1)])
        self.figure.update_xaxes(title_text=title, row=len(rows))
        if len(self._starts) <= _MOST_BOUNDARIES:
            for start in self._starts[1:]:
                self.mark(start, GREY)

    def line(
        self, row: int, y: Signal, name: str, colour: str, listed: bool = True, **style: Any
    ) -> None:
        """A name that is `listed` enters the legend once, and switches all its lines."""
        rows, values = thin(y, self._starts, self._points)
        # A sample between two breaks has no line to show it.
        apart = np.pad(np.isnan(values), 1, constant_values=True)
        lonely = np.any(apart[:-2] & ~apart[1:-1] & apart[2:])
        look = {"line_width": 1.2, "marker_size": 3, "mode": "lines+markers" if lonely else "lines"}
        look |= {"legendgroup": plain(name), "showlegend": listed and name not in self._listed}
        curve(self.figure, rows * self._step, values, name, colour, row=row, col=1, **look | style)
        self._listed.add(name)

    def mark(self, sample: int, colour: str, text: str = "") -> None:
        x, line = float(sample * self._step), {"color": colour, "width": 1, "dash": "dot"}
        self.figure.add_shape(type="line", x0=x, x1=x, y0=0, y1=1, yref="paper", line=line)
        if text:
            place: dict[str, Any] = {"x": x, "y": 1, "yref": "paper", "xanchor": "left"}
            self.figure.add_annotation(
                text=text, showarrow=False, font_color=colour, bgcolor="white", **place
            )

    def keep_in_view(
        self, y: Signal, *, error_row: int | None = None, output_row: int | None = None
    ) -> None:
        """Scale the axes to the output `y`, which a diverging line would flatten."""
        if np.isnan(y).all() or not (span := np.nanmax(y) - np.nanmin(y)):
            return
        if error_row:
            self.figure.update_yaxes(range=[-span, span], row=error_row)
        if output_row:
            around = [np.nanmin(y) - span / 2, np.nanmax(y) + span / 2]
            self.figure.update_yaxes(range=around, row=output_row)

"""The plot of the error's correlations."""

from typing import Any

import numpy as np

from .._errors import LfrzooError
from ..data._dataset import Records
from ..diagnostics import _residuals as diagnostics
from ..diagnostics._judge import model_of
from ..diagnostics._trial import Trial, residual_horizon, run_trial
from ..models._model import Model
from ..simulation._limits import WINDOW
from ..training._result import FitResult
from ._figure import BLUE, Figure, curve, grid, plain, shade

_MOST_COLUMNS = 3
_BAND = {"name": "99% band", "fillcolor": "rgba(22, 103, 184, 0.13)"}


def residuals(model: Model | FitResult, data: Records, *, window: int = WINDOW) -> Figure:
    """The correlation of each output's error with itself and with each input, with 99% bands.

    Args:
        model: A model of any family, or a `FitResult`.
        data: A `Dataset`, or a list of them.
        window: The first samples that give the initial state, as in `predict`.
    """
    model = model_of(model)
    trial = run_trial(model, data, window, residual_horizon(model))
    found = diagnostics.residuals(trial)
    if reason := diagnostics.why_none(trial, found):
        raise LfrzooError(f"there is no correlation to plot: {reason}; use another record")
    return draw_residuals(trial, found)


def draw_residuals(trial: Trial, found: list[diagnostics.Residuals]) -> Figure:
    sources = ["itself", *(name for name, _ in trial.channels("ud"))]
    panels = [
        (f"error of {name} with {source}", correlation)
        for (name, _), (auto, cross) in zip(trial.channels("y"), found, strict=True)
        for source, correlation in zip(sources, [auto, *cross], strict=True)
    ]
    columns = 2 if len(sources) in (2, 4) else min(len(panels), _MOST_COLUMNS)
    rows = -(-len(panels) // columns)
    titles = [plain(title) for title, _ in panels]
    figure = grid([190] * rows, columns, gap=64, subplot_titles=titles)
    for i, (_, correlation) in enumerate(panels):
        place: dict[str, Any] = {"row": i // columns + 1, "col": i % columns + 1}
        defined = np.isfinite(correlation.values)
        lags, band = correlation.lags[defined], correlation.band()[defined]
        shade(figure, lags, np.zeros(len(lags)), band, BLUE, **_BAND, **place)
        look = {"mode": "lines+markers", "line_width": 1, "marker_size": 4}
        curve(figure, lags, correlation.values[defined], "correlation", BLUE, **look, **place)
    figure.update_xaxes(title_text="lag [samples]", row=rows)
    figure.update_yaxes(title_text="correlation", col=1)
    return figure.update_layout(showlegend=False)

"""How training went: the cost over the steps, and the candidates tried."""

import itertools
from typing import Any

import numpy as np

from .._errors import LfrzooError
from ..training._result import Candidate, FitResult
from ._figure import BLUE, GREY, INK, ORANGE, PALETTE, Figure, curve, grid, plain
from ._thin import thin

_MOST_POINTS = 3000


def history(result: FitResult) -> Figure:
    """The training cost and the validation error over the steps, with the stages marked."""
    if not _checked(result).history:
        raise LfrzooError("result has no training history; give the result of fit or identify")
    steps, figure = np.array([entry.step for entry in result.history]), grid([280])
    for field, name, colour in (("cost", "training cost", BLUE), ("val", "validation", ORANGE)):
        values = np.array([getattr(entry, field) for entry in result.history], np.float64)
        if (finite := np.isfinite(values)).any():
            rows, shown = thin(values[finite], np.zeros(1, int), _MOST_POINTS)
            mode = "lines+markers" if len(rows) < 60 else "lines"
            curve(figure, steps[finite][rows], shown, name, colour, mode=mode, marker_size=5)
    began = steps[0]
    for stage, entries in itertools.groupby(result.history, lambda entry: entry.stage):
        if stage != "start":
            # Upright, since a short stage leaves no room for its name.
            place: dict[str, Any] = {"y": 1, "yref": "paper", "xanchor": "left", "yanchor": "top"}
            figure.add_annotation(
                x=began, text=plain(stage), textangle=-90, showarrow=False, font_color=GREY, **place
            )
            figure.add_vline(began, line={"color": GREY, "width": 1, "dash": "dot"})
        began = max(entry.step for entry in entries)
    figure.update_xaxes(title_text="step")
    figure.update_yaxes(title_text="scaled mean square error", type="log")
    return figure.update_layout(showlegend=True)


def candidates(result: FitResult) -> Figure:
    """The validation error of each candidate of `identify` against its number of parameters."""
    if not _checked(result).candidates:
        raise LfrzooError("result has no candidates; give the result of identify, not of fit")
    figure = grid([280])
    scored = [c for c in result.candidates if c.score is not None and np.isfinite(c.score)]

    def add(name: str, group: list[Candidate], **marker: Any) -> None:
        figure.add_scatter(
            x=[c.parameters for c in group],
            y=[100 - c.score for c in group if c.score is not None],
            hovertext=[_describe(c) for c in group],
            name=plain(name),
            mode="markers",
            marker=marker,
        )

    families = dict.fromkeys(c.family for c in scored)
    for family, colour in zip(families, itertools.cycle(PALETTE)):
        add(family, [c for c in scored if c.family == family], color=colour, size=9, opacity=0.8)
    add("chosen", [c for c in scored if c.chosen], color=INK, size=17, symbol="circle-open")
    figure.update_xaxes(title_text="parameters")
    errors = [100 - c.score for c in scored if c.score is not None]
    wide = errors and 0 < 10 * min(errors) < max(errors)
    figure.update_yaxes(title_text="validation error, 100 − fit [%]", type="log" if wide else None)
    return figure.update_layout(showlegend=True)


def _describe(candidate: Candidate) -> str:
    sizes = ", ".join(f"{name}={value}" for name, value in candidate.sizes.items())
    return f"{plain(sizes)}<br>{plain(candidate.start)}"


def _checked(result: Any) -> FitResult:
    if not isinstance(result, FitResult):
        raise LfrzooError(
            f"result is a {type(result).__name__}; give the result of fit or identify"
        )
    return result

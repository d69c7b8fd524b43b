"""The picture of a planned test."""

import numpy as np

from .._errors import LfrzooError
from .._files import PathLike, write_files
from ..experiment._excite import Excitation, Plan
from ._figure import GREY, ORANGE, Figure, shade
from ._html import render
from ._signals import Timeline

_POINTS = 4000


def experiment(u: Excitation) -> Figure:
    """The inputs from `excite`, below the response that its model predicts, with the 95% band."""
    if (plan := getattr(u, "plan", None)) is None:
        raise LfrzooError("u has no plan; give the array that excite returned, not a part or copy")
    return _draw(plan)


def write_plan(plan: Plan, path: PathLike) -> None:
    write_files({path: render("experiment.html", plan=plan, figure=_draw(plan))})


def _draw(plan: Plan) -> Figure:
    record, rows = plan.record, slice(None, None, -(-len(plan.record) // _POINTS))
    panels = [(name, record.units.get(name, ""), 230) for name in record.y_names]
    panels += [(name, record.units.get(name, ""), 150) for name in record.u_names]
    plot = Timeline([record], record.ts, panels, _POINTS)
    time = np.arange(len(record))[rows] * (record.ts or 1.0)
    for i, y in enumerate(record.y.T):
        if plan.band is not None:
            shade(plot.figure, time, y[rows], plan.band[rows, i], ORANGE, row=i + 1, col=1)
        if plan.reference is not None:
            plot.line(i + 1, plan.reference[:, i], "set point", GREY)
        plot.line(i + 1, y, "predicted", ORANGE)
    for row, signal in enumerate(record.u.T, record.ny + 1):
        plot.line(row, signal, "input", GREY, listed=False)
    return plot.figure

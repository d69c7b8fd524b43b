"""One self-contained page about a controller."""

from collections.abc import Sequence
from itertools import cycle
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._errors import LfrzooError
from .._files import PathLike, write_files
from .._precision import in_float64
from ..analysis._confidence import draw
from ..control._controller import AbstractController
from ..control._estimator import check_records
from ..control._pid_rival import against_pid
from ..control._trial import LoopTrial, try_out
from ..control._variants import VARIANTS
from ..data._dataset import Records
from ..models._covariance import covariance_of
from ..models._scaling import Scaling
from ._figure import BLUE, GREY, INK, PALETTE, RED, Figure, curve, grid
from ._html import render
from ._signals import Timeline

_ROW, _POINTS = 190, 2000
_MEMBERS = 8
_FAINT = "rgba(22, 103, 184, 0.25)"


def report_loop(
    controller: AbstractController,
    data: Records,
    path: PathLike,
    *,
    command: str | None = None,
    plants: Sequence[Any] = (),
) -> None:
    """The page of `report` for a controller: steps, the inputs, load rejection and margins.

    The steps are also drawn on further `plants`, as `close_loop` takes them. By default these are
    some members of the model's ensemble, if it has a covariance.
    """
    records = check_records(controller.model, data)
    drawn = [] if plants else members(controller.model)
    trial = try_out(controller, plants or drawn, variants=True)
    write_trial(trial, Scaling.from_data(records), path, command, ensemble=bool(drawn))


@in_float64
def members(model: Any) -> list[Any]:
    """Some models that the data could as well have given; none without a covariance."""
    try:
        stack = draw(model, covariance_of(model), _MEMBERS, jax.random.key(0))
    except LfrzooError:
        return []
    return [
        jax.tree.map(lambda a, i=i: a[i] if eqx.is_array(a) else a, stack) for i in range(_MEMBERS)
    ]


def write_trial(
    trial: LoopTrial, seen: Scaling, path: PathLike, command: str | None, *, ensemble: bool = False
) -> None:
    """`seen` has the range of each channel in the data. The plants may be an `ensemble`."""
    controller = trial.controller
    page = render(
        "loop.html",
        trial=trial,
        scaling=controller.scaling,
        seen=seen,
        summary=controller._summary(),
        settings=controller._tables(),
        rival=against_pid(trial),
        model=str(controller.model).partition("\n")[0],
        places=trial.places(),
        figures={
            "steps": _steps(trial),
            "variants": _variants(trial),
            "loads": _loads(trial),
            "margins": _sensitivity(trial),
        },
        command=command,
        covariance=ensemble and covariance_of(controller.model),
    )
    write_files({path: page})


def _steps(trial: LoopTrial) -> Figure:
    goal, scaling, (own, *others) = trial.controller.goal, trial.controller.scaling, trial.steps
    rows = [(c.name, c.unit, _ROW) for c in scaling.y + scaling.u]
    plot = Timeline([own.y], scaling.ts, rows, _POINTS)
    limits = np.r_[np.c_[goal.y_min, goal.y_max], np.c_[goal.u_min, goal.u_max]]
    for i, ends in enumerate(limits):
        for loop in others:
            plot.line(i + 1, np.c_[loop.y, loop.u][:, i], "on other plants", _FAINT)
        plot.line(i + 1, np.c_[own.y, own.u][:, i], "on the model", BLUE, line_width=1.5)
        if i < len(scaling.y) and goal.tracking[i]:
            aim = own.reference[:, i]
            plot.line(i + 1, aim, "set point", INK, line_dash="dot", line_shape="hv")
        for end in ends[np.isfinite(ends)]:
            plot.line(i + 1, np.full(len(own.y), end), "limit", RED, line_dash="dash")
    return plot.figure


def _variants(trial: LoopTrial) -> Figure:
    scaling, own = trial.controller.scaling, trial.steps[0]
    plot = Timeline([own.y], scaling.ts, [(c.name, c.unit, _ROW) for c in scaling.y], _POINTS)
    for row, signal in enumerate(own.y.T, 1):
        for variant, loop, colour in zip(VARIANTS, trial.variants, cycle(PALETTE), strict=False):
            plot.line(row, loop.y[:, row - 1], variant.name, colour, line_width=1)
        plot.line(row, signal, "the model", INK, line_width=1.5)
        plot.keep_in_view(signal, output_row=row)
    return plot.figure


def _loads(trial: LoopTrial) -> Figure:
    scaling, longest = trial.controller.scaling, max((loop.y for loop in trial.loads), key=len)
    rows = [(f"error of {c.name}", c.unit, _ROW) for c in scaling.y]
    rows += [(f"change of {c.name}", c.unit, _ROW) for c in scaling.u]
    plot = Timeline([longest], scaling.ts, rows, _POINTS)
    for loop, place, colour in zip(trial.loads, trial.places(), PALETTE, strict=False):
        for row, signal in enumerate(np.c_[loop.y - loop.reference, loop.u - loop.u[0]].T, 1):
            plot.line(row, signal, place, colour, line_width=1.5)
    return plot.figure


def _sensitivity(trial: LoopTrial) -> Figure:
    figure, ts = grid([260]), trial.controller.scaling.ts
    for found, place, colour in zip(trial.margins, trial.places(), PALETTE, strict=False):
        curve(figure, found.omega / (ts or 1), 20 * np.log10(found.sensitivity), place, colour)
    figure.add_hline(y=6, line={"color": GREY, "dash": "dash", "width": 1})
    figure.update_xaxes(type="log", title_text=f"frequency [rad/{'s' if ts else 'sample'}]")
    return figure.update_yaxes(title_text="sensitivity [dB]")

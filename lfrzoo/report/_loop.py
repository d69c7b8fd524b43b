"""One self-contained page about a controller."""

from collections.abc import Sequence
from itertools import cycle
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._errors import LfrzooError
from .._files import PathLike, check_writable, write_files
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
from ._figure import BLUE, GREY, INK, PALETTE, RED, Figure, check_available, grid, label, plain
from ._html import render

_ROW = 190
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
    """Write the page: steps across the region, the inputs, load rejection and margins.

    Args:
        controller: From `design`.
        data: The records of the plant, to compare the region with.
        path: The file to write.
        command: The shell command that reproduces the page.
        plants: Further plants, as `close_loop` takes them, on which the steps are drawn too.
            By default some members of the model's ensemble, if it has a covariance.
    """
    check_available()
    check_writable(path)
    if not isinstance(controller, AbstractController):
        raise LfrzooError(f"cannot report on a {type(controller).__name__}; give a controller")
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


def _over_time(scaling: Scaling, titles: list[tuple[str, str]]) -> Figure:
    figure = grid([_ROW] * len(titles), shared_xaxes=True)
    for row, (name, unit) in enumerate(titles, 1):
        figure.update_yaxes(title_text=label(name, unit, _ROW), row=row, col=1)
    return figure.update_xaxes(title_text="time [s]" if scaling.ts else "sample", row=len(titles))


def _line(
    figure: Figure, row: int, y: np.ndarray, dx: float | None, name: str, **line: Any
) -> None:
    """Each name enters the legend once, and switches all its lines."""
    first = all(trace.name != name for trace in figure.data)  # type: ignore[attr-defined]
    look = dict(name=name, legendgroup=name, showlegend=first, line={"width": 1.5} | line)
    figure.add_scatter(y=y.astype(np.float32), dx=dx or 1, mode="lines", **look, row=row, col=1)


def _steps(trial: LoopTrial) -> Figure:
    goal, scaling, (own, *others) = trial.controller.goal, trial.controller.scaling, trial.steps
    figure = _over_time(scaling, [(c.name, c.unit) for c in scaling.y + scaling.u])
    limits = np.r_[np.c_[goal.y_min, goal.y_max], np.c_[goal.u_min, goal.u_max]]
    for i, ends in enumerate(limits):
        for loop in (*others, own):
            look = ("on the model", BLUE) if loop is own else ("on other plants", _FAINT)
            _line(figure, i + 1, np.c_[loop.y, loop.u][:, i], scaling.ts, look[0], color=look[1])
        if i < len(scaling.y) and goal.tracking[i]:
            aim = own.reference[:, i]
            _line(figure, i + 1, aim, scaling.ts, "set point", color=INK, dash="dot", shape="hv")
        for end in ends[np.isfinite(ends)]:
            span = (len(own.y) - 1) * (scaling.ts or 1)
            _line(figure, i + 1, np.full(2, end), span, "limit", color=RED, dash="dash", width=1)
    return figure


def _variants(trial: LoopTrial) -> Figure:
    scaling, own = trial.controller.scaling, trial.steps[0]
    figure = _over_time(scaling, [(c.name, c.unit) for c in scaling.y])
    for i, signal in enumerate(own.y.T):
        for variant, loop, colour in zip(VARIANTS, trial.variants, cycle(PALETTE), strict=False):
            _line(figure, i + 1, loop.y[:, i], scaling.ts, variant.name, color=colour, width=1)
        _line(figure, i + 1, signal, scaling.ts, "the model", color=INK)
        # A loop that diverges must not flatten the others.
        low, high = np.nanmin(signal), np.nanmax(signal)
        figure.update_yaxes(range=[1.5 * low - 0.5 * high, 1.5 * high - 0.5 * low], row=i + 1)
    return figure


def _loads(trial: LoopTrial) -> Figure:
    scaling = trial.controller.scaling
    titles = [(f"error of {c.name}", c.unit) for c in scaling.y]
    figure = _over_time(scaling, titles + [(f"change of {c.name}", c.unit) for c in scaling.u])
    for loop, place, colour in zip(trial.loads, trial.places(), PALETTE, strict=False):
        for row, signal in enumerate(np.c_[loop.y - loop.reference, loop.u - loop.u[0]].T, 1):
            _line(figure, row, signal, scaling.ts, plain(place), color=colour)
    return figure


def _sensitivity(trial: LoopTrial) -> Figure:
    figure, ts = grid([260]), trial.controller.scaling.ts
    for found, place, colour in zip(trial.margins, trial.places(), PALETTE, strict=False):
        decibels = 20 * np.log10(found.sensitivity)
        look = dict(name=plain(place), line={"width": 1.5, "color": colour})
        figure.add_scatter(x=found.omega / (ts or 1), y=decibels, mode="lines", **look)
    figure.add_hline(y=6, line={"color": GREY, "dash": "dash", "width": 1})
    figure.update_xaxes(type="log", title_text=f"frequency [rad/{'s' if ts else 'sample'}]")
    return figure.update_yaxes(title_text="sensitivity [dB]")

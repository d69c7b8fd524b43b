"""Bode plots and poles of the frozen models, over the range of p."""

import itertools
from typing import Any

import numpy as np
from jaxtyping import Float

from .._errors import LfrzooError
from ..analysis._local import LocalModel
from ..analysis._python_control import check_scaled_model
from ..data._dataset import Records
from ..diagnostics._bars import Bars
from ..diagnostics._frozen import freeze, frequencies, gain_and_phase, is_linear, visited
from ..diagnostics._judge import model_of
from ..diagnostics._trial import named, run_trial
from ..models._model import Model
from ..training._result import FitResult
from ._figure import BLUE, GREY, INK, Figure, curve, grid, plain, shade

_COLOURS = ["#2b1a78", "#1667b8", "#1b9474", "#b5b324", "#e08a1e"]
_CURVES, _CURVES_IN_ALL, _POLE_SETS = 17, 120, 65


def bode(model: Model | FitResult, data: Records | None = None) -> Figure:
    """Gain and phase from each input to each output, with p held at values across its range.

    Args:
        model: A linear or LPV model, or a `FitResult` with one.
        data: With it, p takes values that it has on these records. By default it covers the box.
    """
    model = model_of(model)
    return draw_bode(model, visited(model, None if data is None else run_trial(model, data).p))


def poles(model: Model | FitResult, data: Records | None = None) -> Figure:
    """The frozen poles and the unit circle. Arguments as in `bode`."""
    model = model_of(model)
    return draw_poles(model, visited(model, None if data is None else run_trial(model, data).p))


def draw_bode(
    model: Model, p: Float[np.ndarray, "points n_p"], centre: tuple[LocalModel, Bars] | None = None
) -> Figure:
    """`centre` is a linearisation to draw too, with its error bars."""
    model = check_scaled_model(model, "freeze")
    inputs, outputs = model.scaling.u, model.scaling.y
    if not inputs:
        raise LfrzooError("a model with no input has no frequency response; plot its poles")
    pairs = list(itertools.product(enumerate(outputs), enumerate(inputs)))
    models = freeze(model, p, min(max(_CURVES_IN_ALL // len(pairs), 2), _CURVES))
    omega = frequencies(models)
    titles = []
    for y in outputs:  # Each over a row of gains; the row of phases below has none.
        titles += [plain(f"{named(u.name)} → {named(y.name)}") for u in inputs] + [""] * len(inputs)
    figure = grid(
        [220, 150] * len(outputs), len(inputs), gap=36, shared_xaxes="all", subplot_titles=titles
    )
    axis = (omega / (2 * np.pi) if model.ts else omega).astype(np.float32)

    def draw(local: LocalModel, name: str, colour: str, bars: Any, **style: Any) -> None:
        response = local.frequency_response(omega)
        for (i, _), (j, _) in pairs:
            lag = omega * (model.ts or 1.0) * model.delay[j]
            for k, values in enumerate(gain_and_phase(response[:, i, j], lag)):
                place: dict[str, Any] = {"row": 2 * i + k + 1, "col": j + 1}
                if bars is not None:
                    shade(figure, axis, values, bars[k, :, i, j], colour, **place)
                curve(figure, axis, values.astype(np.float32), name, colour, **style, **place)

    bars, linear = centre[1].of_bode(omega, centre[0]) if centre else None, is_linear(model)
    for local, colour in zip(models, _colours(figure, models), strict=True):
        draw(local, _name(local), colour, bars if linear else None, line_width=1.3)
    if centre and not linear:
        draw(centre[0], "linearisation", INK, bars, line_dash="dash")
    for (i, y), (j, u) in pairs:
        unit = f" re {y.unit or 1}/{u.unit or 1}".removesuffix("/1") if y.unit or u.unit else ""
        figure.update_yaxes(title_text=plain(f"gain [dB{unit}]"), row=2 * i + 1, col=j + 1)
        if model.delay[j]:  # Its thousands of degrees would flatten the part that matters.
            figure.update_yaxes(range=[-720, 120], row=2 * i + 2, col=j + 1)
    for i in range(len(outputs)):
        figure.update_yaxes(title_text="phase [deg]", row=2 * i + 2, col=1)
    title = "frequency [Hz]" if model.ts else "frequency [rad/sample]"
    figure.update_xaxes(type="log", dtick=1, minor_showgrid=True, minor_gridcolor="#f5f7f9")
    figure.update_xaxes(title_text=title, row=2 * len(outputs))
    return figure.update_layout(showlegend=False)


def draw_poles(model: Model, p: Float[np.ndarray, "points n_p"]) -> Figure:
    models, figure = freeze(model, p, _POLE_SETS), grid([400])
    turn = np.linspace(0, 2 * np.pi, 721)
    curve(figure, np.cos(turn), np.sin(turn), "unit circle", GREY, line_width=1, hoverinfo="skip")
    for local, colour in zip(models, _colours(figure, models), strict=True):
        figure.add_scatter(
            x=np.real(local.poles),
            y=np.imag(local.poles),
            name=_name(local),
            mode="markers",
            marker={"symbol": "x-thin", "size": 7, "line": {"color": colour, "width": 1.6}},
        )
    figure.update_xaxes(title_text="real part")
    figure.update_yaxes(title_text="imaginary part", scaleanchor="x")
    return figure.update_layout(showlegend=False)


def _name(local: LocalModel) -> str:
    return "p = " + ", ".join(f"{v:.3g}" for v in local.p) if local.p.size else "linear model"


def _colours(figure: Figure, models: list[LocalModel]) -> list[str]:
    """A colour for each model, by the p that varies most, and the bar that explains them."""
    from plotly.colors import sample_colorscale

    if len(models) == 1:
        return [BLUE]
    p = np.array([local.p for local in models])
    i = int(np.ptp(p, axis=0).argmax())
    low, high = p[:, i].min(), p[:, i].max()
    bar = {"title_text": f"p{i + 1}", "thickness": 12, "lenmode": "pixels", "len": 260}
    marker = {"color": [low, high], "colorscale": _COLOURS, "colorbar": bar | {"outlinewidth": 0}}
    figure.add_scatter(x=[None], y=[None], name="colour bar", mode="markers", marker=marker)
    return [str(c) for c in sample_colorscale(_COLOURS, (p[:, i] - low) / (high - low))]

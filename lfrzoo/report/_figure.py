"""What all figures share: Plotly on demand, the look, and names that stay text."""

import html
import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from .._errors import require
from .._text import printable

if TYPE_CHECKING:
    from plotly.graph_objects import Figure
else:
    Figure = Any

INK, GREY, BLUE, ORANGE, RED = "#1f2933", "#8793a1", "#1667b8", "#e08a1e", "#c23b32"
PALETTE = (BLUE, ORANGE, "#1b9474", "#a857a8", RED, "#4fb0dd", "#7a6a2f", GREY)

_LETTER_WIDTH = 7
_AXIS = {
    "gridcolor": "#edf0f3",
    "zerolinecolor": "#d3d9e0",
    "linecolor": "#b9c2cc",
    "showline": True,
    "automargin": True,
    "exponentformat": "e",
    "title": {"standoff": 8, "font": {"size": 13}},
}
_TEMPLATE = {
    "layout": {
        "font": {"family": "system-ui, Helvetica, Arial, sans-serif", "size": 12, "color": INK},
        "paper_bgcolor": "white",
        "plot_bgcolor": "white",
        "xaxis": _AXIS,
        "yaxis": _AXIS,
        "legend": {"orientation": "h", "x": 0, "y": 1.0, "yanchor": "bottom"},
        "margin": {"l": 70, "r": 20, "t": 40, "b": 50},
        "hoverlabel": {"namelength": -1},
    }
}


def check_available() -> None:
    """Raise `MissingExtraError` if Plotly is missing, before any long work depends on it."""
    require("plotly", "report", "a report or a plot")


def grid(heights: list[int], columns: int = 1, *, gap: int = 22, **options: Any) -> Figure:
    """An empty figure with rows of these heights and gaps, in pixels."""
    check_available()
    from plotly.subplots import make_subplots

    inner = sum(heights) + gap * (len(heights) - 1)
    figure = make_subplots(
        len(heights),
        columns,
        row_heights=heights,
        vertical_spacing=gap / inner,
        horizontal_spacing=0.21 / columns,
        **options,
    )
    # Assigned, since an update would merge it with Plotly's own template.
    figure.layout.template = _TEMPLATE
    return figure.update_layout(height=inner + 90).update_annotations(font_size=13)


def curve(figure: Figure, x: Any, y: Any, name: str, colour: str, **trace: Any) -> None:
    """A line. `trace` may give its place in the grid, and any other property of Plotly's."""
    look = {"mode": "lines", "line_color": colour, "line_width": 1.6}
    figure.add_scatter(x=x, y=y, name=plain(name), **look | trace)


def shade(figure: Figure, x: Any, y: Any, bar: Any, colour: str, **trace: Any) -> None:
    """The band y ± bar, where it is finite, in a faint `colour`."""
    if (known := np.isfinite(y + bar)).any():
        x, y, bar = x[known], y[known], bar[known]
        faint = f"rgba({', '.join(map(str, bytes.fromhex(colour[1:])))}, 0.2)"
        figure.add_scatter(
            x=np.r_[x, x[::-1]].astype(np.float32),
            y=np.r_[y + bar, (y - bar)[::-1]].astype(np.float32),
            mode="none",
            fill="toself",
            hoverinfo="skip",
            showlegend=False,
            **{"name": "95% interval", "fillcolor": faint} | trace,
        )


def plain(text: str) -> str:
    """A user's text, safe from Plotly's tags, its `%{...}` templates and its `$...$` maths."""
    escaped = html.escape(printable(text), quote=False)
    return escaped.replace("$", "&#36;").replace("%{", "&#37;{")


def label(name: str, unit: str, pixels: int) -> str:
    """The title of an axis of that length, in lines that do not run into the next axis."""
    lines = textwrap.wrap(f"{name} [{unit}]" if unit else name, pixels // _LETTER_WIDTH)
    return "<br>".join(map(plain, lines))

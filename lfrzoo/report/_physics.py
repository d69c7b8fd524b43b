"""The learned rest of each equation, against the signals that it reads."""

from ..diagnostics._physics import RestSamples
from ._figure import BLUE, Figure, grid, label

_HEIGHT = 230


def draw_rest(rests: list[RestSamples]) -> Figure:
    columns = max(1, *(len(rest.signals) for rest in rests))
    figure = grid([_HEIGHT] * len(rests), columns, gap=64, shared_yaxes=True)
    for row, (name, values, signals) in enumerate(rests, 1):
        for column, (signal, x) in enumerate(signals.items(), 1):
            marker = {"color": BLUE, "size": 3, "opacity": 0.5}
            figure.add_scatter(x=x, y=values, mode="markers", marker=marker, row=row, col=column)
            figure.update_xaxes(title_text=label(signal, "", _HEIGHT), row=row, col=column)
        figure.update_yaxes(title_text=label(f"added to {name}", "", _HEIGHT), row=row, col=1)
    return figure.update_layout(showlegend=False)

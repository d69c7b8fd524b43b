"""How the scores of a comparison vary with the seed."""

from .._errors import LfrzooError, check_choice
from ..comparison._compare import SCORES, Comparison
from ._figure import BLUE, RED, Figure, grid, label, plain


def spread(comparison: Comparison, score: str = "bfr") -> Figure:
    """Each seed's `score` on the test data, with the median and the quartiles of each model.

    A cross marks a fit that has a note, such as one that ran out of time.
    """
    heading = SCORES[check_choice("score", score, SCORES)][0]
    if not (isinstance(comparison, Comparison) and comparison.runs):
        raise LfrzooError("comparison has no runs to draw; give the result of compare")
    names, runs = [row["model"] for row in comparison.rows], comparison.runs
    points = {"x": [run[score] for run in runs], "y": [names.index(run["model"]) for run in runs]}
    figure = grid([48 * len(names)])
    figure.add_box(**points, orientation="h", boxpoints=False, line={"color": BLUE, "width": 1})
    figure.add_scatter(
        **points,
        mode="markers",
        marker_color=[RED if run["note"] else BLUE for run in runs],
        marker_symbol=["x" if run["note"] else "circle" for run in runs],
        hovertext=[plain(f"seed {run['seed']} {run['note']}") for run in runs],
    )
    ticks = {"tickvals": list(range(len(names))), "ticktext": [label(n, "", 240) for n in names]}
    figure.update_yaxes(**ticks, range=[len(names) - 0.5, -0.5], zeroline=False)
    return figure.update_xaxes(title_text=f"{heading}, on test data").update_layout(
        showlegend=False
    )

"""How the scores of a comparison vary with the seed."""

from .._errors import LfrzooError, check_choice
from ..comparison._compare import SCORES, Comparison
from ._figure import BLUE, INK, RED, Figure, grid, label, plain


def spread(comparison: Comparison, score: str = "bfr") -> Figure:
    """Each seed's `score` on the test data, and a bar at each model's median.

    A cross marks a fit that has a note, such as one that ran out of time.
    """
    heading = SCORES[check_choice("score", score, SCORES)][0]
    if not (isinstance(comparison, Comparison) and comparison.runs):
        raise LfrzooError("comparison has no runs to draw; give the result of compare")
    names, runs = [row["model"] for row in comparison.rows], comparison.runs
    figure, places = grid([40 * len(names)]), list(range(len(names)))
    bar = {"symbol": "line-ns-open", "size": 24, "color": INK, "line_width": 2}
    medians = [row[score] for row in comparison.rows]
    figure.add_scatter(x=medians, y=places, name="median", mode="markers", marker=bar)
    figure.add_scatter(
        x=[run[score] for run in runs],
        y=[names.index(run["model"]) for run in runs],
        name="one seed",
        mode="markers",
        marker={"size": 9, "opacity": 0.7},
        marker_color=[RED if run["note"] else BLUE for run in runs],
        marker_symbol=["x" if run["note"] else "circle" for run in runs],
        hovertext=[plain(f"seed {run['seed']} {run['note']}") for run in runs],
        showlegend=False,
    )
    figure.update_yaxes(tickvals=places, ticktext=[label(name, "", 240) for name in names])
    figure.update_yaxes(range=[len(names) - 0.5, -0.5], zeroline=False)
    figure.update_xaxes(title_text=f"{heading} on the test data, by seed (× has a note)")
    return figure.update_layout(showlegend=True)

"""What several commands check before they work, and print after."""

import argparse
import dataclasses
import os
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._errors import LfrzooError, require
from .._files import OUTPUTS, check_writable
from .._text import printable, text_table
from ..data._dataset import Dataset
from ..data._scores import bfr, nrmse_fit, rmse
from ..data._sensor import Sensor
from ._search import command_line

# These load JAX, which `lfrzoo --help` must not wait for.
if TYPE_CHECKING:
    from ..diagnostics._verdict import Verdict
    from ..models._model import AbstractScaledModel, Model

_WIDTH = 100


def check_outputs(
    inputs: Sequence[str], *outputs: str | None, report: str | None = None, content: str = ""
) -> None:
    """Refuse an output that cannot be written, or that would replace a file that it must not.

    An output that passes and fails later is saved elsewhere. Give its `content`, if that is known.
    """
    taken = {os.path.realpath(path) for path in inputs}
    for path in filter(None, (*outputs, report)):
        if os.path.realpath(path) in taken:
            raise LfrzooError(f"{path} is named twice, and would be overwritten; choose another")
        taken.add(str(check_writable(path, content.encode())))
    if "" in (*outputs, report):
        raise LfrzooError("an output's name is empty; give a file name")
    if report:
        require("plotly", "report", "a report or a plot")
    if running := OUTPUTS.get():
        running.awaited += filter(None, outputs)


def load_model(path: str) -> "AbstractScaledModel":
    from ..io._model_file import load
    from ..models._model import AbstractScaledModel

    if not isinstance(model := load(path), AbstractScaledModel):
        raise LfrzooError(
            f"{path} holds a {type(model).__name__}, not a whole model; save the model around it"
        )
    return model


def write_report(args: argparse.Namespace, subject: Any, data: Any, train: Any = None) -> None:
    """The page that --report asks for, if it does."""
    if args.report:
        from ..report._page import report

        command = command_line(args)
        report(subject, data, args.report, train=train, command=command, window=args.window)


def add_horizon_argument(add: Any, default: str) -> None:
    add(
        "--horizon",
        type=int,
        metavar="K",
        help="predict each output from those measured up to K samples before it; 0 for a free "
        f"simulation (default: {default})",
    )


def score(
    model: "Model", records: list[Dataset], window: int, horizon: int | None = None
) -> dict[str, Any]:
    """The scores of all outputs together and of each, on the samples after the window."""
    from ..simulation._predict import predict

    # A model describes the plant, so it meets the outputs as a sensor that clips or wraps would.
    sensor = Sensor.of([record.y for record in records])
    records = [dataclasses.replace(record, y=sensor.unwrapped(record.y)) for record in records]
    read = [dataclasses.replace(record, y=sensor.unclipped(record.y)) for record in records]
    runs = predict(model, read if horizon else records, window, horizon=horizon)
    y = np.concatenate([record.y[window:] for record in records])
    y_hat = np.concatenate([output[window:] for output in runs]).clip(sensor.low, sensor.high)
    if np.isnan(y).all():
        raise LfrzooError(f"no output is measured after the first {window} samples; lower --window")

    def scores(columns: Any) -> dict[str, float]:
        return {f.__name__: f(y[:, columns], y_hat[:, columns]) for f in (bfr, nrmse_fit, rmse)}

    outputs = [
        {"name": name, "unit": records[0].units.get(name, ""), **scores([i])}
        for i, name in enumerate(records[0].y_names)
        if not np.isnan(y[:, i]).all()
    ]
    sizes = {"samples": len(y), "window": window, "horizon": horizon}
    return {**scores(slice(None)), **sizes, "outputs": outputs}


def score_table(scores: dict[str, dict[str, Any]]) -> str:
    """One row for each output of each named result of `score`."""
    rows = []
    for data, entry in scores.items():
        together = [entry | {"name": "all", "unit": ""}] if len(entry["outputs"]) > 1 else []
        for o in entry["outputs"] + together:
            figures = [f"{o['bfr']:.2f}", f"{o['nrmse_fit']:.2f}", f"{o['rmse']:.4g}"]
            rows.append([data, o["name"], *figures, o["unit"]])
    ahead = next(iter(scores.values()))["horizon"]
    table = text_table(["data", "output", "BFR %", "NRMSE fit %", "RMSE", ""], rows)
    return f"{table}\nScores of predictions at horizon {ahead}" if ahead else table


def summary(verdict: "Verdict") -> str:
    """What an engineer checks against the rig, and every finding."""
    from ..diagnostics._tables import tables

    trial = verdict.trial
    opening = [verdict.headline(), verdict.fits(), verdict.against_linear(), verdict.caveat()]
    if trial.horizon:
        opening.append(verdict.measure())
    blocks = [f"{_fill(trial.title)}\n{_fill(' '.join(filter(None, opening)))}"]
    for title, header, rows in tables(verdict):
        # Words read best from the left, so the cells come padded.
        widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
        header, *rows = [list(map(str.ljust, row, widths)) for row in (header, *rows)]
        blocks.append(f"{_fill(title)}\n{textwrap.indent(text_table(header, rows), '  ')}")
    if verdict.behaviour and verdict.bars:
        blocks.append(_fill(verdict.bars.meaning))
    for heading, serious in (("Warnings", True), ("Notes", False)):
        found = [f"{f.title}: {f.text}" for f in verdict.findings if f.serious == serious]
        if found:
            blocks.append("\n".join([heading, *(_fill(text, "  - ") for text in found)]))
    return "\n\n".join(blocks)


def _fill(text: str, mark: str = "") -> str:
    indents: dict[str, Any] = {"initial_indent": mark, "subsequent_indent": " " * len(mark)}
    return textwrap.fill(printable(text), _WIDTH, break_on_hyphens=False, **indents)

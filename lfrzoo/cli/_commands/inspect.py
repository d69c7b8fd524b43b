"""List the channels and the sample time of a record.

Prints each channel's length, range and missing values, and a `fit` command to start from. Its
input and output are a guess unless --u and --y name them.

  lfrzoo inspect rig.csv
  lfrzoo inspect flight.ulg --find gyro
  lfrzoo inspect rig.xlsx --sheet "run 2" --u current --y speed
"""

import argparse
import contextlib
import shlex

import numpy as np

from ..._errors import LfrzooError
from ..._text import printable, text_table
from ...readers._channels import find_all, fold
from ...readers._options import Options, as_flag
from ...readers._select import select
from ...readers._survey import Summary, guess_roles, summarise, survey_time
from ...readers._table import Column, Table, reading
from ...readers.formats import load_table
from ...readers.time._clock import instants
from ...readers.time._sampling import usual_step
from ...readers.time._stated import owner
from .._records import add_record_arguments, options_from

_MOST_ROWS = 60


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", metavar="FILE", help="a text table, a workbook, or a MATLAB or instrument's file"
    )
    parser.add_argument("--find", metavar="TEXT", help="list the channels with this in their name")
    add_record_arguments(parser)


def run(args: argparse.Namespace) -> None:
    options = options_from(args, args.rows)
    with reading(args.file):
        table = load_table(args.file, options)
        summaries = [summarise(table, column, options) for column in table.columns]
        # The channels come first, so that they are seen even if the time channel is refused.
        summaries = [s for s in summaries if fold(args.find or "") in fold(s.column.name)]
        print(_listing(table, summaries, options, whole=args.find is not None))
        named = {group: find_all(table, group, getattr(args, group)) for group in "uyd"}
        roles = guess_roles(table, summaries, named, options)
        signals = [column for group in roles.values() for column in group]
        timing, options, faults = survey_time(table, signals or table.columns[:1], options)

    lines = [""]
    if timing.ts:
        origin = f", from {timing.origin!r}" if timing.origin else ""
        if len({column.clock for column in table.columns} - {None}) > 1:
            origin += ", for the channels in the command below"
        lines.append(f"Sample time: {timing.ts:.6g} s ({1 / timing.ts:.6g} Hz){origin}")
    else:
        lines.append("Sample time: not in the file; give it with --ts, or name a channel by --time")
    if len(timing.pieces) > 1:
        lines.append(f"Experiments: {len(timing.pieces)}")
    doubts = [summary.note for summary in summaries if summary.note]
    lines += [f"Note: {note}" for note in (*table.notes, *doubts[:3], *faults)]
    if roles["y"]:
        try:
            u, y, d = ([column.name for column in roles[group]] for group in "uyd")
            select(table, u or None, y, d, options)
        except LfrzooError as error:
            lines.append(f"Note: {error}")
        guessed = "" if roles == named else " (check the guess of input and output)"
        command = _command(args.file, table, roles, options)
        lines += ["", f"To fit a model{guessed}:", f"  {command}"]
    else:
        lines += ["", "A model needs an output: a channel of numbers that vary."]
    print(printable("\n".join(lines)))


def _listing(table: Table, summaries: list[Summary], options: Options, whole: bool) -> str:
    """A row for each channel; or for each group, in a long log whose groups have own clocks."""
    groups: dict[Column, list[Column]] = {}
    for summary in summaries:
        if summary.column.clock:
            groups.setdefault(summary.column.clock, []).append(summary.column)
    rates = []
    for clock, (first, *rest) in sorted(groups.items(), key=lambda item: -len(item[0].cells)):
        with contextlib.suppress(LfrzooError):
            step = usual_step(np.diff(instants(table, clock, slice(0, None), options, None).t))
            name = owner(first.name) or first.name + (" ..." if rest else "")
            rate = f"{1 / step:.3g}" if step > 1e-3 else f"{1 / step:.0f}" if step > 0 else ""
            rates.append([name, str(1 + len(rest)), str(len(clock.cells)), rate])
    overview = text_table(("group", "channels", "samples", "Hz"), rates)
    if len(rates) > 1 and len(summaries) > _MOST_ROWS and not whole:
        return f"{overview}\n\nList the channels of a group with --find NAME, or all with --find ''"
    header = ("channel", "column", "unit", "samples", "min", "max", "missing")
    channels = text_table(header, [_row(table.columns.index(s.column), s) for s in summaries])
    return f"{channels}\n\n{overview}" if len(rates) > 1 else channels


def _row(number: int, summary: Summary) -> list[str]:
    column, missing = summary.column, str(summary.missing)
    if summary.kind != "numbers":
        ends, missing = [summary.kind, ""], ""
    elif summary.low is None:
        ends = ["", ""]
    else:
        ends = [f"{summary.low:.6g}", f"{summary.high:.6g}"]
    if summary.kind == "numbers" and summary.unreadable:
        missing += f", and {summary.unreadable} not numbers"
    return [column.name, str(number), column.unit, str(summary.length), *ends, missing]


def _command(path: str, table: Table, roles: dict[str, list[Column]], options: Options) -> str:
    words = ["lfrzoo", "fit", f"./{path}" if path.startswith("-") else path]
    for group, columns in roles.items():
        for column in columns:
            # A name with control characters could not be copied from a terminal.
            channel = column.name if column.name.isprintable() else table.columns.index(column)
            words += as_flag(group, channel)
    for keyword, value in vars(options).items():
        words += as_flag(keyword, value)
    return shlex.join([*words, "--out", "model.json"])

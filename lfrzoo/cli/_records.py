"""The flags that choose a record, which every command shares."""

import argparse
import dataclasses
import sys
from collections.abc import Sequence
from typing import Any

from .._errors import LfrzooError, warn
from ..data._dataset import Dataset, check_sample_time
from ..readers._channels import AbsentChannelError, listed
from ..readers._options import Options
from ..readers._select import select
from ..readers._table import reading
from ..readers.formats import load_table


def add_record_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags that `read_records` takes."""
    group = parser.add_argument_group(
        "channels",
        "A channel is a name, a column number from 0, or NAME:COLUMN of a matrix.\n"
        "Repeat a flag for several. `lfrzoo inspect FILE` lists them.",
    )
    for flag, what in (
        ("u", "an input; leave it out for a system with none"),
        ("y", "an output"),
        ("d", "a measured scheduling signal"),
    ):
        group.add_argument(f"--{flag}", action="append", metavar="NAME", help=what)
    group.add_argument(
        "--rows", type=parse_rows, metavar="A:B", help="use samples A to B-1 only, counted from 0"
    )

    group = parser.add_argument_group("time")
    either = group.add_mutually_exclusive_group()
    either.add_argument("--time", metavar="NAME", help="the time channel (default: detected)")
    either.add_argument(
        "--no-time",
        dest="time",
        action="store_const",
        const=False,
        help="ignore all that the file says about time",
    )
    add = group.add_argument
    add("--ts", type=float, metavar="S", help="the sample time in seconds (default: the file's)")
    add("--time-unit", metavar="UNIT", help="of the time channel: ns, us, ms, s, min, h or d")
    add("--split", action="store_true", help="cut the record at gaps and at missing inputs")
    add(
        "--split-by",
        dest="split",
        default=False,
        metavar="NAME",
        help="the channel that numbers the experiments (default: one such as `run`)",
    )
    add("--resample", action="store_true", help="bring all signals to even steps, of --ts if given")

    group = parser.add_argument_group("notation", "Detected, unless a message asks for one.")
    add = group.add_argument
    add("--sheet", metavar="NAME", help="the sheet of a workbook, by name or number from 0")
    add("--header", type=int, metavar="LINE", help="the line with the names, from 1; 0 for none")
    add("--separator", metavar="CHAR", help="between cells: a character, tab or space")
    add("--decimal", metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", metavar="NAME", help="the text encoding, such as cp1251")
    either = group.add_mutually_exclusive_group()
    for flag, value, date in (("day", True, "1 February"), ("month", False, "2 January")):
        either.add_argument(
            f"--{flag}-first",
            dest="day_first",
            action="store_const",
            const=value,
            help=f"01/02/2024 is {date}",
        )


def parse_rows(text: str) -> slice:
    """`A:B` as a Python slice, for argparse's `type=`."""
    try:
        start, stop = (int(part) if part.strip() else None for part in text.split(":"))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not A:B; write 0:5000 or 5000:") from None
    return slice(start, stop)


def options_from(args: argparse.Namespace, rows: slice | None) -> Options:
    """The reader's options, from the flags."""
    names = {field.name for field in dataclasses.fields(Options)} - {"rows", "uneven"}
    return Options(**{name: getattr(args, name) for name in names}, rows=rows, uneven=False)


def read_records(
    paths: Sequence[str],
    args: argparse.Namespace,
    model: Any = None,
    *,
    rows: slice | None = None,
    outputs_required: bool = True,
) -> list[Dataset]:
    """The records in `paths`: one for each, or for each experiment in it.

    Args:
        paths: The files.
        args: The flags of `add_record_arguments`.
        model: Gives the channels and the sample time where the flags and the file do not.
        rows: The samples to use of each file. `args.rows` is not looked at.
        outputs_required: If not, a file without the model's outputs gives inputs alone.
    """
    options = options_from(args, rows)
    continuous = getattr(args, "continuous", None) or getattr(model, "continuous", False)
    continuous = continuous or getattr(args, "physics", None)
    options.uneven = bool(continuous) and not options.resample
    if model is not None and options.resample and not options.ts:
        options.ts = model.ts
    wanted = {group: getattr(args, group) or _names(model, group) for group in "uyd"}
    records = []
    for path in paths:
        with reading(path):
            table = load_table(path, options)
            if not wanted["y"] and (outputs_required or not wanted["u"]):
                raise LfrzooError(
                    "name the inputs with --u and the outputs with --y; its channels are "
                    + listed([column.name for column in table.columns])
                )
            try:
                found = select(table, wanted["u"] or None, wanted["y"], wanted["d"], options)
            except AbsentChannelError:
                if outputs_required or args.y or not wanted["u"]:
                    raise
                found = select(table, wanted["u"], None, wanted["d"], options)
        if model is not None:
            _check_units(path, found[0], model)
            found = [_on_model_time(path, record, model) for record in found]
        records += found
    if model is None and not wanted["u"]:
        print("No --u is given, so the model has no input.", file=sys.stderr)
    return records


def _names(model: Any, group: str) -> list[str]:
    return [] if model is None else [channel.name for channel in getattr(model.scaling, group)]


def _check_units(path: str, record: Dataset, model: Any) -> None:
    for group in "uyd":
        names = getattr(record, group + "_names")
        for name, channel in zip(names, getattr(model.scaling, group), strict=False):
            if channel.unit and record.units.get(name, channel.unit) != channel.unit:
                warn(
                    f"{path} has {name!r} in {record.units[name]!r} but the model has "
                    f"{channel.unit!r}; no unit is converted"
                )


def _on_model_time(path: str, record: Dataset, model: Any) -> Dataset:
    if getattr(model, "continuous", False) and (record.ts or record.t is not None):
        return record
    try:
        check_sample_time(path, record.ts, "the model", model.ts)
    except LfrzooError as error:
        raise LfrzooError(f"{error} (see --resample, --time-unit and --ts)") from None
    return record if record.ts else dataclasses.replace(record, ts=model.ts)

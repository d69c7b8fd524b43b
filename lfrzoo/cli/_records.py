"""The flags that choose a record, which every command shares."""

import argparse
from collections.abc import Sequence
from typing import Any

from .._errors import LfrzooError
from ..data._dataset import Dataset, check_sample_time
from ..data._read import load_columns, read


def add_record_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags that `read_records` takes."""
    for flag, what in (("u", "an input"), ("y", "an output"), ("d", "a scheduling signal")):
        parser.add_argument(f"--{flag}", action="append", metavar="NAME", help=what)
    parser.add_argument("--ts", type=float, metavar="S", help="the sample time in seconds")
    parser.add_argument("--rows", type=parse_rows, metavar="A:B", help="use these samples only")


def parse_rows(text: str) -> slice:
    """`A:B` as a Python slice, for argparse's `type=`."""
    try:
        start, stop = (int(part) if part.strip() else None for part in text.split(":"))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not A:B; write 0:5000 or 5000:") from None
    return slice(start, stop)


def read_records(
    paths: Sequence[str],
    args: argparse.Namespace,
    model: Any = None,
    *,
    rows: slice | None = None,
    outputs_required: bool = True,
) -> list[Dataset]:
    """The records in `paths`. What the flags leave open is taken from `model`."""
    records = []
    for path in paths:
        columns, own = load_columns(path)
        names = {
            g: getattr(args, g) or [c.name for c in (getattr(model.scaling, g) if model else ())]
            for g in "uyd"
        }
        if not names["u"] or (outputs_required and not names["y"]):
            raise LfrzooError("name the inputs with --u and the outputs with --y")
        if not outputs_required and not all(name in columns for name in names["y"]):
            names["y"] = []
        check_sample_time(path, args.ts or own, "the model", model and model.ts)
        records.append(read(path, **names, ts=args.ts or own or (model and model.ts), rows=rows))
    return records

"""Write the signal to play in a test, as CSV.

    lfrzoo excite 2000 --u valve --u-min 0 --u-max 100 --ts 0.5 --settling 60 --out first.csv
    lfrzoo excite 2000 --model rig.json --data first.csv --y-max 80 --out next.csv

Add a column for each measured output, and `lfrzoo fit` reads the file. With a model, the test is
the one that should improve it most. A limit is one number, or one for each channel, as in 0,0.5.
"""

import argparse
import dataclasses
from typing import Any

import numpy as np

from ..._errors import LfrzooError
from ..._files import csv_text, write_files
from ..._text import printable
from .._outputs import check_outputs, load_model
from .._records import add_record_arguments, read_records
from .design import add_numbers

_NUMBERS = {
    "u_min": "the least input (default: that of the records)",
    "u_max": "the greatest input",
    "du_max": "the largest change of an input in one sample",
    "u0": "the input of the quiet start (default: the middle of the range)",
    "settling": "roughly how many seconds the plant takes to settle",
    "hold": "the fewest seconds between two changes of an input",
    "y_min": "with a model: its band stays above this",
    "y_max": "with a model: its band stays below this",
}


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("samples", type=int, help="the length of the test")
    add("--out", required=True, metavar="FILE", help="the CSV file")
    add("--report", metavar="FILE", help="also write an HTML page with a picture")
    add("--signal", default="steps", help="steps (default), prbs, multisine or chirp")
    add_numbers(parser, add, _NUMBERS, metavar="X")
    add("--model", metavar="FILE", help="design the test for this model")
    add("--data", nargs="+", default=[], metavar="FILE", help="the records that it was fitted to")
    add("--controller", metavar="FILE", help="design set points and dither for this controller")
    add("--seed", type=int, default=0, help="draws the signal")
    add_record_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from ...experiment._excite import excite
    from ...io._model_file import load
    from ...report._experiment import write_plan

    inputs = [path for path in (args.model, args.controller, *args.data) if path]
    check_outputs(inputs, args.out, report=args.report)
    options = {name: value for name in _NUMBERS if (value := getattr(args, name)) is not None}
    model = load_model(args.model) if args.model else None
    if model is None and args.u and np.ndim(args.u_min) == 0 and args.u_min is not None:
        options["u_min"] = [args.u_min] * len(args.u)
    if args.data and model is None:
        raise LfrzooError("--data needs --model; give both, or neither for a first test")
    data = read_records(args.data, args, model, rows=args.rows) if args.data else None
    options.update(model=model, data=data, controller=args.controller and load(args.controller))
    u = excite(args.samples, signal=args.signal, ts=args.ts, seed=args.seed, **options)
    plan: Any = u.plan
    record = plan.record
    if model is None and args.u:
        if len(args.u) != record.nu:
            raise LfrzooError(f"the limits are for {record.nu} inputs; name each with one --u")
        record = dataclasses.replace(record, u_names=args.u)
        plan = dataclasses.replace(plan, record=record)
    names, columns = [(name, name) for name in record.u_names], u
    if plan.reference is not None:
        names = [(f"{name} set point", name) for name in record.y_names]
        names += [(f"{name} dither", name) for name in record.u_names]
        columns = np.c_[plan.reference, u]
    header = [f"{title} [{record.units[n]}]" if n in record.units else title for title, n in names]
    time = [float(f"{k * (record.ts or 1.0):.12g}") for k in range(len(u))]
    write_files({args.out: csv_text(["time", *header], np.c_[time, columns].tolist())})
    if args.report:
        write_plan(plan, args.report)
    print(printable(str(plan)), f"Saved {printable(args.out)}", sep="\n")

"""Simulate a model on a record's inputs, and write its outputs as CSV.

    lfrzoo simulate rig.json new.csv --out predicted.csv

The model knows its channels. If the record has outputs too, the first few give the initial state;
otherwise it is zero. With --horizon, all the measured outputs correct the model as it goes.
"""

import argparse

import numpy as np

from ..._files import csv_text, write_files
from ..._text import printable
from .._outputs import add_horizon_argument, check_outputs, load_model
from .._records import add_record_arguments, read_records
from .._search import add_window_argument


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a model file")
    parser.add_argument("file", metavar="FILE", help="the record")
    parser.add_argument("--out", metavar="FILE", help="the CSV file (default: standard output)")
    add_window_argument(parser.add_argument)
    add_horizon_argument(parser.add_argument, "0")
    add_record_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from ...simulation._predict import predict

    model = load_model(args.model)
    horizon = args.horizon or None
    records = read_records([args.file], args, model, rows=args.rows, outputs_required=bool(horizon))
    header = [channel.name for channel in model.scaling.y]
    rows = np.concatenate(predict(model, records, args.window, horizon=horizon)).tolist()
    if len(records) > 1:
        parts = [i for i, record in enumerate(records, 1) for _ in range(len(record))]
        header, rows = ["part", *header], [[i, *row] for i, row in zip(parts, rows, strict=True)]
    if args.out is not None:
        text = csv_text(header, rows)
        check_outputs([args.model, args.file], args.out, content=text)
        write_files({args.out: text})
    else:
        print(csv_text([printable(name) for name in header], rows).replace("\r\n", "\n"), end="")

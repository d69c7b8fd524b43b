"""Fit the LPV-LFR and its baselines with equal work, and score each on test data.

    lfrzoo compare rig.csv --u current --y speed --test new.csv --out table.csv
    lfrzoo compare rig.csv --u current --y speed --family lfr --family lti --seeds 5 --out t.tex

With no test data, the last 30 % of each record are set aside as such.
"""

import argparse
from typing import Any

from ..._errors import LfrzooError
from ...search._defaults import FAMILIES
from .._outputs import check_outputs, load_model, write_report
from .._records import parse_rows, read_records
from .._search import add_search_arguments, read_training, search_options


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--test", action="append", metavar="FILE", help="a test record; repeat for several")
    add("--test-rows", type=parse_rows, metavar="A:B", help="the rows of --test, or else of FILE")
    add("--family", action="append", choices=FAMILIES, help="repeat for several (default: all)")
    add("--model", action="append", default=[], metavar="FILE", help="a model to train further")
    add("--seeds", type=int, default=1, metavar="N", help="fit each so often (default: 1)")
    add_table_arguments(add)
    add("--report", metavar="FILE", help="also write an HTML report")
    add_search_arguments(parser)


def add_table_arguments(add: Any) -> None:
    add("--out", action="append", default=[], metavar="FILE", help=".csv, .json, .md or .tex")
    add("--resume", metavar="FOLDER", help="keep finished fits there, and use those that are")


def run(args: argparse.Namespace) -> int:
    from ...comparison._compare import compare
    from ...comparison._formats import check_table_path

    inputs = [*args.files, *(args.val or ()), *(args.test or ()), *args.model]
    check_outputs(inputs, *args.out, report=args.report)
    for path in args.out:
        check_table_path(path)
    if args.test_rows and not args.test and not args.rows:
        raise LfrzooError("--test-rows would be trained on too; give --rows for the training part")
    train, val = read_training(args)
    if args.test or args.test_rows:
        test = read_records(args.test or args.files, args, rows=args.test_rows)
    else:
        cuts = [(record, len(record) * 7 // 10) for record in train]
        train, test = [r[:cut] for r, cut in cuts], [r[cut:] for r, cut in cuts]
    models = {name: name for name in args.family or FAMILIES}
    models |= {path: load_model(path) for path in args.model}
    with search_options(args) as options:
        options |= {"val": val, "seeds": args.seeds, "resume": args.resume}
        comparison = compare(train, test, models, **options)
    for path in args.out:
        comparison.save(path)
    print(comparison)
    write_report(args, comparison, test, train)
    return 130 if comparison.interrupted else 0

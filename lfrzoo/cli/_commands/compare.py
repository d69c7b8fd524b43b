"""Fit the LPV-LFR and its baselines under one budget, and score each on test data.

    lfrzoo compare rig.csv --u current --y speed --test new.csv --out table.csv
    lfrzoo compare rig.csv --u current --y speed --family lfr --family lti

With no test data, the last 30 % of each record are set aside as such.
"""

import argparse

from ..._errors import LfrzooError
from ...search._defaults import FAMILIES
from .._outputs import check_outputs, load_model
from .._records import parse_rows, read_records
from .._search import add_search_arguments, command_line, read_training, search_options


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--test", action="append", metavar="FILE", help="a test record; repeat for several")
    add("--test-rows", type=parse_rows, metavar="A:B", help="the rows of --test, or else of FILE")
    add("--family", action="append", choices=FAMILIES, help="repeat for several (default: all)")
    add("--model", action="append", default=[], metavar="FILE", help="a model to train further")
    add("--out", action="append", default=[], metavar="FILE", help="save the table: .csv or .json")
    add("--report", metavar="FILE", help="also write an HTML report")
    add_search_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from ...comparison._compare import check_table_path, compare
    from ...report._page import report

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
        comparison = compare(train, test, models, val=val, **options)
    for path in args.out:
        comparison.save(path)
    print(comparison)
    if args.report:
        report(
            comparison,
            test,
            args.report,
            train=train,
            command=command_line(args),
            window=args.window,
        )
    return 130 if any(result.interrupted for result in comparison.results.values()) else 0

"""Score a model on records.

    lfrzoo evaluate rig.json test.csv --report report.html

The first samples of each record give its initial state, and the free simulation of the rest is
scored. A model of a closed loop or an unstable plant is scored one step ahead.
"""

import argparse
import json

from .._outputs import (
    add_horizon_argument,
    check_outputs,
    load_model,
    score,
    score_table,
    summary,
    write_report,
)
from .._records import add_record_arguments, read_records
from .._search import add_window_argument


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a model file")
    parser.add_argument("files", nargs="+", metavar="FILE", help="the records")
    parser.add_argument("--json", action="store_true", help="print the scores as JSON")
    parser.add_argument("--report", metavar="FILE", help="also write an HTML report")
    add_window_argument(parser.add_argument)
    add_horizon_argument(parser.add_argument, "0, or 1 if the model was trained that way")
    add_record_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from ...comparison._formats import json_number
    from ...diagnostics._judge import judge
    from ...diagnostics._trial import own_horizon

    check_outputs([args.model, *args.files], report=args.report)
    model = load_model(args.model)
    records = read_records(args.files, args, model, rows=args.rows)
    horizon = own_horizon(model) if args.horizon is None else args.horizon or None
    scores = score(model, records, args.window, horizon)
    if args.json:
        for entry in (scores, *scores["outputs"]):
            entry.update({key: json_number(value) for key, value in entry.items()})
        print(json.dumps(scores, indent=2))
    else:
        verdict = judge(model, records, None, args.window, rival=False)
        print(score_table({", ".join(args.files): scores}), summary(verdict), sep="\n\n")
    write_report(args, model, records)

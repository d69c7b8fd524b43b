"""Try to prove a model well-posed and stable, and bound its gain.

    lfrzoo certify model.json
    lfrzoo certify model.json --shrink rig.csv --out shrunk.json

With --shrink, the box of p is first cut down to what the scheduler uses on the records, and the
certificate is that of the model written to --out. The exit status is 0 whatever was shown.
"""

import argparse
import json
import sys
from typing import Any

from ..._errors import LfrzooError
from ..._text import text_table
from .._outputs import check_outputs
from .._records import add_record_arguments, read_records


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a model file")
    parser.add_argument(
        "--no-lmi",
        action="store_true",
        help="report well-posedness and the worst frozen pole only, which needs no extra",
    )
    parser.add_argument(
        "--budget", type=float, metavar="SECONDS", help="a time limit for the LMIs (default: none)"
    )
    parser.add_argument("--json", action="store_true", help="print all the evidence as JSON")
    parser.add_argument(
        "--shrink",
        action="extend",
        nargs="+",
        metavar="FILE",
        help="first shrink the box to the range of p on these records",
    )
    parser.add_argument(
        "--margin",
        type=float,
        metavar="SHARE",
        help="the share of the range to add at each end (default: 0.1)",
    )
    parser.add_argument("--out", metavar="FILE", help="where to save the shrunk model")
    add_record_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from ...analysis._certify import certify
    from ...io._model_file import load, save

    if not args.shrink:
        for flag in ("out", "margin", "u", "y", "d", "ts", "rows"):
            if getattr(args, flag) is not None:
                raise LfrzooError(f"--{flag} belongs to --shrink; add --shrink FILE, or drop it")
    check_outputs(args.shrink or [], args.out)
    model = _shrink(load(args.model), args) if args.shrink else load(args.model)
    certificate = certify(model, lmi=not args.no_lmi, budget=args.budget)
    if args.out:
        save(model, args.out)
    print(_as_json(certificate) if args.json else certificate)


def _shrink(model: Any, args: argparse.Namespace) -> Any:
    import numpy as np

    from ...analysis._box import MARGIN, scheduling_range, shrink_box
    from ...analysis._matrices import SCHEDULED, check_model
    from ...simulation._predict import estimate_x0

    check_model(model, "shrink the box of", SCHEDULED)
    records = read_records(args.shrink, args, model, rows=args.rows, outputs_required=False)
    x0 = [estimate_x0(model, record) if record.ny else np.zeros(model.nx) for record in records]
    margin = MARGIN if args.margin is None else args.margin
    shrunk = shrink_box(model, records, margin=margin, x0=x0)
    ranges = enumerate(zip(*scheduling_range(model, records, x0=x0), strict=True), 1)
    rows = [[f"p{i}", f"{low:.4g}", f"{high:.4g}"] for i, (low, high) in ranges]
    print(text_table(["range in the old box", "low", "high"], rows), end="\n\n", file=sys.stderr)
    return shrunk


def _as_json(certificate: Any) -> str:
    def plain(value: Any) -> Any:
        return [value.real, value.imag] if isinstance(value, complex) else value.tolist()

    return json.dumps(vars(certificate), default=plain)

"""Design a controller from a model and the records that it was fitted to.

    lfrzoo design rig.json rig.csv --u-min 0 --u-max 1 --out loop.json --report loop.html
    lfrzoo design rig.json rig.csv --method lpv --y-range 0.2 0.8 --out loop.json

The cost is the sum of tracking (y - r)^2 + effort du^2, in your units. A weight or a limit is one
number, or one for each channel, as in 0,0.5. The controller is then tried on the model, and its
margins are printed. `lfrzoo export loop.json loop.c` turns it into C.
"""

import argparse
import re
from typing import Any

from ..._errors import warn
from ..._text import text_table
from .._outputs import check_outputs, load_model
from .._records import add_record_arguments, read_records
from .._search import command_line

_PER_CHANNEL = {
    "tracking": "the weight on each output's error; 0 leaves it free",
    "effort": "the weight on each input's change; more is slower and more robust",
    "u_min": "the least input (default: that of the records)",
    "u_max": "the greatest input (default: that of the records)",
    "du_max": "the largest change of an input in one sample",
    "y_min": "mpc: a soft lower limit on the outputs",
    "y_max": "mpc: a soft upper limit on the outputs",
    "reference_rate": "the most that a set point moves in a sample (default: slowly enough to keep "
    "the outputs near the records; inf lifts that)",
}
_RANGES = {
    "y_range": "the set points to design for",
    "y_valid": "the readings that the sensors can give; others count as missing",
    "d_valid": "the same for d",
}
_COUNTS = {
    "horizon": "mpc: the samples to predict beyond the dead time",
    "preview": "mpc: the coming samples of the reference that the controller reads",
    "iterations": "mpc: the most Gauss-Newton steps in a sample (default: 3)",
    "qp_iterations": "mpc: the most Newton steps on the limits in each of those",
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a model file")
    parser.add_argument("files", nargs="+", metavar="FILE", help="the records")
    parser.add_argument("--out", metavar="FILE", help="where to save the controller")
    parser.add_argument("--report", metavar="FILE", help="also write an HTML report")
    group = parser.add_argument_group("design", "What is left out comes from the records.")
    add = group.add_argument
    add(
        "--method",
        choices=("mpc", "lpv", "pid"),
        default="mpc",
        help="predictive (default), scheduled by LMIs, or PID",
    )
    add(
        "--sensitivity",
        type=float,
        metavar="PEAK",
        help="the largest peak of the sensitivity; less is more robust (no effort: 1.7)",
    )
    add_numbers(parser, add, _RANGES, nargs=2, metavar=("LOW", "HIGH"))
    add_numbers(parser, add, _PER_CHANNEL, metavar="X")
    for name, text in _COUNTS.items():
        add("--" + name.replace("_", "-"), type=int, metavar="N", help=text)
    add(
        "--guarantee",
        action=argparse.BooleanOptionalAction,
        help="lpv: insist on a proof by multipliers, or try none (default: if it costs little)",
    )
    add_record_arguments(parser)


def add_numbers(parser: Any, add: Any, helps: dict[str, str], **options: Any) -> None:
    """Flags that take one number, or one for each channel."""
    # argparse knows -1 for a value, but would take -1,-2 or -1e3 for a flag.
    parser._negative_number_matcher = re.compile(r"-(\.?\d|inf)")
    for name, text in helps.items():
        add("--" + name.replace("_", "-"), type=_numbers, help=text, **options)


def run(args: argparse.Namespace) -> None:
    from ...control._design import design
    from ...control._trial import try_out
    from ...io._model_file import save
    from ...report._loop import members, write_trial

    check_outputs([args.model, *args.files], args.out, report=args.report)
    model = load_model(args.model)
    records = read_records(args.files, args, model, rows=args.rows)
    names = (*_PER_CHANNEL, *_COUNTS, *_RANGES, "method", "sensitivity", "guarantee")
    controller = design(model, records, **{name: getattr(args, name) for name in names})
    if args.out:
        save(controller, args.out)
    print(controller, end="\n\n", flush=True)
    drawn = members(controller.model) if args.report else []
    trial = try_out(controller, drawn, variants=bool(args.report))
    print(text_table(*trial.margin_table()))
    for finding in trial.findings():
        warn(f"{finding.title}: {finding.text}")
    if args.report:
        write_trial(
            trial, controller.scaling, args.report, command_line(args), ensemble=bool(drawn)
        )


def _numbers(text: str) -> float | list[float]:
    try:
        first, *rest = map(float, text.split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a number, or a list such as 0,0.5"
        ) from None
    return [first, *rest] if rest else first

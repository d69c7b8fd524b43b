"""The flags of `identify`, which `fit` and `compare` share."""

import argparse
import contextlib
import functools
import shlex
from collections.abc import Iterator
from typing import Any

from .._errors import LfrzooError, require
from ..data._dataset import Dataset
from ..simulation._limits import WINDOW
from ._records import add_record_arguments, parse_rows, read_records

_KEYWORDS = (
    *("nx", "n_p", "eta", "dependency", "hidden", "reads", "activation", "integrating"),
    *("constant_input", "stable", "closed_loop", "delay", "at_rest", "drift", "loss", "guard"),
    *("feedforward", "starts", "seed", "work", "budget", "l2", "window", "continuous", "hold"),
)


def add_search_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", metavar="FILE", help="the training records")
    add = parser.add_argument_group(
        "validation", "It chooses the model. By default it is a quarter of the records."
    ).add_argument
    add("--val", action="append", metavar="FILE", help="a validation record; repeat for several")
    add("--val-rows", type=parse_rows, metavar="A:B", help="the rows of --val, or else of FILE")
    add_window_argument(add)

    add = parser.add_argument_group("structure", "What is left out is searched.").add_argument
    add("--nx", type=int, metavar="N", help="states")
    add("--np", type=int, metavar="N", dest="n_p", help="scheduling variables")
    add(
        "--eta", type=_one_or_each, metavar="N", help="repeats of each variable: 2, or 3,1 for each"
    )
    add("--dependency", choices=("affine", "rational"), help="of the matrices on p")
    add("--hidden", type=_numbers, metavar="N,N", help="the scheduler's layers; 0 for linear-tanh")
    add("--reads", metavar="xud", help="what the scheduler reads; d is external (default: xud)")
    add(
        "--activation", choices=("tanh", "relu", "log"), help="of the hidden layers (default: tanh)"
    )
    add(
        "--integrating",
        action=argparse.BooleanOptionalAction,
        help="whether each output is an exact integral, such as a position",
    )
    add("--constant-input", action="store_true", help="keep B and D independent of p")
    add("--stable", action="store_true", help="stable by construction, for every sequence of p")
    add("--continuous", action="store_true", help="fit in continuous time; steps may be uneven")
    add("--hold", choices=("zero", "linear"), help="its inputs between samples (default: zero)")

    add = parser.add_argument_group(
        "the rig", "What is left out is decided from the data."
    ).add_argument
    switch = functools.partial(add, action=argparse.BooleanOptionalAction)
    add(
        "--delay",
        type=_one_or_each,
        metavar="N",
        help="dead time in samples: 40, or 40,0 for each input",
    )
    switch("--closed-loop", help="train on one-step errors: for feedback and unstable plants")
    switch("--at-rest", help="the plant is in equilibrium as the records begin")
    switch("--drift", help="train a model of slow disturbances with the plant")
    switch("--feedforward", help="d drives the plant, beside scheduling it")
    add("--loss", choices=("squared", "robust"), help="squared takes each sample as logged")
    switch("--guard", help="hold the state near the region seen in training")

    add = parser.add_argument_group("effort").add_argument
    add("--work", type=float, metavar="W", help="1, the default, is about a minute of one core")
    add("--budget", type=float, metavar="S", help="cut the search short after so many seconds")
    add("--starts", type=int, metavar="N", help="fresh starts of each structure in a round")
    add("--seed", type=int, metavar="N", help="draws the starts (default: 0)")
    add("--l2", type=float, metavar="W", help="the weight of the squared parameters (default: 0)")
    add("--cluster", "--scheduler", metavar="ADDRESS", help="a Dask scheduler to run the starts")
    add_record_arguments(parser)


def add_window_argument(add: Any) -> None:
    add(
        "--window",
        type=int,
        default=WINDOW,
        metavar="N",
        help="first samples of a record that give its initial state (default: %(default)s)",
    )


def read_training(args: argparse.Namespace) -> tuple[list[Dataset], list[Dataset] | None]:
    """The training records, and the validation records if there are any."""
    if args.val_rows and not args.val and not args.rows:
        raise LfrzooError("--val-rows would be trained on too; give --rows for the training part")
    train = read_records(args.files, args, rows=args.rows)
    if not args.val and not args.val_rows:
        return train, None
    return train, read_records(args.val or args.files, args, rows=args.val_rows)


@contextlib.contextmanager
def search_options(args: argparse.Namespace) -> Iterator[dict[str, Any]]:
    """The keywords of `identify`, with a client of the Dask scheduler for as long as needed."""
    options = {name: value for name in _KEYWORDS if (value := getattr(args, name)) is not None}
    if args.cluster is None:
        yield options
        return
    distributed = require("distributed", "dask", "--cluster")
    try:
        client = distributed.Client(args.cluster, timeout=5, set_as_default=False)
    except (OSError, ValueError) as error:
        raise LfrzooError(
            f"no Dask scheduler answers at {args.cluster} ({error}); start one with "
            "`dask scheduler`, and give the address that it prints"
        ) from None
    with client:
        if not client.nthreads():
            raise LfrzooError(
                f"the Dask scheduler at {args.cluster} has no worker; start one with "
                f"`dask worker {args.cluster}`"
            )
        yield options | {"executor": client}


def command_line(args: argparse.Namespace) -> str:
    return shlex.join(["lfrzoo", *args.argv])


def _numbers(text: str) -> tuple[int, ...]:
    try:
        return () if text.strip() in ("", "0") else tuple(int(part) for part in text.split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a list such as 6 or 6,6") from None


def _one_or_each(text: str) -> int | tuple[int, ...]:
    first, *rest = _numbers(text) or (0,)
    return (first, *rest) if rest else first

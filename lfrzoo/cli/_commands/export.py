"""Write a model for MATLAB or for C.

    lfrzoo export model.json rig.mat     also writes rig_simulate.m
    lfrzoo export model.json rig.c       also writes rig.h

The paths that were written go to standard output.
"""

import argparse

from ..._text import printable
from ...io._export import PRECISIONS, export
from ...io._model_file import load


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a model file")
    parser.add_argument("out", metavar="OUT", help="the file to write; its suffix sets the format")
    parser.add_argument(
        "--precision",
        choices=PRECISIONS,
        default="double",
        help="the floating-point type of C code (default: double)",
    )


def run(args: argparse.Namespace) -> None:
    for path in export(load(args.model), args.out, precision=args.precision):
        print(printable(str(path)))

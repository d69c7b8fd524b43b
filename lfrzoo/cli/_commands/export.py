"""Write a model, a controller or an estimator for C, MATLAB, a simulator or a PLC.

    lfrzoo export model.json rig.mat     also writes rig_simulate.m
    lfrzoo export model.json rig.c       also writes rig.h
    lfrzoo export model.json rig.fmu     for Simulink and Modelica tools
    lfrzoo export loop.json loop.c       a controller; also loop.fmu
    lfrzoo export loop.json loop.st      a PID in IEC 61131-3 Structured Text

The paths that were written go to standard output. For a controller in C, its RAM and a bound on
the operations in a step go to standard error.
"""

import argparse

from ..._text import printable


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a saved model, controller or estimator")
    parser.add_argument("out", metavar="OUT", help="the file to write; its suffix sets the format")
    parser.add_argument(
        "--precision",
        choices=("double", "single"),
        default="double",
        help="the floating-point type of C and of Structured Text (default: double)",
    )


def run(args: argparse.Namespace) -> None:
    from ...io._export import export
    from ...io._model_file import load

    for path in export(load(args.model), args.out, precision=args.precision):
        print(printable(str(path)))

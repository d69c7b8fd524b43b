"""Reproduce the paper's two tables, beside its published figures.

    lfrzoo paper --starts 10 --out tables.tex --resume fits

Table 1 is the mass-spring-damper (msd), whose records are drawn anew. Table 2 is the gyroscope
(cmg), whose records are cmg/train.mat and cmg/val.mat in the folder that LFRZOO_DATA names; our
own simulator stands in without them. `identify` fits each model at the paper's sizes. The scores
are BFR in percent on whole records, and the paper kept the best of 100 starts.
"""

import argparse
import contextlib
from collections.abc import Iterator
from typing import Any

from .._outputs import check_outputs
from .compare import add_table_arguments

_PARTS = ("train", "val", "test")
_COLUMNS = {
    "system": ("system", ""),
    "model": ("model", ""),
    **{part: (part, ".2f") for part in _PARTS},
    "seconds": ("seconds", ".0f"),
    **{f"paper_{part}": (f"paper's {part}", ".2f") for part in _PARTS},
    "paper_seconds": ("paper's seconds", ".0f"),
    "note": ("note", ""),
}


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--system", choices=("msd", "cmg"), help="only this table")
    add("--starts", type=int, metavar="N", help="of each model (default: as the work allows)")
    add("--work", type=float, metavar="W", help="for each model; 1 is about a minute of one core")
    add("--seed", type=int, default=0, metavar="N", help="draws the starts (default: 0)")
    add_table_arguments(add)


def run(args: argparse.Namespace) -> int:
    from ..._text import text_table
    from ...comparison._formats import cells_of, check_table_path, save_table

    check_outputs([], *args.out)
    for path in args.out:
        check_table_path(path)
    rows, code = [], 130
    with contextlib.suppress(KeyboardInterrupt):
        for system in [args.system] if args.system else ["msd", "cmg"]:
            rows.extend(_rows(system, args))
        code = 0
    if not rows:
        raise KeyboardInterrupt
    cells = cells_of(rows, _COLUMNS)
    for path in args.out:
        save_table(path, rows, cells)
    print(text_table(*cells))
    return code


def _rows(system: str, args: argparse.Namespace) -> Iterator[dict[str, Any]]:
    from ...comparison._compare import compare
    from ...data._scores import bfr
    from ...simulation._limits import WINDOW
    from ...simulation._predict import replay
    from ...zoo._paper import TABLES, records

    data, true = records(system)
    effort = {name: getattr(args, name) for name in ("starts", "work", "seed", "resume")}
    for name, paper in TABLES[system].items():
        row = dict.fromkeys(_COLUMNS) | {"system": system, "model": name}
        outputs, fit, notes = [record.y for record in true or []], None, []
        if paper.keywords:
            fit = compare(data[0], data[-1], {name: paper.keywords}, val=data[1], **effort)
            outputs = [run[2] for run in replay(fit.results[name].model, data, WINDOW)]
            row["seconds"], notes = fit.rows[0]["seconds"], [fit.rows[0]["note"]]
        if system == "cmg" and true:
            notes.append("on our simulator's records")
        row |= {part: bfr(r.y, y) for part, r, y in zip(_PARTS, data, outputs, strict=False)}
        row |= {f"paper_{part}": value for part, value in zip(_PARTS, paper.bfr, strict=False)}
        yield row | {"paper_seconds": paper.seconds, "note": "; ".join(filter(None, notes))}
        if fit and fit.interrupted:
            raise KeyboardInterrupt

"""Learn the nonlinear mass-spring-damper from data, and control it with what was learned.

It needs no file. The noise on the output keeps even the true system's score near 90 %. Predictive
controllers from the learned and the linear model then run on the true simulator, with noise and a
step of the load.
"""

import argparse
from typing import Any

import numpy as np

from ..._errors import check_count
from ..._text import text_table
from .._outputs import check_outputs

_SET_POINTS = (0.5, -1.2, 1.0, -0.4, 1.1, 0.0)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="draws data and starts")
    parser.add_argument("--out", metavar="FILE", help="also save the model")


def run(args: argparse.Namespace) -> int:
    import jax.random as jr

    from ...data._scores import bfr
    from ...io._model_file import save
    from ...search._identify import identify
    from ...simulation._predict import replay
    from ...systems import MassSpringDamper

    check_outputs([], args.out)
    system, first = MassSpringDamper(), 3 * check_count("--seed", args.seed, 0)
    draws = [(n, jr.key(first + i)) for i, n in enumerate((6000, 6000, 30_000))]
    records = [system.generate(n, key=key) for n, key in draws]
    result = identify(
        records[0], records[1], nx=2, n_p=1, eta=3, dependency="rational", hidden=(), seed=args.seed
    )
    if args.out:
        save(result.model, args.out)
    outputs = {
        "true system": [system.generate(n, key=key, noise=False).y for n, key in draws],
        "LPV-LFR": [run[2] for run in replay(result.model, records, 50)],
        "best linear model": [run[2] for run in replay(result.linear, records, 50)],
    }
    rows = [
        [name, *(f"{bfr(record.y, y):.2f}" for record, y in zip(records, ys, strict=True))]
        for name, ys in outputs.items()
    ]
    table = text_table(["BFR %", "training", "validation", "test"], rows)
    print(result.model, table, f"Fitted in {result.seconds:.1f} s.", sep="\n\n", flush=True)
    if result.interrupted:
        return 130
    models = {"on the LPV-LFR": result.model, "on the linear model": result.linear}
    rows = [
        [name, *_control(model, records[0], system, args.seed)] for name, model in models.items()
    ]
    header = ["Predictive control of the true system", "cost", "offset, m"]
    print(f"\n{text_table(header, rows)}")
    return 0


def _control(model: Any, train: Any, system: Any, seed: int) -> list[str]:
    """The cost and the offset of six steps, with a load of 0.5 N from sample 330 on."""
    from ...control._closed_loop import close_loop
    from ...control._design import design

    controller = design(model, train, effort=0.002, u_min=-8, u_max=8, y_range=(-1.2, 1.1))
    reference = np.repeat(_SET_POINTS, 100)
    load = 0.5 * (np.arange(len(reference)) >= 330)
    loop = close_loop(controller, reference, system, load=load, noise=0.02, u0=0.0, seed=seed)
    return [f"{loop.cost:.4f}", f"{loop.offset[0]:.4f}"]

"""The instructions in a step of each method on a Cortex-M4F, in closed loop with true plants.

    python benchmarks/cortex_steps.py [FOLDER OF MODELS]

It needs the packages of cortex_board.py, and writes benchmarks/results/cortex_steps.json.
"""

import contextlib
import io
import json
import re
import sys
from pathlib import Path

import numpy as np
from cortex_board import on_board
from pid_plants import TASKS, model_of

DESIGNS = {
    "pid": dict(method="pid"),
    "lpv": dict(method="lpv"),
    "mpc": dict(method="mpc"),
    "mpc, iterations=1": dict(method="mpc", iterations=1),
}


def measure(task, controller) -> dict:
    boards, printed = [], io.StringIO()
    with contextlib.ExitStack() as stack, contextlib.redirect_stderr(printed):

        def start(u, y, d):
            step, board = stack.enter_context(on_board(controller, u, y, d))
            boards.append(board)
            return step

        cost = task.run(start)[0]
    bound = re.search(r"at most ([\d,]+) operations", printed.getvalue())[1]
    return {
        "cost": cost,
        "mean instructions": round(np.mean(boards[0].counts)),
        "worst instructions": max(boards[0].counts),
        "printed bound on operations": int(bound.replace(",", "")),
        "state bytes": boards[0].state_bytes,
    }


def main() -> None:
    results = {}
    for name in ("Drive", "Heater"):
        task, model = TASKS[name], model_of(name, Path(sys.argv[1]) if sys.argv[1:] else None)
        rows = results[name] = {"model": str(model).partition("\n")[0]}
        for label, options in DESIGNS.items():
            rows[label] = measure(task, task.design(model, **options))
            print(name, label, rows[label], flush=True)
    path = Path(__file__).parent / "results" / "cortex_steps.json"
    path.write_text(json.dumps(results, indent=1) + "\n")


if __name__ == "__main__":
    main()

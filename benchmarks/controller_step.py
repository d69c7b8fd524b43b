"""The mass-spring-damper's predictive controller in C: its cost, and its speed against do-mpc.

Run `python benchmarks/controller_step.py [MODEL]`, with gcc installed. It writes
benchmarks/results/controller_step.json. do-mpc gets an environment of its own: the Python that
DO_MPC_PYTHON names, or else one that is made in .venv-do-mpc.

The loop is closed on the true equations, once in JAX and once in C. Then both sides take the same
600 samples again, in turns, timed by CPU time. The C step includes its Kalman filter, while do-mpc
is handed that filter's state and load. do-mpc runs with each of several settings, and the fastest
counts.
"""

import ctypes
import json
import os
import platform
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
from common import peer_python

import lfrzoo as lz

HERE = Path(__file__).parent
EFFORT, LIMIT, ROUNDS = 0.002, 8.0, 1
REFERENCE = np.repeat([0.5, -1.2, 1.0, -0.4, 1.1, 0.0], 100)
LOAD = 0.5 * (np.arange(len(REFERENCE)) >= 330)
NOISE = 0.02 * np.random.default_rng(0).normal(size=len(REFERENCE))

DRIVER = """
#include <time.h>
#include "loop.h"
static loop_state state;
void start(void) { const REAL zero = 0; loop_init(&state, &zero, &zero, 0); }
double control(double reference, double measured)
{
    REAL r = reference, y = measured, u;
    loop_step(&state, &r, &y, 0, &u);
    return u;
}
void replay(int n, const double *reference, const double *y, double *seconds)
{
    struct timespec before, after;
    start();
    for (int k = 0; k < n; ++k) {
        clock_gettime(CLOCK_PROCESS_CPUTIME_ID, &before);
        control(reference[k], y[k]);
        clock_gettime(CLOCK_PROCESS_CPUTIME_ID, &after);
        seconds[k] = (after.tv_sec - before.tv_sec) + 1e-9 * (after.tv_nsec - before.tv_nsec);
    }
}
int state_bytes(void) { return sizeof state; }
"""


def build(controller, folder: Path, precision: str) -> ctypes.CDLL:
    lz.export(controller, folder / "loop.c", precision=precision)
    (folder / "driver.c").write_text(DRIVER)
    real, library = "float" if precision == "single" else "double", f"{precision}.so"
    command = f"gcc -O2 -shared -fPIC -DREAL={real} driver.c loop.c -lm -o {library}"
    subprocess.run(command.split(), cwd=folder, check=True)
    code = ctypes.CDLL(str(folder / library))
    code.control.argtypes, code.control.restype = [ctypes.c_double] * 2, ctypes.c_double
    code.start()
    return code


def close_loop(step) -> tuple[float, np.ndarray, np.ndarray]:
    """The cost on the true plant, the measurements and the inputs."""
    position, speed, rows = 0.0, 0.0, []
    for reference, load, noise in zip(REFERENCE, LOAD, NOISE, strict=True):
        rows.append((position, u := step(reference, position + noise)))
        force = (u + load) * (1 - 0.6 * position) - 0.1 * position - position**3 - speed
        position, speed = position + 0.1 * speed, speed + 0.1 * force
    y, u = np.transpose(rows)
    return np.mean((y - REFERENCE) ** 2 + EFFORT * np.diff(u, prepend=0) ** 2), y + NOISE, u


def in_jax(controller) -> tuple[float, np.ndarray, np.ndarray, list]:
    """`close_loop`, and the estimates that the controller acted on."""
    state, estimates = controller.init(0.0, 0.0), []

    def step(reference: float, y: float) -> float:
        nonlocal state
        state, u = controller.step(state, reference, y)
        estimates.append(controller.status(state))
        return float(u[0])

    return *close_loop(step), estimates


def milliseconds(rounds: list) -> dict[str, float]:
    # Each sample's least time over the rounds, since a busy machine only ever adds to it.
    times = 1e3 * np.min(rounds, axis=0)
    return {"mean_ms": times.mean(), "median_ms": np.median(times), "worst_ms": times.max()}


def measure(controller, folder: Path) -> dict:
    cost, y, u, estimates = in_jax(controller)
    codes = {precision: build(controller, folder, precision) for precision in ("double", "single")}
    costs = {precision: close_loop(code.control)[0] for precision, code in codes.items()}
    lz.export(controller.model, folder / "model.mat")
    x, load = ([getattr(estimate, name) for estimate in estimates] for name in ("x", "load"))
    task = dict(horizon=controller.horizon, effort=EFFORT, limit=LIMIT, reference=REFERENCE)
    np.savez(folder / "task.npz", **task, x=x, load=load, u=u)
    ours, theirs = [], []
    for _ in range(ROUNDS):
        ours.append(seconds := np.zeros(len(y)))
        codes["double"].replay(len(y), REFERENCE.ctypes, y.ctypes, seconds.ctypes)
        peer = [peer_python("do-mpc", "5.1.2"), "-Wignore", HERE.resolve() / "do_mpc_step.py"]
        subprocess.run(peer, cwd=folder, check=True, stdout=subprocess.DEVNULL)
        theirs.append(json.loads((folder / "do_mpc.json").read_text()))
    peers = {
        name: milliseconds([each["runs"][name]["seconds"] for each in theirs])
        | {"failures": run["failures"], "rms_u_difference": np.sqrt(np.mean((run["u"] - u) ** 2))}
        for name, run in theirs[0]["runs"].items()
    }
    return {
        "horizon": controller.horizon,
        "moves": len(controller.knots),
        "cost_jax": cost,
        "relative_cost_difference": {name: abs(own / cost - 1) for name, own in costs.items()},
        "state_bytes": codes["double"].state_bytes(),
        "c": milliseconds(ours),
        "do_mpc": peers,
        "versions": theirs[0]["versions"],
        "ratio": min(peer["mean_ms"] for peer in peers.values()) / milliseconds(ours)["mean_ms"],
    }


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    model = lz.load(sys.argv[1]) if sys.argv[1:] else lz.zoo.load("msd")
    data = lz.systems.MassSpringDamper().generate(6000, key=jax.random.key(0))
    goal = dict(tracking=1.0, effort=EFFORT, u_min=-LIMIT, u_max=LIMIT, y_range=(-1.2, 1.1))
    results = {}
    for name, horizon in (("default horizon", None), ("horizon 35", 35)):
        controller = lz.design(model, data, method="mpc", horizon=horizon, **goal)
        with tempfile.TemporaryDirectory() as folder:
            results[name] = result = measure(controller, Path(folder))
        print(
            f"{name}: C {result['c']['mean_ms']:.3f} ms, {result['ratio']:.0f} times faster than "
            f"do-mpc; its cost differs by {result['relative_cost_difference']['double']:.1e}"
        )
    compiler = subprocess.run(["gcc", "-dumpversion"], capture_output=True, text=True).stdout
    about = {"model": str(model).partition("\n")[0], "compiler": f"gcc {compiler.strip()} -O2"}
    about |= {"platform": platform.machine(), "cores": os.cpu_count()}
    out = HERE / "results" / "controller_step.json"
    out.write_text(json.dumps(about | {"cases": results}, indent=2) + "\n")


if __name__ == "__main__":
    main()

"""Predictive control of a linear drive on a Cortex-M4F: ours, OSQP's generated C, and TinyMPC.

    pip install osqp
    python benchmarks/cortex_race.py

It needs the packages of cortex_board.py and libstdc++-arm-none-eabi-newlib, and writes
benchmarks/results/cortex_race.json. TinyMPC's C++ comes from its Python package, in the environment
that TINYMPC_PYTHON names or else in .venv-tinympc. All compute in single precision.

The plant is the model, with no noise. The peers are handed its state, while our step also holds a
Kalman filter, the checks of the sensors and a linearisation. Each contender gets the settings with
the shortest worst step among those that cost at most 1 % more than our default does: once
with our default's horizon, and once with any.
"""

import itertools
import json
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import osqp
import scipy.linalg
import scipy.sparse
from common import lz, peer_python
from cortex_board import Board, on_board

# The drive of true_plants.py without its dry friction. Units: 100 rad/s, 10 A and 10 V.
RATES = np.array([[-0.5, 40, 0], [-400 / 3, -200, 500 / 3], [0, 0, 0]])
HELD = scipy.linalg.expm(0.002 * RATES)
A, B = HELD[:2, :2], HELD[:2, 2:]
EFFORT, LIMIT, TOLERANCE = 0.03, 2.4, 1.01
REFERENCE = np.repeat([1.0, -1.0, 1.5, 0.3, -0.5], 40)
# The peers' state is z = [x; the last u] less its steady state, and their input is the change of u.
F, G, Q = HELD, HELD[:, 2:], np.diag([1.0, 0, 0])
STEADY = np.linalg.solve(np.r_[(HELD - np.eye(3))[:2], np.eye(1, 3)], [0, 0, 1])

OSQP = """
#include "osqp.h"
#include "workspace.h"
static const float slopes[N][3] = SLOPES;
void control(const float *in, float *out)
{
    float q[N], low[N], high[N];
    for (int i = 0; i < N; ++i) {
        q[i] = slopes[i][0] * in[0] + slopes[i][1] * in[1] + slopes[i][2] * in[2];
        low[i] = in[3];
        high[i] = in[4];
    }
    osqp_update_data_vec(&solver, q, low, high);
    osqp_solve(&solver);
    out[0] = solver.solution->x[0] - in[2];
}
"""
# A call with a horizon in in[5] sets the solver up. That adds rho to Q and R once too often.
TINYMPC = """
#include "tiny_api.hpp"
static TinySolver *solver;
extern "C" int getentropy(void *, size_t) { return -1; } /* The C++ library links it. */
extern "C" void control(const float *in, float *out)
{
    if (int n = in[5]) {
        float rho = in[6];
        tinyMatrix F(3, 3), G(3, 1), Q(3, 3), R(1, 1);
        F << F_ENTRIES;
        G = F.col(2);
        Q << 1 - rho, 0, 0, 0, -rho, 0, 0, 0, -rho;
        R << EFFORT - rho;
        tinyMatrix x = tinyMatrix::Constant(3, n, 1e9), u = tinyMatrix::Constant(1, n - 1, 1e9);
        tiny_setup(&solver, F, G, Q, R, rho, 3, 1, n, -x, x, -u, u, 0);
        tiny_update_settings(solver->settings, 0, 0, in[7], 1000, 1, 0);
        solver->settings->adaptive_rho = 0;
        return;
    }
    solver->work->x.col(0) << in[0], in[1], in[2];
    solver->work->x_min.row(2).setConstant(in[3]);
    solver->work->x_max.row(2).setConstant(in[4]);
    tiny_solve(solver);
    out[0] = solver->work->u(0, 0);
}
"""


def cost(law) -> float:
    """Under `law(reference, z) -> u`, where z is [x; the last u]."""
    z, total = np.zeros(3), 0.0
    for reference in REFERENCE:
        change = np.clip(law(reference, z), -LIMIT, LIMIT) - z[2]
        total, z = total + (z[0] - reference) ** 2 + EFFORT * change**2, F @ z + G[:, 0] * change
    return float(np.nan_to_num(total / len(REFERENCE), nan=np.inf))


def about_rest(solve):
    """A peer as a law. `solve(z, low, high)` gives the change of u, all from the steady state."""

    def law(reference, z):
        rest = STEADY * reference
        return z[2] + solve(z - rest, -LIMIT - rest[2], LIMIT - rest[2])[0]

    return law


def row(settings: dict, found: float, counts: list) -> dict:
    return {
        "settings": settings,
        "cost": found,
        "mean": round(np.mean(counts)),
        "worst": max(counts),
    }


def ours(**settings) -> dict:
    model = lz.LinearStateSpace(A, B, np.eye(1, 2), np.zeros((1, 1)))
    u = np.repeat(np.random.default_rng(0).uniform(-LIMIT, LIMIT, (50, 1)), 20, axis=0)
    data = lz.Dataset(u, np.asarray(model.simulate(u).y))
    goal = dict(effort=EFFORT, u_min=-LIMIT, u_max=LIMIT, reference_rate=np.inf)
    controller = lz.design(model, data, **goal, **settings)
    with on_board(controller, 0, 0) as (step, board):
        settings["horizon"] = controller.horizon
        return row(settings, cost(lambda reference, z: step(reference, z[0])[0]), board.counts)


def osqp_problem(n: int, rho: float, iterations: int):
    """Condensed, in the n coming inputs, with the Riccati matrix as the terminal cost."""
    P = scipy.linalg.solve_discrete_are(F, G, Q, [[EFFORT]])
    z, inputs, H = np.eye(3, 3 + n), np.eye(3 + n)[2:], 0
    for k, change in enumerate(np.diff(inputs, axis=0)):
        z = F @ z + G * change
        H = H + z.T @ (P if k == n - 1 else Q) @ z + EFFORT * np.outer(change, change)
    solver, ones = osqp.OSQP(), np.ones(n)
    solver.setup(
        *(scipy.sparse.csc_matrix(np.triu(H[3:, 3:])), 0 * ones),
        *(scipy.sparse.identity(n, format="csc"), -ones, ones),
        **dict(rho=rho, adaptive_rho=False, max_iter=iterations, check_termination=0),
        verbose=False,
    )
    return solver, H[3:, :3]


def with_osqp(allowed: float, horizons: tuple, folder: Path) -> dict:
    def on_host(n, rho, iterations):
        solver, slopes = osqp_problem(n, rho, iterations)

        def solve(z, low, high):
            solver.update(q=slopes @ z, l=np.full(n, low), u=np.full(n, high))
            return solver.solve(raise_error=False).x[:1] - z[2]

        return cost(about_rest(solve))

    grid = itertools.product(horizons, (0.03, 0.1, 0.3, 1), (1, 2, 3, 5, 8, 15, 30))
    ranked = sorted(grid, key=lambda each: each[0] * (each[2] + 2))
    n, rho, iterations = next(each for each in ranked if on_host(*each) <= allowed)
    solver, slopes = osqp_problem(n, rho, iterations)
    solver.codegen(str(folder / "osqp"), use_float=True, extension_name=None, force_rewrite=True)
    table = str(slopes.tolist()).replace("[", "{").replace("]", "}")
    (folder / "control.c").write_text(OSQP.replace("SLOPES", table))
    sources = ["control.c", folder / "osqp" / "workspace.c", *folder.glob("osqp/src/*.c")]
    options = [f"-DN={n}", "-Iosqp", "-Iosqp/inc/public", "-Iosqp/inc/private"]
    with Board(folder, sources, 5, 1, options) as board:
        settings = dict(horizon=n, rho=rho, iterations=iterations)
        return row(settings, cost(about_rest(board)), board.counts)


def with_tinympc(allowed: float, choices: tuple, folder: Path) -> list[dict]:
    where = "import tinympc; print(tinympc.__path__[0])"
    package = subprocess.check_output([peer_python("tinympc", "0.0.8"), "-c", where], text=True)
    shipped = Path(package.strip()) / "codegen" / "codegen_src"
    types = shutil.copytree(shipped / "tinympc", folder / "tiny") / "types.hpp"
    types.write_text(types.read_text().replace("typedef double tinytype", "typedef float tinytype"))
    (folder / "control.cpp").write_text(TINYMPC.replace("F_ENTRIES", str(F.ravel().tolist())[1:-1]))
    sources = ["control.cpp", *(f"tiny/{n}.cpp" for n in ("admm", "tiny_api", "rho_benchmark"))]
    options = [f"-DEFFORT={EFFORT}f", "-DNDEBUG", "-w", "-Itiny", f"-I{shipped}/include/Eigen"]
    with Board(folder, sources, 8, 1, [*options, "-lstdc++"]) as board:

        def attempt(n, iterations, rho):
            board(np.zeros(5), n + 1, rho, iterations)
            board.counts.clear()
            settings = dict(horizon=n, rho=rho, iterations=iterations)
            return row(settings, cost(about_rest(board)), board.counts)

        def least(horizons):
            grid = itertools.product(horizons, (1, 2, 4, 8, 16), (1e-3, 0.01, 0.1))
            tried = (attempt(*each) for each in sorted(grid, key=lambda each: each[0] * each[1]))
            return next((each for each in tried if each["cost"] <= allowed), {})

        return [*map(least, choices)]


def main() -> None:
    default = ours()
    allowed, horizon = TOLERANCE * default["cost"], default["settings"]["horizon"]

    def least(horizons):
        tried = (
            ours(horizon=n, iterations=1, qp_iterations=k) for n in horizons for k in (1, 3, 6)
        )
        return next(each for each in tried if each["cost"] <= allowed)

    choices = (horizon,), (1, 2, 4, horizon)
    with tempfile.TemporaryDirectory() as name:
        results = {
            "TinyMPC 0.0.8": with_tinympc(allowed, choices, Path(name)),
            f"OSQP {osqp.__version__}": [with_osqp(allowed, each, Path(name)) for each in choices],
            "ours": [*map(least, choices)],
            "ours, default": [default],
        }
    print(text := json.dumps(results, indent=1))
    (Path(__file__).parent / "results" / "cortex_race.json").write_text(text + "\n")


if __name__ == "__main__":
    main()

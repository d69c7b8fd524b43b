"""Time the loop of `simulate` on the model sizes of the paper's two examples.

Run `python benchmarks/loop.py`; it needs gcc and the extra `flax`. It prints a table and writes
benchmarks/results/loop.json. Each time is the least of several runs, and the programs that are
compared take turns, so that a change in the machine's load meets them all.
"""

import ctypes
import importlib.metadata
import json
import os
import platform
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from flax import nnx
from jax.flatten_util import ravel_pytree

import lfrzoo as lz
from lfrzoo.flax import LFR

REPEATS, RECORDS = 25, 16
EXAMPLES = {
    "nl_msd": dict(samples=6000, nx=2, nd=0, eta=(3,), hidden=()),
    "gyroscope": dict(samples=10_000, nx=5, nd=1, eta=(1, 1, 1), hidden=(6, 6)),
}
# The section and key of each figure, its label, and its target.
TABLE = [
    ("forward", "simulate_s", "simulate, s", ""),
    ("forward", "c_s", "C, s", ""),
    ("forward", "ratio", "simulate / C", "<= 1.5"),
    ("forward", "difference", "difference from C", ""),
    ("gradient", "lfrzoo_s", "cost and gradient, s", ""),
    ("gradient", "plain_s", "the same by a plain scan, s", ""),
    ("gradient", "speedup", "plain scan / lfrzoo", ">= 8"),
    ("gradient", "difference_plain", "difference from the plain scan", ""),
    ("gradient", "difference_finite", "difference from finite differences", ""),
    ("ten_times", "time_ratio", "ten times the samples: time", "about 10"),
    ("ten_times", "memory_ratio", "ten times the samples: memory", "<= 10"),
    ("inside", "equinox_ratio", "in an Equinox model / alone", "about 1"),
    ("inside", "flax_ratio", "in a Flax network / alone", "about 1"),
    ("inside", "batch_ratio", f"each of {RECORDS} records in Flax / alone", "about 1"),
]

C_LOOP = """
#include "model.c"

void run(int samples, const double *u, const double *d, double *y)
{
    double x[MODEL_NX] = {0};
    for (int k = 0; k < samples; ++k)
        model_step(x, u + k * MODEL_NU, d + k * MODEL_ND, y + k * MODEL_NY);
}
"""


def build(nx: int, nd: int, eta: tuple[int, ...], hidden: tuple[int, ...]) -> lz.SelfScheduledLFR:
    key, rng = jr.key(0), np.random.default_rng(0)
    plant = lz.LFRPlant(nx, 1, 1, eta, lz.WellPosedDzw(sum(eta), key=key), key=key)
    if hidden:
        scheduler = lz.ResNetScheduler(nx, 1, nd, len(eta), hidden, key=key)
    else:
        scheduler = lz.LinearTanhScheduler(nx, 1, nd, len(eta), key=key)
    # A larger DA takes the norm of Dzw well below 1, which keeps this untrained model stable.
    plant = eqx.tree_at(lambda plant: plant.dzw.DA, plant, plant.dzw.DA + 0.5)
    # The initial values have zeros, which a C compiler could drop.
    model = lz.SelfScheduledLFR(plant, scheduler)
    return jax.tree.map(lambda a: a + 0.05 * rng.normal(size=a.shape), model)


def signals(nd: int, *shape: int) -> tuple[jax.Array, ...]:
    """u, d and a target y."""
    rng = np.random.default_rng(1)
    return tuple(jnp.asarray(rng.normal(size=(*shape, width))) for width in (1, nd, 1))


def race(**programs: Callable[[], Any]) -> dict[str, float]:
    best = dict.fromkeys(programs, np.inf)
    for _ in range(1 + REPEATS):
        for name, program in programs.items():
            start = time.perf_counter()
            jax.block_until_ready(program())
            best[name] = min(best[name], time.perf_counter() - start)
    return best


def difference(found: Any, wanted: Any) -> float:
    """The largest difference, relative to the largest value."""
    found, wanted = (np.concatenate(jax.tree.leaves(tree), axis=None) for tree in (found, wanted))
    return float(np.abs(found - wanted).max() / np.abs(wanted).max())


def forward(model: lz.SelfScheduledLFR, u: jax.Array, d: jax.Array) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        lz.export(model, Path(folder, "model.c"))
        Path(folder, "run.c").write_text(C_LOOP)
        command = ["gcc", "-O2", "-shared", "-fPIC", "-fno-semantic-interposition", "run.c", "-lm"]
        subprocess.run([*command, "-o", "run.so"], cwd=folder, check=True)
        library = ctypes.CDLL(str(Path(folder, "run.so")))
    arrays = np.array(u), np.array(d), np.zeros((len(u), 1))
    pointers = [ctypes.c_void_p(array.ctypes.data) for array in arrays]
    times = race(
        simulate_s=lambda: model.simulate(u, d), c_s=lambda: library.run(len(u), *pointers)
    )
    return times | {
        "ratio": times["simulate_s"] / times["c_s"],
        "difference": difference(model.simulate(u, d).y, arrays[2]),
    }


def cost(model: Any, u: jax.Array, d: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.mean((model.simulate(u, d).y - y) ** 2)


def plain_cost(model: Any, u: jax.Array, d: jax.Array, y: jax.Array) -> jax.Array:
    """The same cost written the obvious way, but with Dzw built once."""
    P, scaling, Dzw = model.plant, model.scaling, model.plant.Dzw

    def step(x: jax.Array, sample: Any) -> Any:
        u = scaling.scale_u(sample[0])
        delta = jnp.repeat(model.scheduler(x, u, sample[1]), np.array(P.eta))
        w = delta * jnp.linalg.solve(jnp.eye(P.nw) - Dzw * delta, P.Cz @ x + P.Dzu @ u)
        return P.Ax @ x + P.Bw @ w + P.Bu @ u, scaling.unscale_y(P.Cy @ x + P.Dyw @ w + P.Dyu @ u)

    return jnp.mean((jax.lax.scan(step, jnp.zeros(P.nx), (u, d))[1] - y) ** 2)


def compiled(function: Callable[..., Any], *args: Any) -> Any:
    """The cost `function` and its gradient in the first argument."""
    return jax.jit(jax.value_and_grad(function)).lower(*args).compile()


def gradient(fast: Any, model: Any, data: tuple[jax.Array, ...]) -> dict[str, float]:
    plain = compiled(plain_cost, model, *data)
    times = race(lfrzoo_s=lambda: fast(model, *data), plain_s=lambda: plain(model, *data))
    theta, unravel = ravel_pytree(model)
    central = [
        (fast(unravel(theta + h), *data)[0] - fast(unravel(theta - h), *data)[0]) / 2e-6
        for h in 1e-6 * np.eye(len(theta))
    ]
    return times | {
        "speedup": times["plain_s"] / times["lfrzoo_s"],
        "difference_plain": difference(fast(model, *data), plain(model, *data)),
        "difference_finite": difference(fast(model, *data)[1], central),
    }


def ten_times(fast: Any, model: Any, data: tuple[jax.Array, ...]) -> dict[str, float]:
    """Cost and gradient. The memory is what XLA allots to arguments, results and temporaries."""

    def memory(program: Any) -> int:
        sizes = program.memory_analysis()
        return sizes.argument_size_in_bytes + sizes.output_size_in_bytes + sizes.temp_size_in_bytes

    more = signals(model.nd, 10 * len(data[0]))
    long = compiled(cost, model, *more)
    times = race(short_s=lambda: fast(model, *data), long_s=lambda: long(model, *more))
    return times | {
        "time_ratio": times["long_s"] / times["short_s"],
        "short_bytes": memory(fast),
        "long_bytes": memory(long),
        "memory_ratio": memory(long) / memory(fast),
    }


class Larger(eqx.Module):
    """A dense layer on each side of the model."""

    before: eqx.nn.Linear
    model: lz.SelfScheduledLFR
    after: eqx.nn.Linear

    def __call__(self, u: jax.Array, d: jax.Array) -> jax.Array:
        return jax.vmap(self.after)(self.model.simulate(jnp.tanh(jax.vmap(self.before)(u)), d).y)


class Network(nnx.Module):
    """The same in Flax."""

    def __init__(self, model: lz.SelfScheduledLFR, rngs: nnx.Rngs):
        self.before = nnx.Linear(1, 1, param_dtype=jnp.float64, rngs=rngs)
        self.lfr = LFR(model)
        self.after = nnx.Linear(1, 1, param_dtype=jnp.float64, rngs=rngs)

    def __call__(self, u: jax.Array, d: jax.Array) -> jax.Array:
        return self.after(self.lfr(jnp.tanh(self.before(u)), d))


def inside(fast: Any, model: Any, data: tuple[jax.Array, ...]) -> dict[str, float]:
    """Cost and gradient of larger models against those of the model alone."""

    def program(outer: Any, data: tuple[jax.Array, ...]) -> Callable[[], Any]:
        run = compiled(lambda outer, u, d, y: jnp.mean((outer(u, d) - y) ** 2), outer, *data)
        return lambda: run(outer, *data)

    before, after = (eqx.nn.Linear(1, 1, key=key) for key in jr.split(jr.key(1)))
    network = Network(model, nnx.Rngs(0))
    times = race(
        alone_s=lambda: fast(model, *data),
        equinox_s=program(Larger(before, model, after), data),
        flax_s=program(network, data),
        batch_s=program(network, signals(model.nd, RECORDS, len(data[0]))),
    )
    return times | {
        "equinox_ratio": times["equinox_s"] / times["alone_s"],
        "flax_ratio": times["flax_s"] / times["alone_s"],
        "batch_ratio": times["batch_s"] / RECORDS / times["alone_s"],
    }


def measure(samples: int, **sizes: Any) -> dict[str, Any]:
    model = build(**sizes)
    data = signals(model.nd, samples)
    assert np.isfinite(cost(model, *data)), "the model diverges"
    fast = compiled(cost, model, *data)
    parts = {part.__name__: part(fast, model, data) for part in (gradient, ten_times, inside)}
    return {"samples": samples, "forward": forward(model, *data[:2]), **parts}


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    results = {name: measure(**sizes) for name, sizes in EXAMPLES.items()}
    print(f"{'':38}" + "".join(f"{name:>12}" for name in results) + "  target")
    for section, key, label, target in TABLE:
        figures = "".join(f"{result[section][key]:12.3g}" for result in results.values())
        print(f"{label:38}{figures}  {target}")
    versions = {name: importlib.metadata.version(name) for name in ("lfrzoo", "jax", "flax")}
    versions["python"] = platform.python_version()
    versions["gcc"] = subprocess.check_output(["gcc", "-dumpfullversion"], text=True).strip()
    machine = {"platform": platform.machine(), "cores": os.cpu_count(), "versions": versions}
    out = Path(__file__).parent / "results" / "loop.json"
    out.parent.mkdir(exist_ok=True)
    out.write_text(json.dumps({**machine, "examples": results}, indent=2) + "\n")


if __name__ == "__main__":
    main()

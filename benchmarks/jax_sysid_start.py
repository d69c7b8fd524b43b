"""One start of jax-sysid's quasi-LPV model. It runs in jax-sysid's own environment.

    python jax_sysid_start.py RECORDS.npz SETTINGS_JSON OUT.npz

The time covers building and fitting the model, with compilation, and not imports or scoring.
"""

import json
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from jax_sysid.models import qLPVModel


def main(source: str, settings: dict, target: str) -> None:
    jax.config.update("jax_enable_x64", True)
    data = np.load(source)
    u, y, nx, n_p = data["u"], data["y"], settings["nx"], settings["n_p"]
    rng = np.random.default_rng(settings["seed"])

    def xavier(rows: int, columns: int) -> np.ndarray:
        return rng.uniform(-1, 1, (rows, columns)) * np.sqrt(6 / (rows + columns))

    # The paper's schedulers: p = tanh(W v + b), with a tanh network beside it if there are layers.
    # jax-sysid begins at its linear model only where p is small. Elsewhere that may be unstable.
    nv, small = nx + u.shape[1], settings["first_p"]
    values = [small * xavier(n_p, nv), np.zeros(n_p)]
    widths = [nv, *settings["hidden"]]
    for columns, rows in zip(widths, widths[1:], strict=False):  # noqa: RUF007
        values += [xavier(rows, columns), np.zeros(rows)]
    values += [small * xavier(n_p, widths[-1])] if settings["hidden"] else []

    @jax.jit
    def schedule(x, u, values):
        h = v = jnp.hstack((x, u))
        for weight, bias in zip(values[2:-1:2], values[3::2], strict=False):
            h = jnp.tanh(weight @ h + bias)
        return jnp.tanh(values[0] @ v + values[1] + (values[-1] @ h if len(values) > 2 else 0))

    began = time.perf_counter()
    model = qLPVModel(
        nx, y.shape[1], u.shape[1], n_p, schedule, values, feedthrough=True, seed=settings["seed"]
    )
    model.loss(rho_x0=settings["rho"], rho_th=settings["rho"], xsat=settings["xsat"])
    steps = dict(adam_epochs=settings["adam"], lbfgs_epochs=settings["lbfgs"])
    model.optimization(**steps, memory=20, iprint=-1)
    model.fit(y, u)
    seconds = time.perf_counter() - began
    window = data["u_test"][: len(data["y_window"])], data["y_window"]
    firsts = [model.learn_x0(*window, verbosity=False, LBFGS_refinement=r) for r in (False, True)]
    # Both systems' records begin at rest, so the initial state of training may serve too.
    y_hat = [model.predict(x0, data["u_test"])[0] for x0 in (*firsts, model.x0)]
    np.savez(target, y_hat=np.asarray(y_hat), seconds=seconds)


if __name__ == "__main__":
    main(sys.argv[1], json.loads(sys.argv[2]), sys.argv[3])

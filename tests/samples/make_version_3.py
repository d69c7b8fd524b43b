"""Writes the samples in version-3. Once that version is released, never run this again.

PYTHONPATH=tests:tests/samples python tests/samples/make_version_3.py [NAME ...]
"""

import json
import sys
from pathlib import Path

import jax
import numpy as np
from exported import outputs_of
from make_version_2 import controlled_model

import lfrzoo as lz

FOLDER = Path(__file__).with_name("version-3")


def subjects():
    """For each name, a function that makes the sample."""
    model, rng = controlled_model(), np.random.default_rng(0)
    u, d = (np.repeat(rng.normal(size=(40, n)), 10, axis=0) for n in (2, 1))
    y = model.simulate(u, d).y + 0.02 * rng.normal(size=u.shape)
    data = lz.Dataset(u, np.asarray(y), d, ts=0.1)
    # Some of the signals that the samples are run on lie above these ranges.
    valid = {
        f"{group}_valid": (-100, signal.mean(axis=0) + 0.49 * signal.std(axis=0))
        for group, signal in (("y", data.y), ("d", d))
    }
    settings = dict(u_min=-2, u_max=2, du_max=1, reference_rate=0.5, **valid)
    # d also drives the first output, whose speed meets a dry friction.
    drag, driven = np.zeros(len(u)), y + np.c_[d, 0 * d]
    for k in range(1, len(u)):
        drag[k] = drag[k - 1] + 0.1 * (u[k - 1, 0] - drag[k - 1] - 0.3 * np.tanh(5 * drag[k - 1]))
    physics = lz.Physics(
        states={"speed": "(force - loss) / mass"},
        outputs={"reading": "speed"},
        inputs=["force"],
        terms={"loss": "damping * speed"},
        parameters={"mass": lz.Parameter(2, low=0), "damping": lz.Parameter(0.5, 0, 5)},
        limits={"speed": (-4, 4)},
    )
    rig = lz.Dataset(u[:, 0], drag + 0.01 * rng.normal(size=len(u)), ts=0.1)
    sizes = dict(nx=2, n_p=1, eta=2, dependency="rational", hidden=(), starts=1)
    return {
        "feedforward": lambda: (
            lz.identify(
                lz.Dataset(u, np.asarray(driven), d, ts=0.1),
                feedforward=True,
                delay=(3, 0),
                **sizes,
            ).model
        ),
        "physics": lambda: lz.identify(rig, model=physics, residual=True, work=0.2).model,
        "estimator": lambda: lz.Estimator(model, data, **valid),
        "lpv": lambda: lz.design(model, data, "lpv", **settings),
        "mpc": lambda: lz.design(model, data, horizon=5, preview=2, y_max=y.max(0), **settings),
        "pid": lambda: lz.design(model, data, "pid", **settings),
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    FOLDER.mkdir(exist_ok=True)
    path, makers = FOLDER / "expected.json", subjects()
    expected = json.loads(path.read_text()) if path.exists() else {}
    for name in sys.argv[1:] or makers:
        lz.save(subject := makers[name](), FOLDER / f"{name}.json")
        expected[name] = outputs_of(subject).tolist()
        path.write_text(json.dumps(expected) + "\n")

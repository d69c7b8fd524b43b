"""What a report says of named parameters, and of a learned rest."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._precision import in_float64, to_numpy
from ..models._physics import physics_of
from ._trial import Trial

_POINTS = 1500
_SHOWN = 3  # Of the signals that one rest reads.


class RestSamples(NamedTuple):
    """What a rest adds to its equation along a run, and the signals that weigh most in it."""

    name: str
    values: Float[np.ndarray, " point"]
    signals: dict[str, Float[np.ndarray, " point"]]


@in_float64
def rest_samples(trial: Trial) -> list[RestSamples]:
    if not ((physics := physics_of(trial.model)) and physics.rest and trial.bounded):
        return []
    late = [[*map(np.roll, record.u.T, trial.delay)] for record in trial.records]
    u = np.hstack(late).T if physics.inputs else trial.x[:, :0]
    measured = [record.d for record in trial.records if record.d is not None]
    d = np.concatenate(measured) if physics.measured else u[:, :0]
    rows = slice(max(trial.delay, default=0), None, len(u) // _POINTS + 1)

    def sample(x: jax.Array, u: jax.Array, d: jax.Array) -> tuple[list[jax.Array], dict]:
        names = physics._evaluate(x, u, d)[2]
        return [rest(names, x.dtype) for rest in physics.rest], names

    added, names = to_numpy(jax.jit(jax.vmap(sample))(trial.x[rows], u[rows], d[rows]))
    found = []
    for rest, values in zip(physics.rest, added, strict=True):
        weights = np.linalg.norm(np.r_[rest.W, rest.Dz][:, :-1], axis=0)
        shown = [rest.reads[i][0] for i in np.argsort(-weights)[:_SHOWN]]
        name = f"d {rest.equation} / dt" if rest.equation in physics._state_names else rest.equation
        found.append(RestSamples(name, values, {n: names[n] for n in shown}))
    return found

"""The frozen models that a simulation visits, and their frequency responses."""

import contextlib

import numpy as np
from jaxtyping import Complex, Float

from .._errors import LfrzooError
from ..analysis._grid import box_grid
from ..analysis._local import LocalModel, frozen
from ..analysis._matrices import MODELS, check_model, own_matrices, unwrap
from ..models._continuous import sampled
from ..models._model import AbstractScaledModel, Model, bare

_FREQUENCIES = 220


def is_linear(model: Model) -> bool:
    """Whether p, if there is any, has no effect: a search that finds no better returns such."""
    try:
        plant = own_matrices(check_model(unwrap(model)[0], "freeze", MODELS))
    except LfrzooError:
        return False
    w = plant.parts[1]
    return not (
        np.delete(plant.M[:, w], w, axis=0).any() and np.delete(plant.M[w], w, axis=1).any()
    )


def visited(
    model: Model, p: Float[np.ndarray, "time n_p"] | None
) -> Float[np.ndarray, "points n_p"]:
    """The values `p` of a simulation that stays bounded, and otherwise a grid over the box."""
    n_p = getattr(check_model(unwrap(model)[0], "freeze", MODELS), "n_p", 0)
    if not n_p or is_linear(model):
        return np.zeros((1, n_p))
    return box_grid(n_p) if p is None or np.isnan(p).any() else np.clip(p, -1, 1)


def freeze(model: Model, p: Float[np.ndarray, "points n_p"], count: int) -> list[LocalModel]:
    """At up to `count` rows of p, each as far as can be from those before it; without delay."""
    model = bare(sampled(model)) if isinstance(model, AbstractScaledModel) else model
    span = np.ptp(p, axis=0)
    unit = p / np.where(span > 0, span, 1)
    distance, models = np.full(len(p), np.inf), []
    row = np.linalg.norm(unit - unit.mean(axis=0), axis=1).argmax()
    for _ in range(count):
        # An ill-posed point has no frozen model; the certificate reports it.
        with contextlib.suppress(LfrzooError):
            models.append(frozen(model, p[row]))
        distance = np.minimum(distance, np.linalg.norm(unit - unit[row], axis=1))
        if not distance[row := distance.argmax()]:
            break
    return models or [frozen(model)]


def frequencies(models: list[LocalModel]) -> Float[np.ndarray, " frequency"]:
    """From a decade below the slowest pole up to Nyquist, with each resonance itself."""
    roots = np.concatenate([local.poles for local in models])
    s = np.log(roots[roots != 0])
    lowest = np.clip(np.min(np.abs(s), initial=np.pi) / 10, 1e-5, 3e-2)
    decay, turn = np.abs(np.real(s)), np.imag(s)
    sharp = turn[(turn > lowest) & (decay < 0.05 * turn)][:_FREQUENCIES]
    # Nyquist itself is left out: a zero there would stretch the axis by hundreds of dB.
    omega = np.union1d(np.geomspace(lowest, 0.995 * np.pi, _FREQUENCIES), sharp)
    return omega / (models[0].ts or 1.0)


def gain_and_phase(
    response: Complex[np.ndarray, " frequency"], lag: Float[np.ndarray, " frequency"]
) -> Float[np.ndarray, "2 frequency"]:
    """In dB and degrees; NaN where the response is zero or undefined.

    `lag` is that of a dead time, in radians. It turns too fast to be unwrapped with the rest.
    """
    curves, known = np.full((2, len(response)), np.nan), np.isfinite(response) & (response != 0)
    # Starting in (−270°, 90°] keeps together the curves of a negative gain, which lie about ±180°.
    phase = np.unwrap(np.angle(1j * response[known])) - np.pi / 2 - lag[known]
    curves[:, known] = 20 * np.log10(np.abs(response[known])), np.degrees(phase)
    return curves

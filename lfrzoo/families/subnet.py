"""LPV-SUBNET: the search for an LPV state-space model, and then an encoder of its state."""

import math
from typing import Any

import jax.random as jr
import numpy as np

from .._precision import to_numpy
from ..models._fields import replace
from ..models._subnet import LPVSubnet
from ..simulation._stream import Matrix, Track
from ..training._problem import Iterate, Problem
from ..training.stages._sections import Sections
from ..training.stages._stage import AbstractStage
from .lpv_ss import StateSpace

_BATCHES = Sections.steps


class Subnet(StateSpace):
    # The encoder is still to be trained, which takes time and needs the validation data apart.
    name, search_share, refits, resamples = "subnet", 0.7, False, False

    def completed(
        self, problem: Problem, iterate: Iterate, seed: int, work: float
    ) -> tuple[LPVSubnet, list[AbstractStage]]:
        simulator, tracks = problem.simulator, problem.train.tracks
        inner = simulator.observer(iterate.theta).model
        x = simulator.run(simulator.point(iterate.theta), iterate.x0, problem.train)[0]
        model = _with_encoder(inner, tracks, problem.train.split(x[:, : inner.nx]), seed)
        # The model is already good, so the steps are no larger than its error warrants.
        rate = float(np.clip(0.01 * np.sqrt(problem.cost(iterate)), 1e-6, 1e-3))
        length = int(np.clip((max(t.length for t in tracks) - model.lag) // 2, 1, Sections.length))
        return model, [Sections(math.ceil(_BATCHES * min(work, 1)), rate, length, seed=seed)]


def _with_encoder(model: Any, tracks: list[Track], states: list[Matrix], seed: int) -> LPVSubnet:
    """`model` inside an LPV-SUBNET whose encoder is the best linear map to its `states`."""
    lag = int(np.clip(4 * model.nx, 1, min(20, max(t.length for t in tracks) // 4)))
    subnet, past, present = LPVSubnet(model, lag, key=jr.key(seed)), [], []
    for track, x in zip(tracks, states, strict=True):
        rows = np.arange(track.length - lag)[:, None] + np.arange(lag)
        signals = track.u - model.scaling.u0, track.d, np.nan_to_num(track.y) - model.scaling.y0
        past.append(np.hstack([s[rows].reshape(len(rows), lag * s.shape[1]) for s in signals]))
        present.append(x[lag:])
    regressors = np.c_[np.concatenate(past), np.ones(sum(map(len, past)))]
    solution = np.linalg.lstsq(regressors, np.concatenate(present), rcond=1e-5)[0].T
    *weights, last = subnet.encoder.weights
    encoder = replace(
        subnet.encoder,
        weights=(*weights, np.zeros(last.shape)),
        biases=(*subnet.encoder.biases[:-1], solution[:, -1]),
    )
    return to_numpy(replace(subnet, encoder=encoder, bypass=solution[:, :-1]))


FAMILY = Subnet()

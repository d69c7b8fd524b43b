"""Prediction some samples ahead: an observer up to then, and the model alone from there."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..models._model import extras_of, for_stepping
from ..models._parameterisation import plain
from ._observer import Observer, kalman_gain
from ._simulator import Simulator
from ._stream import Matrix, Stream, Track

# Without a noise model, an output's error counts as an offset that is learnt in a few samples.
# That costs an exact model 8 % more error, and spares a wrong one most of its own.
_DEFAULT_DRIVE = 0.3
_MARGINAL = 1 - 1e-5
_VALUES_AT_ONCE = 2**20


def observer_of(model: Any, stream: Stream) -> Observer:
    """The observer of the model's noise model, or else one that suits most models."""
    if noise := extras_of(model).noise:
        gain = np.pad(noise.gain, ((0, model.nx - len(noise.gain)), (0, 0)))
        return Observer(model, gain, noise.decay, noise.drive)
    free, ny = Observer.free(model, stream.sizes[2]), stream.sizes[2]
    simulator = Simulator(free, stream.sizes)
    A, C = simulator.linearised(
        simulator.point(simulator.theta), np.zeros(free.nx), stream.tracks[0]
    )
    if np.isfinite(A).all() and np.abs(np.linalg.eigvals(A)).max() > _MARGINAL:
        gain = kalman_gain(A, np.reshape(stream.weights, (-1, 1)) * C)
        return Observer(model, gain, free.decay, free.drive)
    return Observer(model, free.gain, np.ones((1, ny)), np.full((1, ny), _DEFAULT_DRIVE))


def ahead(observer: Observer, states: Matrix, track: Track, horizon: int) -> Matrix:
    """The outputs from row `horizon` − 1 on, each from the observer's state that long before."""
    observer = for_stepping(observer)
    size = min(max(_VALUES_AT_ONCE // observer.nx, 256), 1 << (track.length - 1).bit_length())
    u, d = (np.pad(signal, ((0, size), (0, 0))) for signal in (track.u, track.d))
    x, count = np.pad(states, ((0, size), (0, 0))), track.length - horizon + 1
    parts = [
        _free_steps(observer, x[k : k + size], *(s[k : k + size + horizon - 1] for s in (u, d)))
        for k in range(0, count, size)
    ]
    return np.concatenate(parts)[:count]


@eqx.filter_jit
def _free_steps(observer: Observer, x: Any, u: Any, d: Any) -> Float[Array, "starts ny"]:
    observer, unknown = plain(observer), jnp.zeros((len(x), observer.gain.shape[1]), x.dtype)

    def step(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        u_k, d_k = (jax.lax.dynamic_slice_in_dim(signal, k, len(x)) for signal in (u, d))
        return jax.vmap(observer.step)(carry[0], u_k, d_k, unknown, unknown)

    return jax.lax.fori_loop(0, len(u) - len(x) + 1, step, (x, unknown))[1]

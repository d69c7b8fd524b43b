"""The small feed-forward network inside schedulers, encoders and static nonlinearities."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._errors import LfrzooError, check_choice, check_count
from ._fields import Values, check_shape
from ._linalg import matvec

ACTIVATIONS: dict[str, Callable[[Array], Array]] = {
    "tanh": jnp.tanh,
    "relu": lambda a: jnp.maximum(a, 0),
    # 1 + tanh(log r) is a ratio of powers of r, so this lets a scheduler follow a power law.
    "log": lambda a: jnp.log1p(a * a),
}


def xavier(key: PRNGKeyArray, rows: int, columns: int) -> Float[Array, "rows columns"]:
    limit = math.sqrt(6 / (rows + columns))
    return jr.uniform(key, (rows, columns), minval=-limit, maxval=limit)


def check_hidden(hidden: Any) -> tuple[int, ...]:
    return tuple(check_count("hidden", n) for n in (hidden if np.ndim(hidden) else [hidden]))


class Network(eqx.Module):
    """Dense layers with an activation after each but the last. Xavier weights, zero biases."""

    weights: tuple[Float[Values, "_ _"], ...]
    biases: tuple[Float[Values, " _"], ...]
    activation: str = eqx.field(static=True)

    def __init__(self, sizes: Sequence[int], activation: str = "tanh", *, key: PRNGKeyArray):
        keys = jr.split(key, len(sizes) - 1)
        layers = zip(keys, itertools.pairwise(sizes), strict=True)
        self.weights = tuple(xavier(key, rows, columns) for key, (columns, rows) in layers)
        self.biases = tuple(jnp.zeros(size) for size in sizes[1:])
        self.activation = activation

    def __check_init__(self) -> None:
        check_choice("activation", self.activation, ACTIVATIONS)
        layers = zip(self.weights, self.biases, itertools.pairwise(self.sizes), strict=True)
        for weight, bias, (columns, rows) in layers:
            check_shape("a layer's weight", weight, (rows, columns))
            check_shape("a layer's bias", bias, (rows,))

    @property
    def sizes(self) -> tuple[int, ...]:
        return (self.weights[0].shape[-1], *(weight.shape[-2] for weight in self.weights))

    def check_ends(self, inputs: int, outputs: int) -> None:
        if (self.sizes[0], self.sizes[-1]) != (inputs, outputs):
            raise LfrzooError(
                f"the network maps {self.sizes[0]} values to {self.sizes[-1]}; "
                f"the other sizes call for {inputs} to {outputs}"
            )

    def __call__(self, v: Float[Array, " inputs"]) -> Float[Array, " outputs"]:
        for i, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            v = ACTIVATIONS[self.activation](v) if i else v
            v = matvec(weight, v) + jnp.asarray(bias, v.dtype)
        return v

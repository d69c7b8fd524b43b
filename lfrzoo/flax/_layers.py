"""Equinox modules as NNX layers."""

import functools
import operator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Float

from .._errors import LfrzooError
from .._precision import to_numpy, working_dtype
from ..models._model import AbstractModel


class _AbstractLayer(nnx.Module):
    """Holds a module's arrays in `weights`, as nested dicts named after the module's fields."""

    def __init__(self, module: Any):
        leaves, treedef = jax.tree.flatten_with_path(module)
        variables, entries = {}, []
        for keys, leaf in leaves:
            if eqx.is_array(leaf):
                path = tuple(jax.tree_util.keystr((key,), simple=True) for key in keys)
                variables[path] = _variable(leaf)
                entries.append((path, None))
            else:
                entries.append((None, leaf))
        self.weights = nnx.data(nnx.traversals.unflatten_mapping(variables))
        # Each leaf has the path of its variable, or else its value.
        self._treedef, self._leaves = nnx.static(treedef), nnx.static(tuple(entries))

    def _module(self) -> Any:
        weights: Any = self.weights
        leaves = [
            functools.reduce(operator.getitem, path, weights).get_value() if path else value
            for path, value in self._leaves
        ]
        return jax.tree.unflatten(self._treedef, leaves)

    def to_equinox(self) -> Any:
        """The module with the layer's present values, in NumPy float64 like any trained model.

        Under a JAX transformation it holds the traced values, so gradients pass through it.
        """
        return jax.tree.map(
            lambda leaf: leaf if isinstance(leaf, Tracer) else to_numpy(leaf),
            self._module(),
        )


class LFR(_AbstractLayer):
    """A model of any family as an NNX layer that maps input records to output records.

    Args:
        model: The model. Each of its floating arrays becomes an `nnx.Param`.
        rngs: Unused, since the model has its values already. Flax's bridge to Linen passes it.
    """

    def __init__(self, model: AbstractModel, *, rngs: nnx.Rngs | None = None):
        if not isinstance(model, AbstractModel):
            raise LfrzooError(
                f"model is a {type(model).__name__}; give a model such as SelfScheduledLFR or a "
                "subclass of AbstractModel, and wrap a scheduler, plant or Dzw map in "
                "lfrzoo.flax.Layer"
            )
        super().__init__(model)

    def __call__(
        self,
        u: Float[ArrayLike, "*batch time nu"],
        d: Float[ArrayLike, "... time nd"] | None = None,
        x0: Float[ArrayLike, "... nx"] | None = None,
    ) -> Float[Array, "*batch time ny"]:
        """Simulate each record freely. `d` and `x0` have the batch axes of `u`, or are shared."""
        model = self._module()
        shape, nu = np.shape(u), getattr(model, "nu", None)
        if len(shape) < 2 or nu not in (None, shape[-1]):
            raise LfrzooError(
                f"u has shape {shape}; give (..., time, {nu or 'nu'}), "
                "with a last axis for the channels even if there is only one"
            )
        batch = shape[:-2]
        axes = (0, _batch_axis("d", d, 2, batch), _batch_axis("x0", x0, 1, batch))

        def simulate(u: Any, d: Any, x0: Any) -> Array:
            return model.simulate(u, d, x0).y

        if not batch:
            return simulate(u, d, x0)
        for _ in batch:
            simulate = jax.vmap(simulate, axes)
        return simulate(*(np.asarray(v) if isinstance(v, list) else v for v in (u, d, x0)))


class Layer(_AbstractLayer):
    """A scheduler, Dzw map, plant or other Equinox module as an NNX layer with the same call.

    Args:
        module: The module. Each of its floating arrays becomes an `nnx.Param`.
        rngs: Unused, since the module has its values already. Flax's bridge to Linen passes it.
    """

    def __init__(self, module: eqx.Module, *, rngs: nnx.Rngs | None = None):
        if not (isinstance(module, eqx.Module) and callable(module)):
            raise LfrzooError(
                f"module is a {type(module).__name__}; give an Equinox module that can be called, "
                "such as a scheduler or a Dzw map, and wrap a whole model in lfrzoo.flax.LFR"
            )
        super().__init__(module)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        """Call the module: a scheduler on one sample `(x, u, d)`, a Dzw map on nothing."""
        return self._module()(*args, **kwargs)


def _variable(array: Any) -> nnx.Variable:
    if eqx.is_inexact_array(array):
        return nnx.Param(jnp.asarray(array, working_dtype(array)))
    return nnx.Variable(jnp.asarray(array))


def _batch_axis(name: str, value: Any, rank: int, batch: tuple[int, ...]) -> int | None:
    """0 if `value` has one entry of `rank` axes for each record, `None` if they share one."""
    shape = np.shape(value)
    if len(shape) <= rank:
        return None
    if shape[:-rank] != batch:
        raise LfrzooError(
            f"{name} has shape {shape} but u has the batch axes {batch}; "
            "give it the same batch axes, or none to share it"
        )
    return 0

"""A Flax network as a scheduler."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from .._errors import LfrzooError, check_count
from .._precision import cast, working_dtype
from ..models._scheduler import AbstractScheduler, as_sample, check_reads


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Constant:
    """A floating array as part of a PyTree's structure, where no optimiser reaches it."""

    shape: tuple[int, ...]
    values: tuple[float, ...]


class NetworkScheduler(AbstractScheduler):
    """p = tanh(network(v)) for a Flax NNX network, with v the chosen ones of x, u and d.

    The scheduler holds a copy of the network in evaluation mode. Its `nnx.Param`s are trained;
    other state, such as batch statistics, stays as it is.

    Args:
        network: Maps the vector v to one value for each scheduling variable.
        nd: The number of measured scheduling signals.
        reads: Which of x, u and d make up v, in that order.
    """

    params: tuple[Any, ...]
    state: tuple[Any, ...]
    structure: Any = eqx.field(static=True)
    nd: int = eqx.field(static=True)
    reads: str = eqx.field(static=True)

    def __init__(self, network: nnx.Module, nd: int = 0, *, reads: Sequence[str] = "xud"):
        if not isinstance(network, nnx.Module):
            raise LfrzooError(
                f"network is a {type(network).__name__}; give an nnx.Module, and wrap a Linen "
                "module in nnx.bridge.ToNNX"
            )
        self.nd = check_count("nd", nd, 0)
        self.reads = check_reads(reads, self.nd)
        network = nnx.clone(network)
        network.eval()
        graph, params, state = nnx.split(network, nnx.Param, ...)
        self.params = tuple(jax.tree.leaves(params))
        self.state = tuple(
            _Constant(a.shape, tuple(a.ravel().tolist())) if eqx.is_inexact_array(a) else a
            for a in jax.tree.leaves(state)
        )
        self.structure = graph, jax.tree.structure((params, state))

    def _network(self, dtype: Any) -> Any:
        state = [np.reshape(a.values, a.shape) if type(a) is _Constant else a for a in self.state]
        graph, treedef = self.structure
        return nnx.merge(graph, *jax.tree.unflatten(treedef, cast([*self.params, *state], dtype)))

    def to_flax(self) -> Any:
        """The network with the scheduler's present values."""
        return self._network(working_dtype(*self.params))

    def __call__(self, x: Any, u: Any, d: Any = None) -> Float[Array, " n_p"]:
        dtype = working_dtype(x, u, d)
        given, sizes = {"x": x, "u": u, "d": d}, {"x": np.size(x), "u": np.size(u), "d": self.nd}
        v = jnp.concatenate(
            [as_sample(name, given[name], sizes[name], dtype) for name in self.reads]
        )
        return jnp.tanh(self._network(dtype)(v))

    def _describe(self) -> str:
        return "Flax network scheduler"

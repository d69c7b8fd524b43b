"""Giving the arguments of a time loop the types that a mesh of devices asks for."""

from typing import Any, TypeVar

import equinox as eqx
import jax

_T = TypeVar("_T")


def on_mesh(tree: _T) -> _T:
    """`tree` with its arrays on the caller's mesh, if there is one. No value changes.

    Inside `shard_map` every array comes to vary over each axis that any of them varies over.
    `scan` asks that of its state, and for the parameters it moves the sum of their gradients over
    the devices out of the loop.
    """
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.empty:
        return tree
    arrays, rest = eqx.partition(tree, eqx.is_array)
    axes = frozenset().union(*map(_varying, jax.tree.leaves(arrays)))

    def place(array: Any) -> Any:
        if mesh.explicit_axes and jax.typeof(array).sharding.mesh.empty:
            # JAX cannot shard a batch of gradients of an array that belongs to no mesh.
            array = jax.sharding.reshard(array, jax.P())
        missing = tuple(sorted(axes - _varying(array)))
        return jax.lax.pcast(array, missing, to="varying") if missing else array

    return eqx.combine(jax.tree.map(place, arrays), rest)


def _varying(array: Any) -> frozenset[str]:
    return jax.typeof(array).manual_axis_type.varying

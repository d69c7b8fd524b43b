"""JAX's own definition of a primitive in terms of simpler ones."""

import functools
import inspect

import jax
from jax._src.interpreters import mlir
from jax.extend.core import ClosedJaxpr, JaxprEqn


def lowered(eqn: JaxprEqn) -> ClosedJaxpr | None:
    """What JAX would compile in the place of `eqn`, if that is written in JAX.

    These rules are not public. If they move, the export names the primitive that it cannot write.
    """
    primitive, kinds = eqn.primitive, [var.aval for var in eqn.invars]
    if hasattr(primitive, "is_high") and primitive.is_high(*kinds, **eqn.params):
        definition = getattr(primitive, "to_lojax", None)
    else:
        rule = getattr(getattr(mlir, "_lowerings", {}).get(primitive), "rule", None)
        if not getattr(rule, "__qualname__", "").startswith("lower_fun."):
            return None
        definition = inspect.getclosurevars(rule).nonlocals.get("fun")  # pyright: ignore[reportArgumentType]
    return definition and jax.make_jaxpr(functools.partial(definition, **eqn.params))(*kinds)

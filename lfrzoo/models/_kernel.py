"""Ask XLA to compile a time loop into one CPU kernel.

XLA's CPU runtime otherwise dispatches every operation of every sample on its own, which costs
ten to fifty times the arithmetic of a small model. jax 0.12 makes the single kernel by itself.
jax 0.10 needs an attribute that is internal to XLA, and XLA aborts the process when it meets that
attribute on code that it cannot emit inline. So the attribute is set only on the version and the
operations that are known to work; everything else runs unmarked, with the same result.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, Primitive, jaxpr_as_fun, jaxprs_in_params
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

Loop = Callable[..., Sequence[Array]]

_NEEDS_MARK = jax.__version_info__[:2] == (0, 10)

_ELEMENTWISE = """abs add add_any and clamp convert_element_type copy cos div eq exp expm1 ge gt
    integer_pow is_finite le log log1p logistic lt max min mul ne neg not one_minus_square or pow
    rsqrt select_n sign sin sqrt square stop_gradient sub tanh"""
_SHAPES = (
    "broadcast_in_dim concatenate iota pad reshape slice split squeeze stack transpose unstack"
)
_OTHERS = """closed_call custom_jvp_call dot_general dynamic_slice dynamic_update_slice jit
    reduce_sum scan while"""
_INLINE = frozenset(f"{_ELEMENTWISE} {_SHAPES} {_OTHERS}".split())

# XLA hands larger sums and products to libraries, which a single kernel cannot call.
_LARGEST_REDUCTION = 1024


def is_inline(jaxpr: Jaxpr) -> bool:
    """Whether XLA is known to emit every operation of `jaxpr` inside one kernel."""
    for eqn in jaxpr.eqns:
        name = eqn.primitive.name
        if name not in _INLINE:
            return False
        if name in ("dot_general", "reduce_sum"):
            shapes = [getattr(v.aval, "shape", ()) for v in (*eqn.invars, *eqn.outvars)]
            if max(map(math.prod, shapes)) > _LARGEST_REDUCTION:
                return False
            if name == "dot_general" and min(map(len, shapes)) > 1:
                return False
        if not all(map(is_inline, jaxprs_in_params(eqn.params))):
            return False
    return True


def _marked(*args: Array, loop: Loop) -> Sequence[Array]:
    traced = jax.make_jaxpr(loop)(*args)
    if not is_inline(traced.jaxpr):
        return jaxpr_as_fun(traced)(*args)

    # XLA aborts on an argument that is a constant, is empty or goes unused. The barrier hides
    # constants, empty arguments are made inside, and the probe uses all the others.
    def kernel(*filled: Array) -> list[Array]:
        rest = iter(filled)
        every = [next(rest) if a.size else jnp.zeros(a.shape, a.dtype) for a in args]
        probe = sum(a[(0,) * a.ndim].astype(jnp.float32) for a in filled)
        return [*jaxpr_as_fun(traced)(*every), probe]

    out = jax.jit(kernel)(*jax.lax.optimization_barrier([a for a in args if a.size]))
    out = set_xla_metadata(out, xla_cpu_small_call="true", inlineable="false")
    return jax.lax.optimization_barrier(out)[:-1]


_kernel_p = Primitive("lfrzoo_kernel")
_kernel_p.multiple_results = True


def single_kernel(loop: Loop, *args: Array) -> Sequence[Array]:
    """Return `loop(*args)`, compiled as one kernel where that is safe.

    `loop` takes and returns flat arrays and closes over none.
    """
    return linear_kernel(loop, None, args, (), jax.make_jaxpr(loop)(*args).out_avals)


def linear_kernel(
    loop: Loop,
    transpose: Loop | None,
    fixed: Sequence[Array],
    linear: Sequence[Array],
    out_types: Sequence[Any],
) -> Sequence[Array]:
    """Return `loop(*fixed, *linear)`, whose transpose in `linear` is a kernel of its own."""
    return _kernel_p.bind(
        *fixed,
        *linear,
        loop=loop,
        transpose=transpose,
        n_fixed=len(fixed),
        out_types=tuple(out_types),
    )


def _lower(ctx: Any, *args: Any, loop: Loop, **_: Any) -> Any:
    module = ctx.module_context
    one_cpu = tuple(module.platforms) == ("cpu",) and (
        getattr(module.axis_context, "num_devices", None) == 1
    )
    run = functools.partial(_marked, loop=loop) if _NEEDS_MARK and one_cpu else loop
    return mlir.lower_fun(run, multiple_results=True)(ctx, *args)


def _jvp(primals: Any, tangents: Any, *, loop: Loop, **_: Any) -> Any:
    # Only higher derivatives get here. They take the ordinary, slower path.
    return jax.jvp(loop, tuple(primals), tuple(map(ad.instantiate_zeros, tangents)))


def _transpose(
    cotangents: Any, *args: Any, loop: Loop, transpose: Loop, n_fixed: int, **_: Any
) -> list[Any]:
    fixed, linear = args[:n_fixed], args[n_fixed:]
    types = [a.aval if ad.is_undefined_primal(a) else jax.typeof(a) for a in linear]
    out = linear_kernel(transpose, loop, fixed, [*map(ad.instantiate_zeros, cotangents)], types)
    wanted = [c if ad.is_undefined_primal(a) else None for a, c in zip(linear, out, strict=True)]
    return [None] * n_fixed + wanted


def _batch(
    args: Any, axes: Any, *, loop: Loop, transpose: Loop | None, n_fixed: int, out_types: Any
) -> Any:
    size = next(a.shape[axis] for a, axis in zip(args, axes, strict=True) if axis is not None)
    shared = [axis is None for axis in axes[:n_fixed]]
    args = [
        a if i < n_fixed and shared[i] else batching.bdim_at_front(a, axis, size)
        for i, (a, axis) in enumerate(zip(args, axes, strict=True))
    ]

    def batched(single: Loop) -> Loop:
        def run(*args: Array) -> Sequence[Array]:
            in_axes = [None if flag else 0 for flag in shared] + [0] * (len(args) - n_fixed)
            return jax.vmap(single, in_axes=tuple(in_axes))(*args)

        return run

    types = jax.make_jaxpr(batched(loop))(*args).out_avals
    out = linear_kernel(
        batched(loop), transpose and batched(transpose), args[:n_fixed], args[n_fixed:], types
    )
    return out, [0] * len(out_types)


_kernel_p.def_impl(lambda *args, loop, **_: loop(*args))
_kernel_p.def_abstract_eval(lambda *_, out_types, **__: out_types)
mlir.register_lowering(_kernel_p, _lower)
ad.primitive_jvps[_kernel_p] = _jvp
ad.primitive_transposes[_kernel_p] = _transpose
batching.primitive_batchers[_kernel_p] = _batch

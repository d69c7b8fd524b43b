"""The time loop, with a forward and a backward pass that each compile to one kernel."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import Array, Float, PyTree

from ._kernel import is_inline, linear_kernel, single_kernel


def rollout(
    step: Callable[[Array, Any], tuple[Array, Any]],
    x0: Float[Array, " nx"],
    inputs: PyTree[Float[Array, "time ..."]],
) -> tuple[Float[Array, "time nx"], PyTree[Float[Array, "time ..."]]]:
    """Run `x_next, output = step(x, input)` over time.

    Returns the state before each sample, and the outputs. `step` may close over anything and use
    any operation; one that cannot be part of a single kernel selects an ordinary `scan`.
    """
    sample = jax.tree.map(lambda a: a[0], inputs)
    traced, (_, output) = jax.make_jaxpr(step, return_shape=True)(x0, sample)
    constants = [jnp.asarray(c) for c in traced.consts]
    signals = jax.tree.leaves(inputs)

    def flat_step(constants: Sequence[Array], x: Array, sample: Sequence[Array]) -> Any:
        x_next, *outputs = jaxpr_as_fun(ClosedJaxpr(traced.jaxpr, constants))(x, *sample)
        return x_next, [x, *outputs]

    args = [*constants, x0, *signals]
    loops = _Loops(flat_step, len(constants), len(signals))
    floating = all(jnp.issubdtype(a.dtype, jnp.floating) for a in (*args, *traced.out_avals))
    if floating and is_inline(traced.jaxpr):
        run = jax.custom_jvp(lambda *args: single_kernel(loops.forward, *args))
        run.defjvp(lambda primals, tangents: loops.differentiate(run, primals, tangents))
    else:
        run = loops.forward
    x, *outputs = run(*args)
    return x, jax.tree.unflatten(jax.tree.structure(output), outputs)


class _Loops:
    """The three passes over time. Arguments are flat: constants, a state, signals."""

    def __init__(self, step: Callable[..., Any], n_constants: int, n_signals: int):
        self.step = step
        self.n_constants = n_constants
        self.n_args = n_constants + 1 + n_signals

    def _split(self, args: Sequence[Array]) -> tuple[list[Array], Array, list[Array]]:
        n = self.n_constants
        return list(args[:n]), args[n], list(args[n + 1 : self.n_args])

    def forward(self, *args: Array) -> list[Array]:
        constants, x0, signals = self._split(args)
        return jax.lax.scan(lambda x, sample: self.step(constants, x, sample), x0, signals)[1]

    def differentiate(self, run: Any, primals: Sequence[Array], tangents: Sequence[Array]) -> Any:
        # Only the states are kept; both derivative passes compute the rest of each step again.
        out = run(*primals)
        constants, _, signals = self._split(primals)
        fixed = [*constants, out[0], *signals]
        types = [jax.typeof(a) for a in out]
        return out, linear_kernel(self._tangent, self._adjoint, fixed, tangents, types)

    def _tangent(self, *args: Array) -> list[Array]:
        constants, states, signals = self._split(args)
        d_constants, d_x0, d_signals = self._split(args[self.n_args :])

        def body(d_x: Array, now: Any) -> Any:
            x, sample, d_sample = now
            return jax.jvp(self.step, (constants, x, sample), (d_constants, d_x, d_sample))[1]

        return jax.lax.scan(body, d_x0, (states, signals, d_signals))[1]

    def _adjoint(self, *args: Array) -> list[Array]:
        constants, states, signals = self._split(args)

        def body(carry: Any, now: Any) -> Any:
            (total, costate), (x, sample, cotangents) = carry, now
            pull_back = jax.vjp(self.step, constants, x, sample)[1]
            gradient, costate, d_sample = pull_back((costate, cotangents))
            return (jax.tree.map(jnp.add, total, gradient), costate), d_sample

        start = jax.tree.map(jnp.zeros_like, (constants, states[0]))
        along = (states, signals, list(args[self.n_args :]))
        (total, costate), d_signals = jax.lax.scan(body, start, along, reverse=True)
        return [*total, costate, *d_signals]

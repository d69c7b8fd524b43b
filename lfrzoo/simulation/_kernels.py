"""The compiled loops behind `predict` and Levenberg-Marquardt.

Each runs over one block of samples of a fixed size. So it is compiled once for a structure,
whatever the lengths of the records, and its memory does not grow with them.
"""

import functools
import math
import threading
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..models._kernel import single_kernel
from ._compiled import Compiled
from ._layout import Layout
from ._stream import BLOCK

_T = TypeVar("_T")
_lock = threading.Lock()

_JACOBIAN_VALUES = 2**18  # 2 MiB: about what a core's cache holds.
_LARGEST_UNROLLED_STATE = 24


def shared(make: Callable[..., _T], layout: Layout, fixed: Sequence[Any], *sizes: int) -> _T:
    """`make(layout, *sizes)`, made once for all threads and all models of one structure."""
    with _lock:
        return _cached(make, layout, tuple((a.shape, a.dtype) for a in fixed), sizes)


@functools.lru_cache(maxsize=256)
def _cached(make: Callable[..., Any], layout: Layout, _types: Any, sizes: tuple[int, ...]) -> Any:
    return make(layout, *sizes)


class Kernels:
    """The loops of an `Observer` over a block of a `Stream`.

    Their arguments are the live values, the state, the initial states of the records that begin in
    the block, its rows, the number of them that count, and the fixed arrays.
    """

    def __init__(self, layout: Layout, nx: int, nu: int, nd: int, ny: int):
        self._layout, self._nx, self._ny = layout, nx, ny
        self._cuts = np.cumsum([nu, nd, ny, ny]).tolist()
        self.n_live = sum(map(math.prod, layout.shapes))
        self.rows = int(np.clip(_JACOBIAN_VALUES // (ny * (self.n_live + nx)), 64, BLOCK // 2))
        # A kernel is traced for its types and again for its code. Under `jit` the second is free.
        self.forward, self.jacobian = (
            Compiled(
                functools.partial(single_kernel, jax.jit(loop, inline=True)),
                (loop.__name__, layout, nx, nu, nd, ny),
            )
            for loop in (self._forward, self._jacobian)
        )

    def _step(self, live: Sequence[Array], x: Array, row: Array, fixed: Sequence[Array]) -> Array:
        signals = jnp.split(row, self._cuts)[:-1]
        return jnp.concatenate(self._layout.build(live, fixed).step(x, *signals))

    def _forward(
        self, values: Array, x: Array, starts: Array, block: Array, n: Array, *fixed: Array
    ) -> tuple[Float[Array, " nx"], Float[Array, "rows nx+ny"]]:
        """The last state, and each sample's state and output."""
        live, nx = self._layout.split(values), self._nx

        def body(x: Array, row: Array, x0: Array) -> tuple[Array, Array]:
            x = jnp.where(row[-1] > 0, x0, x)
            out = self._step(live, x, row, fixed)
            return out[:nx], jnp.concatenate([x, out[nx:]])

        return _scan(body, x, starts, block, n, (nx + self._ny,))

    def _jacobian(
        self, values: Array, state: Array, starts: Array, block: Array, n: Array, *fixed: Array
    ) -> tuple[Float[Array, "nx columns+1"], Float[Array, "rows ny columns+1"]]:
        """`state` is [S | x], with S = ∂x/∂(live, x0). Each sample gives [−∂e/∂(…) | e]."""
        live, nx, ny = self._layout.split(values), self._nx, self._ny
        units = jnp.eye(nx + ny, dtype=values.dtype)

        def body(carry: tuple[Array, Array], row: Array, x0: Array) -> Any:
            # Where a track begins, its x0 takes the place of the state, and so of S.
            S, x = carry[0], jnp.where(fresh := row[-1] > 0, x0, carry[1])
            out, pull_back = jax.vjp(lambda live, x: self._step(live, x, row, fixed), live, x)
            of_live, of_x = jax.vmap(pull_back)(units)
            _, _, y, weight, _ = jnp.split(row, self._cuts)
            # The error is one more column, so that XLA need not cut the wide rows to add it.
            columns = *of_live, jnp.where(fresh, of_x, 0), jnp.pad(y - out[nx:], (nx, 0))
            direct = jnp.concatenate([a.reshape(nx + ny, a[0].size) for a in columns], axis=1)
            total = direct + _product(jnp.where(fresh, 0, of_x), S)
            return (total[:nx], out[:nx]), weight[:, None] * total[nx:]

        carry = jnp.pad(state[:, :-1], ((0, 0), (0, 1))), state[:, -1]
        (S, x), rows = _scan(body, carry, starts, block, n, (ny, self.n_live + nx + 1))
        return jnp.concatenate([S[:, :-1], x[:, None]], axis=1), rows


def _scan(
    body: Callable[..., Any], carry: Any, starts: Array, block: Array, n: Array, shape: Any
) -> Any:
    """`lax.scan` over the first `n` rows, where `n` is not known when compiling."""
    take = functools.partial(
        jax.lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False
    )

    def iterate(i: Array, state: Any) -> Any:
        carry, begun, outs = state
        row = take(block, i)
        carry, out = body(carry, row, take(starts, begun))
        outs = jax.lax.dynamic_update_index_in_dim(outs, out, i, 0, allow_negative_indices=False)
        return carry, begun + row[-1].astype(n.dtype), outs

    outs = jnp.zeros((len(block), *shape), block.dtype)
    return jax.lax.fori_loop(0, n, iterate, (carry, jnp.zeros_like(n), outs))[::2]


def _product(small: Float[Array, "m k"], wide: Float[Array, "k n"]) -> Float[Array, "m n"]:
    # As a sum of outer products it is vectorised along n, and calls no library.
    if len(wide) > _LARGEST_UNROLLED_STATE:
        return small @ wide
    return functools.reduce(jnp.add, (small[:, j, None] * wide[j][None] for j in range(len(wide))))

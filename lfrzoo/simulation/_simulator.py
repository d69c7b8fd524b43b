"""An observer, prepared for many simulations with changing values."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from ..models._dzw import CayleyDzw, EvaluatedDzw
from ..models._model import for_stepping
from ..models._parameterisation import is_parameterisation, plain
from ._compiled import Compiled
from ._kernels import Kernels, shared
from ._layout import Layout, lay_out
from ._observer import Observer
from ._stream import BLOCK, STARTS_IN_A_BLOCK, Block, Matrix, Stream, Track, Vector


class Simulator:
    """Runs `observer` with other values for its trainable arrays, which form one vector `theta`.

    The loops take a point: `theta` with each parameterisation evaluated, which is done outside
    them. `trainable` flags the leaves of the observer's model; by default all floating ones.
    """

    def __init__(
        self, observer: Observer, sizes: tuple[int, ...], trainable: Sequence[bool] | None = None
    ):
        self.nx, self.ny = observer.nx, sizes[2]
        flags = [*map(eqx.is_inexact_array, jax.tree.leaves(observer))]
        flags[: len(trainable or ())] = trainable or ()
        self.layout, live, self.fixed = lay_out(observer, flags)
        self.theta, remaining = flat(live), iter(flags)
        self._maps: list[tuple[slice, _Map | _Cayley, list[Any]]] = []
        nodes, treedef = jax.tree.flatten(observer, is_leaf=is_parameterisation)
        start, moving = 0, []
        for i, node in enumerate(nodes):
            own = [next(remaining) for _ in jax.tree.leaves(node)]
            layout, live, fixed = lay_out(node, own)
            span = slice(start, start := start + sum(a.size for a in live))
            if is_parameterisation(node):
                by_hand = type(node) is CayleyDzw and all(own)
                evaluate = shared(_Cayley if by_hand else _Map, layout, fixed)
                # Of live values only the shapes matter here, and compiling the map can wait.
                nodes[i] = evaluate.node(fixed, flat(live), blank=any(own))
                if any(own):
                    self._maps.append((span, evaluate, fixed))
            moving += [any(own)] * len(jax.tree.leaves(nodes[i]))
        layout, _, constants = lay_out(for_stepping(jax.tree.unflatten(treedef, nodes)), moving)
        self._kernels = shared(Kernels, layout, constants, self.nx, *sizes)
        self._constants = jax.device_put(constants)

    def observer(self, theta: Vector) -> Observer:
        return self.layout.build(self.layout.split(theta), self.fixed)

    def _pieces(self, theta: Vector) -> Iterator[tuple[Vector, Any, Any]]:
        start = 0
        for span, evaluate, fixed in self._maps:
            yield theta[start : span.start], None, None
            yield theta[span], evaluate, fixed
            start = span.stop
        yield theta[start:], None, None

    def point(self, theta: Vector) -> Vector:
        return flat([f(fixed, part) if f else part for part, f, fixed in self._pieces(theta)])

    def chain(self, theta: Vector) -> list[Matrix | int]:
        """The diagonal blocks of ∂point/∂theta. A number stands for an identity of that size."""
        return [f.slope(fixed, part) if f else len(part) for part, f, fixed in self._pieces(theta)]

    def prepare(self, stream: Stream) -> None:
        """Compile the slowest loop, unless another thread has begun to and this one can go on."""
        kernels, nx = self._kernels, self.nx
        block, state = next(stream.blocks(kernels.rows)), np.zeros((nx, kernels.n_live + nx + 1))
        arguments = self._arguments(np.zeros((1, nx)), block)
        kernels.jacobian.prepare(np.zeros(kernels.n_live), state, *arguments, wait=False)

    def _arguments(self, x0: Matrix, block: Block) -> tuple[Any, ...]:
        starts, own = np.zeros((STARTS_IN_A_BLOCK, self.nx)), x0[block.first :][:STARTS_IN_A_BLOCK]
        starts[: len(own)] = own
        return starts, block.rows, block.count, *self._constants

    def _forward(self, point: Vector, x0: Matrix, stream: Stream) -> Iterator[tuple[slice, Matrix]]:
        x, x0 = np.zeros(self.nx), np.atleast_2d(x0)
        for block in stream.blocks(BLOCK):
            x, out = self._kernels.forward(point, x, *self._arguments(x0, block))
            yield block.span, out[: block.count]

    def run(self, point: Vector, x0: Matrix, stream: Stream) -> tuple[Matrix, Matrix]:
        """The states and the outputs, from a row of `x0` for each track."""
        out = np.concatenate([out for _, out in self._forward(point, x0, stream)])
        return out[:, : self.nx], out[:, self.nx :]

    @np.errstate(all="ignore")
    def errors(self, point: Vector, x0: Matrix, stream: Stream) -> Float[np.ndarray, "time ny"]:
        """e = weight · (y − ŷ). It is not finite from where the simulation overflows."""
        errors = np.full(stream.y.shape, np.nan)
        for span, out in self._forward(point, x0, stream):
            errors[span] = stream.weight[span] * (stream.y[span] - out[:, self.nx :])
            if not np.isfinite(errors[span.stop - 1]).all():
                break
        return errors

    def jacobian(
        self, point: Vector, x0: Matrix, stream: Stream
    ) -> Iterator[tuple[slice, Float[np.ndarray, "rows ny columns"]]]:
        """[J | e] block by block, for J = −∂e/∂(point, the initial state of the row's track)."""
        state = np.zeros((self.nx, len(point) + self.nx + 1))
        for block in stream.blocks(self._kernels.rows):
            state, rows = self._kernels.jacobian(point, state, *self._arguments(x0, block))
            yield block.span, rows[: block.count]

    def linearised(self, point: Vector, x: Vector, track: Track) -> tuple[Matrix, Matrix]:
        """A and C of the free run, at the state `x` and the first sample of `track`."""
        held = Track(track.u[[0, 0]], track.d[[0, 0]], np.full((2, self.ny), np.nan))
        moved = x + 1e-6 * np.eye(self.nx + 1, self.nx, -1)
        states, outputs = self.run(point, moved, Stream([held] * len(moved)))
        step = np.c_[states[1::2], outputs[::2]]
        A, C = np.split((step[1:] - step[0]).T / 1e-6, [self.nx])
        return A, C


def flat(arrays: Sequence[Any]) -> Vector:
    return np.concatenate([np.zeros(0), *map(np.ravel, arrays)])


class _Map:
    """From the live values of one parameterisation to the arrays of what it stands for."""

    def __init__(self, layout: Layout):
        self._plain = lambda fixed, theta: plain(layout.build(layout.split(theta), fixed))
        self._compiled = Compiled(
            lambda *args: jax.tree.leaves(self._plain(*args)), ("map", layout), optimise=False
        )
        self._shapes: Any = None

    def __call__(self, fixed: list[Any], theta: Vector) -> Vector:
        return flat(self._compiled(fixed, theta))

    def node(self, fixed: list[Any], theta: Vector, *, blank: bool) -> Any:
        self._shapes = self._shapes or jax.tree.flatten(jax.eval_shape(self._plain, fixed, theta))
        shapes, treedef = self._shapes
        leaves = [np.zeros(s.shape) for s in shapes] if blank else self._compiled(fixed, theta)
        return jax.tree.unflatten(treedef, leaves)

    def slope(self, fixed: list[Any], theta: Vector) -> Matrix:
        # Central differences are good to ten digits here, and spare a second of compilation.
        steps = np.diag(1e-6 * np.maximum(np.abs(theta), 1))
        columns = [(self(fixed, theta + h) - self(fixed, theta - h)) / (2 * h.max()) for h in steps]
        return np.array(columns).T


class _Cayley:
    """The same for the map that the search trains, with all its values live."""

    def __init__(self, layout: Layout):
        self._map = lambda theta: layout.build(layout.split(theta), [])
        # An iterate is run many times: for its errors, its Jacobian, and its validation.
        self._matrix = functools.lru_cache(64)(lambda raw: self._map(np.frombuffer(raw))._matrix())

    def __call__(self, fixed: list[Any], theta: Vector) -> Vector:
        return self._matrix(np.asarray(theta, float).tobytes()).ravel()

    def node(self, fixed: list[Any], theta: Vector, *, blank: bool) -> Any:
        return EvaluatedDzw(self._map(theta)._matrix(), True)

    def slope(self, fixed: list[Any], theta: Vector) -> Matrix:
        return self._map(theta)._slope()

"""A small compiler from JAX functions to C99, so that exported code cannot drift from `step`.

Its text has the placeholders of `Program`: `$n`, `$real` and `$f`.
"""

import re
import textwrap
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from ._elementwise import HELPERS, is_real
from ._emitter import PRIMITIVES, Emitter
from ._graph import Node, graph_of
from ._tensor import Tensor
from ._work import Work
from ._writer import bare, number


class Compiler:
    """Compiles the functions of one source file, which share tables and work arrays.

    `latest` bounds the work of the function that was compiled last.
    """

    def __init__(self) -> None:
        self._lengths = [0, 0]
        self._tables: dict[tuple[bool, bytes], tuple[str, np.ndarray]] = {}
        self._used: set[str] = set()
        self.latest = Work()

    def statements(
        self,
        function: Callable[..., Sequence[Any]],
        inputs: Sequence[tuple[str, Any]],
        outputs: Sequence[str],
    ) -> list[str]:
        """C that sets the arrays `outputs` to `function(*inputs)`. They may overlap the inputs.

        Each input is the name of a C array, with its shape and type.
        """
        graph = graph_of(jax.make_jaxpr(function)(*(kind for _, kind in inputs)), PRIMITIVES)
        emitter = Emitter(self._constant)
        given = [Tensor.of(name, kind.shape, is_real(kind.dtype)) for name, kind in inputs]
        results = emitter.block(graph, given)
        targets = [Tensor.of(n, r.shape, r.real) for n, r in zip(outputs, results, strict=True)]
        emitter.c.assign_together(targets, results, {name for name, _ in inputs})
        (lines, lengths), self.latest = emitter.c.finish(), emitter.c.work
        self._lengths = [*map(max, self._lengths, lengths)]
        self._used.update(re.findall(r"\$\{n\}_(\w+)", "\n".join(lines)))
        return lines

    def work(self) -> list[tuple[str, str, int]]:
        """The type, name and length of each work array that the statements need around them."""
        arrays = zip(("$real", "int"), "wk", self._lengths, strict=True)
        return [array for array in arrays if array[2]]

    def definitions(self) -> list[str]:
        """The tables and helpers that the statements use, and no others, which gcc warns of."""
        helpers = [f"static {code}" for name, code in HELPERS.items() if name in self._used]
        tables = [
            table("$real" if real else "int", name, [bare(number(v, real)) for v in array.ravel()])
            for (real, _), (name, array) in self._tables.items()
            if name in self._used
        ]
        return [*tables, "\n".join(helpers)] if helpers else tables

    def _constant(self, node: Node) -> Tensor:
        # An axis along which nothing changes, as after a broadcast, need not be stored.
        array, real = node.value, is_real(node.dtype)
        for axis in range(array.ndim):
            first = array.take([0], axis)
            if np.array_equal(array, np.broadcast_to(first, array.shape), equal_nan=real):
                array = first
        if array.size == 1:
            return Tensor(node.shape, real, number(array.ravel()[0], real))
        array = array if real else array.astype(np.int64)
        entry = f"table{len(self._tables)}", array
        name, _ = self._tables.setdefault((real, array.tobytes()), entry)
        stored = Tensor.of(f"${{n}}_{name}", array.shape, real)
        return stored.broadcast(node.shape, range(array.ndim))


def table(kind: str, name: str, literals: Sequence[str]) -> str:
    """A constant array of the C type `kind`."""
    values = textwrap.fill(", ".join(literals) + ",", 96, break_on_hyphens=False)
    body = textwrap.indent(values, "    ")
    return f"static const {kind} ${{n}}_{name}[{len(literals)}] = {{\n{body}\n}};"

"""A jaxpr as a plain graph: calls inlined, constants folded, repeated and dead code dropped."""

import dataclasses
from collections import ChainMap
from collections.abc import Collection, Iterator, Sequence
from itertools import compress
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from ._lowering import lowered

_CALLS = frozenset(
    "checkpoint closed_call core_call custom_jvp_call custom_vjp_call jit remat2".split()
)


@dataclasses.dataclass(eq=False)
class Node:
    """An array. `needs` are those that it is made from; a `known` one depends on no argument."""

    shape: tuple[int, ...]
    dtype: Any
    needs: list["Node"] = dataclasses.field(default_factory=list)
    known: bool = False
    value: Any = None


@dataclasses.dataclass(eq=False)
class Block:
    """A function's body, a loop's body or a branch. It may read the nodes of the blocks around."""

    inputs: list[Node]
    operations: list["Operation"]
    outputs: list[Node]

    def reads(self) -> Iterator[Node]:
        for operation in self.operations:
            yield from operation.reads()
        yield from self.outputs


@dataclasses.dataclass(eq=False)
class Operation:
    """A primitive. A loop's first `params["carries"]` inputs and outputs are what it carries."""

    name: str
    params: dict[str, Any]
    inputs: list[Node]
    outputs: list[Node]
    blocks: list[Block] = dataclasses.field(default_factory=list)

    def reads(self) -> Iterator[Node]:
        yield from self.inputs
        for block in self.blocks:
            yield from block.reads()


def graph_of(traced: ClosedJaxpr, primitives: Collection[str]) -> Block:
    """The graph of a traced function, with the `value` of each known node that it reads.

    It is made of `primitives`, as far as JAX has rules that reduce the others to them.
    """
    builder = _Builder(primitives)
    block = builder.block(traced, [], _nodes(traced.jaxpr.invars))
    live, pending = set(), list(block.outputs)
    while pending:
        if (node := pending.pop()) not in live:
            live.add(node)
            pending += node.needs
    _prune(block, live)
    builder.fold([node for node in dict.fromkeys(block.reads()) if node.known])
    return block


class _Builder:
    def __init__(self, primitives: Collection[str]) -> None:
        self.primitives = set(primitives)
        self.operations: list[Operation] = []
        self.seen: ChainMap[Any, list[Node]] = ChainMap()
        self.constants: dict[Any, Node] = {}
        self.foldable: list[tuple[JaxprEqn, list[Node], list[Node]]] = []

    def block(self, traced: ClosedJaxpr, outer: list[Node], inputs: list[Node]) -> Block:
        around = self.operations, self.seen
        self.operations, self.seen = (operations := []), self.seen.new_child()
        outputs = self.inline(traced, [*outer, *inputs])
        self.operations, self.seen = around
        return Block(list(inputs), operations, outputs)

    def inline(self, traced: Any, arguments: list[Node]) -> list[Node]:
        jaxpr, constants = getattr(traced, "jaxpr", traced), getattr(traced, "consts", ())
        nodes = dict(zip(jaxpr.invars, arguments, strict=True))
        for var, value in zip(jaxpr.constvars, constants, strict=True):
            nodes[var] = self.constant(value, var.aval)

        def read(var: Any) -> Node:
            return self.constant(var.val, var.aval) if isinstance(var, Literal) else nodes[var]

        for eqn in jaxpr.eqns:
            nodes.update(
                zip(eqn.outvars, self.equation(eqn, [*map(read, eqn.invars)]), strict=True)
            )
        return [*map(read, jaxpr.outvars)]

    def constant(self, value: Any, aval: Any) -> Node:
        array = np.asarray(value, aval.dtype)
        node = Node(array.shape, array.dtype, known=True, value=array)
        return self.constants.setdefault((array.shape, array.dtype, array.tobytes()), node)

    def equation(self, eqn: JaxprEqn, inputs: list[Node]) -> list[Node]:
        name, params = eqn.primitive.name, eqn.params
        if name in _CALLS:
            return self.inline(
                next(params[k] for k in ("jaxpr", "call_jaxpr") if k in params), inputs
            )
        if name == "custom_linear_solve":
            sizes = params["const_lengths"]
            first = sizes.matvec + sizes.vecmat
            arguments = inputs[first : first + sizes.solve] + inputs[sum(sizes) :]
            return self.inline(params["jaxprs"].solve, arguments)
        constant = all(node.known or 0 in node.shape for node in inputs) and not eqn.effects
        if not constant and name not in self.primitives and (simpler := lowered(eqn)):
            return self.inline(simpler, inputs)
        key = (name, tuple(params.items()), *inputs)
        if key not in self.seen:
            self.seen[key] = outputs = _nodes(eqn.outvars)
            if constant:
                self.foldable.append((eqn, inputs, outputs))
                for node in outputs:
                    node.known = True
            else:
                build = {"scan": self.scan, "while": self.loop, "cond": self.cond}.get(name)
                self.operations.append(operation := Operation(name, dict(params), inputs, outputs))
                (build or self.plain)(operation)
        return self.seen[key]

    def plain(self, operation: Operation) -> None:
        for node in operation.outputs:
            node.needs += [*operation.inputs, *operation.outputs]

    def scan(self, operation: Operation) -> None:
        traced, inputs, outputs = operation.params["jaxpr"], operation.inputs, operation.outputs
        inside = _nodes(traced.jaxpr.invars)
        # What is scanned over, or stacked, has one more axis outside than inside.
        carries = sum(a.shape == b.shape for a, b in zip(outputs, traced.out_avals, strict=True))
        fixed = sum(a.shape == b.shape for a, b in zip(inputs, inside, strict=True)) - carries
        body = self.block(traced, inputs[:fixed], inside[fixed:])
        _connect(operation, inputs[fixed:], [body], carries)

    def loop(self, operation: Operation) -> None:
        params, inputs, inside = operation.params, operation.inputs, _nodes(operation.outputs)
        first, fixed = params["cond_nconsts"], len(inputs) - len(inside)
        body = self.block(params["body_jaxpr"], inputs[first:fixed], inside)
        test = self.block(params["cond_jaxpr"], inputs[:first], inside)
        _connect(operation, inputs[fixed:], [body, test], len(inside))
        for node in operation.outputs:
            node.needs += test.outputs

    def cond(self, operation: Operation) -> None:
        index, *operands = operation.inputs
        operation.inputs = [index]
        operation.blocks = [self.block(b, operands, []) for b in operation.params["branches"]]
        for i, node in enumerate(operation.outputs):
            node.needs += [index, *(branch.outputs[i] for branch in operation.blocks)]

    def fold(self, wanted: list[Node]) -> None:
        """Give these known nodes their values. One XLA program is far quicker than one for each."""

        def evaluate(given: list[Any]) -> list[Any]:
            values = dict(zip(self.constants.values(), given, strict=True))
            for eqn, inputs, outputs in self.foldable:
                arguments = [values.get(n, np.zeros(n.shape, n.dtype)) for n in inputs]
                found = eqn.primitive.bind(*arguments, **eqn.params)
                found = found if eqn.primitive.multiple_results else [found]
                values.update(zip(outputs, found, strict=True))
            return [values[node] for node in wanted]

        values = jax.jit(evaluate)([node.value for node in self.constants.values()])
        for node, value in zip(wanted, values, strict=True):
            node.value = np.asarray(value)


def _nodes(variables: Sequence[Any]) -> list[Node]:
    return [Node(tuple(a.shape), a.dtype) for a in (getattr(v, "aval", v) for v in variables)]


def _connect(loop: Operation, inputs: list[Node], blocks: list[Block], carries: int) -> None:
    body = blocks[0]
    loop.inputs, loop.blocks, loop.params["carries"] = inputs, blocks, carries
    for outside, inside in zip(inputs, body.inputs, strict=True):
        inside.needs.append(outside)
    for outside, inside in zip(loop.outputs, body.outputs, strict=True):
        outside.needs.append(inside)
    for outside, inside in zip(loop.outputs[:carries], body.inputs, strict=False):
        outside.needs.append(inside)
        inside.needs.append(outside)


def _prune(block: Block, live: set[Node]) -> None:
    """Drop what no output needs, also from what loops carry and branches return."""
    block.operations = [op for op in block.operations if not live.isdisjoint(op.outputs)]
    for operation in block.operations:
        used = [node in live for node in operation.outputs]
        if "carries" in operation.params:
            body = operation.blocks[0]
            read = [node in live for node in body.inputs]
            operation.params["carries"] = sum(used[: operation.params["carries"]])
            operation.inputs = [*compress(operation.inputs, read)]
            body.inputs = [*compress(body.inputs, read)]
            body.outputs = [*compress(body.outputs, used)]
        else:
            for branch in operation.blocks:
                branch.outputs = [*compress(branch.outputs, used)]
        operation.outputs = [*compress(operation.outputs, used)]
        for inner in operation.blocks:
            _prune(inner, live)

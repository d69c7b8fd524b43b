"""The walk over a graph that writes its C, with loops and branches as loops and branches."""

from collections import Counter
from collections.abc import Callable, Sequence

from ...._errors import LfrzooError
from . import _arrays, _linalg
from ._elementwise import ELEMENTWISE, is_real, template_of
from ._graph import Block, Node, Operation
from ._tensor import Tensor, combine
from ._work import most_passes
from ._writer import Writer, bare

_RULES = _arrays.RULES | _linalg.RULES
PRIMITIVES = {*ELEMENTWISE, *_RULES, "cond", "scan", "while"}
# Integers are taken to be counts and indices, which fit in an `int` and never wrap around.
_DTYPES = frozenset("bool float32 float64 int32 int64 uint32 uint64".split())

# A longer expression is stored, which keeps lines within the limits of any C99 compiler.
_MOST_OPERANDS = 12
_LONGEST_TEMPLATE = 300


class Emitter:
    """`constant` gives the tensor of a known node. `values` holds those that are still needed."""

    def __init__(self, constant: Callable[[Node], Tensor]):
        self.c = Writer()
        self.constant = constant
        self.values: dict[Node, Tensor] = {}

    def block(
        self, block: Block, inputs: Sequence[Tensor], own: Sequence[Tensor] = ()
    ) -> list[Tensor]:
        """Write `block` and return its outputs. It may overwrite the tensors in `own`."""
        reads = Counter(block.reads())
        inside = {node for op in block.operations for b in op.blocks for node in b.reads()}
        mine: set[Node] = set()

        def define(nodes: Sequence[Node], tensors: Sequence[Tensor]) -> None:
            for node, tensor in zip(nodes, tensors, strict=True):
                if reads[node]:
                    long = len(tensor.views) > _MOST_OPERANDS
                    long |= len(tensor.template) > _LONGEST_TEMPLATE
                    again = reads[node] > 1 or node in inside
                    self.values[node] = self.c.store(tensor) if again or long else tensor
                    mine.add(node)

        def release(nodes: list[Node]) -> None:
            reads.subtract(nodes)
            for node in mine.intersection(nodes):
                if not reads[node]:
                    del self.values[node]

        define(block.inputs, inputs)
        for op in block.operations:
            operands = [*map(self.read, op.inputs)]
            if op.name in _arrays.IN_PLACE:
                release(op.inputs)
                results = self.operation(op, self.writable(operands, own))
            else:
                results = self.operation(op, operands)
                release([*op.reads()])
            define(op.outputs, results)
        outputs = [*map(self.read, block.outputs)]
        release(block.outputs)
        return outputs

    def read(self, node: Node) -> Tensor:
        if 0 in node.shape:
            return _nothing(node)
        return self.constant(node) if node.known else self.values[node]

    def writable(self, operands: list[Tensor], own: Sequence[Tensor]) -> list[Tensor]:
        """The operands, of which the first may be overwritten. It is copied only if it must be."""
        first, *rest = operands
        needed = any(first.buffers & other.buffers for other in self.values.values())
        if needed or not (first in own or self.c.is_local(first)):
            return [self.c.copy(first), *rest]
        return [first, *(self.c.copy(x) if x.buffers & first.buffers else x for x in rest)]

    def operation(self, op: Operation, operands: list[Tensor]) -> list[Tensor]:
        for node in (*op.inputs, *op.outputs):
            if str(node.dtype) not in _DTYPES:
                raise _unsupported(f"values of type {node.dtype}")
        if all(0 in node.shape for node in op.outputs):
            return [*map(_nothing, op.outputs)]
        if template := template_of(op):
            if op.name == "optimization_barrier":
                return operands
            out = op.outputs[0]
            operands = [_arrays.spread(self.c, x, out.shape, range(len(x.shape))) for x in operands]
            return [combine(template, operands, is_real(out.dtype))]
        if flow := {"scan": self.scan, "while": self.loop, "cond": self.cond}.get(op.name):
            return flow(op, operands)
        if op.name not in _RULES:
            raise _unsupported(f"the JAX primitive {op.name!r}")
        results = _RULES[op.name](self.c, op, *operands)
        return results if isinstance(results, list) else [results]

    def scan(self, op: Operation, operands: list[Tensor]) -> list[Tensor]:
        c, n, length = self.c, op.params["carries"], op.params["length"]
        state = [*map(c.copy, operands[:n])]
        stacked = [c.new(node.shape, is_real(node.dtype)) for node in op.outputs[n:]]
        with c.count(length) as i:
            now = [f"({length - 1} - {i})" if op.params["reverse"] else i]
            inputs = [*state, *(x.member(now) for x in operands[n:])]
            outputs = self.block(op.blocks[0], inputs, state)
            for target, value in zip(stacked, outputs[n:], strict=True):
                c.assign(target.member(now), value)
            c.assign_together(state, outputs[:n])
        return [*state, *stacked]

    def loop(self, op: Operation, operands: list[Tensor]) -> list[Tensor]:
        (body, test), state = op.blocks, [*map(self.c.copy, operands)]
        if test.outputs[0].shape:
            raise _unsupported("a while loop under vmap")
        test.inputs = body.inputs
        with self.c.scope("for (;;)", (("pass", 0, most_passes(op)),)):
            with self.c.scope(f"if (!{self.block(test, state)[0][[]]})"):
                self.c.line("break;")
            self.c.assign_together(state, self.block(body, state, state))
        return state

    def cond(self, op: Operation, operands: list[Tensor]) -> list[Tensor]:
        index = self.c.store(operands[0])
        if op.inputs[0].known:
            return [*map(self.c.copy, self.block(op.blocks[int(op.inputs[0].value)], []))]
        results = [self.c.new(node.shape, is_real(node.dtype)) for node in op.outputs]
        for i, branch in enumerate(op.blocks):
            test = f"{'else ' if i else ''}if ({bare(index[[]])} == {i})"
            with self.c.scope("else" if i and branch is op.blocks[-1] else test):
                self.c.assign_together(results, self.block(branch, []))
        return results


def _nothing(node: Node) -> Tensor:
    return Tensor(node.shape, is_real(node.dtype), "0")


def _unsupported(what: str) -> LfrzooError:
    return LfrzooError(
        f"cannot export code that uses {what}, for which lfrzoo writes no C; write that part of "
        "your module with plain array operations, or keep it with save"
    )

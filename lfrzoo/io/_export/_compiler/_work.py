"""An upper bound on what a C function does, from its statements and the loops around them."""

import functools
import math
import re
from typing import NamedTuple

from ._graph import Block, Node, Operation

# Each loop from the outermost: its counter, its first value and its end. Text is another counter.
Nest = tuple[tuple[str, int | str, float | str], ...]

_INDEX = re.compile(r"\[[^\[\]]*\]")
_OPERATION = re.compile(r" [-+*/%<>=!&|^?]+ |\$\{n\}_\w+\(|\$f\(")
# These two are single instructions.
_CALL = re.compile(r"(?<!fabs)(?<!sqrt)\$f\(|_tanh\(")


class Work(NamedTuple):
    """`operations` are arithmetic, comparisons and stores; `calls` are those like tanh in them."""

    operations: float = 0
    calls: float = 0

    def plus(self, statement: str, nest: Nest) -> "Work":
        text = _INDEX.sub("", statement)
        counts = (len(pattern.findall(text)) for pattern in (_OPERATION, _CALL))
        return Work(*(a + (b and b * _passes(nest)) for a, b in zip(self, counts, strict=True)))


@functools.lru_cache(maxsize=1024)
def _passes(nest: Nest) -> float:
    if not nest:
        return 1
    (name, start, end), *inner = nest
    first, last = (sum(map(int, a.split("+"))) if isinstance(a, str) else a for a in (start, end))
    if not any(name in str(limits) for _, *limits in inner):
        return max(last - first, 0) * _passes(tuple(inner))

    def at(limit: float | str, value: int) -> float | str:
        return re.sub(rf"\b{name}\b", str(value), limit) if isinstance(limit, str) else limit

    return sum(
        _passes(tuple((n, at(a, i), at(b, i)) for n, a, b in inner))  # type: ignore[reportArgumentType]
        for i in range(int(first), int(last))
    )


def most_passes(loop: Operation) -> float:
    """Those of a while loop that tests `counter < constant` and counts in ones; else infinite."""
    body, test = loop.blocks
    for condition in _conjuncts(test, test.outputs[0]):
        if condition.name == "lt" and condition.inputs[0] in body.inputs:
            i = body.inputs.index(counter := condition.inputs[0])
            first, end, step = loop.inputs[i], condition.inputs[1], _source(body, body.outputs[i])
            counts = step and step.name == "add" and step.inputs[0] is counter
            if step and counts and first.known and end.known and step.inputs[1].value == 1:
                return max(math.ceil(end.value - first.value), 0)
    return math.inf


def _source(block: Block, node: Node) -> Operation | None:
    return next((op for op in block.operations if node in op.outputs), None)


def _conjuncts(block: Block, node: Node) -> list[Operation]:
    if (op := _source(block, node)) is None:
        return []
    return [c for n in op.inputs for c in _conjuncts(block, n)] if op.name == "and" else [op]

"""The statements of one C function, and the memory that they work in.

All intermediate arrays lie in two work arrays, `w` of reals and `k` of integers. Until `finish`
has placed it there, a buffer is written `@<number>`.
"""

import contextlib
import dataclasses
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from ._tensor import Index, Tensor
from ._work import Nest, Work

_BUFFER = re.compile(r"@(\d+)\[(\d+)")
_LARGEST_INT = 2**31 - 1


@dataclasses.dataclass
class _Buffer:
    size: int
    real: bool
    first: int
    last: int
    start: int = 0


class Writer:
    def __init__(self) -> None:
        self._lines: list[str] = []
        self._buffers: list[_Buffer] = []
        self._open: list[int] = []
        self._nest: Nest = ()
        self.work = Work()

    def line(self, text: str) -> None:
        for number, _ in _BUFFER.findall(text):
            self._buffers[int(number)].last = len(self._lines)
        self.work = self.work.plus(text, self._nest)
        self._lines += ["    " * len(self._open) + text]

    @contextlib.contextmanager
    def scope(self, head: str, loop: Nest = ()) -> Iterator[None]:
        start, outer = len(self._lines), self._nest
        self.line(f"{head} {{")
        self._open.append(start)
        self._nest += loop
        yield
        self._nest = outer
        self._open.pop()
        if len(self._lines) == start + 2 and head.startswith("for"):
            self._lines[start] = self._lines[start].removesuffix(" {")
        else:
            self.line("}")
        # The next pass of a loop reads again what came from before the loop.
        for buffer in self._buffers:
            if buffer.first <= start <= buffer.last:
                buffer.last = len(self._lines) - 1

    @contextlib.contextmanager
    def count(self, end: int | str, start: int | str = 0) -> Iterator[str]:
        name = f"i{len(self._open)}"
        with self.scope(
            f"for (int {name} = {start}; {name} < {end}; ++{name})", ((name, start, end),)
        ):
            yield name

    @contextlib.contextmanager
    def each(self, shape: Sequence[int]) -> Iterator[Index]:
        """Loops over every index of `shape`."""
        with contextlib.ExitStack() as loops:
            yield [0 if n == 1 else loops.enter_context(self.count(n)) for n in shape]

    def new(self, shape: Sequence[int], real: bool) -> Tensor:
        tensor = Tensor.of(f"@{len(self._buffers)}", shape, real)
        self._buffers.append(_Buffer(tensor.size, real, len(self._lines), -1))
        return tensor

    def variable(self, value: str, real: bool) -> Tensor:
        """A scalar for the open scope only, which a C compiler can keep in a register."""
        name = f"s{len(self._lines)}"
        self.line(f"{'$real' if real else 'int'} {name} = {bare(value)};")
        return Tensor((), real, name)

    def is_local(self, tensor: Tensor) -> bool:
        """Whether `tensor` is a whole buffer that was made inside the innermost open scope."""
        name = tensor.views[0].buffer if tensor.views else ""
        if name[:1] != "@" or tensor != Tensor.of(name, tensor.shape, tensor.real):
            return False
        return self._buffers[int(name[1:])].first > max(self._open, default=-1)

    def assign(self, target: Tensor, value: Tensor) -> None:
        if not target.size or target == value:
            return
        flat = target.reshape([target.size]), value.reshape([target.size])
        if flat[0] and flat[1]:
            target, value = flat[0], flat[1]
        with self.each(target.shape) as i:
            self.line(f"{target[i]} = {bare(value[i])};")

    def assign_together(
        self, targets: Sequence[Tensor], values: Sequence[Tensor], shared: Iterable[str] = ()
    ) -> None:
        """Assign as if at once. The targets may also overlap the buffers `shared`."""
        pairs = [(t, v) for t, v in zip(targets, values, strict=True) if t != v]
        at_risk = set(shared).union(*(target.buffers for target, _ in pairs))
        for target, value in [(t, self.copy(v) if v.buffers & at_risk else v) for t, v in pairs]:
            self.assign(target, value)

    def copy(self, value: Tensor) -> Tensor:
        self.assign(target := self.new(value.shape, value.real), value)
        return target

    def store(self, value: Tensor) -> Tensor:
        return value if value.stored else self.copy(value)

    def finish(self) -> tuple[list[str], list[int]]:
        """The statements, and the lengths of `w` and `k`. A dead buffer's place is used again."""
        lengths = [_place([b for b in self._buffers if b.real == real]) for real in (True, False)]

        def address(match: re.Match[str]) -> str:
            buffer = self._buffers[int(match[1])]
            return f"{'w' if buffer.real else 'k'}[{buffer.start + int(match[2])}"

        lines = [_BUFFER.sub(address, line) for line in self._lines]
        return [line.replace("[0 + ", "[").replace("+ -", "- ") for line in lines], lengths


def number(value: Any, real: bool) -> str:
    """A C literal. `str` of a NumPy float has the fewest digits that give it back in its type."""
    if not real:
        text = str(max(-_LARGEST_INT, min(int(value), _LARGEST_INT)))
    elif math.isfinite(value):
        text = f"{value if isinstance(value, np.floating) else float(value)!s}$f"
    else:
        return (
            "(($real)NAN)" if math.isnan(value) else f"({'-' if value < 0 else ''}($real)INFINITY)"
        )
    return f"({text})" if text[0] == "-" else text


def bare(expression: str) -> str:
    """`expression` without the brackets around all of it."""
    depth = 0
    for character in expression[:-1]:
        depth += (character == "(") - (character == ")")
        if depth == 0:
            return expression
    return expression[1:-1] if expression[0] == "(" else expression


def _place(buffers: list[_Buffer]) -> int:
    """Give each buffer the first gap that is free for all its life, the largest buffers first."""
    placed: list[_Buffer] = []
    for buffer in sorted((b for b in buffers if b.last >= 0), key=lambda b: -b.size):
        alive = [b for b in placed if b.first <= buffer.last and buffer.first <= b.last]
        for other in sorted(alive, key=lambda b: b.start):
            if other.start < buffer.start + buffer.size:
                buffer.start = max(buffer.start, other.start + other.size)
        placed.append(buffer)
    return max((b.start + b.size for b in placed), default=0)

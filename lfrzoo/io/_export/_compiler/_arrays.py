"""The primitives that lay arrays out anew, reduce them or index them."""

import contextlib
import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from jax.lax import GatherScatterMode

from ._elementwise import is_real, template
from ._graph import Operation
from ._tensor import Index, Tensor, combine
from ._writer import Writer, bare, number

# A sum of so few terms is shorter, and faster, when it is written out.
_LONGEST_WRITTEN_OUT = 4
# A longer sum of products takes this many terms in each pass, which spares most of the counting.
_TERMS_A_PASS = 8
# A constant factor is written out without its zeros if the others are so few, in all and in share.
_MOST_NONZEROS, _MOST_DENSITY = 1000, 0.4
_COMBINERS = {"sum": "add", "prod": "mul"}


def spread(c: Writer, x: Tensor, shape: Sequence[int], axes: Sequence[int]) -> Tensor:
    """Broadcast, without computing any entry more than once."""
    return (c.store(x) if np.prod(shape) > x.size else x).broadcast(shape, axes)


def _broadcast(c: Writer, op: Operation, x: Tensor) -> Tensor:
    return spread(c, x, op.outputs[0].shape, op.params["broadcast_dimensions"])


def _reshape(c: Writer, op: Operation, x: Tensor) -> Tensor | None:
    if op.name == "reshape" and op.params["dimensions"] is not None:
        x = x.take(op.params["dimensions"])
    return x.reshape(op.outputs[0].shape) or c.copy(x).reshape(op.outputs[0].shape)


def _tile(c: Writer, op: Operation, x: Tensor) -> Tensor | None:
    shape = [n for pair in zip(op.params["reps"], x.shape, strict=True) for n in pair]
    return c.copy(spread(c, x, shape, range(1, len(shape), 2))).reshape(op.outputs[0].shape)


def _slice(c: Writer, op: Operation, x: Tensor) -> Tensor:
    start, steps = op.params["start_indices"], op.params["strides"] or ()
    return x.window([*map(int, start)], op.outputs[0].shape, steps)


def _parts(whole: Tensor, axis: int, shapes: Sequence[tuple[int, ...]]) -> list[Tensor]:
    """The consecutive parts of `whole` along `axis`, which the parts of a stack do not have."""
    if len(shapes[0]) < len(whole.shape):
        return [whole.first([axis]).member([i]) for i in range(len(shapes))]
    starts = itertools.accumulate((shape[axis] for shape in shapes), initial=0)
    return [whole.window([0] * axis + [i], s) for i, s in zip(starts, shapes, strict=False)]


def _split(c: Writer, op: Operation, x: Tensor) -> list[Tensor]:
    return _parts(x, op.params["axis"], [node.shape for node in op.outputs])


def _join(c: Writer, op: Operation, *parts: Tensor) -> Tensor:
    out = c.new(op.outputs[0].shape, parts[0].real)
    axis = op.params["axis" if op.name == "stack" else "dimension"]
    for target, part in zip(_parts(out, axis, [p.shape for p in parts]), parts, strict=True):
        c.assign(target, part)
    return out


def _pad(c: Writer, op: Operation, x: Tensor, filler: Tensor) -> Tensor:
    # Negative padding cuts, which is a window of the padded array.
    low, high, gaps = np.array(op.params["padding_config"]).T
    shape, before, cut = op.outputs[0].shape, np.maximum(low, 0), np.maximum(-low, 0)
    out = c.copy(filler.broadcast((shape + cut + np.maximum(-high, 0)).tolist(), []))
    c.assign(out.window(before.tolist(), x.shape, (gaps + 1).tolist()), x)
    return out.window(cut.tolist(), shape)


def _fold(c: Writer, x: Tensor, axes: Sequence[int], pair: str) -> Tensor:
    """`x` reduced over `axes` by the expression `pair`."""
    x = x.first(axes)
    inner, outer = x.shape[: len(axes)], x.shape[len(axes) :]
    if np.prod(inner) <= _LONGEST_WRITTEN_OUT:
        terms = [x.member(i) for i in np.ndindex(inner)]
        return functools.reduce(lambda a, b: combine(pair, [a, b], x.real), terms)
    out = c.new(outer, x.real)
    with c.each(outer) as i:
        # Only a sum needs to start from nothing; any term can start a maximum.
        start = {"({0} + {1})": "0", "({0} * {1})": "1"}.get(pair) or x[[0] * len(axes) + [*i]]
        total = c.variable(start, x.real)
        with c.each(inner) as j:
            c.assign(total, combine(pair, [total, x.member([*j, *i])], x.real))
        c.assign(out.member(i), total)
    return out


def _pair(name: str, op: Operation) -> str:
    return template(_COMBINERS.get(name, name), op.outputs[0].dtype) or ""


def _reduce(c: Writer, op: Operation, x: Tensor) -> Tensor:
    return _fold(c, x, op.params["axes"], _pair(op.name.removeprefix("reduce_"), op))


def _dot(c: Writer, op: Operation, *operands: Tensor) -> Tensor:
    (summed, batch), out = op.params["dimension_numbers"], op.outputs[0]
    plain = is_real(out.dtype) and len(summed[0]) == 1 and not batch[0]
    for side, node in enumerate(op.inputs if plain else ()):
        if node.known and np.count_nonzero(node.value) <= min(
            _MOST_NONZEROS, _MOST_DENSITY * np.size(node.value)
        ):
            other = c.store(operands[1 - side]).first(summed[1 - side])
            return _sparse_dot(c, np.moveaxis(node.value, summed[side][0], -1), other, side)
    shape = [*out.shape, *(operands[0].shape[axis] for axis in summed[0])]
    shared, inner = range(len(batch[0])), range(len(out.shape), len(shape))
    free, factors = itertools.count(len(shared)), []
    for x, own_batch, own_summed in zip(operands, batch, summed, strict=True):
        x = x.first([*own_batch, *own_summed])
        axes = [*shared, *inner, *itertools.islice(free, len(x.shape) - len(shared) - len(inner))]
        factors.append(spread(c, x, shape, axes))
    products = combine("({0} * {1})", factors, is_real(out.dtype))
    if not plain or shape[-1] <= _LONGEST_WRITTEN_OUT:
        return _fold(c, products, inner, "({0} + {1})")
    result = c.new(out.shape, True)
    if len(shape) == 3 and factors[0] == factors[1].take([1, 0, 2]):
        with c.count(shape[0]) as i, c.count(shape[1], i) as j:
            c.line(f"{result[i, j]} = {result[j, i]} = {_long_sum(c, products.member([i, j]))};")
    else:
        with c.each(out.shape) as i:
            c.line(f"{result[i]} = {_long_sum(c, products.member(i))};")
    return result


def _long_sum(c: Writer, terms: Tensor) -> str:
    """An expression for the sum of a vector, after a loop over most of it if it is long."""
    step = _TERMS_A_PASS if len(terms.template) < 50 else 1
    passes, rest = divmod(terms.size, step) if terms.size > 2 * step else (0, terms.size)
    parts = [terms[terms.size - rest + k] for k in range(rest)]
    if passes:
        parts.insert(0, total := c.variable("0", True)[[]])
        with c.count(passes) as i:
            now = (terms.window([k], [passes], [step])[i] for k in range(step))
            c.line(f"{total} = {' + '.join([total, *now])};")
    return " + ".join(parts)


def _sparse_dot(c: Writer, constant: np.ndarray, x: Tensor, side: int) -> Tensor:
    """The last axis of `constant`, which is operand `side`, summed with the first of `x`."""
    shapes = [constant.shape[:-1], x.shape[1:]][:: -1 if side else 1]
    out = c.new([*shapes[0], *shapes[1]], True)
    with c.each(x.shape[1:]) as i:
        for row in np.ndindex(constant.shape[:-1]):
            factors = {k: constant[row][k] for k in np.flatnonzero(constant[row])}
            terms = [
                ("" if a == 1 else f"{number(a, True)} * ") + x[[k, *i]] for k, a in factors.items()
            ]
            target = out[[*i, *row] if side else [*row, *i]]
            for k in range(0, max(len(terms), 1), 2 * _TERMS_A_PASS):
                total = " + ".join(terms[k : k + 2 * _TERMS_A_PASS]) or "0"
                c.line(f"{target} {'+=' if k else '='} {total};")
    return out


def _cumulate(c: Writer, op: Operation, x: Tensor) -> Tensor:
    out = c.copy(x)
    along = out.first([op.params["axis"]]).reverse([0] if op.params["reverse"] else [])
    with c.count(along.shape[0], 1) as i:
        terms = [along.member([f"({i} - 1)"]), along.member([i])]
        c.assign(terms[1], combine(_pair(op.name.removeprefix("cum"), op), terms, x.real))
    return out


def _arg_extreme(c: Writer, op: Operation, x: Tensor) -> Tensor:
    x, out = c.store(x).first(op.params["axes"]), c.new(op.outputs[0].shape, False)
    with c.each(out.shape) as i:
        c.line(f"{out[i]} = 0;")
        with c.count(x.shape[0], 1) as j:
            new, best = x[[j, *i]], x[[out[i], *i]]
            test = f"{new} {'>' if op.name == 'argmax' else '<'} {best}"
            if x.real:  # The first NaN wins.
                test += f" || ({new} != {new} && {best} == {best})"
            c.line(f"{out[i]} = {test} ? {j} : {out[i]};")
    return out


def _clamped(c: Writer, start: Tensor, last: int) -> str | int:
    if not start.views and start.template.isdigit():
        return min(int(start.template), last)
    clamp = f"${{n}}_imin(${{n}}_imax({bare(start[[]])}, 0), {last})"
    return c.copy(Tensor((), False, clamp))[[]] if last else 0


def _moving_window(c: Writer, x: Tensor, starts: Sequence[Tensor], shape: Sequence[int]) -> Tensor:
    sizes = zip(starts, x.shape, shape, strict=True)
    return x.window([_clamped(c, start, whole - part) for start, whole, part in sizes], shape)


def _dynamic_slice(c: Writer, op: Operation, x: Tensor, *starts: Tensor) -> Tensor:
    return _moving_window(c, x, starts, op.outputs[0].shape)


def _dynamic_update(c: Writer, op: Operation, x: Tensor, update: Tensor, *starts: Tensor) -> Tensor:
    c.assign(_moving_window(c, x, starts, update.shape), update)
    return x


@contextlib.contextmanager
def _windows(
    c: Writer, op: Operation, x: Tensor, indices: Tensor, parts: Tensor
) -> Iterator[tuple[Tensor, Tensor]]:
    """Loops over each window of `x` that a gather or a scatter names, and its place in `parts`."""
    own_axes, dropped, indexed, batch, index_batch = op.params["dimension_numbers"]
    kept = [axis for axis in range(len(x.shape)) if axis not in (*dropped, *batch)]
    sizes = dict(zip(kept, (parts.shape[axis] for axis in own_axes), strict=True))
    shape, indices = [sizes.get(axis, 1) for axis in range(len(x.shape))], c.store(indices)
    parts = parts.first([axis for axis in range(len(parts.shape)) if axis not in own_axes])
    with c.each(indices.shape[:-1]) as i, contextlib.ExitStack() as scopes:
        starts: Index = [
            i[index_batch[batch.index(a)]] if a in batch else 0 for a in range(len(shape))
        ]
        given = [(a, indices.member([*i, j]), x.shape[a] - shape[a]) for j, a in enumerate(indexed)]
        if op.params["mode"] == GatherScatterMode.FILL_OR_DROP and given:
            inside = " && ".join(f"{at[[]]} >= 0 && {at[[]]} <= {last}" for _, at, last in given)
            scopes.enter_context(c.scope(f"if ({inside})"))
        moved = {axis: _clamped(c, at, last) for axis, at, last in given}
        starts = [moved.get(axis, start) for axis, start in enumerate(starts)]
        yield x.window(starts, shape).take(kept), parts.member(i)


def _gather(c: Writer, op: Operation, x: Tensor, indices: Tensor) -> Tensor:
    x, out = c.store(x), c.new(op.outputs[0].shape, x.real)
    if op.params["mode"] == GatherScatterMode.FILL_OR_DROP:
        c.assign(out, Tensor(out.shape, x.real, number(op.params["fill_value"], x.real)))
    with _windows(c, op, x, indices, out) as (window, part):
        c.assign(part, window)
    return out


def _scatter(c: Writer, op: Operation, x: Tensor, indices: Tensor, updates: Tensor) -> Tensor:
    pair = _pair(op.name[len("scatter-") :], op) or "{1}"
    with _windows(c, op, x, indices, updates) as (window, part):
        c.assign(window, combine(pair, [window, part], x.real))
    return x


_SCATTERS = ["scatter", *(f"scatter{s}{n}" for s in "-_" for n in "add sub mul min max".split())]

# These change their first operand, and so are given one that nothing else reads.
IN_PLACE = frozenset(["dynamic_update_slice", *_SCATTERS])

RULES: dict[str, Any] = {
    "argmax": _arg_extreme,
    "argmin": _arg_extreme,
    "broadcast_in_dim": _broadcast,
    "concatenate": _join,
    "dot_general": _dot,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "gather": _gather,
    "pad": _pad,
    "reshape": _reshape,
    "rev": lambda c, op, x: x.reverse(op.params["dimensions"]),
    "slice": _slice,
    "split": _split,
    "squeeze": _reshape,
    "stack": _join,
    "tile": _tile,
    "transpose": lambda c, op, x: x.take(op.params["permutation"]),
    "unstack": _split,
    **{f"cum{name}": _cumulate for name in "sum prod min max".split()},
    **{f"reduce_{name}": _reduce for name in "sum prod min max and or".split()},
    **dict.fromkeys(_SCATTERS, _scatter),
}

"""The delay lines and the guard, around the C functions of an LFR."""

import itertools

from .._description import Description
from ._program import SCHEDULE, STEP
from ._text import Constants, each, function

_GUARD = "/* Pulls a state that has left the guard's ellipsoid back onto it. */\n"
_DELAYED = """\
/* The inputs that leave the delay lines. Each input's line follows the model's own states in x,
 * scaled, and with its newest sample first. */
"""


def wrappers(model: Description, code: Constants) -> list[str]:
    """The public functions, which call `own_step` and `own_schedule`."""
    reads = model.schedule.reads if model.schedule else ""
    functions, before, after, schedule, x, u = [], [], [], [], "x", "u"
    if any(model.delay):
        delayed, after = _delay_lines(model, code)
        signature = "static void ${n}_delayed(const $real *x, const $real *u, $real *late)"
        functions.append(_DELAYED + function(signature, delayed))
        before, u = ["$real late[${N}_NU];", "${n}_delayed(x, u, late);"], "late"
        schedule = before.copy() if "u" in reads else []
    if model.guard:
        functions.append(_GUARD + function("static void ${n}_guard($real *x)", _guard(model, code)))
        before.append("${n}_guard(x);")
        if "x" in reads:
            held = each("${N}_ORDER", "held[i] = x[i];")
            schedule, x = [*schedule, "$real held[${N}_ORDER];", held, "${n}_guard(held);"], "held"
    if model.schedule:
        call = f"${{n}}_own_schedule({x}, {u if 'u' in reads else 'u'}, d, p);"
        functions.append(function(SCHEDULE, [*schedule, call]))
    # The lines move first, since y may be the same array as u.
    return [*functions, function(STEP, [*before, *after, f"${{n}}_own_step(x, {u}, d, y);"])]


def _delay_lines(model: Description, code: Constants) -> tuple[list[str], list[str]]:
    """The statements that read the lines, and those that move them on."""
    scale, read, move = code.constant("u_scale", model.scaling.scales("u")), [], []
    ends = itertools.accumulate(model.delay, initial=model.plant.nx)
    for i, (first, end) in enumerate(itertools.pairwise(ends)):
        if first == end:
            read.append(f"late[{i}] = u[{i}];")
            continue
        read.append(f"late[{i}] = ${{n}}_u_op[{i}] + {scale}[{i}] * x[{end - 1}];")
        move.append(f"for (int i = {end - 1}; i > {first}; --i)\n    x[i] = x[i - 1];")
        move.append(f"x[{first}] = (u[{i}] - ${{n}}_u_op[{i}]) / {scale}[{i}];")
    return ["(void)u;" if all(model.delay) else "", *read], move


def _guard(model: Description, code: Constants) -> list[str]:
    assert model.guard
    centre = code.constant("guard_centre", model.guard.centre)
    holds = code.constant("guard_holds", model.guard.shape.any(axis=0))
    return [
        "$real offset[${N}_ORDER], image[${N}_ORDER] = {0}, square = 0;",
        each("${N}_ORDER", f"offset[i] = x[i] - {centre}[i];"),
        code.product("guard_shape", model.guard.shape, "offset", "image"),
        each("${N}_ORDER", "square += image[i] * image[i];"),
        "const $real pull = square > 1 ? 1 - 1 / sqrt$f(square) : 0;",
        each("${N}_ORDER", f"x[i] -= pull * {holds}[i] * offset[i];"),
    ]

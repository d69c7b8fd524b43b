"""An LFR as C that reads like the paper's equations."""

import numpy as np

from .._description import Description, Schedule
from .._source import activation_code
from ._extras import wrappers
from ._program import SCHEDULE, STEP, Program, model_program
from ._text import Constants, each, function

_ACTIVATIONS = {"tanh": "tanh$f(@)", "relu": "@ < 0 ? 0 : @", "log": "log1p$f(@ * @)"}

_PRODUCT = """\
/* out += matrix * in, for a matrix that is stored row by row. */
static void ${n}_add_product(int rows, int columns, const $real *matrix, const $real *in,
    $real *out)
{
    for (int i = 0; i < rows; ++i)
        for (int j = 0; j < columns; ++j)
            out[i] += matrix[i * columns + j] * in[j];
}"""

_SOLVE = """\
/* z becomes (I - Dzw diag(delta))^-1 z, by elimination with partial pivoting. */
static void ${n}_solve(const $real *delta, $real *z)
{
    $real a[${N}_NW][${N}_NW + 1];
    for (int i = 0; i < ${N}_NW; ++i) {
        for (int j = 0; j < ${N}_NW; ++j)
            a[i][j] = -${n}_Dzw[i * ${N}_NW + j] * delta[j];
        a[i][i] += 1;
        a[i][${N}_NW] = z[i];
    }
    for (int k = 0; k + 1 < ${N}_NW; ++k) {
        int pivot = k;
        for (int i = k + 1; i < ${N}_NW; ++i)
            if (fabs$f(a[i][k]) > fabs$f(a[pivot][k]))
                pivot = i;
        for (int j = k; j <= ${N}_NW; ++j) {
            const $real kept = a[k][j];
            a[k][j] = a[pivot][j];
            a[pivot][j] = kept;
        }
        for (int i = k + 1; i < ${N}_NW; ++i) {
            const $real factor = a[i][k] / a[k][k];
            for (int j = k + 1; j <= ${N}_NW; ++j)
                a[i][j] -= factor * a[k][j];
        }
    }
    for (int i = ${N}_NW - 1; i >= 0; --i) {
        z[i] = a[i][${N}_NW];
        for (int j = i + 1; j < ${N}_NW; ++j)
            z[i] -= a[i][j] * z[j];
        z[i] /= a[i][i];
    }
}"""


def lfr_program(model: Description, precision: str) -> Program:
    code, functions = Constants(precision), [_PRODUCT]
    if model.plant.Dzw.any():
        code.constant("Dzw", model.plant.Dzw)
        functions.append(_SOLVE)
    # Behind a delay or a guard, the plant's two functions are private to the source file.
    wrapped = any(model.delay) or bool(model.guard)
    linkage, own = ("static ", "own_") if wrapped else ("", "")

    def define(signature: str, statements: list[str]) -> None:
        functions.append(function(linkage + signature.replace("}_", "}_" + own), statements))

    if model.schedule:
        define(SCHEDULE, _schedule(model.schedule, code))
    define(STEP, _step(model, code, own))
    functions += wrappers(model, code) if wrapped else []
    return model_program(model.scaling, model.sizes, _declarations(model), code.tables + functions)


def _declarations(model: Description) -> list[str]:
    if not model.schedule:
        return []
    reads = set(model.schedule.reads)
    reads |= {"x"} if "u" in reads and any(model.delay) else set()
    return [
        "/* The scheduler alone: writes p, each entry in [-1, 1].\n"
        f" * Of x, u and d it reads {', '.join(g for g in 'xud' if g in reads)}; "
        f"any other may be NULL. */\n{SCHEDULE};"
    ]


def _schedule(s: Schedule, code: Constants) -> list[str]:
    n_p, nv = s.W.shape
    lines, start = [f"$real v[{nv}], a[{n_p}];"], "0"
    lines += [f"(void){group};" for group in "xud" if group not in s.reads]
    for group in s.reads:
        size = "${N}_ORDER" if group == "x" else f"${{N}}_N{group.upper()}"
        lines.append(each(size, f"v[{start} + i] = {group}[i];".replace("[0 + ", "[")))
        start = f"{start} + {size}"
    offset, scale = code.constant("v_offset", s.offset), code.constant("v_scale", s.scale)
    lines.append(each(nv, f"v[i] = (v[i] - {offset}[i]) / {scale}[i];"))
    # The last layer of the network adds to a, and so does its bias.
    bias = code.constant("bias", s.b + s.biases[-1] if s.biases else s.b)
    lines += [each(n_p, f"a[i] = {bias}[i];"), code.product("skip", s.W, "v", "a")]
    previous = "v"
    for k, (weight, b) in enumerate(zip(s.weights[:-1], s.biases[:-1], strict=True), 1):
        activation = activation_code(s.activation, _ACTIVATIONS).replace("@", f"h{k}[i]")
        lines.append(f"$real h{k}[{len(b)}];")
        lines.append(each(len(b), f"h{k}[i] = {code.constant(f'bias{k}', b)}[i];"))
        lines.append(code.product(f"weight{k}", weight, previous, f"h{k}"))
        lines.append(each(len(b), f"h{k}[i] = {activation};"))
        previous = f"h{k}"
    if s.weights:
        lines.append(code.product(f"weight{len(s.weights)}", s.weights[-1], previous, "a"))
    lines.append(each(n_p, "a[i] = tanh$f(a[i]);"))
    for k, box in enumerate(zip(s.centre, s.radius, strict=True), 1):
        centre, radius = map(code.constant, (f"centre{k}", f"radius{k}"), box)
        lines.append(each(n_p, f"a[i] = (a[i] - {centre}[i]) / {radius}[i];"))
        lines.append(each(n_p, "a[i] = a[i] < -1 ? -1 : a[i] > 1 ? 1 : a[i];"))
    return [*lines, each(n_p, "p[i] = a[i];")]


def _step(model: Description, code: Constants, own: str) -> list[str]:
    plant, m = model.plant, model.plant.named()
    inputs = ["(void)u;"]
    if len(model.u_op):
        u_op = code.constant("u_op", model.u_op)
        inputs = ["$real du[${N}_NU];", each("${N}_NU", f"du[i] = u[i] - {u_op}[i];")]
    lines = [
        "$real dx[${N}_ORDER] = {0}, dy[${N}_NY] = {0};",
        *inputs,
        "/* The change of x is computed, which keeps the digits of a pole near 1. */",
        code.product("Ax_minus_I", m["Ax"] - np.eye(plant.nx), "x", "dx"),
        code.product("Bu", m["Bu"], "du", "dx"),
        code.product("Cy", m["Cy"], "x", "dy"),
        code.product("Dyu", m["Dyu"], "du", "dy"),
    ]
    if model.schedule:
        delta = ", ".join(f"p[{i}]" for i in np.repeat(range(plant.n_p), plant.eta))
        lines += [
            "$real p[${N}_NP], z[${N}_NW] = {0}, w[${N}_NW];",
            f"${{n}}_{own}schedule(x, u, d, p);",
            f"const $real delta[${{N}}_NW] = {{{delta}}};",
            code.product("Cz", m["Cz"], "x", "z"),
            code.product("Dzu", m["Dzu"], "du", "z"),
            *(["${n}_solve(delta, z);"] if plant.Dzw.any() else []),
            each("${N}_NW", "w[i] = delta[i] * z[i];"),
            code.product("Bw", m["Bw"], "w", "dx"),
            code.product("Dyw", m["Dyw"], "w", "dy"),
        ]
    else:
        lines.append("(void)d;")
    lines.append(each("${N}_NY", f"y[i] = {code.constant('y_op', model.y_op)}[i] + dy[i];"))
    return [*lines, each("${N}_ORDER", "x[i] += dx[i];")]

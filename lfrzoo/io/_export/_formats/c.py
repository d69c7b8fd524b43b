"""C99 source and its header. docs/export.md describes the interface.

In the templates, `$n` is the prefix of functions and arrays, `$N` that of macros, `$real` the
floating type and `$f` the suffix of its functions in math.h.
"""

import textwrap
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from ...._errors import LfrzooError
from .._description import Description, Schedule
from .._source import activation_code, channel_lines, identifier

_ACTIVATIONS = {"tanh": "tanh$f(@)", "relu": "@ < 0 ? 0 : @", "log": "log1p$f(@ * @)"}

_STEP = "void ${n}_step($real *x, const $real *u, const $real *d, $real *y)"
_SCHEDULE = "void ${n}_schedule(const $real *x, const $real *u, const $real *d, $real *p)"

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


def render(model: Description, path: Path, precision: str) -> dict[Path, str | bytes]:
    name, code = identifier(path), _Code(np.float32 if precision == "single" else np.float64)
    functions = [_PRODUCT]
    if model.plant.Dzw.any():
        code.constant("Dzw", model.plant.Dzw)
        functions.append(_SOLVE)
    if model.schedule:
        functions.append(_function(_SCHEDULE, _schedule(model.schedule, code)))
    functions.append(_function(_STEP, _step(model, code)))
    channels = "".join(f" * {line}\n" for line in channel_lines(model, "[{}]", 0))
    title = f"/* A model that lfrzoo exported, in the units of its training data.\n{channels} */"
    interface = _interface(model)
    header = [
        "#ifndef ${N}_H_INCLUDED\n#define ${N}_H_INCLUDED",
        '#ifdef __cplusplus\nextern "C" {\n#endif',
        interface,
        "#ifdef __cplusplus\n}\n#endif",
        "#endif",
    ]
    # The source repeats the interface, since an #include would make code of the file's name.
    source = ["#include <math.h>", interface, *code.constants, *functions]
    real, f = ("float", "f") if precision == "single" else ("double", "")

    def text(parts: list[str]) -> str:
        body = Template("\n\n".join(parts)).substitute(n=name, N=name.upper(), real=real, f=f)
        return f"{title}\n\n{body}\n"

    return {path: text(source), path.with_suffix(".h"): text(header)}


class _Code:
    """Collects the constants that the statements use, and no others: gcc warns of unused ones."""

    def __init__(self, dtype: type):
        self.dtype = dtype
        self.constants: list[str] = []

    def constant(self, name: str, values: Any) -> str:
        with np.errstate(over="ignore"):
            rounded = np.atleast_2d(values).astype(self.dtype)
        if not np.isfinite(rounded).all():
            raise LfrzooError(
                f"the model's {name} reaches {np.abs(values).max():.3g}, too large for this "
                "precision; export in double precision, or change the units of the data"
            )
        # `str` gives the shortest digits that come back as the same value of this type.
        rows = [" ".join(f"{value!s}$f," for value in row) for row in rounded]
        lines = [line for row in rows for line in textwrap.wrap(row, 96, break_on_hyphens=False)]
        body = textwrap.indent("\n".join(lines), "    ")
        self.constants.append(f"static const $real ${{n}}_{name}[{rounded.size}] = {{\n{body}\n}};")
        return f"${{n}}_{name}"

    def product(self, name: str, matrix: np.ndarray, vector: str, out: str) -> str:
        rows, columns = matrix.shape
        stored = self.constant(name, matrix)
        return f"${{n}}_add_product({rows}, {columns}, {stored}, {vector}, {out});"


def _interface(model: Description) -> str:
    lines = [f"#define ${{N}}_{size.upper()} {value}" for size, value in model.sizes.items()]
    if model.scaling.ts is not None:
        lines.append(f"#define ${{N}}_TS {float(model.scaling.ts)!r}$f")
    lines += ["", "/* One sample: writes y, and advances x in place."]
    lines += [" * d may be NULL if the model has none. */", f"{_STEP};"]
    if model.schedule:
        reads = ", ".join(model.schedule.reads)
        lines += ["", "/* The scheduler alone: writes p, each entry in [-1, 1]."]
        lines += [f" * Of x, u and d it reads {reads}; any other may be NULL. */", f"{_SCHEDULE};"]
    return "\n".join(lines)


def _schedule(s: Schedule, code: _Code) -> list[str]:
    n_p, nv = s.W.shape
    lines, start = [f"$real v[{nv}], a[{n_p}];"], "0"
    lines += [f"(void){group};" for group in "xud" if group not in s.reads]
    for group in s.reads:
        size = f"${{N}}_N{group.upper()}"
        lines.append(_each(size, f"v[{start} + i] = {group}[i];".replace("[0 + ", "[")))
        start = f"{start} + {size}"
    offset, scale = code.constant("v_offset", s.offset), code.constant("v_scale", s.scale)
    lines.append(_each(nv, f"v[i] = (v[i] - {offset}[i]) / {scale}[i];"))
    # The last layer of the network adds to a, and so does its bias.
    bias = code.constant("bias", s.b + s.biases[-1] if s.biases else s.b)
    lines += [_each(n_p, f"a[i] = {bias}[i];"), code.product("skip", s.W, "v", "a")]
    previous = "v"
    for k, (weight, b) in enumerate(zip(s.weights[:-1], s.biases[:-1], strict=True), 1):
        activation = activation_code(s.activation, _ACTIVATIONS).replace("@", f"h{k}[i]")
        lines.append(f"$real h{k}[{len(b)}];")
        lines.append(_each(len(b), f"h{k}[i] = {code.constant(f'bias{k}', b)}[i];"))
        lines.append(code.product(f"weight{k}", weight, previous, f"h{k}"))
        lines.append(_each(len(b), f"h{k}[i] = {activation};"))
        previous = f"h{k}"
    if s.weights:
        lines.append(code.product(f"weight{len(s.weights)}", s.weights[-1], previous, "a"))
    lines.append(_each(n_p, "a[i] = tanh$f(a[i]);"))
    for k, box in enumerate(zip(s.centre, s.radius, strict=True), 1):
        centre, radius = map(code.constant, (f"centre{k}", f"radius{k}"), box)
        lines.append(_each(n_p, f"a[i] = (a[i] - {centre}[i]) / {radius}[i];"))
        lines.append(_each(n_p, "a[i] = a[i] < -1 ? -1 : a[i] > 1 ? 1 : a[i];"))
    return [*lines, _each(n_p, "p[i] = a[i];")]


def _step(model: Description, code: _Code) -> list[str]:
    plant, m = model.plant, model.plant.named()
    lines = [
        "$real du[${N}_NU], dx[${N}_NX] = {0}, dy[${N}_NY] = {0};",
        _each("${N}_NU", f"du[i] = u[i] - {code.constant('u_op', model.u_op)}[i];"),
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
            "${n}_schedule(x, u, d, p);",
            f"const $real delta[${{N}}_NW] = {{{delta}}};",
            code.product("Cz", m["Cz"], "x", "z"),
            code.product("Dzu", m["Dzu"], "du", "z"),
            *(["${n}_solve(delta, z);"] if plant.Dzw.any() else []),
            _each("${N}_NW", "w[i] = delta[i] * z[i];"),
            code.product("Bw", m["Bw"], "w", "dx"),
            code.product("Dyw", m["Dyw"], "w", "dy"),
        ]
    else:
        lines.append("(void)d;")
    lines.append(_each("${N}_NY", f"y[i] = {code.constant('y_op', model.y_op)}[i] + dy[i];"))
    return [*lines, _each("${N}_NX", "x[i] += dx[i];")]


def _each(count: int | str, statement: str) -> str:
    return f"for (int i = 0; i < {count}; ++i)\n    {statement}"


def _function(signature: str, statements: list[str]) -> str:
    body = textwrap.indent("\n".join(statements), "    ")
    return f"{signature}\n{{\n{body}\n}}"

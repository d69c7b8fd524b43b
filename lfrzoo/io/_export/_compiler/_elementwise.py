"""The C expression of each elementwise primitive. `{0}`, `{1}` and so on are its operands."""

import numpy as np

from ._graph import Operation

_INFIX = {"add": "+", "add_any": "+", "sub": "-", "mul": "*", "div": "/"}
_INFIX |= {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_LIBM = """acos acosh asin asinh atan atanh cbrt ceil cos cosh erf erfc exp exp2 expm1 floor log
    log1p sin sinh sqrt tan""".split()
_SAME = "copy copy_p name optimization_barrier stop_gradient".split()

_ANY = {name: f"({{0}} {sign} {{1}})" for name, sign in _INFIX.items()}
_ANY |= dict.fromkeys(_SAME, "{0}") | {"neg": "(-{0})"}
_REAL = _ANY | {name: name + "$f({0})" for name in _LIBM}
_REAL |= {
    "abs": "fabs$f({0})",
    "atan2": "atan2$f({0}, {1})",
    "clamp": "${n}_min(${n}_max({1}, {0}), {2})",
    "fmuladd": "({0} * {1} + {2})",
    "is_finite": "(isfinite({0}) != 0)",
    "le_to": "({0} <= {1} || {1} != {1})",
    "logistic": "(1 / (1 + exp$f(-{0})))",
    "lt_to": "({0} < {1} || ({1} != {1} && {0} == {0}))",
    "max": "${n}_max({0}, {1})",
    "min": "${n}_min({0}, {1})",
    "nextafter": "nextafter$f({0}, {1})",
    "one_minus_square": "(1 - ${n}_power({0}, 2))",
    "pow": "pow$f({0}, ($real){1})",
    "rem": "fmod$f({0}, {1})",
    "rsqrt": "(1 / sqrt$f({0}))",
    "sign": "${n}_sign({0})",
    "square": "${n}_power({0}, 2)",
    "tanh": "${n}_tanh({0})",
}
_INTEGER = _ANY | {
    "abs": "${n}_imax({0}, -{0})",
    "and": "({0} & {1})",
    "clamp": "${n}_imin(${n}_imax({1}, {0}), {2})",
    "max": "${n}_imax({0}, {1})",
    "min": "${n}_imin({0}, {1})",
    "or": "({0} | {1})",
    "rem": "({0} % {1})",
    "sign": "(({0} > 0) - ({0} < 0))",
    "square": "({0} * {0})",
    "xor": "({0} ^ {1})",
}
_BOOLEAN = _INTEGER | {"not": "(!{0})"}
ELEMENTWISE = {*_REAL, *_BOOLEAN, "convert_element_type", "integer_pow", "round", "select_n"}

# A microcontroller's tanhf would take a sixth of a controller's step. So single precision takes the
# [5/4] Padé approximant at a quarter of the argument and doubles it twice, to a few roundings.
_TANH = """$real ${n}_tanh($real a)
{
    if (sizeof a > 4)
        return tanh$f(a);
    $real x = a / 4, s = x * x, p = x * (945 + s * (105 + s)), q = 945 + s * (420 + 15 * s);
    $real p2 = 2 * p * q, q2 = p * p + q * q, t = 2 * p2 * q2 / (p2 * p2 + q2 * q2);
    return s > 5 || t * t > 1 ? (a > 0 ? 1 : -1) : t;
}"""
# `fmax` and `fmin` would drop a NaN, which JAX hands on.
HELPERS = {
    "max": "$real ${n}_max($real a, $real b) { return a > b || a != a ? a : b; }",
    "min": "$real ${n}_min($real a, $real b) { return a < b || a != a ? a : b; }",
    "imax": "int ${n}_imax(int a, int b) { return a > b ? a : b; }",
    "imin": "int ${n}_imin(int a, int b) { return a < b ? a : b; }",
    "sign": "$real ${n}_sign($real a) { return a > 0 ? 1 : a < 0 ? -1 : a; }",
    "power": "$real ${n}_power($real a, int n) { $real b = 1; while (n--) b *= a; return b; }",
    "tanh": _TANH,
}


def is_real(dtype: np.dtype) -> bool:
    return dtype.kind == "f"


def template(name: str, dtype: np.dtype) -> str | None:
    """The expression of a primitive without parameters, for operands of this type."""
    return {"f": _REAL, "b": _BOOLEAN}.get(dtype.kind, _INTEGER).get(name)


def template_of(operation: Operation) -> str | None:
    """The expression of `operation`, or `None` if it is not elementwise."""
    params, result = operation.params, operation.outputs[0].dtype
    source = operation.inputs[0].dtype if operation.inputs else result
    match operation.name:
        case "convert_element_type" if source.kind == result.kind:
            return "{0}"
        case "convert_element_type":
            return {"f": "(($real){0})", "b": "({0} != 0)"}.get(result.kind, "((int){0})")
        case "select_n" if source.kind == "b":
            return "({0} ? {2} : {1})"
        case "select_n":
            last = len(operation.inputs) - 1
            cases = "".join(f"{{0}} == {i} ? {{{i + 1}}} : " for i in range(last - 1))
            return f"({cases}{{{last}}})"
        case "round":
            return "rint$f({0})" if params["rounding_method"] else "round$f({0})"
        case "integer_pow" if is_real(source):
            power = f"${{n}}_power({{0}}, {abs(params['y'])})"
            return f"(1 / {power})" if params["y"] < 0 else power
        case "integer_pow":
            return f"({' * '.join(['1'] + ['{0}'] * params['y'])})"
    return template(operation.name, source)

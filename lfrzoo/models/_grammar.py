"""Formulas as text. Python's parser reads them; only the nodes named here have any meaning."""

import ast
import difflib
import functools
import inspect
import math
import operator
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any, NoReturn

import jax.numpy as jnp

from .._errors import LfrzooError

Formula = str | Callable[..., Any]
Evaluator = Callable[[Mapping[str, Any]], Any]

_LONGEST, _DEEPEST = 2000, 100
_FOREIGN = re.compile(r"[^\w +\-*/()<>=!.,]")
_LARGEST_WHOLE_POWER = 64


def _of_positive(function: Callable[[Any], Any], a: Any) -> Any:
    """Zero where `a` is not positive. A root has no slope at zero, which would ruin a gradient."""
    return jnp.where(a <= 0, 0.0, function(jnp.where(a <= 0, 1.0, a)))


def _power(a: Any, b: Any) -> Any:
    if isinstance(b, float) and b.is_integer() and abs(b) <= _LARGEST_WHOLE_POWER:
        return jnp.power(a, int(b))
    return _of_positive(lambda a: jnp.power(a, b), a)


def _truth(test: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *operands: jnp.where(test(*operands), 1.0, 0.0)


def _where(condition: Any, a: Any, b: Any) -> Any:
    return jnp.where(condition != 0, a, b)


_UNARY = "sin cos tan asin acos atan sinh cosh tanh exp log log10 abs sign".split()
# Each with the number of its arguments.
FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {
    **{name: (getattr(jnp, name), 1) for name in _UNARY},
    "sqrt": (functools.partial(_of_positive, jnp.sqrt), 1),
    "atan2": (jnp.atan2, 2),
    "min": (jnp.minimum, 2),
    "max": (jnp.maximum, 2),
    "clip": (jnp.clip, 3),
    "where": (_where, 3),
}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: jnp.divide,
    ast.Pow: _power,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Lt: _truth(operator.lt),
    ast.LtE: _truth(operator.le),
    ast.Gt: _truth(operator.gt),
    ast.GtE: _truth(operator.ge),
    ast.Eq: _truth(operator.eq),
    ast.NotEq: _truth(operator.ne),
    ast.Not: _truth(jnp.logical_not),
    ast.And: _truth(lambda *all_of: functools.reduce(jnp.logical_and, all_of)),
    ast.Or: _truth(lambda *any_of: functools.reduce(jnp.logical_or, any_of)),
}


def nearest(name: str, known: Collection[str]) -> str:
    """The remedy for a name that is not among `known`."""
    close = difflib.get_close_matches(str(name), known, 1, 0.5)
    return f"did you mean {close[0]!r}?" if close else f"use one of {', '.join(sorted(known))}"


@functools.lru_cache(maxsize=1024)
def evaluator(owner: str, formula: Formula, known: frozenset[str]) -> Evaluator:
    """The function from the values of the `known` names to that of `formula`.

    A JAX function reads the names that its arguments have. Errors call the formula `owner`.
    """
    if not isinstance(formula, str):
        names = list(inspect.signature(formula).parameters)
        for name in set(names) - known:
            raise LfrzooError(f"{owner} has the unknown argument {name!r}; {nearest(name, known)}")
        return lambda values: formula(**{name: values[name] for name in names})
    if len(formula) > _LONGEST:
        raise LfrzooError(f"{owner} is over {_LONGEST} characters long; name its parts in terms")
    text = " ".join(formula.split()).replace("^", "**")

    def refuse(fault: str, column: int, remedy: str) -> NoReturn:
        excerpt = text[max(column - 40, 0) : column + 40]
        raise LfrzooError(
            f"{owner} has {fault} at character {column + 1}, in {excerpt!r}; {remedy}"
        )

    def build(node: ast.expr, depth: int) -> Evaluator:
        column = len(text.encode()[: node.col_offset].decode())
        if depth > _DEEPEST:
            refuse(f"over {_DEEPEST} nested operations", column, "name its parts in terms")
        match node:
            case ast.Constant(int() | float() as number) if abs(number) < 1e308:
                return lambda _: float(number)
            case ast.Name(name) if name in known:
                return lambda values: values[name]
            case ast.Name("pi"):
                return lambda _: math.pi
            case ast.Name(name):
                refuse(f"the unknown name {name!r}", column, nearest(name, known))
            case ast.Call(ast.Name(name), operands, []):
                if name not in FUNCTIONS:
                    refuse(f"the unknown function {name!r}", column, nearest(name, FUNCTIONS))
                function, count = FUNCTIONS[name]
                if len(operands) != count:
                    refuse(f"{len(operands)} argument(s) for {name}", column, f"give it {count}")
            case ast.BinOp(a, op, b) | ast.Compare(a, [op], [b]) if type(op) in _OPERATORS:
                function, operands = _OPERATORS[type(op)], [a, b]
            case ast.UnaryOp(op, a):
                function, operands = _OPERATORS[type(op)], [a]
            case ast.BoolOp(op, operands):
                function = _OPERATORS[type(op)]
            case ast.IfExp(condition, a, b):
                function, operands = _where, [condition, a, b]
            case _:
                refuse("an expression of another kind", column, grammar)
        parts = [build(operand, depth + 1) for operand in operands]
        return lambda values: function(*(part(values) for part in parts))

    grammar = f"use numbers, names, + - * / **, single comparisons and {', '.join(FUNCTIONS)}"
    if foreign := _FOREIGN.search(text):
        refuse(f"the sign {foreign[0]!r}", foreign.start(), grammar)
    try:
        tree = ast.parse(text, mode="eval")
    except (SyntaxError, RecursionError, MemoryError) as error:
        column = (getattr(error, "offset", 0) or len(text) + 1) - 1
        refuse("a syntax error", column, "check its brackets, and write each product with *")
    return build(tree.body, 0)

"""C for a model that is no LFR, compiled from its own `step`."""

from typing import Any

import equinox as eqx
import jax
import numpy as np

from ....analysis._matrices import check_model
from .._compiler import Compiler
from ._program import SCHEDULE, STEP, Program, model_program
from ._text import DTYPES, function, in_precision


def compiled_program(model: Any, precision: str) -> Program:
    model = rounded(check_model(model, "export", (type(model),)), precision)
    sizes = {"nx": model.nx, "order": model._order, "nu": model.nu, "nd": model.nd, "ny": model.ny}
    signals = [(g, jax.ShapeDtypeStruct((sizes[f"n{g}"],), DTYPES[precision])) for g in "xud"]
    sizes["np"] = jax.eval_shape(model._sample, *(kind for _, kind in signals))[2].size
    compiler, declarations = Compiler(), []
    bodies = {STEP: compiler.statements(lambda *s: model._sample(*s)[:2], signals, ["x", "y"])}
    if sizes["np"]:
        bodies[SCHEDULE] = compiler.statements(lambda *s: model._sample(*s)[2:], signals, ["p"])
        declarations.append(f"/* The scheduling variables alone: writes p. */\n{SCHEDULE};")
    arrays = [f"{kind} {name}[{length}] = {{0}};" for kind, name, length in compiler.work()]
    unused = unread([*"xud", *(name for _, name, _ in compiler.work())])
    functions = [function(head, [*arrays, unused, *body]) for head, body in bodies.items()]
    return model_program(model.scaling, sizes, declarations, compiler.definitions() + functions)


def rounded(tree: Any, precision: str) -> Any:
    """`tree` with its arrays in this precision, if they fit."""

    def convert(path: Any, leaf: Any) -> Any:
        if not eqx.is_inexact_array(leaf):
            return leaf
        return in_precision(jax.tree_util.keystr(path).lstrip("."), np.asarray(leaf), precision)

    return jax.tree.map_with_path(convert, tree)


def unread(names: list[str]) -> str:
    """Keeps a C compiler from warning of those that the compiled code happens not to read."""
    return ", ".join(f"(void){name}" for name in names) + ";"

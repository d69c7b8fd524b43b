"""C for a model, compiled from its `step`."""

import itertools
import re
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ....analysis._matrices import MODELS, carry_extras, check_model, whole_matrices
from ....models._box_scheduler import BoxScheduler
from ....models._model import AbstractWrapper, with_extras
from ....models._own import adopt
from ....models._scheduler import LinearTanhScheduler, ResNetScheduler
from ....models._subnet import LPVSubnet
from .._compiler import Compiler
from .._source import check_well_posed
from ._program import DTYPES, Ports, Program, channels, function, numbered, rounded, unread

_STEP = "void ${n}_step($real *x, const $real *u, const $real *d, $real *y)"
_SCHEDULE = "void ${n}_schedule(const $real *x, const $real *u, const $real *d, $real *p)"
_ABOUT_STEP = """\
/* One sample: writes y, and advances x in place.
 * u or d may be NULL if the model has none. */"""
_ABOUT_SCHEDULE = """\
/* The scheduling variables alone: writes p.
 * Of x, u and d it reads {}; any other may be NULL. */"""


class _IncrementalLFR(AbstractWrapper):
    """A linear or LPV model that computes x⁺ − x, which keeps the digits of a pole near 1.

    [x⁺ − x; y] = outer [x; w; u] and z = to_z [x; u] + Dzw w. An affine model has no Dzw.
    """

    model: Any
    outer: Float[np.ndarray, "order+ny order+nw+nu"]
    to_z: Float[np.ndarray, "nw order+nu"]
    Dzw: Float[np.ndarray, "nw nw"] | None
    eta: tuple[int, ...] = eqx.field(static=True)
    pivot: bool = eqx.field(static=True)

    def __init__(self, model: Any):
        plant = whole_matrices(model)
        self.model, self.eta, self.pivot = model, plant.eta, not check_well_posed(plant)
        self.outer = np.delete(plant.M, inner := plant.parts[1], axis=0)
        self.outer[: plant.nx, : plant.nx] -= np.eye(plant.nx)
        self.to_z = np.delete(plant.M[inner], inner, axis=1)
        self.Dzw = plant.Dzw if plant.Dzw.any() else None

    def _advance(self, x: Array, u: Array, d: Array) -> tuple[Array, Array, Array]:
        p = w = x[:0]
        if self.eta:
            p = self.model.scheduler(x, u, d).astype(x.dtype)
            delta = jnp.concatenate([jnp.full(size, p[i]) for i, size in enumerate(self.eta)])
            z = self.to_z @ jnp.concatenate([x, u])
            if self.Dzw is not None:
                loop = jnp.eye(len(z), dtype=z.dtype) - self.Dzw * delta[None]
                z = _solve(jnp.concatenate([loop, z[:, None]], axis=1), self.pivot)
            w = delta * z
        change, y = jnp.split(self.outer @ jnp.concatenate([x, w, u]), [len(x)])
        return x + change, y, p

    def _structure(self) -> str:
        return self.model._structure()


def _solve(rows: Float[Array, "n n+1"], pivot: bool) -> Float[Array, " n"]:
    """The z of A z = b, by elimination on the rows [A b]. In C it is twice as fast as an LU."""
    if len(rows) == 1:
        return rows[0, 1:] / rows[0, 0]
    top = rows[0]
    if pivot:
        best = jnp.argmax(jnp.abs(rows[:, 0]))
        top, rows = rows[best], jax.lax.dynamic_update_index_in_dim(rows, top, best, 0)
    rest = _solve(rows[1:, 1:] - rows[1:, :1] / top[0] * top[None, 1:], pivot)
    return jnp.concatenate([(top[-1:] - top[1:-1] @ rest) / top[0], rest])


def _is_plain_lfr(model: Any) -> bool:
    """Whether its matrices say all. Exact types, since a subclass may compute something else."""
    model = model.model if type(model) is LPVSubnet else model
    scheduler = getattr(model, "scheduler", None)
    while type(scheduler) is BoxScheduler:
        scheduler = scheduler.inner
    known = type(None), LinearTanhScheduler, ResNetScheduler
    return type(model) in MODELS and type(scheduler) in known and model._inputs == model.nu


def model_program(model: Any, precision: str) -> Program:
    if _is_plain_lfr(model) or not callable(getattr(model, "step", None)):
        model = check_model(model, "export", MODELS)
        model = carry_extras(model, _IncrementalLFR(model))
        lfr_sizes = {"nw": sum(model.eta)}
    else:
        model, lfr_sizes = check_model(model := adopt(model), "export", (type(model),)), {}
    order, delay = model._order, model._extras.delay
    # The compiled code sees only the ends of the delay lines, which then move in place.
    short = with_extras(rounded(model, precision), delay=[min(samples, 1) for samples in delay])
    lines = [*itertools.pairwise(itertools.accumulate(filter(None, delay), initial=order))]
    lengths = {"x": order, "u": model.nu, "d": model.nd, "oldest": len(lines)}
    signals = [(name, jax.ShapeDtypeStruct((n,), DTYPES[precision])) for name, n in lengths.items()]

    def sample(x: Array, u: Array, d: Array, oldest: Array) -> tuple[Array, ...]:
        x_next, y, p = short._sample(jnp.concatenate([x, oldest]) if lines else x, u, d)
        return x_next[:order], y, x_next[order:], p

    compiler, n_p = Compiler(), jax.eval_shape(sample, *(kind for _, kind in signals))[3].size
    step = compiler.statements(lambda *s: sample(*s)[:3], signals, ["x", "y", "newest"])
    for i, (first, end) in enumerate(lines):
        step.append(f"for (int i = {end - 1}; i > {first}; --i)\n    x[i] = x[i - 1];")
        step.append(f"x[{first}] = newest[{i}];")
    bodies = {_STEP: [f"$real newest[{len(lines)}];", *step] if lines else step}
    if n_p:
        bodies[_SCHEDULE] = compiler.statements(lambda *s: sample(*s)[3:], signals, ["p"])
    for body in bodies.values():
        if _uses(body, "oldest"):
            ends = ", ".join(f"x[{end - 1}]" for _, end in lines)
            body.insert(0, f"const $real oldest[] = {{{ends}}};")
    declarations = [f"{_ABOUT_STEP}\n{_STEP};"]
    if n_p:
        reads = ", ".join(name for name in "xud" if _uses(bodies[_SCHEDULE], name))
        declarations.append(f"{_ABOUT_SCHEDULE.format(reads or 'none')}\n{_SCHEDULE};")
    arrays = [f"{kind} {name}[{length}] = {{0}};" for kind, name, length in compiler.work()]
    unused = unread([*"xud", *(name for _, name, _ in compiler.work())])
    functions = [function(head, [*arrays, unused, *body]) for head, body in bodies.items()]
    u, d, y = (channels(model.scaling, group) for group in "udy")
    sizes = {"nx": model.nx, "order": order, "nu": len(u), "nd": len(d), "ny": len(y), "np": n_p}
    ports = Ports({"x": numbered("x0", model.nx)}, {"u": u, "d": d}, {"y": y})
    definitions = compiler.definitions() + functions
    return Program("a model", model.scaling, sizes | lfr_sizes, ports, declarations, definitions)


def _uses(statements: list[str], array: str) -> bool:
    return bool(re.search(rf"\b{array}\[", "\n".join(statements)))

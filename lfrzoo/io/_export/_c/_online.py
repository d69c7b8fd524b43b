"""C for a controller or an estimator, compiled from its own `init` and `step`."""

import ctypes
import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from ...._errors import LfrzooError
from ....control._controller import retuned
from ....control._goal import SETTINGS
from ....models._fields import replace
from ....models._scaling import Channel
from .._compiler import Compiler
from ._program import DTYPES, FLAGS, Ports, Program, channels, function, numbered, rounded, unread

_STATE = "/* All that it remembers, and its scratch space. Each instance needs one of its own. */"
_INIT = """\
/* Call this first. The start is bumpless: the plant is taken to rest with these signals.
 * A signal that the model does not have may be NULL, here and below. */"""
_CONTROL = """\
/* One sample: writes the u to apply until the next one. y is measured before that u acts, and NaN
 * marks a missing one. reference has a row of set points for now, and one for each of the
 * ${N}_PREVIEW samples to come. */"""
_APPLIED = """\
/* Call this before a step if the plant got another input in the last sample than that step wrote:
 * in manual mode, or behind a selector or an interlock. NaN stands for the controller's own. */"""
_RETUNE = """\
/* Changes the settings that are not NULL, from the next step on. It returns 0, or else 1 and
 * changes nothing: if a limit is not below its opposite, a rate is not positive, a weight is
 * negative, or an output would become free or tracked. */"""
_STATUS = """\
/* Writes the last step's estimates of the model's state, the outputs and the load on each input.
 * Any may be NULL. Returns a sum of these flags: ${N}_REJECTED, a reading was missing or set aside;
 * ${N}_LIMITED, a limit is active; ${N}_UNFINISHED, the solver ran out of iterations;
 * ${N}_OUTSIDE, u, y or d is outside of its range in the data. */"""
_ESTIMATE = """\
/* Takes in one sample, in which NaN marks a missing y. Writes the model's state x, its scheduling
 * variables p, the outputs without their white noise, and the load on each input. */"""


def controller_program(controller: Any, precision: str) -> Program:
    controller = checked(controller, precision)
    scaling, shape = controller.scaling, controller.reference_shape
    rows = [f"_reference+{i}" if i else "_reference" for i in range(controller.preview + 1)]
    inputs = {
        "reference": [channel for row in rows for channel in channels(scaling, "y", row)],
        **{group: channels(scaling, group) for group in "yd"},
    }

    def step(state: Any, reference: Any, y: Any, d: Any) -> Any:
        return controller.step(state, reference.reshape(shape), y, d)

    def status(state: Any) -> Any:
        found = controller.status(state)
        bits = (jnp.int32(getattr(found, flag)) * 2**i for i, flag in enumerate(FLAGS))
        return found.x, found.y, found.load, sum(bits)

    def retune(state: Any, *values: Any) -> Any:
        goal = replace(state.goal, **dict(zip(settings, values, strict=True)))
        return retuned(controller, state, goal)

    settings = {name: _setting(controller, name) for name in controller._tunable}
    code = _Code(controller, precision)
    reported = {
        "x": numbered("x", (nx := jax.eval_shape(status, code.first)[0].size)),
        "y_hat": channels(scaling, "y", "_estimate"),
        "load": channels(scaling, "u", "_load"),
    }
    ports = Ports(code.start, inputs, outputs := {"u": channels(scaling, "u")}, settings, reported)
    code.add(_CONTROL, _signature("step", inputs, outputs), step, inputs, [*code.state, "u"])
    code.add(_APPLIED, _signature("applied", "u", ""), lambda _, u: u, outputs, ["state->applied"])
    pointers = "".join(f"    const $real *{name};\n" for name in settings)
    code.declarations.append(f"typedef struct {{\n{pointers}}} ${{n}}_settings;")
    head = "int ${n}_retune(${n}_state *state, const ${n}_settings *settings)"
    kept = [
        f"const $real *{n} = settings->{n} ? settings->{n} : state->goal_{n};" for n in settings
    ]
    code.add(_RETUNE, head, retune, settings, [*code.state, "result"], kept)
    head = _signature("status", "", reported).replace("void", "int")
    unwanted = [
        f"$real no_{n}[{len(c)}];\n{n} = {n} ? {n} : no_{n};" for n, c in reported.items() if c
    ]
    code.add(_STATUS, head, status, {}, [*reported, "result"], unwanted)
    sizes = {"nx": nx, "preview": controller.preview}
    return code.program("a controller", ports, sizes | {flag: 2**i for i, flag in enumerate(FLAGS)})


def _setting(controller: Any, name: str) -> list[tuple[Channel, float]]:
    """`valve_max` for `u_max`, and `valve_du_max` for `du_max`."""
    group = SETTINGS[name]
    named = channels(controller.scaling, group, "_" + name.removeprefix(group + "_"))
    if name in ("tracking", "effort"):
        named = [Channel(channel.name) for channel in named]
    return [*zip(named, getattr(controller.goal, name).tolist(), strict=True)]


def estimator_program(estimator: Any, precision: str) -> Program:
    estimator = checked(estimator, precision)
    scaling = estimator.scaling
    inputs = {group: channels(scaling, group) for group in "uyd"}
    signals = _kinds(inputs, precision)
    estimate = jax.eval_shape(lambda *s: estimator.step(estimator.init(*s), *s)[1], *signals)
    sizes = {"nx": estimate.x.size, "np": estimate.p.size}
    outputs = {
        "x": numbered("x", sizes["nx"]),
        "p": numbered("p", sizes["np"]),
        "y_hat": channels(scaling, "y", "_estimate"),
        "load": channels(scaling, "u", "_load"),
    }

    def step(*arguments: Any) -> Any:
        state, found = estimator.step(*arguments)
        return state, found.x, found.p, found.y, found.load

    code = _Code(estimator, precision)
    code.add(_ESTIMATE, _signature("step", inputs, outputs), step, inputs, [*code.state, *outputs])
    return code.program("an estimator", Ports(code.start, inputs, outputs), sizes)


def checked(subject: Any, precision: str) -> Any:
    leaves, name = [a for a in jax.tree.leaves(subject) if eqx.is_array(a)], type(subject).__name__
    if any(isinstance(leaf, Tracer) for leaf in leaves):
        raise LfrzooError(f"cannot export a {name} under jit, grad or vmap; do it outside of them")
    if np.ndim(subject.scaling.y0) > 1:
        raise LfrzooError(
            "cannot export an ensemble; pick one with jax.tree.map(lambda a: a[i], ...)"
        )
    if any(np.isnan(np.asarray(leaf)).any() for leaf in leaves):
        raise LfrzooError(f"cannot export a {name} that holds NaN; design it again")
    return rounded(subject, precision)


def _kinds(arguments: dict[str, Sequence[Channel]] | Any, precision: str) -> list[Any]:
    return [jax.ShapeDtypeStruct((len(c),), DTYPES[precision]) for c in arguments.values()]


class _Code:
    """The functions around one state, of which `init` is the first and `step` the second."""

    def __init__(self, subject: Any, precision: str):
        self.scaling, self.precision, self.compiler = subject.scaling, precision, Compiler()
        self.start: Any = {group: channels(self.scaling, group, "_start") for group in "uyd"}
        kinds, self.work = _kinds(self.start, precision), []
        self.first = jax.eval_shape(subject.init, *kinds)
        leaves, self.structure = jax.tree.flatten_with_path(self.first)
        names = (jax.tree_util.keystr(path, simple=True, separator="_") for path, _ in leaves)
        self.state = {f"state->{name}": a for name, (_, a) in zip(names, leaves, strict=True)}
        head, given = _signature("init", self.start, {}), [*zip("uyd", kinds, strict=True)]
        body = self.compiler.statements(
            lambda *signals: jax.tree.leaves(subject.init(*signals)), given, [*self.state]
        )
        self.declarations, self.bodies = [f"{_INIT}\n{head};"], {head: [unread([*"uyd"]), *body]}

    def add(
        self,
        comment: str,
        head: str,
        compute: Callable[..., Any],
        inputs: dict[str, Any],
        outputs: list[str],
        opening: Sequence[str] = (),
    ) -> None:
        """`compute(state, *inputs)` gives the `outputs`. The one called "result" is returned."""
        n, returns = len(self.state), "result" in outputs

        def flat(*values: Any) -> list[Any]:
            return jax.tree.leaves(compute(self.structure.unflatten(values[:n]), *values[n:]))

        given = [*self.state.items(), *zip(inputs, _kinds(inputs, self.precision), strict=True)]
        body = self.compiler.statements(flat, given, outputs)
        self.work.append(self.compiler.latest)
        body = ["int result[1];", *body, "return result[0];"] if returns else body
        arguments = [name for name in (*inputs, *outputs) if name not in (*self.state, "result")]
        self.declarations.append(f"{comment}\n{head};")
        self.bodies[head] = [*opening, unread(arguments), *body]

    def program(self, kind: str, ports: Ports, sizes: dict[str, int]) -> Program:
        # Work arrays lie in the state, where the caller chooses the memory and no stack overflows.
        work = self.compiler.work()
        members = [
            ("$real" if a.dtype.kind == "f" else "int", name.removeprefix("state->"), a.size)
            for name, a in self.state.items()
        ]
        members += [(type_, f"scratch_{name}", length) for type_, name, length in work]
        struct = "".join(f"    {type_} {name}[{size}];\n" for type_, name, size in members if size)
        scratch = [f"{type_} *const {n} = state->scratch_{n};" for type_, n, _ in work]
        scratch.append(unread([name for _, name, _ in work]))
        functions = [function(head, [*scratch, *body]) for head, body in self.bodies.items()]
        declarations = [
            f"/* {self._footprint(members)} */",
            f"{_STATE}\ntypedef struct {{\n{struct}}} ${{n}}_state;",
            *self.declarations,
        ]
        sizes = {f"n{group}": len(self.start[group]) for group in "udy"} | sizes
        definitions = self.compiler.definitions() + functions
        return Program(kind, self.scaling, sizes, ports, declarations, definitions)

    def _footprint(self, members: list[tuple[str, str, int]]) -> str:
        real = ctypes.c_float if self.precision == "single" else ctypes.c_double
        fields = [
            (name, (ctypes.c_int32 if t == "int" else real) * n) for t, name, n in members if n
        ]
        ram = ctypes.sizeof(type("State", (ctypes.Structure,), {"_fields_": fields}))
        operations, calls = self.work[0]
        work = "has a loop with no known bound"
        if math.isfinite(operations):
            work = f"takes at most {operations:,} operations, {calls:,} of them calls such as tanh"
        return f"RAM: {ram:,} bytes of state, and no heap. A step {work}."


def _signature(name: str, inputs: Any, outputs: Any) -> str:
    arguments = [*(f"const $real *{a}" for a in inputs), *(f"$real *{a}" for a in outputs)]
    return f"void ${{n}}_{name}(${{n}}_state *state, {', '.join(arguments)})"

"""A MAT-file, and a function that simulates the model. docs/export.md describes both."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from ...._errors import LfrzooError
from ....analysis._matrices import Matrices, input_scales, unwrap
from ....control._controller import AbstractController
from ....control._estimator import Estimator
from .._description import Description, describe
from .._mat_file import as_columns, mat_file
from .._mat_flow import flow_code, flow_numbers, in_seconds
from .._source import activation_code, channel_lines, identifier

_VERSION = 1
_NONE = np.zeros((0, 0))
_ACTIVATIONS = {"tanh": "tanh(h)", "relu": "max(h, 0)", "log": "log1p(h .^ 2)"}

_SIMULATE = Template("""\
function [y, x, p] = ${name}_simulate(u, d, x0${times})
% Simulate a model that lfrzoo exported. No toolbox and no other file is needed.
%
%   [y, x, p] = ${name}_simulate(u, d, x0${times})
%
% Time runs along the rows, and u, d and y are in the units of the training data.
% u is zeros(n, 0) if the model has no input.
% d is [] or left out if the model has none, and x0 is zero if it is [] or left out.
% x(k, :) is the state before sample k, and p(k, :) the scheduling value at it.
${help}%
${channels}

m = parameters();
n = size(u, 1);
if nargin < 2 || (isempty(d) && m.nd == 0)
    d = zeros(n, 0);
end
if nargin < 3 || isempty(x0)
    x0 = zeros(m.nx, 1);
end
if ~isequal(size(u), [n, m.nu])
    error('lfrzoo:size', 'u has %d column(s); give %d, with time along the rows', ...
          size(u, 2), m.nu);
end
if ~isequal(size(d), [n, m.nd])
    error('lfrzoo:size', 'd is %d by %d; give %d by %d, with time along the rows', ...
          size(d, 1), size(d, 2), n, m.nd);
end
if numel(x0) ~= m.nx
    error('lfrzoo:size', 'x0 has %d value(s); give %d', numel(x0), m.nx);
end

u = double(u);
d = double(d);
x0 = double(x0(:));
xk = x0(1:m.order);
y = zeros(n, m.ny);
x = zeros(n, m.nx);
p = zeros(n, m.np);
iw = 1:m.nw;
iu = m.nw + 1:size(m.M0.B, 2);
iy = m.nw + (1:m.ny);
${steps}${delay}for k = 1:n
    x(k, 1:m.order) = xk.';
${guard}    du = ${inputs};
${close_loop}
    y(k, :) = (m.y_op + m.M0.C(iy, :) * xk + m.M0.D(iy, :) * [w; du]).';
${advance}
end
end
${rates}${schedule}
function m = parameters()
% The same values, under the same names, as in the MAT-file.
${parameters}
end
""")

_DISCRETE: dict[str, str] = dict.fromkeys(("times", "help", "steps", "rates"), "")
_DISCRETE["advance"] = "    xk = m.M0.A * xk + m.M0.B * [w; du];"

_DELAY = """\
% Each input's delay line follows the model's own states: scaled, and the newest sample first.
last = m.order;
for i = 1:m.nu
    past = [x0(last + (m.delay(i):-1:1)); (u(:, i) - m.u_op(i)) / m.u_scale(i)];
    for j = 1:m.delay(i)
        x(:, last + j) = past(m.delay(i) - j + (1:n));
    end
    u(:, i) = m.u_op(i) + m.u_scale(i) * past(1:n);
    last = last + m.delay(i);
end
"""

_GUARD = """\
    offset = xk - m.guard.centre;
    xk = xk - (1 - 1 / max(norm(m.guard.shape * offset), 1)) * any(m.guard.shape, 1).' .* offset;
"""

_CLOSE_LOOP = Template("""\
    p(k, :) = schedule(m.scheduler, [${signals}]).';
    Delta = diag(p(k, [${owners}]));
    z = (eye(m.nw) - m.M0.D(iw, iw) * Delta) \\ (m.M0.C(iw, :) * xk + m.M0.D(iw, iu) * du);
    w = Delta * z;""")

_SCHEDULE = Template("""
function p = schedule(s, signals)
v = (signals - s.offset) ./ s.scale;
a = s.W * v + s.b;
${network}p = tanh(a);
for i = 1:size(s.centre, 2)
    p = min(max((p - s.centre(:, i)) ./ s.radius(:, i), -1), 1);
end
end
""")

_NETWORK = Template("""\
h = s.weights{1} * v + s.biases{1};
for i = 2:numel(s.weights)
    h = s.weights{i} * ${activation} + s.biases{i};
end
a = a + h;
""")


def render(subject: Any, path: Path, precision: str) -> dict[Path, str | bytes]:
    if precision != "double":
        raise LfrzooError(f"precision is {precision!r}, which only C code has; leave it out")
    if isinstance(subject, AbstractController | Estimator):
        raise LfrzooError(
            f"MATLAB gets models, and this is a {type(subject).__name__}; export it to .fmu for "
            "Simulink, or to .c"
        )
    inner, flow = unwrap(subject)
    model = in_seconds(describe(inner), flow) if flow else describe(inner)
    name, numbers = identifier(path), _numbers(model) | (flow_numbers(flow) if flow else {})
    texts = {
        f"{group}_{field}s": tuple(getattr(c, field) for c in getattr(model.scaling, group))
        for field in ("name", "unit")
        for group in "udy"
    }
    # MATLAB's own marks: 0 for continuous time, and -1 for a sample time that is not known.
    ts, whole = (0, model.plant) if flow else (model.scaling.ts or -1, _with_delay_lines(model))
    variables = {"format_version": _VERSION, "Ts": ts, **numbers, **texts}
    variables |= {"M": _blocks(whole), "noise": _noise(model, whole.nx)}
    code = _scheduling(model)
    source = _SIMULATE.substitute(
        code | (flow_code(code["close_loop"]) if flow else _DISCRETE),
        name=name,
        inputs="[u(k, :).' - m.u_op; d(k, :).' - m.d_op]"
        if "d_op" in numbers
        else "u(k, :).' - m.u_op",
        delay=_DELAY if any(model.delay) else "",
        guard=_GUARD if model.guard else "",
        channels="\n".join(f"%   {line}" for line in channel_lines(model.scaling, "(:, {})", 1)),
        parameters="\n".join(_assignments("m", numbers)),
    )
    # MATLAB finds a function by the name of its file.
    return {path: mat_file(variables), path.with_name(f"{name}_simulate.m"): source}


def _numbers(model: Description) -> dict[str, Any]:
    """The variables that a simulation needs. They hold none of the user's text."""
    scheduler: Any = _NONE
    if s := model.schedule:
        scheduler = vars(s) | {"centre": s.centre.T, "radius": s.radius.T}
    direct = model.plant.nu > len(model.u_op)
    return {
        **model.sizes,
        **({"d_op": model.scaling.offsets("d")} if direct else {}),
        "M0": _blocks(model.plant),
        "eta": np.reshape(model.plant.eta, (1, -1)),
        "u_op": model.u_op,
        "y_op": model.y_op,
        "u_scale": model.scaling.scales("u"),
        "delay": np.reshape(model.delay, (1, -1)),
        "guard": dataclasses.asdict(model.guard) if model.guard else _NONE,
        "scheduler": scheduler,
    }


def _blocks(plant: Matrices) -> dict[str, Any]:
    M, nx = plant.M, plant.nx
    return {"A": M[:nx, :nx], "B": M[:nx, nx:], "C": M[nx:, :nx], "D": M[nx:, nx:]}


def _with_delay_lines(model: Description) -> Matrices:
    # The lines hold scaled inputs, so that the state is that of `step`.
    scales = input_scales(model.scaling, model.plant)
    return model.plant.scaled(u=scales).delayed(model.delay).scaled(u=1 / scales)


def _noise(model: Description, nx: int) -> Any:
    """The noise model, for errors in the user's units and for the states of `M`."""
    if not (noise := model.noise):
        return _NONE
    scales = model.scaling.scales("y")
    gain = np.pad(noise.gain / scales, ((0, nx - model.plant.nx), (0, 0)))
    return dataclasses.asdict(noise) | {"gain": gain, "variance": noise.variance * scales**2}


def _scheduling(model: Description) -> dict[str, str]:
    if not (s := model.schedule):
        return {"close_loop": "    w = zeros(0, 1);", "schedule": ""}
    sample = {"x": "xk", "u": "u(k, :).'", "d": "d(k, :).'"}
    owners = np.repeat(np.arange(model.plant.n_p) + 1, model.plant.eta)
    network = ""
    if s.weights:
        network = _NETWORK.substitute(activation=activation_code(s.activation, _ACTIVATIONS))
    return {
        "close_loop": _CLOSE_LOOP.substitute(
            signals="; ".join(sample[group] for group in s.reads),
            owners=", ".join(map(str, owners)),
        ),
        "schedule": _SCHEDULE.substitute(network=network),
    }


def _assignments(target: str, value: Any) -> Iterator[str]:
    """Statements that set `target` to the numbers in `value`. Text is left out."""
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _assignments(f"{target}.{key}", item)
    elif isinstance(value, tuple):
        for i, item in enumerate(value, 1):
            yield from _assignments(f"{target}{{{i}}}", item)
    elif isinstance(value, int):
        yield f"{target} = {value};"
    elif not isinstance(value, str):
        matrix = as_columns(value)
        rows = ";\n    ".join(", ".join(map(repr, row)) for row in matrix.tolist())
        yield f"{target} = " + (f"[{rows}];" if matrix.size else f"zeros{matrix.shape};")

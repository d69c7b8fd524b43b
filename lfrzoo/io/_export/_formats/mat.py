"""A MAT-file, and a function that simulates the model. docs/export.md describes both."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from ...._errors import LfrzooError
from ....analysis._matrices import (
    MODELS,
    Matrices,
    check_model,
    in_user_units,
    input_scales,
    operating_point,
    unwrap,
)
from ....control._controller import AbstractController
from ....control._estimator import Estimator
from ....models._box_scheduler import BoxScheduler
from ....models._scaling import Scaling
from ....models._scheduler import LinearTanhScheduler, ResNetScheduler
from .._mat_file import as_columns, mat_file
from .._mat_flow import flow_code, flow_numbers
from .._source import channel_lines, check_well_posed, identifier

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
    model = check_model(inner, "export", MODELS)
    plant, name = in_user_units(model), identifier(path)
    scheduler = _scheduler(model.scheduler, model.scaling) if plant.n_p else None
    check_well_posed(plant)
    if flow:
        plant.M[: plant.nx] /= flow.time_unit  # The rows of ẋ, per second.
    numbers = _numbers(model, plant) | {"scheduler": scheduler or _NONE}
    numbers |= flow_numbers(flow) if flow else {}
    texts = {
        f"{group}_{field}s": tuple(getattr(c, field) for c in getattr(model.scaling, group))
        for field in ("name", "unit")
        for group in "udy"
    }
    # MATLAB's own marks: 0 for continuous time, and -1 for a sample time that is not known.
    ts, whole = (0, plant) if flow else (model.ts or -1, _with_delay_lines(model, plant))
    variables = {"format_version": _VERSION, "Ts": ts, **numbers, **texts}
    variables |= {"M": _blocks(whole), "noise": _noise(model, whole.nx)}
    code, du = _scheduling(scheduler, plant), "u(k, :).' - m.u_op"
    source = _SIMULATE.substitute(
        code | (flow_code(code["close_loop"]) if flow else _DISCRETE),
        name=name,
        inputs=f"[{du}; d(k, :).' - m.d_op]" if "d_op" in numbers else du,
        delay=_DELAY if any(model.delay) else "",
        guard=_GUARD if model.guard else "",
        channels="\n".join(f"%   {line}" for line in channel_lines(model.scaling, "(:, {})", 1)),
        parameters="\n".join(_assignments("m", numbers)),
    )
    # MATLAB finds a function by the name of its file.
    return {path: mat_file(variables), path.with_name(f"{name}_simulate.m"): source}


def _numbers(model: Any, plant: Matrices) -> dict[str, Any]:
    """The variables that a simulation needs. They hold none of the user's text."""
    scaling = model.scaling
    return {
        **dict(nx=model.nx, order=plant.nx, nu=model.nu, nd=model.nd, ny=model.ny),
        **dict(np=plant.n_p, nw=plant.nw),
        **({"d_op": scaling.offsets("d")} if plant.nu > model.nu else {}),
        "M0": _blocks(plant),
        "eta": np.reshape(plant.eta, (1, -1)),
        "u_op": operating_point(scaling, "u"),
        "y_op": operating_point(scaling, "y"),
        "u_scale": scaling.scales("u"),
        "delay": np.reshape(model.delay, (1, -1)),
        "guard": dataclasses.asdict(model.guard) if model.guard else _NONE,
    }


def _scheduler(scheduler: Any, scaling: Scaling) -> dict[str, Any]:
    """Every scheduler that we ship, in the one form that `_SCHEDULE` computes."""
    boxes: list[BoxScheduler] = []
    # Exact types, since a subclass may compute something else than its fields say.
    while type(scheduler) is BoxScheduler:
        boxes.insert(0, scheduler)
        scheduler = scheduler.inner
    if type(scheduler) is LinearTanhScheduler:
        b, weights, biases, activation = scheduler.b, (), (), ""
    elif type(scheduler) is ResNetScheduler:
        network, b = scheduler.network, np.zeros(scheduler.n_p)
        weights, biases, activation = network.weights, network.biases, network.activation
    else:
        raise LfrzooError(
            f"cannot export the scheduler {type(scheduler).__name__}, whose code is Python's; "
            "train the model with a LinearTanhScheduler or a ResNetScheduler, or keep it with save"
        )
    offsets = {group: operating_point(scaling, group) for group in "ud"}
    scales = {group: scaling.scales(group) for group in "ud"}
    offsets["x"], scales["x"] = np.zeros(scheduler.nx), np.ones(scheduler.nx)
    return {
        "reads": "".join(group for group in scheduler.reads if len(scales[group])),
        "offset": np.concatenate([offsets[group] for group in scheduler.reads]),
        "scale": np.concatenate([scales[group] for group in scheduler.reads]),
        **dict(W=scheduler.W, b=b, weights=weights, biases=biases, activation=activation),
        "centre": np.reshape([box.centre for box in boxes], (-1, scheduler.n_p)).T,
        "radius": np.reshape([box.radius for box in boxes], (-1, scheduler.n_p)).T,
    }


def _blocks(plant: Matrices) -> dict[str, Any]:
    M, nx = plant.M, plant.nx
    return {"A": M[:nx, :nx], "B": M[:nx, nx:], "C": M[nx:, :nx], "D": M[nx:, nx:]}


def _with_delay_lines(model: Any, plant: Matrices) -> Matrices:
    # The lines hold scaled inputs, so that the state is that of `step`.
    scales = input_scales(model.scaling, plant)
    return plant.scaled(u=scales).delayed(model.delay).scaled(u=1 / scales)


def _noise(model: Any, nx: int) -> Any:
    """The noise model, for errors in the user's units and for the states of `M`."""
    if not (noise := model.noise):
        return _NONE
    scales = model.scaling.scales("y")
    gain = np.pad(noise.gain / scales, ((0, nx - model.order), (0, 0)))
    return dataclasses.asdict(noise) | {"gain": gain, "variance": noise.variance * scales**2}


def _scheduling(scheduler: dict[str, Any] | None, plant: Matrices) -> dict[str, str]:
    if not scheduler:
        return {"close_loop": "    w = zeros(0, 1);", "schedule": ""}
    sample = {"x": "xk", "u": "u(k, :).'", "d": "d(k, :).'"}
    owners = np.repeat(np.arange(plant.n_p) + 1, plant.eta)
    network = ""
    if scheduler["weights"]:
        network = _NETWORK.substitute(activation=_ACTIVATIONS[scheduler["activation"]])
    return {
        "close_loop": _CLOSE_LOOP.substitute(
            signals="; ".join(sample[group] for group in scheduler["reads"]),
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

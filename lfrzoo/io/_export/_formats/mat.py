"""A MAT-file, and a function that simulates the model. docs/export.md describes both.

`mat.jinja` has the code of the function.
"""

import dataclasses
from collections.abc import Iterator
from pathlib import Path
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
from ....models._continuous import ContinuousModel
from ....models._scaling import Scaling
from ....models._scheduler import LinearTanhScheduler, ResNetScheduler
from .._mat_file import as_columns, mat_file
from .._source import channel_lines, check_well_posed, from_template, identifier

_VERSION = 1
_NONE = np.zeros((0, 0))
_ACTIVATIONS = {"tanh": "tanh(h)", "relu": "max(h, 0)", "log": "log1p(h .^ 2)"}
_SAMPLES = {"x": "xk", "u": "u(k, :).'", "d": "d(k, :).'"}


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
    numbers |= _integration(flow) if flow else {}
    texts = {
        f"{group}_{field}s": tuple(getattr(c, field) for c in getattr(model.scaling, group))
        for field in ("name", "unit")
        for group in "udy"
    }
    # MATLAB's own marks: 0 for continuous time, and -1 for a sample time that is not known.
    ts, whole = (0, plant) if flow else (model.ts or -1, _with_delay_lines(model, plant))
    variables = {"format_version": _VERSION, "Ts": ts, **numbers, **texts}
    variables |= {"M": _blocks(whole), "noise": _noise(model, whole.nx)}
    source = from_template(
        "mat.jinja",
        name=name,
        channels=channel_lines(model.scaling, "(:, {})", 1),
        continuous=bool(flow),
        delayed=any(model.delay),
        guarded=bool(model.guard),
        d_acts="d_op" in numbers,
        scheduler=scheduler,
        signals=[_SAMPLES[group] for group in scheduler["reads"]] if scheduler else [],
        owners=np.repeat(np.arange(plant.n_p) + 1, plant.eta),
        activations=_ACTIVATIONS,
        parameters=_assignments("m", numbers),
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


def _integration(flow: Any) -> dict[str, Any]:
    """The variables that the Runge-Kutta steps of a model in continuous time need."""
    step = flow.ts or flow.time_unit
    if not isinstance(flow, ContinuousModel):
        return {"step": step, "max_step": step / flow.substeps, "linear_hold": 0}
    longest = flow.max_step or step / flow._substeps(step)
    return {"step": step, "max_step": longest, "linear_hold": int(flow.hold == "linear")}


def _scheduler(scheduler: Any, scaling: Scaling) -> dict[str, Any]:
    """Every scheduler that we ship, in the one form that the template's `schedule` computes."""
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

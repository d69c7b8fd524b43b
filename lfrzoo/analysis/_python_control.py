"""The whole model as a python-control system."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np

from .._errors import LfrzooError, check_not_result, require
from .._precision import in_float64, to_numpy
from ..models._continuous import ContinuousModel
from ..models._model import AbstractScaledModel, for_stepping
from ..models._own import adopt
from ..models._parameterisation import plain


@in_float64
def to_control(model: Any, name: str | None = None) -> Any:
    """The model as a `control.NonlinearIOSystem`, to close loops around.

    Its inputs are u and then d, and its outputs y, in the user's units and under the model's
    channel names. It includes the model's delay and guard. It computes in float64, and needs
    the extra `control`. A continuous model gives a continuous system, without the guard.

    Args:
        model: Any model with `step` and `nx`, or anything with a method `to_control`, such
            as a controller or a frozen model.
        name: The system's name in an interconnection.
    """
    if callable(own := getattr(model, "to_control", None)):
        system: Any = own()
        return system if name is None else system.copy(name)
    model = check_scaled_model(model, "convert")
    control, scaling, nu = python_control(), model.scaling, model.nu
    model, dt, unit = to_numpy(_plain(for_stepping(model))), model.ts or True, 1.0
    if isinstance(model, ContinuousModel):
        check_no_dead_time(model.delay)
        model, dt, unit = model.model, 0, model.time_unit

    @in_float64
    def step(x: Any, inputs: Any) -> list[np.ndarray]:
        x, inputs = np.asarray(x, np.float64), np.asarray(inputs, np.float64)
        return [np.array(value) for value in _step(model, x, inputs[:nu], inputs[nu:])]

    inputs, outputs = labels([c.name for c in scaling.u + scaling.d], [c.name for c in scaling.y])
    return control.nlsys(
        lambda t, x, u, params: step(x, u)[0] / unit,
        lambda t, x, u, params: step(x, u)[1],
        inputs=inputs,
        outputs=outputs,
        states=model.nx,
        dt=dt,
        name=name,
    )


_plain = eqx.filter_jit(plain)


@eqx.filter_jit
def _step(model: AbstractScaledModel, x: Any, u: Any, d: Any) -> Any:
    return model.step(x, u, d)


def check_no_dead_time(delay: Sequence[float]) -> None:
    if any(delay):
        raise LfrzooError(
            "python-control has no dead time in continuous time; convert discretise(model, ts)"
        )


def python_control() -> Any:
    return require("control", "control", "to_control")


def labels(*groups: Sequence[str]) -> list[list[str]]:
    """Names that python-control takes: it reserves the dot, and merges signals of one name."""
    taken: set[str] = set()

    def label(name: str) -> str:
        name = name.replace(".", "_") or "_"
        while name in taken:
            name += "_"
        taken.add(name)
        return name

    return [[label(name) for name in group] for group in groups]


def check_scaled_model(model: Any, verb: str) -> AbstractScaledModel:
    """`model` in NumPy float64, behind the interface of our families."""
    check_not_result(model, verb)
    if not callable(getattr(model, "step", None)):
        raise LfrzooError(
            f"cannot {verb} a {type(model).__name__}; give a whole model such as a SelfScheduledLFR"
        )
    return to_numpy(adopt(model))

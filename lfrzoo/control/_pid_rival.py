"""Whether more than a PID is worth it: a trial's steps under the other kind of controller."""

import warnings

import numpy as np

from .._errors import LfrzooError, LfrzooWarning
from .._precision import in_float64
from ._horizon import design_mpc
from ._pid import PIDController
from ._pid_tuning import design_pid
from ._trial import LoopTrial, try_out
from ._variants import USUAL_PEAK


@in_float64
def against_pid(trial: LoopTrial) -> str:
    """What a PID would cost on the same model; or, for a PID, what predictive control would."""
    own, cost = trial.controller, trial.steps[0].cost
    given, is_pid = (own.estimator, own.goal, own.region), isinstance(own, PIDController)
    try:
        with warnings.catch_warnings(action="ignore", category=LfrzooWarning):
            noise, peak = own.estimator._filter.noise, max(_peak(trial), USUAL_PEAK)
            other = try_out(design_mpc(*given) if is_pid else design_pid(*given, noise, peak))
    except LfrzooError as error:
        return f"A PID is no choice here: {str(error).partition(';')[0]}."
    name = "Predictive control" if is_pid else f"A PID ({other.controller._describe()[0]})"
    if not np.isfinite(cost + other.steps[0].cost):
        return f"{name} costs {other.steps[0].cost:.4g} in the steps below, and this {cost:.4g}."
    text = (
        f"This {'PID' if is_pid else 'controller'} costs {cost:.4g} in the steps below. {name} "
        f"with the same weights and input limits would cost {other.steps[0].cost / cost:.2f} times "
        f"as much, at a peak sensitivity of {_peak(other):.2f} against {_peak(trial):.2f}."
    )
    if np.isfinite([own.goal.y_min, own.goal.y_max]).any():
        text += " A PID would not keep the limits on the outputs."
    return text


def _peak(trial: LoopTrial) -> float:
    return float(max(m.sensitivity.max() for m in trial.margins))

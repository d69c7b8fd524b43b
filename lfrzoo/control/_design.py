"""From a model and its records to a controller."""

from typing import Any

import equinox as eqx

from .._errors import LfrzooError, check_choice
from .._precision import in_float64, to_numpy
from ..data._dataset import Records
from ..models._fields import replace
from ..models._model import Model
from ._controller import AbstractController
from ._estimator import Estimator, check_records
from ._goal import read_goal
from ._horizon import design_mpc
from ._region import find_region
from ._synthesis import design_lpv
from ._tuning import follow, within_rate_limit

# The settings that belong to one method alone.
_METHODS = {"mpc": ("y_min", "y_max", "horizon", "preview", "iterations"), "lpv": ("guarantee",)}


@in_float64
def design(
    model: Model,
    data: Records,
    method: str = "mpc",
    *,
    tracking: Any = None,
    effort: Any = None,
    u_min: Any = None,
    u_max: Any = None,
    du_max: Any = None,
    y_range: Any = None,
    y_min: Any = None,
    y_max: Any = None,
    horizon: int | None = None,
    preview: int | None = None,
    iterations: int | None = None,
    guarantee: bool | None = None,
    estimator: Estimator | None = None,
) -> AbstractController:
    """Design a controller that holds the outputs at their set points, without offset.

        state = controller.init(u, y)
        state, u = controller.step(state, reference, y)

    The cost is Σ tracking (y − r)² + effort Δu². Weights and limits are in the user's units, and
    each is one number, or one for each channel.

    Args:
        model: Any model with `nx` and `step`.
        data: The records that the model was fitted to. They give the defaults.
        method: `"mpc"` for predictive control on the nonlinear model, or `"lpv"` for gain
            scheduling by LMIs, which needs the extra `certify`.
        tracking: The weight on each output's error; zero leaves an output free. By default 1 if
            `effort` is given, and else one over the output's variance.
        effort: The weight on each input's change. More gives a slower and more robust loop. By
            default the loop is about three times as fast as the plant.
        u_min: The least input. By default the least in the data, since the model knows no other.
        u_max: The greatest input, likewise.
        du_max: The largest change of an input in one sample.
        y_range: `(low, high)`, the set points to design for. By default the part of the data's
            middle 90 % that the limits can hold.
        y_min: For `"mpc"`, a soft limit on the outputs.
        y_max: Likewise.
        horizon: For `"mpc"`, the samples to predict beyond the dead time. By default those that the
            loop takes to settle.
        preview: For `"mpc"`, how many coming samples of the reference `step` may be given.
        iterations: For `"mpc"`, the most Gauss-Newton steps in one sample; 3 by default.
        guarantee: For `"lpv"`, `True` insists on a proof by multipliers, and `False` tries none.
            By default a proof is taken if it raises the cost of a step by at most 6 %.
        estimator: An `Estimator` of this model, if the default one is too slow or too noisy.
    """
    settings = dict(y_min=y_min, y_max=y_max, horizon=horizon, preview=preview)
    settings |= dict(iterations=iterations, guarantee=guarantee)
    given = {name: value for name, value in settings.items() if value is not None}
    for name in given.keys() - _METHODS[check_choice("method", method, _METHODS)]:
        raise LfrzooError(f"{name} is no setting of method={method!r}; drop it, or change method")
    records = check_records(model, data)
    if not records[0].nu:
        raise LfrzooError("the model has no input, so nothing can control it; fit one with inputs")
    if estimator is not None and not (
        isinstance(estimator, Estimator) and eqx.tree_equal(estimator.model, to_numpy(model))
    ):
        raise LfrzooError(
            "estimator is not an Estimator of this model; give Estimator(model, data)"
        )
    used = Estimator(model, records) if estimator is None else estimator
    limits = dict(u_min=u_min, u_max=u_max, du_max=du_max, y_min=y_min, y_max=y_max)
    goal = read_goal(
        used._filter, records, tracking=tracking, effort=effort, reference_rate=None, **limits
    )
    visited = follow(used._filter, records)[0]
    region = find_region(used._filter, goal, visited, y_range)
    if estimator is None:
        used = replace(used, _filter=within_rate_limit(used._filter, goal.du_max))
    if method == "lpv":
        return design_lpv(used, goal, region, visited, guarantee=guarantee)
    return design_mpc(used, goal, region, **{k: given[k] for k in given.keys() - limits})

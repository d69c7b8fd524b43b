"""From a model and its records to a controller."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np

from .._errors import LfrzooError, check_choice, check_positive, warn
from .._precision import in_float64, to_numpy
from ..data._dataset import Dataset, Records
from ..models._fields import replace
from ..models._model import Model
from ._approach import with_approach
from ._controller import AbstractController
from ._estimator import Estimator, check_records
from ._goal import SETTINGS, ControlGoal, read_goal
from ._horizon import design_mpc
from ._margins import margins
from ._pid_tuning import design_pid
from ._region import ControlRegion, find_region
from ._robust import Tradeoff
from ._sticking import linear_model, sticks
from ._synthesis import design_lpv
from ._trial import robustness
from ._tuning import follow, within_rate_limit
from ._variants import USUAL_PEAK, VARIANT_PEAK
from ._velocity import solve_riccati

# The settings that belong to one method alone.
_METHODS = {
    "mpc": ("y_min", "y_max", "horizon", "preview", "iterations", "qp_iterations"),
    "lpv": ("guarantee",),
    "pid": (),
}
_ATTEMPTS = 4
_STICKS = (
    "The model sticks, or has no steady states to design at, so the design is on a linear model "
    "of the same data. The friction then counts as a load."
)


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
    qp_iterations: int | None = None,
    guarantee: bool | None = None,
    estimator: Estimator | None = None,
    sensitivity: float | None = None,
    reference_rate: Any = None,
    y_valid: Any = None,
    d_valid: Any = None,
) -> AbstractController:
    """Design a controller that holds the outputs at their set points, without offset.

        state = controller.init(u, y)
        state, u = controller.step(state, reference, y)

    The cost is Σ tracking (y − r)² + effort Δu². Weights and limits are in the user's units, and
    each is one number, or one for each channel.

    Args:
        model: Any model with `nx` and `step`.
        data: The records that the model was fitted to. They give the defaults.
        method: `"mpc"` for predictive control on the nonlinear model, `"lpv"` for gain
            scheduling by LMIs, which needs the extra `certify`, or `"pid"`.
        tracking: The weight on each output's error; zero leaves an output free. By default 1 if
            `effort` is given, and else one over the output's variance.
        effort: The weight on each input's change. More gives a slower and more robust loop. By
            default the loop is as fast as `sensitivity` and the noise allow, and at most about
            three times as fast as a plant that settles.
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
        qp_iterations: For `"mpc"`, the most Newton steps on the limits in each of those. Both cap
            the work of a step. By default 6, or 50 with `du_max` or a limit on y.
        guarantee: For `"lpv"`, `True` insists on a proof by multipliers, and `False` tries none.
            By default a proof is taken if it raises the cost of a step by at most 6 %.
        estimator: An `Estimator` of this model, if the default one is too slow or too noisy.
        sensitivity: The largest peak of the sensitivity function in the region; less is more
            robust. Without `effort`, the default is 1.7 where the plant allows, in a loop that also
            bears 30 % of error in the gain and the time scale, and one more sample of delay.
        reference_rate: The most that a set point moves in one sample. By default it is limited if
            the largest step would take an output of the model from the data; `inf` lifts that.
        y_valid: `(low, high)`, the readings that the sensors can give. Others count as missing.
        d_valid: The same for d.
    """
    settings = dict(y_min=y_min, y_max=y_max, horizon=horizon, preview=preview)
    settings |= dict(iterations=iterations, qp_iterations=qp_iterations, guarantee=guarantee)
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
    if estimator is not None and (y_valid is not None or d_valid is not None):
        raise LfrzooError("y_valid and d_valid belong to the estimator; give them to Estimator")
    if sensitivity is not None and check_positive("sensitivity", sensitivity) <= 1:
        raise LfrzooError(f"sensitivity is {sensitivity!r}; give a peak above 1, such as 1.6")
    asked = dict(tracking=tracking, effort=effort, u_min=u_min, u_max=u_max, du_max=du_max)
    asked |= dict(y_min=y_min, y_max=y_max, reference_rate=reference_rate)
    estimate = functools.partial(Estimator, data=records, y_valid=y_valid, d_valid=d_valid)
    used, goal, region, visited = _survey(
        estimator or estimate(model), records, asked, y_range, None if estimator else estimate
    )
    _check_modes(used, region)
    if estimator is None:
        used = replace(used, _filter=within_rate_limit(used._filter, goal.du_max))
    options = {name: given[name] for name in given.keys() - SETTINGS.keys()}
    if method == "lpv":
        build = functools.partial(design_lpv, region=region, visited=visited, guarantee=guarantee)
    else:
        build = functools.partial(design_mpc, region=region, **options)
    if method == "pid":
        peak = sensitivity or (USUAL_PEAK if effort is None else VARIANT_PEAK)
        how = dict(insist=bool(sensitivity), on_variants=effort is None and not sensitivity)
        noise = follow(used._filter, records)[1] if estimator is None else used._filter.noise
        controller = design_pid(used, goal, region, noise, peak, **how)
    elif effort is not None and sensitivity is None:
        controller = build(used, goal)
    else:
        kept = dict(keep_effort=effort is not None, keep_filter=estimator is not None)
        tradeoff = Tradeoff(used._filter, goal, region, records, **kept)
        controller = _robust(build, used, tradeoff, sensitivity)
        if effort is not None and np.any(controller.goal.effort > goal.effort):
            warn(f"effort was raised to {controller.goal.effort.tolist()} for the sensitivity")
    note = robustness(controller, [margins(controller, i) for i in region.probes()])
    controller = with_approach(controller, free=reference_rate is None)
    return replace(controller, notes=(note, *controller.notes))


def _survey(
    estimator: Estimator,
    records: list[Dataset],
    asked: dict[str, Any],
    y_range: Any,
    estimate: Callable[[Model], Estimator] | None,
) -> tuple[Estimator, ControlGoal, ControlRegion, Any]:
    """The estimator, the goal, the region and the states visited in the data.

    A model that sticks gives way to a linear one, if there is `estimate` to make its estimator.
    """
    filter, region, refusal = estimator._filter, None, None
    goal, visited = read_goal(filter, records, **asked), follow(filter, records)[0]
    try:
        region = find_region(filter, goal, visited, y_range)
    except LfrzooError as error:
        refusal = error
    if estimate is not None and sticks(filter, visited, region):
        linear = linear_model(filter.dynamics, records)
        estimator, goal, region, visited = _survey(estimate(linear), records, asked, y_range, None)
        region = replace(region, notes=(_STICKS, *region.notes))
    if region is None:
        raise refusal  # type: ignore[reportGeneralTypeIssues]
    return estimator, goal, region, visited


def _check_modes(estimator: Estimator, region: ControlRegion) -> None:
    """Refuse a model with a growing mode that feedback cannot hold."""
    for _, _, A, B, C, _ in region.linearise(estimator._filter.dynamics, region.probes()).points():
        pole = np.abs(np.linalg.eigvals(A)).max(initial=0)
        for F, G, fault in ((A, B, "no input moves"), (A.T, C.T, "no output shows")):
            weights = np.eye(len(A)), np.ones(G.shape[1])
            if pole > 1.001 and not np.abs(solve_riccati(F, G, *weights)).max() < 1e12:
                raise LfrzooError(
                    f"the model has an unstable mode that {fault} (its largest pole is "
                    f"{pole:.4g}), so no controller can hold it; fit one with fewer states"
                )


def _robust(
    build: Callable[[Estimator, ControlGoal], AbstractController],
    estimator: Estimator,
    tradeoff: Tradeoff,
    sensitivity: float | None,
) -> AbstractController:
    """The best controller whose peak is within `sensitivity`, or within the default if one is."""
    bound = aim = sensitivity or USUAL_PEAK
    tried: list[tuple[float, AbstractController]] = []
    for _ in range(_ATTEMPTS):
        filter, tuned, expected = tradeoff.best(aim, on_variants=sensitivity is None)
        controller = build(replace(estimator, _filter=filter), tuned)
        found = [margins(controller, i) for i in controller.region.probes()]
        tried.append((max(m.sensitivity.max() if m.stable else np.inf for m in found), controller))
        if tried[-1][0] <= bound or expected > aim:
            break
        # The real law peaks higher than the linear one that was searched, so lower the aim by that.
        aim = 1 + (expected - 1) * max(0.97 * (bound - 1) / (tried[-1][0] - 1), 0.5)
    peak, controller = min(tried, key=lambda pair: pair[0])
    if peak > bound and sensitivity is not None:
        raise LfrzooError(
            f"sensitivity is {sensitivity:g}, which this plant does not allow; leave it out, or "
            f"ask for {peak + 0.005:.2f} or more"
        )
    return controller

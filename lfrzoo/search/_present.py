"""From the chosen candidate to the result: the model with all that it gained."""

import dataclasses
import time
from typing import Any

import numpy as np

from ..data._dataset import Dataset
from ..linear._glitches import Mask, outliers
from ..models._model import count_parameters, with_extras
from ..models._scaling import remember
from ..simulation._initial_state import simulate_from_window
from ..simulation._limits import wild
from ..simulation._predict import estimate_x0
from ..simulation._prepare import with_scaling
from ..simulation._stream import Matrix
from ..training._covariance import with_covariance
from ..training._noise import centred, noise_model
from ..training._result import Candidate
from ..training._stress import ellipsoid, is_fragile, shuffled, widest_guard
from ._hypothesis import GLITCHES, WRAPS
from ._outcome import X0_WINDOW, Outcome, initial_states, visited_states
from ._prepared import Prepared
from ._task import Task


def user_model(
    outcome: Outcome, task: Task, data: Prepared, guard: bool | None, deadline: float
) -> Any:
    """The outcome's model in the user's units, with its delay, noise model and guard.

    Its covariance is left out if it would take beyond the `deadline`.
    """
    split, observer, model = task.data(outcome.hypothesis), outcome.observer, outcome.model
    problem, iterate = outcome.posed(task)
    extras: dict[str, Any] = {"delay": outcome.structure.delay}
    extras["noise"] = noise_model(observer, problem.errors(iterate), split.train)
    if guard or (guard is None and outcome.fragile is not None):
        x = visited_states(problem, iterate)
        hull = ellipsoid(x, outcome.structure.own, model.nx)
        stress = split.stress if task.stop.reason() else shuffled(split.train, 3)
        far = outcome.structure.family.far
        if guard or outcome.fragile or is_fragile(problem.simulator, *iterate, stress, hull, far):
            # The validation records chose the model without a guard, so it must not act on them.
            tracks = split.scored.tracks[len(split.origins) :]
            runs = (
                simulate_from_window(problem.simulator, iterate.theta, track, task.window)
                for track in tracks
            )
            if more := [states for _, states, y_hat in runs if not wild(y_hat).any()]:
                hull = ellipsoid(np.concatenate([x, *more]), outcome.structure.own, model.nx)
            extras["guard"] = widest_guard(observer, iterate.x0, split.stress, hull)
    if "drift" in outcome.hypothesis.assumptions:
        model = centred(model, iterate.x0, split.train)
    scaling = data.scaling
    if WRAPS in outcome.hypothesis.faults:
        scaling = remember(scaling, _as_read(outcome, task, data))
    model = with_scaling(with_extras(model, **extras), scaling)
    return outcome.structure.family.present(with_covariance(model, problem, iterate, deadline))


def _as_read(outcome: Outcome, task: Task, data: Prepared) -> list[Dataset]:
    """The training records without the faults that the outcome's hypothesis names."""
    tracks, scaling = task.records.read(outcome.hypothesis.faults), data.scaling
    return [
        dataclasses.replace(record, y=track.y * scaling.scales("y") + scaling.offsets("y"))
        for record, track in zip(data.train, tracks, strict=False)
    ]


def first_states(
    model: Any, outcome: Outcome, task: Task, data: Prepared, deadline: float
) -> tuple[Matrix, int]:
    """The state of `model` as each training record begins; and for how many the time ran out."""
    split = task.data(outcome.hypothesis)
    x0, known = initial_states(outcome, split)[:, : model.order], {}
    x0 = outcome.structure.family.present_states(outcome.model, x0)
    for (record, row), x, track in zip(split.origins, x0, split.train.tracks, strict=True):
        if row == 0:  # Its first input has filled the delay lines.
            known[record] = np.r_[x, np.repeat(track.u[0] - model.scaling.u0, model.delay)]
    window = max(model.delay, default=0) + X0_WINDOW
    # Of a record that was cut for its delay or passed over, the first state was never trained.
    for i, record in enumerate(_as_read(outcome, task, data)):
        if i not in known and time.time() < deadline:
            known[i] = estimate_x0(model, record[: 20 * window], window)
    states = [known.get(i, np.zeros(model.nx)) for i in range(len(data.train))]
    return np.array(states), len(data.train) - len(known)


def set_aside(outcome: Outcome, task: Task) -> tuple[Mask, ...]:
    """The outputs that a robust hypothesis has left out or discounted, and its model disowns."""
    own, records = outcome.hypothesis, task.records
    if GLITCHES not in own.faults:
        return ()
    (problem, iterate), split = outcome.posed(task), task.data(own)
    point = problem.simulator.point(iterate.theta)
    y_hat = problem.simulator.run(point, iterate.x0, split.train)[1]
    logged = records.read(own.faults - {GLITCHES})
    masks = [mask.copy() for mask in records.suspects[: records.trained]]
    for (record, row), part in zip(split.origins, split.train.split(y_hat), strict=True):
        rows = slice(row, row + len(part))
        masks[record][rows] = outliers(logged[record].y[rows] - part, masks[record][rows])
    return tuple(masks) if any(mask.any() for mask in masks) else ()


def fit_of(outcome: Outcome, task: Task) -> float:
    """The error of its objective on the data that judged it, as an NRMSE fit in percent."""
    split = task.data(outcome.hypothesis)
    stream, error = (split.val.scored, outcome.best.val) if split.val else (split.train, None)
    spread = np.ma.masked_where(stream.weight == 0, stream.y).anom(axis=0).filled(0)
    error = outcome.best.cost if error is None else error
    return float(100 * (1 - np.sqrt(error / (np.sum(spread**2) / max(stream.samples, 1) or 1.0))))


def candidate(
    start: Any, outcome: Outcome | BaseException, winner: Outcome, task: Task
) -> Candidate:
    structure = start.hypothesis.structure
    label = ", ".join([start.label, *sorted(start.hypothesis.assumptions - {"delay"})])
    if not isinstance(outcome, Outcome):
        return Candidate(structure.family.name, structure.sizes(), 0, label, None, 0, repr(outcome))
    fit, failure = fit_of(outcome, task), None
    if not np.isfinite(fit + outcome.score.value):
        fit, failure = None, "diverged"
    shown = structure.family.name, structure.sizes(), count_parameters(outcome.model), label
    return Candidate(*shown, fit, outcome.seconds, failure, outcome is winner)

"""From the chosen candidate to the result: the model with all that it gained, and the notes."""

import itertools
import time
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import numpy as np

from ..models._fields import replace
from ..models._model import count_parameters, with_extras
from ..simulation._limits import wild
from ..simulation._observer import Observer
from ..simulation._predict import estimate_x0
from ..simulation._prepare import with_scaling
from ..simulation._simulator import Simulator
from ..simulation._stream import Matrix
from ..training._covariance import with_covariance
from ..training._loss import Robust
from ..training._noise import noise_model
from ..training._result import Candidate
from ._constraints import AtRest
from ._glitches import Mask, spikes
from ._guard import THOROUGH, ellipsoid, is_fragile, shuffled, widest_guard
from ._look import Look
from ._outcome import X0_WINDOW, Outcome, initial_states, visited_states
from ._prepared import Prepared
from ._request import Request
from ._split import Split
from ._task import Task

_PARTS = 12
_RECENT = 0.7  # The weight of the last part.
_CLEARLY = 0.8


def user_model(
    outcome: Outcome, task: Task, data: Prepared, guard: bool | None, deadline: float
) -> Any:
    """The outcome's model in the user's units, with its delay, noise model and guard.

    Its covariance is left out if it would take beyond the `deadline`.
    """
    split, observer = task.data(outcome.structure), outcome.observer
    problem, iterate = task.problem(observer, outcome.structure, initial_states(outcome, split))
    model = outcome.model
    extras: dict[str, Any] = {"delay": outcome.structure.delay}
    extras["noise"] = noise_model(observer, problem.errors(iterate), split.train)
    if guard or (guard is None and outcome.fragile is not None):
        hull = ellipsoid(visited_states(problem, iterate), outcome.structure.own, model.nx)
        stress = split.stress if task.stop.reason() else shuffled(split.train, THOROUGH)
        if guard or outcome.fragile or is_fragile(problem.simulator, *iterate, stress, hull):
            extras["guard"] = widest_guard(observer, iterate.x0, split.stress, hull)
    if task.objective.lags and not task.objective.gain:
        model = _centred(model, iterate.x0, split)
    model = with_scaling(with_extras(model, **extras), data.scaling)
    return outcome.structure.family.present(with_covariance(model, problem, iterate, deadline))


def _centred(model: Any, x0: Matrix, split: Split) -> Any:
    """A drift can stand in for any offset, so the offset is set to where the drift is expected."""
    stream = split.train
    simulator = Simulator(Observer.free(model, model.ny), stream.sizes)
    errors = simulator.errors(simulator.point(simulator.theta), x0[:, : model.nx], stream)
    if wild(errors).any():
        return model
    columns = zip(errors.T, stream.weight.T, strict=True)
    y0 = model.scaling.y0 + [_level(error[weight > 0]) for error, weight in columns]
    return eqx.tree_at(lambda m: m.scaling, model, replace(model.scaling, y0=y0))


def _level(error: np.ndarray) -> float:
    """The median error, or a recent one if that forecasts the record's own parts better."""
    if len(error) < _PARTS:
        return float(np.median(error)) if len(error) else 0.0
    parts = np.array([np.median(part) for part in np.array_split(error, _PARTS)])
    so_far = np.cumsum(parts) / np.arange(1, _PARTS + 1)
    recent = np.array([*itertools.accumulate(parts, lambda old, new: old + _RECENT * (new - old))])
    misses = [np.sum((parts[1:] - forecast[:-1]) ** 2) for forecast in (so_far, recent)]
    return float(recent[-1] if misses[1] < _CLEARLY * misses[0] else np.median(error))


def first_states(
    model: Any, outcome: Outcome, task: Task, data: Prepared, deadline: float
) -> tuple[Matrix, list[str]]:
    """The state of `model` as each training record begins; and a note if time ran out."""
    split = task.data(outcome.structure)
    x0 = np.pad(initial_states(outcome, split)[:, : model.order], ((0, 0), (0, sum(model.delay))))
    known = {record: x for (record, row), x in zip(split.origins, x0, strict=True) if row == 0}
    window = max(model.delay, default=0) + X0_WINDOW
    # Of a record that was cut for its delay or passed over, the first state was never trained.
    for i, record in enumerate(data.records):
        if i not in known and time.time() < deadline:
            known[i] = estimate_x0(model, record[: 20 * window], window)
    left = len(data.records) - len(known)
    note = (
        f"The budget left no time for the first state of {left} record(s), so x0 has zeros there; "
        "estimate_x0 finds them."
    )
    states = [known.get(i, np.zeros(model.nx)) for i in range(len(data.records))]
    return np.array(states), [note] * bool(left)


def set_aside(outcome: Outcome, task: Task, data: Prepared) -> tuple[Mask, ...]:
    """The glitches of the first look, and those that a robust loss has given next to no weight."""
    masks, split = [mask.copy() for mask in data.set_aside], task.data(outcome.structure)
    if task.objective.loss == Robust():
        x0 = initial_states(outcome, split)
        problem, iterate = task.problem(outcome.observer, outcome.structure, x0)
        errors = np.where(split.train.weight > 0, problem.errors(iterate), np.nan)
        for (record, row), part in zip(split.origins, split.train.split(errors), strict=True):
            masks[record][row : row + len(part)] |= spikes(part)
    return tuple(masks) if any(mask.any() for mask in masks) else ()


def decisions(
    model: Any, outcome: Outcome, task: Task, look: Look, request: Request, aside: tuple[Mask, ...]
) -> Iterator[str]:
    """What was decided, in sentences."""
    objective = task.objective
    for channel, samples in zip(model.scaling.u, model.delay, strict=True):
        if samples:
            seconds = f" ({samples * model.ts:.4g} s)" if model.ts else ""
            name = f"Column {channel.name}" if channel.name.isdigit() else repr(channel.name)
            yield f"{name} acts after a delay of {samples} samples{seconds}."
    if count := sum(int(mask.sum()) for mask in aside):
        share = count / sum(mask.size for mask in aside)
        robust = ", and the loss is a robust one" * (objective.loss == Robust())
        yield f"{count} output samples ({share:.2%}) were set aside as glitches{robust}."
    if objective.gain:
        found = ["the input answers the output, as in a closed loop"] * look.feedback
        found += ["the plant looks unstable"] * look.unstable
        cause = " and ".join(found) or "the data are from a closed loop"
        yield f"The model was trained and chosen by its one-step prediction error, since {cause}."
    elif look.feedback and request.closed_loop is None:
        yield (
            "The data look measured in a closed loop, but a free run leaves so little error that "
            "it trained the model."
        )
    elif look.feedback or look.unstable:
        cause = "measured in a closed loop" if look.feedback else "from an unstable plant"
        yield f"The data look {cause}, which misleads a free run; consider closed_loop=True."
    if objective.lags and not objective.gain:
        yield (
            "The outputs drift or carry slow disturbances, so a noise model was trained with the "
            "plant. A free run leaves the disturbances out."
        )
    if any(isinstance(constraint, AtRest) for constraint in outcome.structure.constraints):
        yield (
            "The plant was taken to start at rest"
            + ", as the data allow" * (not request.at_rest)
            + "."
        )
    if model.guard:
        cause = (
            "A" if request.guard else "The model strayed far under shuffled training inputs, so a"
        )
        yield f"{cause} guard holds the state near the region seen in training."


def score(outcome: Outcome, task: Task) -> float:
    """The objective's validation error as an NRMSE fit, in percent."""
    val = task.data(outcome.structure).val
    assert val
    spread = np.ma.masked_where(val.scored.weight == 0, val.scored.y).anom(axis=0).filled(0)
    return float(100 * (1 - np.sqrt(outcome.val / (np.sum(spread**2) / val.scored.samples or 1.0))))


def candidate(
    start: Any, outcome: Outcome | BaseException, winner: Outcome, task: Task
) -> Candidate:
    if not isinstance(outcome, Outcome):
        family, sizes = start.structure.family.name, start.structure.sizes()
        return Candidate(family, sizes, 0, start.label, None, 0.0, repr(outcome))
    fit, failure = (score(outcome, task), None) if outcome.val < np.inf else (None, "diverged")
    structure, parameters = outcome.structure, count_parameters(outcome.model)
    shown = structure.family.name, structure.sizes(), parameters, start.label
    return Candidate(*shown, fit, outcome.seconds, failure, outcome is winner)

"""Effort, counted from sizes and steps and never from a clock. Its unit is about a minute."""

from typing import Any

from ._hypothesis import Hypothesis
from ._task import Task

# Beyond so many parameters, the normal equations cost more than they save.
MOST_FOR_NEWTON = 2500
_OPERATIONS = 3e11  # Of a time loop, in a unit of work. A matrix product does ten times as many.


def size(hypothesis: Hypothesis, task: Task) -> int:
    """The number of values that are trained."""
    structure = hypothesis.structure
    return structure.family.parameters(structure, task.wiring) + structure.own**2


def uses_jacobian(hypothesis: Hypothesis, task: Task) -> bool:
    return not hypothesis.structure.large and size(hypothesis, task) <= MOST_FOR_NEWTON


def of_step(hypothesis: Hypothesis, task: Task) -> float:
    """One step of training: a Jacobian and its normal equations, or a gradient; and a few runs."""
    structure, ny, values = hypothesis.structure, task.wiring.ny, size(hypothesis, task)
    states = structure.nx + hypothesis.objective.lags * ny
    if uses_jacobian(hypothesis, task):
        columns = values + states * (1 + ny)
        each = columns * ((states + ny) * (states + 4) + ny * columns / 10) + 20 * values + 400
    elif structure.family.linear:  # In modal form.
        each = ny * (values - structure.own**2) ** 2 / 8
    else:
        each = 8 * values
    data, family = task.data(hypothesis), structure.family
    samples = data.train.length + data.held.sum() / 5  # Validation takes only a run.
    return (family.effort * family.substeps * each * samples + 8e6) / _OPERATIONS


def of_compiling(hypothesis: Hypothesis) -> tuple[Any, float]:
    """What hypotheses that share compiled code have in common, and the work of compiling it."""
    own = hypothesis.structure
    shape = own.family, own.nx, own.blocks, own.dependency, own.hidden, own.direct, own.residual
    work = own.family.effort * (0.4 if own.family.linear else 1.8) / 60
    return (shape, hypothesis.objective.lags), work


def is_cheap(hypothesis: Hypothesis, task: Task, steps: int) -> bool:
    """Whether so many more steps cost next to nothing, beside compiling."""
    return steps * of_step(hypothesis, task) < 0.2 / 60

"""Initial models: a larger model that simulates exactly as a smaller one does.

Growing draws the larger matrices at random, with zeros wherever a new part would reach an old one,
and copies the old values to where their labels now stand. A fresh start is the same thing from a
linear model.
"""

import math
from typing import Any

import numpy as np

from ..simulation._stream import Matrix, Vector
from ._structure import LINEAR, Structure, Wiring

# A matrix that the old model lacks, but whose rows it has in this other matrix, was zero there.
_SAME_ROWS = {"Wout": "b", "Dzw": "Cz"}
# What a nonlinear part reads of each of many states, times their number, beside 1 for an input.
# With equal shares it fits the noise by the states, before it finds a nonlinearity of the inputs.
_SHARE_OF_STATES = 3.0


def freedoms(structure: Structure, wiring: Wiring) -> dict[str, Matrix]:
    """For each matrix, the natural size of its entries. Zero marks those that are fixed."""
    sizes: dict[str, Any] = {
        name: math.prod(
            (constraint.freedom(rows, columns) for constraint in structure.constraints),
            start=np.ones((len(rows), len(columns))),
        )
        for name, (rows, columns) in structure.family.axes(structure, wiring).items()
    }
    if structure.large:
        for name, (_, columns) in structure.family.axes(structure, wiring).items():
            of_x = np.array([name not in LINEAR and label[0] == "x" for label in columns], bool)
            sizes[name][:, of_x] *= _SHARE_OF_STATES / structure.own
    return sizes


def grow(
    model: Any,
    old: Structure,
    new: Structure,
    wiring: Wiring,
    rng: np.random.Generator,
    state_rms: Vector,
    slowest: float,
) -> Any:
    """`model`, of the structure `old`, as a model of the structure `new`.

    Each new state is a filter of the old ones, with a time constant of up to `slowest` samples:
    a state that only schedules, such as an angle, leaves no trace in a linear model. `state_rms`
    is the size of each state, with which they enter the new parts.
    """
    n, matrices, free = old.own, {}, freedoms(new, wiring)
    old_axes, new_axes = old.family.axes(old, wiring), new.family.axes(new, wiring)
    for name, (rows, columns) in new_axes.items():
        sizes = [state_rms[c[1]] if c[0] == "x" and c[1] < n else 1 for c in columns]
        matrices[name] = free[name] * new.family.draw(name, (len(rows), len(columns)), rng) / sizes
    for i in range(n, new.own):
        # Around a linear model, every other new state is among the slowest.
        slow = old.family.linear and (i - n) % 2 == 0
        rate = 1 / slowest ** rng.uniform(0.7 * slow, 1)
        matrices["Ax"][i, :n] = rate * rng.normal(size=n) / state_rms[:n] / state_rms[i]
        matrices["Ax"][i, i] = 1 - rate
    values = old.family.matrices(model)
    for name, (rows, columns) in new_axes.items():
        if (twin := name if name in old_axes else _SAME_ROWS.get(name)) in old_axes:
            kept = [rows.index(label) for label in old_axes[twin][0]]
            matrices[name][kept] = 0
            if name == "Dzw":  # With no coupling either way, it stays a contraction.
                matrices[name][:, kept] = 0
            if name in values:
                along = [columns.index(label) for label in old_axes[name][1]]
                matrices[name][np.ix_(kept, along)] = values[name]
    return new.family.build(matrices, new, wiring, model.scaling)

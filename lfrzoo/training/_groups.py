"""A model's states, scheduling variables and scheduler inputs, as groups of its values."""

from collections.abc import Collection
from typing import Any

import numpy as np

from .._errors import LfrzooError
from .._precision import to_numpy
from ..models._dzw import AbstractDzw, CayleyDzw, MatrixDzw
from ..models._extras import Guard
from ..models._fields import replace
from ..models._lfr import SelfScheduledLFR
from ..models._lpvss import LPVStateSpace
from ..models._lti import LinearStateSpace
from ..models._model import bare, with_extras
from ..models._plant import BLOCKS, matrix_and_scaling
from ..models._scheduler import LinearTanhScheduler, ResNetScheduler
from ._bounds import Named, named

# ("state", i), ("variable", i), or a channel that the scheduler reads, such as ("u", i).
Group = tuple[str, int]
# For each axis of an array: the groups that each index belongs to, or None if none has any.
Axes = tuple[list[set[Group]] | None, ...]


def axes_of(model: Any) -> dict[str, Axes]:
    """The axes of each array that has a part in a group."""
    scheduler = getattr(model, "scheduler", None)
    known = type(scheduler) in (LinearTanhScheduler, ResNetScheduler)
    if type(model) not in ((SelfScheduledLFR, LPVStateSpace) if known else (LinearStateSpace,)):
        kind = type(model).__name__ + (f" with a {type(scheduler).__name__}" if scheduler else "")
        raise LfrzooError(
            f"sparsity cannot take parts out of a {kind}; give a LinearStateSpace, or a "
            "SelfScheduledLFR or LPVStateSpace with a LinearTanhScheduler or ResNetScheduler"
        )
    x: list[set[Group]] = [{("state", i)} for i in range(model.order)]
    linear: dict[str, Axes] = {"A": (x, x), "B": (x, None), "C": (None, x), "D": (None, None)}
    if scheduler is None:
        return linear
    p: list[set[Group]] = [{("variable", i)} for i in range(model.n_p)]
    if isinstance(model, LPVStateSpace):
        axes = {name: ([set(), *p], *own) for name, own in linear.items()}
    else:
        w = [own for own, size in zip(p, model.plant.eta, strict=True) for _ in range(size)]
        blocks = [(rows, columns) for rows in (x, w, None) for columns in (x, w, None)]
        pairs = list(zip(BLOCKS, blocks, strict=True))
        axes = {f"plant.{free}{name}": own for name, own in pairs for free in ("", "free_")}
        axes["plant.dzw.matrix"] = (w, w)
    v = [
        {(name, i)} | (x[i] if name == "x" else set())
        for name in scheduler.reads
        for i in range(getattr(scheduler, "n" + name))
    ]
    axes |= {"scheduler.W": (p, v), "scheduler.b": (p,)}
    if isinstance(scheduler, ResNetScheduler):
        last, network = len(scheduler.hidden), "scheduler.network."
        axes |= {f"{network}weights.0": (None, v), f"{network}biases.{last}": (p,)}
        axes[f"{network}weights.{last}"] = (p, None if last else v)
    return {name: axes[name] for name in named(model) if name in axes}


def members(model: Any) -> dict[Group, Named]:
    """For each group and value: 1 if it ties the group to the rest, 2 if to itself, else 0."""
    axes, values, masks = axes_of(model), named(model), {}
    groups = {g for own in axes.values() for axis in own for at in axis or () for g in at}
    for group in sorted(groups):
        masks[group] = {name: np.zeros(value.shape) for name, value in values.items()}
        for name, own in axes.items():
            marks = np.meshgrid(*_marks(own, values[name].shape, {group}), indexing="ij")
            masks[group][name] = np.sum(marks, axis=0)
    return masks


def _marks(axes: Axes, shape: tuple[int, ...], groups: Collection[Group]) -> list[np.ndarray]:
    return [
        np.array([not at.isdisjoint(groups) for at in axis or [set()] * size], bool)
        for axis, size in zip(axes, shape, strict=True)
    ]


class Cut:
    """Takes the groups `gone` out of `model`, and out of arrays that are shaped like its own.

    A scheduler reads all of x, u or d or nothing of it, so a single channel keeps its zeros.
    """

    def __init__(self, model: Any, gone: Collection[Group]):
        self._model, self._axes, self._reads = model, axes_of(model), ""
        self._gone = {group for group in gone if group[0] in ("state", "variable")}
        self.states = [i for i in range(model.order) if ("state", i) not in gone]
        if scheduler := getattr(model, "scheduler", None):
            read = {"x": self.states, "u": range(model.nu), "d": range(model.nd)}
            used = [s for s in scheduler.reads if any((s, i) not in gone for i in read[s])]
            self._reads = "".join(used) or scheduler.reads
            self._gone |= {(s, i) for s in read for i in read[s] if s not in self._reads}

    def arrays(self, arrays: Named) -> Named:
        def cut(array: np.ndarray, axes: Axes) -> np.ndarray:
            return array[np.ix_(*(~mark for mark in _marks(axes, array.shape, self._gone)))]

        return arrays | {name: cut(arrays[name], axes) for name, axes in self._axes.items()}

    def model(self) -> Any:
        model, values = self._model, self.arrays(named(self._model))

        def rebuilt(part: Any, prefix: str, **others: Any) -> Any:
            own = {name: values[prefix + name] for name in vars(part) if prefix + name in values}
            return replace(part, **own | others)

        parts = {}
        if scheduler := getattr(model, "scheduler", None):
            kept = [i for i in range(model.n_p) if ("variable", i) not in self._gone]
            fields: dict[str, Any] = {"nx": len(self.states), "n_p": len(kept)}
            if isinstance(scheduler, ResNetScheduler):
                network, layers = "scheduler.network.", range(len(scheduler.hidden) + 1)
                fields["network"] = replace(
                    scheduler.network,
                    weights=tuple(values[f"{network}weights.{i}"] for i in layers),
                    biases=tuple(values[f"{network}biases.{i}"] for i in layers),
                )
            parts["scheduler"] = rebuilt(scheduler, "scheduler.", reads=self._reads, **fields)
            if plant := getattr(model, "plant", None):
                fields = {"eta": tuple(plant.eta[i] for i in kept)}
                if vars(plant).get("dzw") is not None and len(kept) < model.n_p:
                    channels = np.repeat(np.isin(range(model.n_p), kept), plant.eta)
                    fields["dzw"] = _smaller(plant.dzw, channels)
                parts["plant"] = rebuilt(plant, "plant.", **fields)
        guard = model.guard and Guard(
            model.guard.centre[self.states], np.linalg.qr(model.guard.shape[:, self.states]).R
        )
        return with_extras(rebuilt(bare(model), "", **parts), guard=guard)


def _smaller(dzw: AbstractDzw, kept: np.ndarray) -> AbstractDzw:
    """A block of a contraction is one too, and only `CayleyDzw` can reach every such block."""
    matrix, s = to_numpy(matrix_and_scaling(dzw))
    matrix = matrix[np.ix_(kept, kept)]
    if s is None:
        return MatrixDzw(matrix)
    return CayleyDzw.from_matrix((1 - 1e-10) * matrix, s[kept])

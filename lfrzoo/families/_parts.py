"""The parts that several families have, as labelled matrices: plant, network and scheduler."""

import itertools
from typing import Any

import numpy as np

from ..models._fields import assemble
from ..models._network import Network
from ..models._scheduler import AbstractScheduler, LinearTanhScheduler, ResNetScheduler
from ..simulation._stream import Matrix
from ._constraints import Labels
from ._family import linear_axes, plant_inputs, signals
from ._structure import LINEAR, Axes, Structure, Wiring, labels

PLANT = (*LINEAR, "Bw", "Dyw", "Cz", "Dzu")
ONE: Labels = [("1", 0)]

# With states of unit size, these keep z, and what enters each tanh, of order 1.
_ENTRY, _WEIGHT = 0.3, 0.7


def draw(name: str, shape: tuple[int, int], rng: np.random.Generator, weight: float = 1) -> Matrix:
    size = _ENTRY * (name.rstrip("0123456789") in ("Cz", "Dzu", "b"))
    size = weight * _WEIGHT / np.sqrt(sum(shape)) if name[0] == "W" else size
    return size * rng.normal(size=shape)


def channels(structure: Structure) -> Labels:
    return [("w", i, j) for i, size in enumerate(structure.blocks) for j in range(size)]


def plant_axes(structure: Structure, wiring: Wiring) -> Axes:
    (x, _, _, y), w = signals(structure, wiring), channels(structure)
    loop = {"Bw": (x, w), "Dyw": (y, w), "Cz": (w, x), "Dzu": (w, plant_inputs(structure, wiring))}
    return linear_axes(structure, wiring) | loop


def network_axes(inputs: Labels, hidden: tuple[int, ...], outputs: Labels) -> Axes:
    layers, axes = [inputs, *(labels("h", n) for n in hidden)], {}
    for i, (columns, rows) in enumerate(itertools.pairwise(layers)):
        axes |= {f"W{i}": (rows, columns), f"b{i}": (rows, ONE)}
    return axes | {"b": (outputs, ONE)} | ({"Wout": (outputs, layers[-1])} if hidden else {})


def network_matrices(network: Network) -> dict[str, Any]:
    *layers, last = zip(network.weights, network.biases, strict=True)
    values = {"Wout": last[0], "b": last[1][:, None]}
    for i, (weight, bias) in enumerate(layers):
        values |= {f"W{i}": weight, f"b{i}": bias[:, None]}
    return values


def build_network(m: dict[str, Matrix], structure: Structure, wiring: Wiring) -> Network:
    layers = range(len(structure.hidden))
    return assemble(
        Network,
        weights=(*(m[f"W{i}"] for i in layers), m["Wout"]),
        biases=(*(m[f"b{i}"][:, 0] for i in layers), m["b"][:, 0]),
        activation=wiring.activation,
    )


def scheduler_axes(structure: Structure, wiring: Wiring) -> Axes:
    read = dict(zip("xud", signals(structure, wiring), strict=False))
    v, p = [label for name in wiring.reads for label in read[name]], labels("p", structure.n_p)
    return {"W": (p, v)} | network_axes(v, structure.hidden, p)


def scheduler_matrices(scheduler: Any) -> dict[str, Any]:
    if isinstance(scheduler, ResNetScheduler):
        return {"W": scheduler.W} | network_matrices(scheduler.network)
    return {"W": scheduler.W, "b": scheduler.b[:, None]}


def build_scheduler(
    m: dict[str, Matrix], structure: Structure, wiring: Wiring
) -> AbstractScheduler:
    sizes = dict(nx=structure.nx, nu=wiring.nu, nd=wiring.nd, n_p=structure.n_p, reads=wiring.reads)
    if not structure.hidden:
        return assemble(LinearTanhScheduler, **sizes, W=m["W"], b=m["b"][:, 0])
    return assemble(ResNetScheduler, **sizes, W=m["W"], network=build_network(m, structure, wiring))

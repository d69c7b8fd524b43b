"""The Jacobian behind a covariance, on as much of the data as a fraction of a second allows.

The amount follows from the sizes and never from a clock, so that a seed gives one result.
"""

import dataclasses
import math

import numpy as np
from jaxtyping import Float
from scipy.linalg import block_diag

from ..simulation._stream import Matrix, Stream, Vector
from ._problem import Iterate, Problem

Jacobian = Float[np.ndarray, "time ny column"]

_MOST_VALUES = 2**22  # Of the Jacobian: 32 MiB.
# In multiplications. Those of a time loop are many times slower than those of a matrix product.
_DIFFERENCES_WORK, _KERNEL_WORK, _PRODUCT_WORK = 2.5e8, 1e9, 2.5e9
_STEP_OVERHEAD = 60
# Errors for each trained value: what is plenty, and what is the least that a part must have.
_PLENTY, _FEWEST = 25, 4
_MOST_PARTS, _SHORTEST_PART = 16, 1500
_STEP = 3e-8


def affordable(problem: Problem) -> tuple[int, bool]:
    """The samples to use, or zero; and whether by differences, which need no compilation."""
    simulator, length = problem.simulator, problem.train.length
    nx, ny, n = simulator.nx, simulator.ny, len(simulator.theta)
    columns = np.count_nonzero(problem.sizes()) + nx
    most = min(length, _MOST_VALUES / (ny * (n + nx)), _PRODUCT_WORK / (ny * columns**2))
    by_differences = min(most, _DIFFERENCES_WORK / (columns * (n + _STEP_OVERHEAD)))
    if by_differences >= min(length, _PLENTY * columns / ny):
        return int(by_differences), True
    most = min(most, _KERNEL_WORK / ((n + nx) * (nx + ny) * (nx + 4)))
    enough = most * ny >= min(length * ny, _FEWEST * columns) and columns**3 < _PRODUCT_WORK / 4
    return int(most) if enough else 0, False


def part_of(problem: Problem, iterate: Iterate, samples: int) -> tuple[Problem, Iterate]:
    """The problem on about that many samples, in stretches that are spread evenly over the data."""
    stream, simulator = problem.train, problem.simulator
    if samples >= stream.length:
        return problem, iterate
    states = simulator.run(simulator.point(iterate.theta), iterate.x0, stream)[0]
    count = int(np.clip(samples // _SHORTEST_PART, 2, _MOST_PARTS))
    size, known = samples // count, np.broadcast_to(problem.x0_freedom, iterate.x0.shape)
    tracks, x0, freedom = [], [], []
    for begin in np.linspace(0, stream.length - size, count).astype(int):
        first, last = np.searchsorted(stream.edges, [begin, begin + size - 1], "right") - 1
        for i in range(first, last + 1):
            edge = stream.edges[i]
            start = max(begin, edge)
            tracks.append(stream.tracks[i].part(start - edge, begin + size - edge))
            x0.append(states[start])
            freedom.append(known[i] if start == edge else np.ones(simulator.nx))
    part = Stream(tracks, stream.weights)
    problem = dataclasses.replace(problem, train=part, x0_freedom=np.array(freedom))
    return problem, Iterate(iterate.theta, np.array(x0))


def errors_at(problem: Problem, theta: Vector, x0: Matrix) -> Matrix:
    """Whether or not the problem would admit these values."""
    return problem.simulator.errors(problem.simulator.point(theta), x0, problem.train)


def jacobian(problem: Problem, iterate: Iterate, sizes: Vector, by_differences: bool) -> Jacobian:
    """−∂e/∂(the values of theta that have a size, in units of it; then each track's own x0)."""
    (theta, x0), simulator, free = iterate, problem.simulator, np.flatnonzero(sizes)
    point, stream = simulator.point(theta), problem.train
    if by_differences:
        columns, errors = [], simulator.errors(point, x0, stream)
        for i in free:
            moved = theta.copy()
            moved[i] += _STEP * sizes[i]
            columns.append(errors - errors_at(problem, moved, x0))
        for step in np.diag(_STEP * np.maximum(np.abs(x0).max(axis=0), 1)):
            columns.append(
                (errors - simulator.errors(point, x0 + step, stream)) * _STEP / step.max()
            )
        return np.moveaxis(np.array(columns) / _STEP, 0, -1)
    blocks = [np.eye(b) if isinstance(b, int) else b for b in simulator.chain(theta)]
    chain = np.asarray(block_diag(*blocks))[:, free] * sizes[free]
    chain = np.asarray(block_diag(chain, np.eye(simulator.nx)))
    rows = np.concatenate([rows[..., :-1] for _, rows in simulator.jacobian(point, x0, stream)])
    return (rows.reshape(-1, len(chain)) @ chain).reshape(*rows.shape[:2], -1)


def without_initial_states(problem: Problem, J: Jacobian) -> tuple[Jacobian, int]:
    """What of theta's effect no trained x0 could stand in for, and how many values those have."""
    nx, stream = problem.simulator.nx, problem.train
    trained = np.broadcast_to(problem.x0_freedom, (len(stream.tracks), nx)) > 0
    rest, used = J[..., :-nx].copy(), 0
    for own, of_x0, free in zip(
        stream.split(rest), stream.split(J[..., -nx:]), trained, strict=True
    ):
        rows = math.prod(own.shape[:2])
        basis, sizes, _ = np.linalg.svd(of_x0.reshape(rows, nx)[:, free], full_matrices=False)
        basis = basis[:, sizes > 1e-6 * sizes.max(initial=0)]
        own -= (basis @ (basis.T @ own.reshape(rows, -1))).reshape(own.shape)
        used += basis.shape[1]
    return rest, used

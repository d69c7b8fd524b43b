"""The normal equations of a Gauss-Newton step.

The unknowns are the free values of theta in units of their sizes, then every x0. An initial state
touches only its own track, so the matrix is an arrow, and its cost is linear in the tracks.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy

from ..simulation._stream import Matrix, Vector
from ._problem import Iterate, Problem

# The Jacobian is kept for geodesic acceleration up to this many values, 64 MiB.
_MOST_KEPT = 2**23


class Normal:
    """H = JᵀWJ and g = JᵀWe per sample, for J = −∂e/∂unknowns and the loss's slopes W.

    H is [[common, cross], [crossᵀ, blocks of `own`]].
    """

    @np.errstate(all="ignore")
    def __init__(self, problem: Problem, iterate: Iterate, errors: Matrix):
        simulator, stream = problem.simulator, problem.train
        point, (tracks, nx) = simulator.point(iterate.theta), iterate.x0.shape
        self._problem, self._chain, self._live = problem, simulator.chain(iterate.theta), len(point)
        self._sizes, n = problem.sizes(), len(point)
        self._x0_free = np.broadcast_to(problem.x0_freedom, (tracks, nx))
        slopes = problem.objective.weigh(errors, np.sign(stream.weight))[1]
        self._roots = np.broadcast_to(np.sqrt(slopes), errors.shape) if np.ndim(slopes) else None
        self._factor = (1.0 if np.ndim(slopes) else slopes) / stream.samples
        self._kept: list[Any] | None = [] if errors.size * (n + nx) <= _MOST_KEPT else None
        total, of_x0 = np.zeros((n + nx + 1,) * 2), np.zeros((tracks, nx, n + nx + 1))
        for span, rows in self.blocks(point, iterate.x0):
            total += (product := rows.T @ rows)
            for track, part in (parts := self._tracks_in(span)):
                whole = len(parts) == 1
                of_x0[track] += product[n:-1] if whole else rows[part, n:-1].T @ rows[part]
            if self._kept is not None:
                self._kept.append((span, rows, parts))
        of_x0 *= self._factor * self._x0_free[:, :, None]
        self.common = self._factor * self.pull(self.pull(total[:n, :n]).T)
        self.cross = self.pull(of_x0[:, :, :n].reshape(-1, n).T)
        self.own = of_x0[:, :, n:-1] * self._x0_free[:, None]
        self.g = np.append(self._factor * self.pull(total[:n, -1]), of_x0[:, :, -1])
        self.diagonal = np.append(np.diag(self.common), np.einsum("tii->ti", self.own))

    def blocks(self, point: Vector, x0: Matrix) -> Iterator[tuple[slice, Matrix]]:
        """The rows of √W [J | e], with J in the point's values and the track's own x0."""
        for span, rows in self._problem.simulator.jacobian(point, x0, self._problem.train):
            rows = rows if self._roots is None else rows * self._roots[span, :, None]
            yield span, rows.reshape(-1, rows.shape[-1])

    def _tracks_in(self, span: slice) -> list[tuple[int, slice]]:
        edges, ny = self._problem.train.edges, self._problem.simulator.ny
        first, last = np.searchsorted(edges, [span.start, span.stop - 1], "right") - 1
        cuts = (ny * np.maximum(edges[first : last + 2] - span.start, 0)).tolist()
        return [(first + i, slice(cuts[i], cuts[i + 1])) for i in range(last + 1 - first)]

    def pull(self, of_point: np.ndarray) -> np.ndarray:
        """Rows for the values of the point, as rows for the free values of theta."""
        start, pieces = 0, []
        for block in self._chain:
            size = block if isinstance(block, int) else len(block)
            rows = of_point[start : (start := start + size)]
            pieces.append(rows if isinstance(block, int) else block.T @ rows)
        return (np.concatenate(pieces).T * self._sizes).T[self._sizes > 0]

    def times(self, vector: Vector) -> Vector:
        """H · vector."""
        theta, x0 = np.split(vector, [len(self.common)])
        own = np.einsum("tij,tj->ti", self.own, x0.reshape(self.own.shape[:2])).ravel()
        return np.append(self.common @ theta + self.cross @ x0, theta @ self.cross + own)

    def solver(self, ridge: Vector) -> Callable[[Vector], Vector]:
        """Solves (H + diag(ridge)) step = g. Raises `LinAlgError` unless that is definite."""
        n, (tracks, nx, _) = len(self.common), self.own.shape
        own = self.own + ridge[n:].reshape(tracks, nx, 1) * np.eye(nx)
        roots = np.linalg.inv(np.linalg.cholesky(own))
        cross = (roots @ self.cross.T.reshape(tracks, nx, n)).reshape(tracks * nx, n)
        rest = self.common + np.diag(ridge[:n]) - cross.T @ cross
        factor = scipy.linalg.cho_factor(rest, check_finite=False)

        def solve(g: Vector) -> Vector:
            of_x0 = (roots @ g[n:].reshape(tracks, nx, 1)).ravel()
            theta = scipy.linalg.cho_solve(factor, g[:n] - of_x0 @ cross, check_finite=False)
            x0 = (of_x0 - cross @ theta).reshape(tracks, 1, nx) @ roots
            return np.append(theta, x0)

        return solve

    @np.errstate(all="ignore")
    def project(self, errors: Callable[[], Matrix]) -> Vector | None:
        """JᵀWe with the errors of another point, or `None` if J was too large to keep."""
        if self._kept is None:
            return None
        e, n = errors() if self._roots is None else errors() * self._roots, self._live
        total, of_x0 = np.zeros(n), np.zeros(self._x0_free.shape)
        for span, rows, parts in self._kept:
            own = e[span].ravel()
            total += own @ rows[:, :n]
            for track, part in parts:
                of_x0[track] += own[part] @ rows[part, n:-1]
        return self._factor * np.append(self.pull(total), of_x0 * self._x0_free)

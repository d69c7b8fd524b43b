"""Linear models in modal form, simulated and differentiated by first-order filters.

n states then have n (1 + nu + ny) parameters in place of n², and nothing is compiled.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Complex, Float

from ._stream import Matrix, Stream, Vector

_ROWS = 1024
_EDGE = 1 - 1e-9  # The largest modulus of a pole.


class Modes(NamedTuple):
    """x⁺ = poles · x + B u and y = Re(C x) + D u + y0. A conjugate pair is one mode."""

    poles: Complex[np.ndarray, " modes"]
    B: Complex[np.ndarray, "modes nu"]
    C: Complex[np.ndarray, "ny modes"]
    D: Float[np.ndarray, "ny nu"]
    y0: Float[np.ndarray, " ny"]

    @classmethod
    def of(cls, A: Matrix, B: Matrix, C: Matrix, D: Matrix, y0: Vector) -> "Modes":
        poles, V = np.linalg.eig(A)
        kept, real = np.imag(poles) >= 0, np.imag(poles) == 0
        into = np.linalg.pinv(V) @ B
        into, out = np.where(real[:, None], into.real, into), C @ V * (2 - real)
        return cls(poles[kept] + 0j, into[kept] + 0j, out[:, kept] + 0j, D, y0)

    @property
    def used(self) -> np.ndarray:
        """Which of the real and imaginary parts of x are states: a real pole has only one."""
        return np.c_[np.ones(len(self.poles), bool), np.imag(self.poles) != 0].ravel()

    def matrices(self) -> tuple[Matrix, Matrix, Matrix, Matrix]:
        """The real A, B, C and D, whose states are the `used` parts."""
        turn, used, pole = np.array([[0.0, -1], [1, 0]]), self.used, np.diag(self.poles)
        A = np.kron(np.real(pole), np.eye(2)) + np.kron(np.imag(pole), turn)
        B, C = _parts(self.B.T).T, _parts(self.C.conj())
        return A[np.ix_(used, used)], B[used], C[:, used], self.D

    def vector(self) -> Vector:
        return np.concatenate([*(_parts(a).ravel() for a in self[:3]), self.D.ravel(), self.y0])


def _parts(values: np.ndarray) -> np.ndarray:
    """Real and imaginary parts in turn, along the last axis."""
    return np.ascontiguousarray(values, complex).view(float)


class ModalSimulator:
    """What Levenberg-Marquardt asks of a `Simulator`. A state holds both parts of each mode."""

    def __init__(self, modes: Modes):
        self._like, self.nx, self.ny = modes, 2 * len(modes.poles), len(modes.y0)
        # An observer's gain has its place in theta, and no effect.
        self.theta = np.r_[modes.vector(), np.zeros(self.nx * self.ny)]
        self._cuts = np.cumsum([2 * a.size for a in modes[:3]] + [modes.D.size, self.ny])

    def freedom(self, D: Matrix) -> Vector:
        """1 for each value but the imaginary parts of real modes; for the direct term, `D`."""
        poles, B, C, _, y0 = (np.ones(a.shape) for a in self._like)
        both = self._like.used.astype(float).view(complex)
        return Modes(poles * both, B * both[:, None], C * both, D, y0).vector()

    def modes(self, theta: Vector) -> Modes:
        """Poles are drawn back into the unit circle, so that one at its edge stops no step."""
        pieces = np.split(theta.copy(), self._cuts)
        poles, *rest = (
            p.view(a.dtype).reshape(a.shape) for p, a in zip(pieces, self._like, strict=False)
        )
        return Modes(poles / np.maximum(np.abs(poles) / _EDGE, 1), *rest)

    def point(self, theta: Vector) -> Vector:
        return theta[: self._cuts[-1]]

    def chain(self, theta: Vector) -> list[Matrix | int]:
        return [int(self._cuts[-1]), np.zeros((0, self.nx * self.ny))]

    def _states(
        self, modes: Modes, x0: Matrix, stream: Stream
    ) -> Iterator[tuple[slice, np.ndarray, Matrix]]:
        """Block by block, the states as (time, modes) and the weighted errors."""
        states, first = _Filter(modes.poles, stream), np.ascontiguousarray(x0).view(complex)
        for span in _spans(stream):
            u = stream.u[span]
            x = states(span, modes.B @ u.T, first).T
            y_hat = np.real(x @ modes.C.T) + u @ modes.D.T + modes.y0
            yield span, x, stream.weight[span] * (stream.y[span] - y_hat)

    def errors(self, point: Vector, x0: Matrix, stream: Stream) -> Float[np.ndarray, "time ny"]:
        return np.concatenate([e for _, _, e in self._states(self.modes(point), x0, stream)])

    def jacobian(
        self, point: Vector, x0: Matrix, stream: Stream
    ) -> Iterator[tuple[slice, Float[np.ndarray, "rows ny columns"]]]:
        """[J | e] block by block, for J = −∂e/∂(point, the initial state of the row's track)."""
        modes, nu, outputs = self.modes(point), stream.sizes[0], np.arange(self.ny)
        slopes, m = _Filter(modes.poles, stream), len(modes.poles)
        # The slopes of x in its pole, in B and in x0 are that mode's responses to x, u and a kick.
        first = np.broadcast_to(np.eye(nu + 2)[-1], (len(x0), m, nu + 2))
        for span, x, errors in self._states(modes, x0, stream):
            drive = np.zeros((m, nu + 2, len(x)), complex)
            drive[:, 0], drive[:, 1:-1] = x.T, stream.u[span].T
            # For y = Re(g θ), the slopes in the two parts of θ are those of the conjugate of g.
            S = np.ascontiguousarray(slopes(span, drive, first).T.swapaxes(1, 2)).conj()
            rows = np.zeros((len(x), self.ny, len(point) + self.nx + 1))
            of_poles, of_B, of_C, of_D, of_y0, of_x0 = np.split(rows[..., :-1], self._cuts, 2)
            C = modes.C.conj()
            np.multiply(S[:, None, :, 0], C, out=of_poles.view(complex))
            np.multiply(S[:, None, :, -1], C, out=of_x0.view(complex))
            of_u = S[:, :, 1:-1].reshape(len(x), 1, -1)
            np.multiply(of_u, np.repeat(C, nu, axis=1), out=of_B.view(complex))
            for i in outputs:
                of_C.view(complex)[:, i, i * m : (i + 1) * m] = x.conj()
                of_D[:, i, i * nu : (i + 1) * nu], of_y0[:, i, i] = stream.u[span], 1
            if (stream.weight[span] != 1).any():
                rows *= stream.weight[span, :, None]
            rows[..., -1] = errors
            yield span, rows

    def sizes(self, theta: Vector, x0: Matrix, stream: Stream) -> Vector:
        """The RMS of each mode's states, once for either part."""
        modes = self.modes(theta)
        squares = sum((np.abs(x) ** 2).sum(axis=0) for _, x, _ in self._states(modes, x0, stream))
        rms = np.sqrt(squares / stream.length / (1 + (np.imag(modes.poles) != 0)))
        return np.repeat(np.where(rms > 1e-12, rms, 1.0), 2)

    def first_states(self, stream: Stream, samples: int) -> Matrix:
        """The initial states that fit so many samples of each track best."""
        modes, x0 = self._like, np.zeros((len(stream.tracks), self.nx))
        heads = Stream([track.part(0, samples) for track in stream.tracks])
        free = _parts((_powers(modes.poles, samples).T[:, None] * modes.C).conj())
        errors = heads.split(self.errors(self.theta, x0, heads))
        for x, error, weight in zip(x0, errors, heads.split(heads.weight), strict=True):
            J = free[: len(error)][weight > 0]
            gram = J.T @ J
            ridge = np.diag(1e-8 * np.diag(gram) + 1e-12)
            x[:] = np.linalg.solve(gram + ridge, error[weight > 0] @ J)
        return x0 * modes.used


def _spans(stream: Stream) -> Iterator[slice]:
    return (slice(k, min(k + _ROWS, stream.length)) for k in range(0, stream.length, _ROWS))


def _powers(poles: np.ndarray, count: int) -> Complex[np.ndarray, "modes count"]:
    # Subnormal numbers would slow all that is done with them.
    exponents = np.log(np.where(poles == 0, 1e-300, poles))[:, None] * np.arange(count)
    return np.exp(exponents, out=np.zeros_like(exponents), where=exponents.real > -70)


class _Filter:
    """x⁺ = poles · x + drive, over the blocks of a stream in turn. Time is the last axis."""

    def __init__(self, poles: np.ndarray, stream: Stream):
        self._poles, self._edges, self._last = poles, stream.edges, np.zeros(0)
        self._powers = _powers(poles, min(_ROWS, int(np.diff(stream.edges).max())))

    def __call__(self, span: slice, drive: np.ndarray, first: np.ndarray) -> np.ndarray:
        """`first` has the initial state of each track."""
        x, edges, axes = np.empty_like(drive), self._edges, (1,) * (drive.ndim - 2)
        for i, pole in enumerate(self._poles):
            x[i] = scipy.signal.lfilter([0, 1], [1, -pole], drive[i])
        # The filter ran from zero and through all tracks. A free response sets each one right.
        low, high = np.searchsorted(edges, [span.start, span.stop - 1], "right") - 1
        cuts = np.clip(edges[low : high + 2], span.start, span.stop) - span.start
        powers = self._powers.reshape(len(x), *axes, -1)
        for track, (a, b) in enumerate(itertools.pairwise(cuts), low):
            begin = first[track] if edges[track] >= span.start else self._last
            x[..., a:b] += (begin - x[..., a])[..., None] * powers[..., : b - a]
        self._last = self._poles.reshape(-1, *axes) * x[..., -1] + drive[..., -1]
        return x

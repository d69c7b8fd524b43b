"""The numbers of one linearisation: steady gains, modes and step responses."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import linalg

from ..analysis._local import LocalModel

Square = Float[np.ndarray, "order order"]

# A pole this near to 1 is an integrator. Rounding alone moves a double one by 1e-8.
_INTEGRATOR = 1e-6
# A mode matters if its own peak is this share of the peak of an output's response.
_LEAST_WEIGHT = 0.02
# A mode that is this much smaller after one sample is too fast for the data to time.
_TOO_FAST = 0.1
_STEP_POINTS = 600


class Gains(NamedTuple):
    """The lasting effect of a unit step on each channel of u and then of d, in the user's units.

    Where a path has k `integrators`, `values` is the effect on the output's k-th derivative.
    """

    values: Float[np.ndarray, "ny nu+nd"]
    integrators: Int[np.ndarray, "ny nu+nd"]


class Mode(NamedTuple):
    """A real pole, a complex pair, or the mean of `merged` real poles. Times are in samples."""

    pole: complex
    weight: float
    merged: int = 1

    @property
    def integrates(self) -> bool:
        return abs(self.pole - 1) < _INTEGRATOR

    @property
    def grows(self) -> bool:
        return abs(self.pole) > 1 + _INTEGRATOR

    @property
    def time_constant(self) -> float:
        """The time in which it shrinks, or grows, by the factor e."""
        return 1 / max(abs(np.log(abs(self.pole))), 1e-300)

    @property
    def frequency(self) -> float:
        """The natural frequency in radians a sample; for a real pole, 1 / `time_constant`."""
        return max(float(abs(np.log(self.pole))), 1e-300)

    @property
    def damping(self) -> float:
        return float(-np.log(abs(self.pole)) / self.frequency)


def is_unstable(local: LocalModel) -> bool:
    return Mode(local.poles[0], 1).grows


def split_integrators(A: Square) -> tuple[Square, Square]:
    """The inverse of I − A on the modes that do not integrate, and the projector on the others."""
    identity = np.eye(len(A))
    if np.linalg.slogdet(identity - A).sign:
        inverse = np.linalg.inv(identity - A)
        # The norm bounds every 1 / |1 − pole|, which spares most models the Schur form.
        if np.linalg.norm(inverse) < 1 / _INTEGRATOR:
            return inverse, np.zeros_like(A)
    T, Z, k = linalg.schur(A, sort=lambda re, im: abs(complex(re - 1, im)) < _INTEGRATOR)  # pyright: ignore
    P = Z[:, :k] @ Z[:, :k].T
    if 0 < k < len(A):
        P += Z[:, :k] @ linalg.solve_sylvester(T[:k, :k], -T[k:, k:], T[:k, k:]) @ Z[:, k:].T
    return np.linalg.solve(identity - A + P, identity - P), P


def steady_gains(local: LocalModel) -> Gains:
    """The leading term of each path's response about z = 1."""
    inverse, P = split_integrators(local.A)
    local = dataclasses.replace(local, B=np.c_[local.B, local.Bd], D=np.c_[local.D, local.Dd])
    values, integrators = local.C @ inverse @ local.B + local.D, np.zeros(local.D.shape, int)
    rounding = 1e-12 * np.outer(np.linalg.norm(local.C, axis=1), np.linalg.norm(local.B, axis=0))
    chain, least = P @ local.B, rounding
    for k in range(1, round(np.trace(P)) + 1):
        term = local.C @ chain
        leads = np.abs(term) > least
        values[leads], integrators[leads] = term[leads] / (local.ts or 1.0) ** k, k
        # Integrators side by side leave a trace in the next term, as their poles are not quite 1.
        chain, least = local.A @ chain - chain, rounding + 10 * _INTEGRATOR * np.abs(term)
    return Gains(values, integrators)


def modes(local: LocalModel, drive: Float[np.ndarray, "order source"], samples: int) -> list[Mode]:
    """The modes that matter in the response, and all that grow; the slowest first.

    Args:
        local: A linearisation without delay lines.
        drive: How the state is excited, with columns of comparable effect, such as B times the
            range of each input.
        samples: The length of a record. A mode counts for what it does in that time.
    """
    poles, vectors = np.linalg.eig(local.A)
    poles = poles.astype(complex)
    to_output = local.C @ vectors
    from_input = np.linalg.lstsq(vectors, drive + 0j, rcond=1e-14)[0]
    # An integrator's response has no peak, and would hide the lags that come with it.
    integrates = np.abs(poles - 1) < _INTEGRATOR
    z = np.exp(1j * np.r_[0, np.abs(np.log(poles + (poles == 0))), np.angle(poles)])
    terms = ~integrates / ((1 + 1 / samples) * z[:, None] - poles + 1e-300)
    peaks = np.abs((to_output * terms[:, None, :]) @ from_input).max(axis=(0, 2), initial=0)
    to_output = to_output / np.where(peaks > 0, peaks, np.inf)[:, None]
    # What a mode does in its first sample is no more than a feedthrough does.
    own = np.einsum("zn,yn,ns->nzys", terms * poles, to_output, from_input)
    # Two neighbours may be large and opposite, and then count for their sum.
    apart = np.abs(poles - poles[:, None]) + np.diag(np.full(len(poles), np.inf))
    both = own + own[apart.argmin(axis=1)]
    weights = np.minimum(*(np.abs(a).max(axis=(1, 2, 3), initial=0) for a in (own, both)))
    found = [
        mode
        for mode in map(Mode, poles.tolist(), weights.tolist())
        if mode.integrates
        or (mode.pole.imag >= 0 and abs(mode.pole) > _TOO_FAST and mode.weight > _LEAST_WEIGHT)
        or (mode.pole.imag >= 0 and mode.grows)
    ]
    return sorted(found, key=lambda mode: mode.frequency)


def step_response(
    local: LocalModel, delay: tuple[int, ...], samples: int
) -> tuple[Float[np.ndarray, "point nu"], Float[np.ndarray, "point ny nu"]]:
    """The times in samples and the outputs, for a unit step on each input at time zero.

    The times of an input begin at its `delay`, before which nothing moves, and span `samples`.
    """
    (order, nu), stride = local.B.shape, -(-samples // _STEP_POINTS)
    held = np.block([[local.A, local.B], [np.zeros((nu, order)), np.eye(nu)]])
    times, jump = np.arange(0, samples + 1, stride), np.linalg.matrix_power(held, stride)
    states = [np.eye(order + nu)[:, order:]]
    for _ in times[1:]:
        states.append(jump @ states[-1])
    return times[:, None] + np.array(delay, float), np.hstack([local.C, local.D]) @ np.array(states)

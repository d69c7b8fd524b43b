"""Whether a controller set the input from the output."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from ..simulation._stream import Matrix, Track, Vector
from ._arx import Arx, affords, windows

_LAGS = 12
_RECENT = 4  # A controller answers within this many samples.
# A nonlinear plant or a periodic input leaves a faint trace that looks like feedback.
_LEAST_SHARE = 0.01
_CHANCE = 1e-5  # Of a false alarm in an F test.
# Below this share of its variance, what is new in a signal is rounding, and no controller's.
_EXACT = 1e-7
# A band-limited input follows from its own distant past, which a resonant plant remembers too. That
# share fades as the input gets more lags; a controller's lasts.
_MEMORY, _LASTING = 80, 0.4
_ROWS = (12_000, 4000)  # For the test, and for the same with the longer memory.
# Nats a sample. Chance gives estimates of entropy up to 3/√n, and a real record a little more.
_LEAST_ASYMMETRY, _SCATTER = 0.1, 4.0
_HALF = np.log(2) / 2  # Nats. What is gained by explaining half of a variance.
_WEAK = 0.1  # A share of a variance so small that it matters little which signal it is counted to.
_UNCERTAINTY = 1.5  # The factor to which a thousand samples tell a slow disturbance's variance.
_DISTORTION = 0.05  # Of the variance. So much may be a mild nonlinearity, and no disturbance.


class Loop(NamedTuple):
    """What the data show of a controller.

    Attributes:
        seen: Whether the input seems to answer the output.
        hidden: The variance of the disturbances that it surely keeps from the outputs. A model
            that is trained by its free run learns them from the input, as if they were the plant.
        joint: The autoregression of inputs and outputs, if what is new in the outputs is known to
            be a disturbance, and not a direct effect of the input.
    """

    seen: bool = False
    hidden: float = 0.0
    joint: Arx | None = None

    def innovations(self, track: Track) -> Matrix:
        """What is new in each sample of the outputs. Without a `joint`, it has no columns."""
        if self.joint is None:
            return track.y[:, :0]
        z, nu = _joined(track).y, track.u.shape[1]
        new = z[:, nu:].copy()
        for j, M in enumerate(self.joint.M, 1):
            new[j:] -= z[:-j] @ M[nu:].T
        known = ~np.isnan(track.y) & (np.arange(len(z)) >= self.joint.lags)[:, None]
        return (new - np.sum(new * known, axis=0) / np.maximum(known.sum(axis=0), 1)) * known


def loop_in(tracks: Sequence[Track]) -> Loop:
    """From one autoregression of inputs and outputs."""
    nu = tracks[0].u.shape[1]
    if not (nu and affords(tracks, 1)):
        return Loop()
    joint = Arx([*map(_joined, tracks)], _LAGS, direct=False)
    of_u, of_y = np.split(joint.residuals, [nu], axis=1)
    moves = min(of_u.var(axis=0).max(), of_y.var(axis=0).max()) > _EXACT
    asymmetry = _asymmetry(joint, nu) if moves else 0.0
    least = max(_LEAST_ASYMMETRY, _SCATTER / np.sqrt(len(of_u)))
    if not (asymmetry > least or feeds_back(tracks)):
        return Loop()
    controller = np.linalg.lstsq(of_y, of_u, rcond=1e-9)[0]
    hidden = _hidden(joint, controller)
    # Either the controller surely answers within the sample, or next to nothing happens within it.
    at_once = asymmetry > max(_HALF, least) or hidden > 0
    weak = np.all((of_y @ controller).var(axis=0) <= _WEAK * of_u.var(axis=0))
    return Loop(True, hidden, joint if moves and (at_once or weak) else None)


def _joined(track: Track) -> Track:
    return Track(track.u[:, :0], track.d, np.c_[track.u, _held(track.y)])


def _hidden(joint: Arx, controller: Matrix) -> float:
    """The outputs' variance with the loop open, less that with the loop closed."""
    ny, nu = controller.shape
    delays = np.exp(-1j * np.outer(np.pi * (np.arange(64) + 0.5) / 64, 1 + np.arange(joint.lags)))
    polynomial = np.eye(nu + ny) - np.einsum("fj,jab->fab", delays, joint.M)
    opened = np.linalg.pinv(polynomial[:, nu:, nu:])
    closed = (np.linalg.pinv(polynomial) @ np.r_[controller.T, np.eye(ny)])[:, nu:]
    noise = joint.residuals[:, nu:].T @ joint.residuals[:, nu:] / len(joint.residuals)
    without, within = (
        np.einsum("fab,bc,fac", H, noise, H.conj()).real / 64 / ny for H in (opened, closed)
    )
    return float(max(without - _UNCERTAINTY * within - _DISTORTION, 0))


def _asymmetry(joint: Arx, nu: int) -> float:
    """How much more the outputs tell of the same sample's inputs than the reverse, for each input.

    Gaussian signals tell as much either way. Others show cause and effect, since the right order
    leaves sources of less entropy (Hyvärinen and Smith 2013). Set points move in rare jumps,
    between which a controller's answer is nearly exact, so the inputs are fitted robustly.
    """
    rows = joint.rows[:: len(joint.rows) // _ROWS[1] + 1]
    past = np.c_[np.ones(len(rows)), rows[:, 1:].reshape(len(rows), -1)]
    u, y = np.split(rows[:, 0], [nu], axis=1)
    resolution = np.split(joint.residuals.std(axis=0) / 100 + _EXACT, [nu])

    def entropy(signals: Matrix, given: Matrix, least: Vector, rounds: int) -> float:
        return sum(
            _entropy(_robust_errors(np.c_[given, signals[:, :i]], own, least[i], rounds), least[i])
            for i, own in enumerate(signals.T)
        )

    of_u, of_y = (
        entropy(own, past, least, rounds) - entropy(own, np.c_[past, other], least, rounds)
        for own, other, least, rounds in zip((u, y), (y, u), resolution, (12, 1), strict=True)
    )
    return (of_u - max(of_y, 0)) / nu


def _robust_errors(columns: Matrix, target: Vector, resolution: float, rounds: int) -> Vector:
    """Those of least squares, which each further round weighs by Cauchy's distribution."""
    errors = np.zeros(len(target))
    for _ in range(rounds):
        scale = 2 * max(float(np.median(abs(errors))), resolution)
        weighted = columns.T / (1 + (errors / scale) ** 2)
        normal = weighted @ columns + 1e-9 * np.eye(len(weighted))
        errors = target - columns @ np.linalg.solve(normal, weighted @ target)
    return errors


def _entropy(values: Vector, resolution: float) -> float:
    """Less a constant, by the spacings of the values (Vasicek 1976). A dither parts their ties."""
    ordered = np.sort(values + np.random.default_rng(0).normal(0, resolution, len(values)))
    m = round(len(values) ** 0.5)
    padded = np.pad(ordered, m, "edge")
    return float(np.log(padded[2 * m :] - padded[: -2 * m]).mean())


def feeds_back(tracks: Sequence[Track]) -> bool:
    """Whether the last outputs explain an input beyond all else before it (Granger 1969)."""
    lags, memory = (
        next((n for n in range(most, 0, -1) if affords(tracks, n)), 0) for most in (_LAGS, _MEMORY)
    )
    if not (tracks[0].u.shape[1] and lags):
        return False
    tracks = [track._replace(y=_held(track.y)) for track in tracks]
    share, chance = _answered(tracks, lags, lags)
    found = (share > _LEAST_SHARE) & (chance < _CHANCE)
    if found.any() and memory > 2 * lags:
        found &= _answered(tracks, lags, memory)[0] > _LASTING * share
    return bool(found.any())


def _answered(tracks: Sequence[Track], lags: int, memory: int) -> tuple[Vector, Vector]:
    """The last outputs' share of what `memory` past inputs leave of each input; and its chance."""
    nu, ny = tracks[0].u.shape[1], tracks[0].y.shape[1]
    rows = windows(tracks, memory + 1, _ROWS[memory > lags])[:, ::-1]
    n, recent = len(rows), min(_RECENT, lags)
    # The older outputs remember the input for longer than its own lags do, which is no feedback.
    older = rows[:, recent + 1 : lags + 1, nu:].reshape(n, (lags - recent) * ny)
    own = np.c_[rows[:, 1:, :nu].reshape(n, -1), older]
    last = rows[:, 1 : recent + 1, nu:].reshape(n, -1)
    alone, both = _left(own, rows[:, 0, :nu]), _left(np.c_[own, last], rows[:, 0, :nu])
    share = (1 - both / np.maximum(alone, _EXACT * n)) * (alone > _EXACT * n)
    freedom = n - memory * nu - lags * ny
    return share, scipy.special.betaincc(recent * ny / 2, freedom / 2, np.clip(share, 0, 1))


def _held(y: Matrix) -> Matrix:
    """With the last measurement in each gap. A line across it would tell of later inputs."""
    rows = np.maximum.accumulate(np.where(np.isnan(y), 0, np.arange(len(y))[:, None]))
    return np.nan_to_num(np.take_along_axis(y, rows, 0))


def _left(columns: Matrix, targets: Matrix) -> np.ndarray:
    residuals = targets - columns @ np.linalg.lstsq(columns, targets, rcond=1e-9)[0]
    return np.sum(residuals**2, axis=0)

"""The test that most reduces the model's expected error: I-optimal design, a segment at a time.

With F the information so far, and W the mean of JᵀJ over ordinary signals, the expected square
error is trace(F⁻¹ W). Each segment is the one of many random ones that lowers it most.
"""

import numpy as np

from .._errors import LfrzooError
from ..simulation._limits import wild
from ..simulation._stream import Matrix
from ._rehearsal import Rehearsal, Response
from ._signals import SPREAD, Limits, steps

DEVIATIONS = 1.96  # For 95 %.
_SHRINK, _TRIES = 0.8, 25
_ORDINARY = 8  # Signals.
_WIDEST_BAND = 3  # The widest band that a test may have, over that of an ordinary signal.


class Designer:
    """Draws signals within `limits`, whose response stays within `y_limits` by the model's band.

    A segment has `length` samples. The last `dithers` channels are dither, which has short steps.
    """

    def __init__(
        self,
        rehearsal: Rehearsal,
        limits: Limits,
        y_limits: Matrix,
        settling: float,
        length: int,
        dithers: int,
        rng: np.random.Generator,
    ):
        self._rehearsal, self._limits, self._y_limits = rehearsal, limits, y_limits
        self._settling, self._length, self._dithers, self._rng = settling, length, dithers, rng
        self._last, enough = limits.rest, length * int(np.ceil(4 * settling / length))
        (self.at_rest,) = rehearsal.play([np.tile(limits.rest, (enough, 1))], enough)
        rehearsal.state = self.at_rest.state
        ordinary = [self._steps(enough, settling / SPREAD, settling) for _ in range(_ORDINARY)]
        self._widest = np.inf
        responses = [response for _, response in self._admissible(ordinary)]
        self._weight = sum(_gram(response.slopes) for response in responses)
        # Nothing tells more than the edge of instability, where the model is least to be trusted.
        self._widest = _WIDEST_BAND * np.median(
            [self.band(r).max(axis=0) for r in responses], axis=0
        )
        self.information = np.eye(self.at_rest.slopes.shape[-1])

    def error(self, information: Matrix) -> float:
        return float(np.sum(covariance(information) * self._weight))

    def band(self, response: Response) -> Matrix:
        """Half the width of the present model's band."""
        return DEVIATIONS * self._rehearsal.scales * np.linalg.norm(response.slopes, axis=2)

    def extend(self, candidates: int, even: bool) -> tuple[Matrix, Response]:
        """The next segment. Unless its levels must be `even`, they may gather anywhere."""
        limits, rng, drawn = self._limits, self._rng, []
        for _ in range(candidates):
            longest = self._settling * 2 / SPREAD ** rng.random()
            values = self._steps(self._length, longest / SPREAD ** rng.random(), longest)
            if not even:
                span = limits.high - limits.low
                low, high = rng.uniform(-0.5, 0.5, (2, len(span))) + np.array([[0], [1]])
                values = limits.low + low * span + (high - low) * (values - limits.low)
            drawn.append(values)
        found = self._admissible(drawn)
        totals = [self.information + _gram(response.whitened) for _, response in found]
        best = int(np.argmin([*map(self.error, totals)]))
        (signal, response), self.information = found[best], totals[best]
        self._last, self._rehearsal.state = signal[-1], response.state
        return signal, response

    def _steps(self, n: int, shortest: float, longest: float) -> Matrix:
        values = self._limits.draw(steps, n, shortest, longest, self._rng)
        if k := self._dithers:
            quick = self._limits.draw(steps, n, shortest / SPREAD, longest / SPREAD, self._rng)
            values[:, -k:] = quick[:, -k:]
        return values[: n // self._limits.hold]

    def _admissible(self, drawn: list[Matrix]) -> list[tuple[Matrix, Response]]:
        """The signals, each shrunk towards rest until its response keeps the limits."""
        if np.isfinite(self._y_limits).any():  # Most of that needs no band, which is the cost.
            drawn = [values for values, *_ in self._shrunk(drawn, directions=1)]
        n = len(drawn[0]) * self._limits.hold
        return [
            (signal[:n], Response(u[:n], y[:n], slopes[:n], whitened[:n], state))
            for _, signal, (u, y, slopes, whitened, state) in self._shrunk(drawn, None)
        ]

    def _shrunk(
        self, drawn: list[Matrix], directions: int | None
    ) -> list[tuple[Matrix, Matrix, Response]]:
        limits, (low, high), found = self._limits, self._y_limits, []
        n = len(drawn[0]) * limits.hold
        # The way back to rest must keep the limits too, or the next segment might be unable to.
        back = self._length * int(np.ceil(self._settling / self._length)) // limits.hold
        tail = np.tile(limits.rest, (back, 1))
        for tries_left in reversed(range(_TRIES)):
            if not (tries_left or found):
                drawn = [np.tile(limits.rest, (len(drawn[0]), 1))]
            signals, left = [limits.play(np.r_[values, tail], self._last) for values in drawn], []
            responses = self._rehearsal.play(signals, n, directions)
            for values, signal, response in zip(drawn, signals, responses, strict=True):
                band = self.band(response)
                within = (low <= response.y - band) & (response.y + band <= high)
                within &= np.isfinite(response.whitened).all(axis=2) & (band <= self._widest)
                within[wild(response.y + band, self._rehearsal.seen)] = False
                if within.all():
                    found.append((values, signal, response))
                    continue
                # The side of rest on which the signal has just been is the one to blame.
                end = within.all(axis=1).argmin() + 1
                side = signal[max(end - int(self._settling / 2) - 1, 0) : end].mean(axis=0)
                offset = np.clip(values, limits.low, limits.high) - limits.rest
                blamed = offset * (side - limits.rest) >= 0
                left.append(limits.rest + offset * np.where(blamed, _SHRINK, _SHRINK**0.25))
            if len(found) > 2 * len(drawn := left):
                break
        if not found:
            raise LfrzooError(
                "even for the weakest signal the model diverges, or its band leaves y_min and "
                f"y_max; its outputs rest at {self.at_rest.y[-1].round(4).tolist()}. Give another "
                "u0 or wider limits, or a controller if the plant needs one"
            )
        return found


def covariance(information: Matrix) -> Matrix:
    """The inverse. No eigenvalue is below the 1 that it began with, whatever rounding says."""
    values, vectors = np.linalg.eigh(information)
    return vectors / np.maximum(values, 1) @ vectors.T


def _gram(slopes: np.ndarray) -> Matrix:
    rows = slopes.reshape(-1, slopes.shape[-1])
    return rows.T @ rows

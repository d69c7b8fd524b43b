"""The effort and the estimator's speed that give the best loop of a given peak sensitivity.

The search is on the linear-quadratic law and the stationary filter, which both methods come close
to at a steady state. `design` then measures the controller that it has built.
"""

import itertools

import numpy as np

from ..data._dataset import Dataset
from ..models._fields import replace
from ._dynamics import Local
from ._goal import ControlGoal
from ._kalman import KalmanFilter
from ._region import ControlRegion
from ._tuning import rescaled
from ._variants import VARIANT_PEAK, VARIANTS, Variant, frequencies, inverse, peak_on, respond
from ._velocity import increments, riccati

# Where a bound cannot be met, a peak within this factor of the least one will do.
_NEARLY = 1.1
# In deviations of the data: noise on the inputs begins to count at this size.
_INPUT_NOISE = 0.05
# No sensor is taken to have less noise than this, in deviations of the data.
_LEAST_NOISE = 1e-3
# The limits make a large step cost this share of the response time, however quick the loop is.
_SATURATED = 0.25
# In deviations of the data. A load's estimate that moves more in a sample is so noisy that a
# nonlinear model turns it into an offset.
_LARGEST_DRIFT = 0.05
_POINTS = 5
_EFFORTS, _DRIFTS = 4.0 ** np.arange(-4, 9), 6.0 ** np.arange(-4, 5)
# As shares of the response time.
_LAGS = 0, 0.5, 1, 2


class Tradeoff:
    """Loops for multiples of the effort and of the filter's variances.

    Attributes:
        peaks: For each pair of multiples, the peak of |S| over the region.
        costs: For each, the logarithm of a product: the cost of a step of the set points, the
            integrated error after a load, and a price on the noise of the inputs.
    """

    def __init__(
        self,
        filter: KalmanFilter,
        goal: ControlGoal,
        region: ControlRegion,
        records: list[Dataset],
        *,
        keep_effort: bool,
        keep_filter: bool,
    ):
        self.goal, dynamics = goal, filter.dynamics
        Q, R = goal.unit_weights(dynamics.scaling)
        stacked = region.linearise(dynamics, region.probes(_POINTS))
        noise = np.maximum(_white_noise(records) / dynamics.scaling.scales("y"), _LEAST_NOISE) ** 2
        # The default effort follows from the plant's own pace. An integrator has none.
        settles = np.abs(np.linalg.eigvals(stacked.A)).max() ** filter.response < 0.8
        self.efforts = _EFFORTS[_EFFORTS >= 1] if keep_effort or settles else _EFFORTS
        # Behind a rate limit the loads are already as quick as they may be.
        fastest = 1 if np.isfinite(goal.du_max).any() else 40 if settles else np.inf
        self.filters, loads = [filter], slice(dynamics.order, dynamics.order + filter.loads)
        for drift, lag in itertools.product([] if keep_filter else _DRIFTS, _LAGS):
            other = rescaled(
                filter, drift, lag * float(filter.response), stacked.B.mean(axis=0), noise
            )
            smooth = np.diag(other.process)[loads].max() <= _LARGEST_DRIFT**2
            if drift <= 1 or (drift <= fastest and smooth):
                self.filters.append(other)
        self.omega = frequencies(float(filter.response), dynamics.delay)[::2]
        points = stacked.points()
        # The quicker inputs are taken to wait for the slowest.
        delay, self.tracked = (max(dynamics.delay),) * len(R), Q > 0
        self.plants = [
            [v.response(p, delay, self.omega) for v in (Variant(), *VARIANTS)] for p in points
        ]
        self.shifts = [[v.pole_shift(p, self.omega) for v in VARIANTS] for p in points]
        self.predictors = np.array([[self._predictor(p, f) for p in points] for f in self.filters])
        self.gains = []
        self.peaks, self.costs = np.zeros((2, len(self.efforts), len(self.filters)))
        plants = np.array([each[0] for each in self.plants])
        shares, sums = np.gradient(self.omega) / np.pi, 1 / np.abs(1 - np.exp(1j * self.omega))
        for i, factor in enumerate(self.efforts):
            P = riccati(system := increments(stacked, Q, factor * R))
            BP = system.B.mT @ P
            self.gains.append(np.linalg.solve(BP @ system.B + np.diag(system.R), BP))
            step = np.trace(P[:, dynamics.order :, dynamics.order :], axis1=1, axis2=2)
            step += _SATURATED * filter.response
            for j in range(len(self.filters)):
                S = inverse(np.eye(len(R)) - (K := self._controllers(i, j)) @ plants)
                load = np.max(np.sqrt(np.sum(np.abs(plants @ S) ** 2, axis=3) @ Q) * sums, axis=1)
                jitter = np.sum(np.abs(S @ K) ** 2, axis=2) @ noise @ shares
                self.peaks[i, j] = np.abs(S.diagonal(axis1=2, axis2=3)).max()
                self.costs[i, j] = np.mean(np.log(step * load * (1 + jitter / _INPUT_NOISE**2)))
            # An effort that the user has chosen is raised only as far as it must be.
            self.costs[i] += 100 * i if keep_effort else 0
        self.peaks = np.nan_to_num(self.peaks, nan=np.inf)

    def _predictor(self, local: Local, filter: KalmanFilter) -> np.ndarray:
        """The frequency response from y and u to ξ, as it is predicted beyond the dead time."""
        (n, nu), ny = local.B.shape, len(local.C)
        (F, H), L = filter.matrices(local, np), filter.stationary(local)[0]
        G, late = np.pad(local.B, ((0, len(F) - n), (0, 0))), max(filter.dynamics.delay)
        z, identity = np.exp(1j * self.omega)[:, None, None], np.eye(len(F))
        kept = identity - L @ H
        parts = z * respond(kept @ F, np.c_[L, kept @ G, L @ local.D], identity, self.omega)
        from_y, driven, direct = np.split(parts, [ny, ny + nu], axis=2)
        both = np.concatenate([from_y, driven / z ** (late + 1) - direct / z ** max(late, 1)], 2)
        for samples in range(late, 0, -1):
            both = F @ both + np.pad(G, ((0, 0), (ny, 0))) / z**samples
        moves = np.c_[local.A - np.eye(n), local.B @ filter.on_input]
        outputs = np.c_[local.C, local.D @ filter.on_input + filter.on_output][self.tracked]
        held = np.pad(np.r_[local.B, local.D[self.tracked]], ((0, 0), (ny, 0)))
        return np.r_[moves, outputs] @ both + held / z

    def _controllers(self, i: int, j: int) -> np.ndarray:
        """At each point and frequency, the K of u = K y."""
        law = self.gains[i][:, None] @ self.predictors[j]
        nu, difference = law.shape[2], 1 - np.exp(-1j * self.omega)[:, None, None]
        return -inverse(difference * np.eye(nu) + law[..., -nu:]) @ law[..., :-nu]

    def _on_variants(self, i: int, j: int) -> np.ndarray:
        """The peak over the region on each variant."""
        points = zip(self._controllers(i, j), self.plants, self.shifts, strict=True)
        peaks = [
            [peak_on(K, P, own, shift) for P, shift in zip(others, shifts, strict=True)]
            for K, (own, *others), shifts in points
        ]
        return np.max(peaks, axis=0)

    def best(self, bound: float, *, on_variants: bool) -> tuple[KalmanFilter, ControlGoal, float]:
        """The filter and the goal of the best loop within the `bound`, or near it; and its peak."""
        bound = bound if (least := self.peaks.min()) <= bound else _NEARLY * least
        ranked = sorted(map(tuple, np.argwhere(self.peaks <= bound)), key=self.costs.__getitem__)
        chosen, margins = ranked[0], {}
        for pair in ranked if on_variants else ():
            if (peaks := self._on_variants(*pair)).max() <= VARIANT_PEAK:
                chosen = pair
                break
            margins[pair] = np.mean(1 / peaks)
        else:
            near = max(margins.values(), default=0) / _NEARLY
            chosen = next((pair for pair in margins if margins[pair] >= near), chosen)
        goal = replace(self.goal, effort=self.efforts[chosen[0]] * self.goal.effort)
        return self.filters[chosen[1]], goal, float(self.peaks[chosen])


def _white_noise(records: list[Dataset]) -> np.ndarray:
    """Its deviation on each output, from third differences, in which little else is left."""
    rough = np.ma.masked_invalid(np.concatenate([np.diff(r.y, 3, axis=0) for r in records]))
    return np.ma.filled(np.abs(rough).mean(axis=0), 0) * np.sqrt(np.pi / 2 / 20)

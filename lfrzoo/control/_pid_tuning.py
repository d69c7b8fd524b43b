"""The PID of the least cost on the model, within a peak of the sensitivity.

The best of many random settings are improved by sequential quadratic programming. A table of gains
and a derivative are then kept only if they pay.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._errors import LfrzooError
from .._precision import to_numpy
from ..models._fields import Values, replace
from ._estimator import Estimator
from ._goal import ControlGoal
from ._pid import PIDController, PIDGains
from ._pid_trial import Loops, Steps
from ._region import ControlRegion
from ._trial import hold_time
from ._variants import VARIANT_PEAK, VARIANTS, Variant

_ROWS = 5
# A table, or a derivative, must lower the logarithm of the cost by this much.
_LEAST_SAVING = 0.02
# In the logarithm of the cost: the price of missing a margin by all of it, for a peak that the user
# asked for, for one that is to hold where the plant allows, and for a variant of the plant.
_PRICE_ASKED, _PRICE_DEFAULT, _PRICE_VARIANT = 300.0, 20.0, 3.0
# The search aims this share below a peak, since it meets its constraints only roughly.
_ALLOWANCE = 0.003
_BATCH = 8
# Random settings are drawn in rounds until so many meet the margins. The best few are improved.
_DRAWS, _ROUNDS, _FEASIBLE, _STARTS = 128, 8, 48, 2
# The settings of a loop: log |Kp|, log |Ki|, log Td, log (Td/Tf), b, log (Tt/Ti), and each Kff.
_KP, _KI, _TD, _FILTER, _B, _TT, _KFF = range(7)
_LIMITS = [(-14, 14), (-25, 14), (-4, 9), (0, np.log(30)), (0, 2), (-5, 2)]


class _Design(NamedTuple):
    """A PID in the making.

    Attributes:
        settings: Each is a parabola in the scheduling signal, which runs from -1 to 1.
        signs: Those of each output's gains; 0 for an output that is not fed back.
        derivative: 1 for each output that has one.
        schedule: As `_level` takes it; all zero for fixed gains.
    """

    settings: Float[np.ndarray, "3 ny settings"]
    signs: Float[np.ndarray, " ny"]
    derivative: Float[np.ndarray, " ny"]
    schedule: Float[np.ndarray, " 1+nd"]


class _Judge(eqx.Module):
    """Scores a design. `ends` has the range of each signal that may schedule a loop."""

    steps: Steps
    loops: Loops
    ends: Float[np.ndarray, "2 ny 1+nd"]
    inputs: tuple[int, ...] = eqx.field(static=True)
    tracked: tuple[bool, ...] = eqx.field(static=True)

    def gains(self, design: _Design) -> PIDGains:
        tracked, levels = np.array(self.tracked, float), np.linspace(-1, 1, _ROWS)
        rows = jnp.tensordot(levels[:, None] ** np.arange(3.0), design.settings, 1)
        Kp, Ki, Td, ratio = (jnp.exp(rows[..., k]) for k in (_KP, _KI, _TD, _FILTER))
        Kp, Ki = Kp * design.signs[None], Ki * (design.signs * tracked)[None]
        Td, middle = Td * design.derivative[None], design.settings[0]
        Tt = jnp.exp(middle[:, _KP] - middle[:, _KI] + middle[:, _TT])
        own = np.eye(len(self.steps.goal.effort))[:, self.inputs] * tracked
        ends = jnp.sum(self.ends * design.schedule[None, None], axis=2)
        return PIDGains(
            *(Kp, Ki, Kp * Td, Td / ratio, jnp.clip(rows[..., _B], 0, 2) * tracked[None]),
            rows[..., _KFF:] * tracked[None, :, None],
            jnp.where(design.schedule.any(), ends, np.array([[-1.0], [1.0]])),
            1 / (1 + own @ Tt),
            self.inputs,
        )

    def margins(self, design: _Design) -> Array:
        return self.loops.margins(self.gains(design), design.schedule, sum(self.tracked))

    def cost(self, design: _Design) -> Array:
        return jnp.log(self.steps.cost(self.gains(design), design.schedule))


@eqx.filter_jit
def _batch(judge: _Judge, name: str, designs: _Design) -> Array:
    return jax.vmap(getattr(judge, name))(designs)


class _Tuner:
    """`peaks` bounds the sensitivity on each variant, and `prices` are those of exceeding it."""

    def __init__(self, judge: _Judge, peaks: np.ndarray, prices: np.ndarray):
        self.judge, self.peaks, self.prices = judge, peaks, prices
        self._on_device = jax.device_put(judge)

    def each(self, name: str, designs: list[_Design]) -> np.ndarray:
        """The judge's "cost" or "margins" of each. One size of batch needs one compilation."""
        stack = [np.array(field) for field in zip(*designs, strict=True)]
        rows = np.resize(np.arange(len(designs)), (-(-len(designs) // _BATCH), _BATCH))
        found = [_batch(self._on_device, name, _Design(*(a[r] for a in stack))) for r in rows]
        return np.concatenate(found)[: len(designs)]

    def shortfall(self, margins: np.ndarray) -> np.ndarray:
        return np.maximum(1 - margins.min(axis=-2) * self.peaks, 0)

    def merit(self, costs: Any, margins: np.ndarray) -> Any:
        unstable = margins[..., 0].min(axis=-1) <= 0
        return costs + self.shortfall(margins) @ self.prices + 1e3 * unstable

    def starts(self, used: np.ndarray) -> list[_Design]:
        """Stable loops on the `used` outputs, the best first, drawn about random crossovers."""
        judge, rng, ny = self.judge, np.random.default_rng(0), len(used)
        omega, plants = judge.loops.omega, judge.loops.plants[:, 0][..., range(ny), judge.inputs]
        usable = np.flatnonzero(omega > 0.3 / judge.steps.signals[0].shape[1])
        designs, margins, ranks, size = [], [], np.zeros(0), (_DRAWS, ny)
        for _ in range(_ROUNDS * used.sum() ** 2):
            at = np.where(rng.random((_DRAWS, 1)) < 0.5, *rng.choice(usable, (2, *size)))
            at[::2] = at[::2, :1]
            Ti, Td = (np.exp(rng.uniform(*ends, size)) / omega[at] for ends in ((-2, 4), (-3, 1.5)))
            shape = 1 + judge.tracked / (1j * omega[at] * Ti) + 1j * omega[at] * Td
            loop = plants[:, at, range(ny)] * shape
            Kp = -np.log(np.abs(loop).max(axis=0) + 1e-6)
            # A loop lags at its crossover, unless other loops turn its sign.
            signs = np.where((loop.imag.sum(axis=0) < 0) == (rng.random(size) < 0.75), 1.0, -1.0)
            settings = np.zeros((_DRAWS, 3, ny, _KFF + judge.loops.d.shape[1]))
            first = Kp, Kp - np.log(Ti), np.log(Td), np.log(8), 0.7, -0.5
            settings[:, 0, :, :_KFF] = np.stack(np.broadcast_arrays(*first), axis=-1)
            fixed = np.zeros(judge.ends.shape[2])
            drawn = [_Design(a, b * used, 1.0 * used, fixed) for a, b in zip(settings, signs)]  # noqa: B905
            designs, margins = designs + drawn, [*margins, *self.each("margins", drawn)]
            if np.sum((ranks := self.merit(0, np.array(margins))) == 0) >= _FEASIBLE:
                break
        kept = [i for i in np.argsort(ranks, kind="stable")[: 2 * _FEASIBLE] if ranks[i] < 1e3]
        if not kept:
            return []
        merits = self.each("cost", [designs[i] for i in kept]) + ranks[kept]
        return [designs[kept[i]] for i in np.argsort(merits)]

    def improve(self, design: _Design) -> tuple[float, _Design]:
        """The best settings near these, with their merit. Slack variables soften the margins."""
        from scipy.optimize import minimize

        free, tracked = np.zeros(design.settings.shape, bool), np.array(self.judge.tracked)
        free[0], free[0, ~tracked] = True, False
        free[0, :, _KP], free[0, :, _TD : _FILTER + 1] = design.signs, design.derivative[:, None]
        if design.schedule.any():
            free[1], free[2, :, :_TD] = free[0], free[0, :, :_TD]
            free[1, :, [_FILTER, _TT]] = False
        limits = np.broadcast_to([-3.0, 3.0], (*free.shape, 2)).copy()
        limits[0, :, :_KFF], limits[:, :, _KFF:] = _LIMITS, (-50, 50)
        n, best, slacks = free.sum(), [(np.inf, design)], np.eye(len(self.peaks))

        def measure(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            settings = np.repeat(design.settings[None], len(points), axis=0)
            settings[:, free] = points
            designs = [design._replace(settings=each) for each in settings]
            costs, margins = self.each("cost", designs), self.each("margins", designs)
            best.append((self.merit(costs[0], margins[0]), designs[0]))
            return costs, margins

        @functools.lru_cache(maxsize=1)
        def value(point: tuple) -> list[np.ndarray]:
            return [found[0] for found in measure(np.array([point]))]

        @functools.lru_cache(maxsize=1)
        def slopes(point: tuple) -> list[np.ndarray]:
            nudged = measure(np.array(point) + 1e-5 * np.eye(n + 1, n, k=-1))
            return [np.moveaxis(found[1:] - found[0], 0, -1) / 1e-5 for found in nudged]

        def constraint_slopes(z: np.ndarray) -> np.ndarray:
            own = slopes(tuple(z[:n]))[1] * self.peaks[:, None]
            return np.c_[own.reshape(-1, n), np.tile(slacks, (len(own), 1))]

        first = np.clip(design.settings[free], *limits[free].T)
        minimize(
            lambda z: value(tuple(z[:n]))[0] + self.prices @ z[n:],
            np.r_[first, self.shortfall(value(tuple(first))[1])],
            jac=lambda z: np.r_[slopes(tuple(z[:n]))[0], self.prices],
            method="SLSQP",
            bounds=[*limits[free], *[(0, None)] * len(slacks)],
            constraints={
                "type": "ineq",
                "fun": lambda z: (value(tuple(z[:n]))[1] * self.peaks - 1 + z[n:]).ravel(),
                "jac": constraint_slopes,
            },
            options=dict(maxiter=50, ftol=5e-5),
        )
        return min(best, key=lambda pair: pair[0])


def design_pid(
    estimator: Estimator,
    goal: ControlGoal,
    region: ControlRegion,
    noise: Float[Values, " ny"],
    peak: float,
    *,
    insist: bool = False,
    on_variants: bool = False,
) -> PIDController:
    """`noise` is the variance of each output's noise, in unit scales.

    The sensitivity stays below `peak` where the plant allows; if it does not, `insist` refuses.
    """
    others, tracked = VARIANTS if on_variants else (), np.asarray(goal.tracking > 0)
    loops, scaling = Loops(estimator, region, [Variant(), *others]), estimator.scaling
    ends = np.array(
        [np.c_[f(region.y, 0), [f(region.d, 0)] * len(tracked)] for f in (np.min, np.max)]
    )
    ends[1] = np.maximum(ends[1], ends[0] + 0.01)
    inputs = _pair(loops, tracked, float(estimator._filter.response))
    steps = Steps(estimator, goal, region, noise, hold_time(estimator, goal, region))
    judge = _Judge(steps, loops, ends, inputs, tuple(tracked.tolist()))
    peaks = np.r_[peak - _ALLOWANCE * (peak - 1), [VARIANT_PEAK] * len(others)]
    prices = np.r_[_PRICE_ASKED if insist else _PRICE_DEFAULT, [_PRICE_VARIANT] * len(others)]
    tuner = _Tuner(judge, peaks, prices)
    # A free output is fed back, without an integral, only if no loop is stable otherwise.
    starts = tuner.starts(tracked) or ([] if tracked.all() else tuner.starts(np.ones_like(tracked)))
    if not starts:
        raise LfrzooError(f"{_obstacle(estimator, region, tracked)}; use method='mpc' or 'lpv'")
    merit, design = min(map(tuner.improve, starts[:_STARTS]), key=lambda pair: pair[0])
    if len(loops.y) > 1:
        tables = [tuner.improve(design._replace(schedule=s)) for s in np.eye(ends.shape[2])]
        merit, design = min([(merit - _LEAST_SAVING, design), *tables], key=lambda pair: pair[0])
        merit += 0 if design.schedule.any() else _LEAST_SAVING
    for i in np.flatnonzero(design.derivative):
        without = design.derivative * (np.arange(len(tracked)) != i)
        if (found := tuner.improve(design._replace(derivative=without)))[0] < merit + _LEAST_SAVING:
            merit, design = found
    if insist and (reached := 1 / tuner.each("margins", [design])[0, :, 0].min()) > peak:
        raise LfrzooError(
            f"sensitivity is {peak:g}, which no PID was found to reach on this plant; leave it "
            f"out, ask for {1.01 * reached + 0.005:.2f} or more, or use method='mpc'"
        )
    gains = _in_units(to_numpy(judge.gains(design)), design, scaling)
    return PIDController(estimator, goal, region, gains, int(np.argmax(design.schedule)))


def _pair(loops: Loops, tracked: np.ndarray, response: float) -> tuple[int, ...]:
    """The input for each output: that whose relative gain is nearest to 1, at rest and in motion.

    A free output goes to the paired input that moves it most.
    """
    from scipy.optimize import linear_sum_assignment

    plants = loops.plants[:, 0, np.searchsorted(loops.omega, [0.01 / response, 1 / response])]
    relative = plants[..., tracked, :] * np.linalg.pinv(plants[..., tracked, :]).mT
    paired = linear_sum_assignment(np.abs(relative - 1).mean(axis=(0, 1)))[1]
    inputs = paired[np.argmax(np.abs(plants[:, 1]).mean(axis=0)[:, paired], axis=1)]
    inputs[tracked] = paired
    return tuple(inputs.tolist())


def _obstacle(estimator: Estimator, region: ControlRegion, tracked: np.ndarray) -> str:
    """Why no PID was stable."""
    dynamics = estimator._filter.dynamics
    poles = np.linalg.eigvals(region.linearise(dynamics, region.probes()).A)
    pole, lasting = np.abs(poles).max(), (np.abs(poles) > 0.999).sum(axis=1).max()
    if pole > 1.001 and (late := max(dynamics.delay)):
        reason = (
            f"an error doubles in {np.log(2) / np.log(pole):.3g} samples, and the dead time is "
            f"{late}, which a PID cannot look beyond"
        )
    elif lasting > tracked.sum() or pole > 1.001:
        reason = (
            f"it has {lasting} mode(s) that do not die out, up to a pole of size {pole:.4g}, and "
            "these need more phase lead than a derivative gives"
        )
    elif tracked.sum() > 1:
        reason = "its loops interact too much to be closed one input to one output"
    else:
        reason = "its gain or its phase differs too much across the region; try a narrower y_range"
    return f"no PID was found that is stable on the model: {reason}"


def _in_units(gains: PIDGains, design: _Design, scaling: Any) -> PIDGains:
    u, y, d = scaling.scales("u")[list(gains.inputs)], scaling.scales("y"), scaling.scales("d")
    k, rows = int(np.argmax(design.schedule)), _ROWS if design.schedule.any() else 1
    group, channel = ("d", k - 1) if k else ("y", slice(None))
    factors = dict(Kp=u / y, Ki=u / y, Kd=u / y, Tf=1, b=1, Kff=u[:, None] / d)
    return replace(
        gains,
        **{name: getattr(gains, name)[:rows] * factor for name, factor in factors.items()},
        ends=gains.ends * scaling.scales(group)[channel] + scaling.offsets(group)[channel],
    )

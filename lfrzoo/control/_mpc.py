"""Predictive control on the nonlinear model: Gauss-Newton steps from the last sample's plan."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..models._fields import Values
from ._checks import require
from ._controller import ControllerState
from ._dynamics import Local
from ._goal import ControlGoal
from ._kalman import Belief, known
from ._model_based import AbstractModelBasedController
from ._qp import STIFFNESS, Limits, solve_qp
from ._velocity import STATE_PRICE

# A breach of a limit on y costs this many times a tracking error of the same size.
_SOFTNESS = 1e3
_SHORTENINGS = 6
# The iterations end once a step gains what the linearised model promised, to within this share.
_AGREEMENT = 0.02
# After a change of the weights, the terminal cost looks two to this power samples ahead.
_DOUBLINGS = 12


class PredictiveController(AbstractModelBasedController):
    """The controller of `design(method="mpc")`.

    Attributes:
        terminal: ‖terminal ξ‖² stands for the cost beyond the horizon, with ξ = [x⁺ − x; y − r].
        knots: The samples at which the plan is free. It is a straight line between them.
        horizon: The samples that it predicts, beyond the dead time.
        iterations: The most Gauss-Newton steps in one sample.
        limits_y: Whether there is a limit on any output.
        qp_iterations: The most Newton steps on the limits, in each Gauss-Newton step.
    """

    terminal: Float[Values, "rows order+ny"]
    knots: tuple[int, ...] = eqx.field(static=True)
    horizon: int = eqx.field(static=True)
    iterations: int = eqx.field(static=True)
    limits_y: bool = eqx.field(static=True)
    qp_iterations: int = eqx.field(static=True)

    _why_fixed: ClassVar[str] = "design it with any finite y_min or y_max, which can then be moved"

    def __check_init__(self) -> None:
        rising = self.knots[:1] == (0,) and all(np.diff([*self.knots, self.horizon + 1]) > 0)
        require(self, "terminal", len(self.terminal) <= self.terminal.shape[1], "of its size")
        require(self, "knots", rising, "rising from 0 within the horizon")
        require(self, "horizon or iterations", self.horizon * self.iterations > 0, "positive")
        require(self, "qp_iterations", self.qp_iterations > 0, "positive")

    @property
    def _tunable(self) -> tuple[str, ...]:
        on_y = ("y_min", "y_max") if self.limits_y else ()
        return "tracking", "effort", *super()._tunable, *on_y

    def _tuning(self, goal: ControlGoal) -> Float[Array, "order+ny order+ny"]:
        """The terminal cost. For other weights than the design's it is found anew."""
        rows, size = self.terminal.shape
        designed = jnp.pad(self.terminal, ((0, size - rows), (0, 0)))
        if goal is self.goal:
            return designed
        dynamics, region = self.estimator._filter.dynamics, self.region
        local = dynamics.linearise(*(a[len(a) // 2] for a in (region.x, region.v, region.d)))
        found = _terminal_cost(local, *goal.unit_weights(dynamics.scaling))
        same = (goal.tracking == self.goal.tracking).all() & (goal.effort == self.goal.effort).all()
        return jnp.where(same | ~jnp.isfinite(found).all(), designed, found)

    def _first_plan(self, u: Array, belief: Belief) -> Array:
        v = self.estimator._filter.dynamics.scale("u", u)
        return jnp.broadcast_to(v[None], (len(self.knots), len(u)))

    def _decide(self, state: ControllerState, reference: Array) -> tuple[Array, Array, Array]:
        dynamics = self.estimator._filter.dynamics
        problem = _Problem(self, state, dynamics.scale("y", reference))

        def iterate(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            return carry[0] + 1, *problem.improve(carry[1])

        start = jnp.int32(0), state.plan.ravel(), jnp.bool_(True), jnp.bool_(False)
        _, plan, more, cut_short = jax.lax.while_loop(
            lambda c: c[2] & (c[0] < self.iterations), iterate, start
        )
        plan = plan.reshape(state.plan.shape)
        shift = self._basis(np.add(self.knots, 1)).astype(plan.dtype)
        return jnp.dot(shift, plan), dynamics.unscale("u", plan[0]), more | cut_short

    def _basis(self, times: np.ndarray) -> Float[np.ndarray, "time moves"]:
        """How the input at these samples depends on the plan. Before the first it does not."""
        units = np.eye(len(self.knots))
        return np.stack([np.interp(times, self.knots, unit, left=0) for unit in units], axis=1)

    def _describe(self) -> list[str]:
        title = (
            f"predictive control, horizon {self.horizon} samples with {len(self.knots)} moves, "
            f"at most {self.iterations} iteration(s) a sample, "
            f"each with {self.qp_iterations} for the limits"
        )
        if self.preview:
            title += f"; preview {self.preview} samples"
        return [title, "Stability is not proved: close_loop and the report try it on the model."]


def _terminal_cost(local: Local, Q: Array, R: Array) -> Float[Array, "order+ny order+ny"]:
    """A factor of the Riccati matrix of the model in increments, by doubling its horizon."""
    n, tracked = len(local.A), (Q > 0).astype(Q.dtype)
    A = jnp.concatenate([local.A, tracked[:, None] * local.C])
    A = jnp.concatenate([A, jnp.diag(jnp.pad(tracked, (n, 0)))[:, n:]], axis=1)
    B, stage = jnp.concatenate([local.B, tracked[:, None] * local.D]), jnp.diag(jnp.pad(Q, (n, 0)))
    identity = jnp.eye(len(A), dtype=Q.dtype)

    def double(_: int, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        A, G, P = carry
        left, right = jnp.split(jnp.linalg.solve(identity + G @ P, jnp.hstack([A, G])), 2, axis=1)
        return A @ left, G + A @ right @ A.T, P + A.T @ P @ left

    start = A, (B / R[None]) @ B.T, stage + STATE_PRICE * identity
    P = jax.lax.fori_loop(0, _DOUBLINGS, double, start)[2]
    rounding = 100 * float(jnp.finfo(Q.dtype).eps) * jnp.diag(jnp.diag(P))
    return jnp.linalg.cholesky(P - stage + rounding).T


def _under_way(belief: Belief, delay: tuple[int, ...]) -> Float[Array, "time nu"]:
    """What leaves the delay lines in the coming samples, filled up with each input's last value."""
    columns = [
        jnp.concatenate(
            [belief.past[:samples, i][::-1], jnp.full(max(delay) - samples, belief.past[0, i])]
        )
        for i, samples in enumerate(delay)
    ]
    return jnp.stack(columns, axis=1)


class _Terms(NamedTuple):
    """A plan costs |errors|², and what the limits charge for `rows`."""

    errors: Array
    rows: Array


class _Problem:
    """One sample's optimisation, in unit scales. A plan is flat: one move after the other.

    Time starts once the quickest input has passed its delay; nothing before that can be changed.
    """

    def __init__(self, controller: PredictiveController, state: ControllerState, reference: Array):
        filter, goal, dtype = controller.estimator._filter, state.goal, reference.dtype
        belief, self.terminal = state.belief, state.tuning
        self.controller, self.dynamics = controller, (dynamics := filter.dynamics)
        delay, nu, moves = dynamics.delay, len(dynamics.delay), len(controller.knots)
        times = np.arange(min(delay), max(delay) + controller.horizon)
        sent = _under_way(belief, delay)
        self.x, w = controller._run_ahead(belief, sent[: times[0]])
        self.d = dynamics.scale("d", belief.d.value)

        def carry(w: Array, _: None) -> tuple[Any, tuple[Any, Any]]:
            push, w_next = filter.split(filter.carry @ w)
            return w_next, (push, filter.on_output @ w)

        self.pushes, self.biases = jax.lax.scan(carry, w, length=len(times))[1]
        # The input at each time is `fixed + basis @ plan`.
        sent = jnp.pad(dynamics.scale("u", sent[times[0] :]), ((0, controller.horizon), (0, 0)))
        self.fixed = jnp.where(times[:, None] < np.array(delay), sent, 0)
        self.fixed += (filter.on_input @ w)[None]
        basis = np.stack([controller._basis(times - samples) for samples in delay], axis=1)
        self.basis = np.einsum("tim,ij->timj", basis, np.eye(nu)).astype(dtype)
        self.basis = self.basis.reshape(len(times), nu, -1)
        # The change of each input in one sample between two knots is `rates @ plan - last`.
        gaps = np.diff(controller.knots, prepend=-1)
        rates = (np.eye(moves) - np.eye(moves, k=-1)) / gaps[:, None]
        self.rates = np.kron(rates, np.eye(nu)).astype(dtype)
        # A limit on a rate is as stiff as one on the whole change between its knots.
        self.spans = np.r_[np.ones(moves * nu), np.repeat(gaps, nu) ** 2].astype(dtype)
        self.last = jnp.pad(dynamics.scale("u", belief.past[0]), (0, (moves - 1) * nu))
        Q, R = goal.unit_weights(dynamics.scaling)
        self.tracking = jnp.sqrt(Q)
        self.effort = jnp.sqrt(jnp.tile(R, moves) * np.repeat(gaps, nu).astype(dtype))
        rate = goal.du_max / dynamics.scaling.scales("u").astype(dtype)
        u_ends = [dynamics.scale("u", end) for end in (goal.u_min, goal.u_max)]
        y_ends = [dynamics.scale("y", end) for end in (goal.y_min, goal.y_max)]
        self.watched = len(times) if controller.limits_y else 0
        self.low, self.high = [
            jnp.concatenate([jnp.tile(u, moves), jnp.tile(du, moves), jnp.tile(y, self.watched)])
            for u, du, y in zip(u_ends, (-rate, rate), y_ends, strict=True)
        ]
        ahead = reference[times[0] :] if times[0] < len(reference) else reference[-1:]
        held = jnp.tile(ahead[-1:], (max(len(times) - len(ahead), 0), 1))
        self.aim = jnp.clip(
            jnp.concatenate([ahead, held])[: len(times)], *(e[None] for e in y_ends)
        )

    def _terms(self, plan: Array, y: Array, drift: Array) -> _Terms:
        """From a plan, its outputs, and the state's change in the last sample."""
        errors, changes = y - self.aim, self.rates @ plan - self.last
        beyond = self.terminal @ jnp.concatenate([drift, errors[-1]])
        return _Terms(
            jnp.concatenate(
                [(errors * self.tracking[None]).ravel(), self.effort * changes, beyond]
            ),
            jnp.concatenate([plan, changes, y[: self.watched].ravel()]),
        )

    def predict(self, plan: Array) -> _Terms:
        def sample(carry: tuple[Array, Array], now: tuple[Array, Array]) -> tuple[tuple, Array]:
            x_next, y, _ = self.dynamics(carry[0], now[0], self.d)
            return (x_next + now[1], x_next - carry[0]), y

        signals = self.fixed + self.basis @ plan, self.pushes
        (_, drift), y = jax.lax.scan(sample, (self.x, self.x), signals)
        return self._terms(plan, y + self.biases, drift)

    def linearise(self, plan: Array) -> tuple[_Terms, _Terms]:
        """`predict`, and its Jacobians. The model is differentiated in x and u, not in the plan."""

        def sample(carry: tuple[Array, ...], now: tuple[Array, ...]) -> tuple[tuple, tuple]:
            (x, X, _, _), (v, push, V) = carry, now
            local: Local = self.dynamics.linearise(x, v, self.d)
            X_next = local.A @ X + local.B @ V
            after = local.x_next + push, X_next, local.x_next - x, X_next - X
            return after, (local.y, local.C @ X + local.D @ V)

        X = jnp.zeros((len(self.x), len(plan)), plan.dtype)
        signals = self.fixed + self.basis @ plan, self.pushes, self.basis
        (_, _, drift, Drift), (y, Y) = jax.lax.scan(sample, (self.x, X, self.x, X), signals)
        errors = [
            (Y * self.tracking[None, :, None]).reshape(-1, len(plan)),
            self.effort[:, None] * self.rates,
            self.terminal @ jnp.concatenate([Drift, Y[-1]]),
        ]
        identity = jnp.eye(len(plan), dtype=plan.dtype)
        rows = [identity, self.rates, Y[: self.watched].reshape(-1, len(plan))]
        slopes = _Terms(jnp.concatenate(errors), jnp.concatenate(rows))
        return self._terms(plan, y + self.biases, drift), slopes

    def _within_limits(self, plan: Array) -> Array:
        """Each move in turn clipped to the limits on its change, and then to those on u."""
        nu, gaps = self.basis.shape[1], np.diff(self.controller.knots, prepend=-1)

        def clip(last: Array, now: tuple[Array, Values]) -> tuple[Array, Array]:
            move, room = now[0], now[1] * self.high[len(plan) : len(plan) + nu]
            move = jnp.clip(jnp.clip(move, last - room, last + room), self.low[:nu], self.high[:nu])
            return move, move

        moves = plan.reshape(-1, nu), gaps.astype(plan.dtype)
        return jax.lax.scan(clip, self.last[:nu], moves)[1].ravel()

    def improve(self, plan: Array) -> tuple[Array, Array, Array]:
        """One Gauss-Newton step, shortened until the cost falls.

        Also returns whether another is due, and whether the solve for the limits was cut short.
        """
        now, slopes = self.linearise(plan)
        H, hard = slopes.errors.T @ slopes.errors, 2 * len(plan)
        soft = _SOFTNESS * jnp.sum(slopes.rows[hard:] ** 2, axis=0)
        stiffness = jnp.max(STIFFNESS * jnp.diag(H) + STIFFNESS**0.5 * soft)
        softness = jnp.full(len(now.rows) - hard, _SOFTNESS, plan.dtype)
        limits = Limits(self.low, self.high, jnp.concatenate([stiffness * self.spans, softness]))

        def cost(terms: _Terms) -> Array:
            return terms.errors @ terms.errors + limits.cost(terms.rows)

        slope = now.errors @ slopes.errors
        most = self.controller.qp_iterations
        step, more = solve_qp(H, slope, slopes.rows, now.rows, limits, most)
        # A solve that was cut short may break limits, and then would seem worse than no step.
        step = jnp.where(more, self._within_limits(plan + step) - plan, step)
        before = cost(now)
        promised = cost(_Terms(now.errors + slopes.errors @ step, now.rows + slopes.rows @ step))
        # Near the optimum the gain is lost in rounding, which must not stop the last steps.
        rounding = 100 * float(jnp.finfo(plan.dtype).eps)
        enough = before * (1 + rounding)

        def shorten(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            length = carry[0] / 3
            return length, cost(self.predict(plan + length * step)), carry[2] + 1

        start = jnp.full((), 3, plan.dtype), jnp.full((), jnp.nan, plan.dtype), jnp.int32(0)
        length, after, _ = jax.lax.while_loop(
            lambda c: ~(c[1] <= enough) & (c[2] < _SHORTENINGS), shorten, start
        )
        # At rest on the set point the whole cost is rounding, and no share of it can agree.
        tolerance = _AGREEMENT * after + len(now.errors) * rounding**2
        better, agreed = after <= enough, jnp.abs(after - promised) <= tolerance
        # A plan under which the model escapes has no slope to follow: hold the input instead.
        held = jnp.tile(self.last[: self.basis.shape[1]], len(self.controller.knots))
        escaped = ~jnp.isfinite(before + jnp.sum(H))
        plan = jnp.where(escaped, held, jnp.where(better, known(plan + length * step, plan), plan))
        return plan, escaped | (better & ~agreed), more

"""The extended Kalman filter inside the estimator and the controllers."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..models._extras import Guard
from ..models._fields import Values
from ._checks import check_fields, require, require_definite
from ._dynamics import Local, UnitDynamics
from ._equilibrium import settle
from ._sensors import History, Sensors
from ._velocity import solve_riccati

# In deviations of the data: errors are clipped to the first, and a state beyond the second is lost.
_LARGEST_ERROR = 30.0
_LOST = 1e9
# A direction that no measurement reaches would otherwise grow until it overflows.
_LARGEST_VARIANCE = 10.0
_REST_STEPS = 30
# An error within this many of its own deviations is plausible.
_GATE = 5.0
# For this many samples a jump that was believed may still turn out to have been a fault.
_PROBATION = 100


class Belief(NamedTuple):
    """What the filter carries from one sample to the next.

    Attributes:
        mean: The model's own states, then the disturbances.
        covariance: That of `mean`.
        past: The inputs of earlier samples in the user's units, the newest first.
        y: The sensors of y. Their `value` is the estimate.
        d: The sensors of d.
        fallback: What `mean` would be, had the readings since the last jump been set aside.
        countdown: The samples for which `fallback` is still kept.
    """

    mean: Float[Array, " z"]
    covariance: Float[Array, "z z"]
    past: Float[Array, "samples nu"]
    y: History
    d: History
    fallback: Float[Array, " z"]
    countdown: Float[Array, ""]


class Estimate(NamedTuple):
    """What an `Estimator` makes of one sample.

    Attributes:
        x: The model's state, as its `step` takes it.
        p: The scheduling variables; empty for a model without any.
        y: The outputs without their white noise.
        load: What seems to be added to each input, in its units.
    """

    x: Float[Array, " nx"]
    p: Float[Array, " n_p"]
    y: Float[Array, " ny"]
    load: Float[Array, " nu"]


class KalmanFilter(eqx.Module):
    """Estimates the state x and the disturbances w of

        [x⁺; w⁺] = [f(x, v + on_input w, d); 0] + carry w + noise of covariance `process`
        y        = h(x, v + on_input w, d) + (on_output + white) w + noise of variance `sensor`

    w holds `loads` constant loads, then the states of the noise model, then its one-step error.
    That error is a state so that the noise model's gain and a missing sample need no special case.
    """

    dynamics: UnitDynamics
    on_input: Float[Values, "nu w"]
    on_output: Float[Values, "ny w"]
    white: Float[Values, "ny w"]
    carry: Float[Values, "order+w w"]
    process: Float[Values, "order+w order+w"]
    sensor: Float[Values, " ny"]
    initial: Float[Values, "order+w order+w"]
    response: Float[Values, ""]
    loads: int = eqx.field(static=True)
    guard: Guard | None = eqx.field(static=True)
    y_sensors: Sensors
    d_sensors: Sensors

    def __check_init__(self) -> None:
        check_fields(self, **(sizes := self.dynamics.sizes))
        check_fields(self.y_sensors, infinite=True, channels=sizes["ny"])
        check_fields(self.d_sensors, infinite=True, channels=sizes["nd"])
        require(self, "loads", self.loads <= self.carry.shape[1], "within the disturbances")
        require(self, "sensor", self.sensor > 0, "positive")
        require(self, "response", self.response >= 1, "at least 1")
        guarded = self.guard.centre.size if self.guard else sizes["order"]
        require(self, "guard", guarded == sizes["order"], "of the model's order")
        require_definite(self, "process")
        require_definite(self, "initial")

    def start(self, u: Array, y: Array, d: Array) -> Belief:
        """The state and the loads at which the model rests with these signals."""
        dynamics, n, loads = self.dynamics, self.dynamics.order, self.loads
        u = known(u, dynamics.unscale("u", jnp.zeros_like(u)))
        y_seen = self.y_sensors.start(dynamics.scaling.y, y)
        d_seen = self.d_sensors.start(dynamics.scaling.d, d)
        v, y, d = map(dynamics.scale, "uyd", (u, y_seen.value, d_seen.value))

        def residual(z: Array) -> Array:
            x_next, y_hat, _ = dynamics(z[:n], v + self.on_input[:, :loads] @ z[n:], d)
            error = y_hat + self.on_output[:, :loads] @ z[n:] - y
            if loads:  # Without a reading there is no evidence of a load.
                error = jnp.where(y_seen.accepted, error, z[n:])
            return jnp.concatenate([self.response * (x_next - z[:n]), error])

        rest = settle(residual, jnp.zeros(n + loads, y.dtype), _REST_STEPS)
        mean = jnp.pad(rest, (0, len(self.carry) - len(rest)))
        past = jnp.broadcast_to(u[None], (max((1, *dynamics.delay)), len(u)))
        countdown = jnp.zeros((), y.dtype)
        return Belief(mean, jnp.asarray(self.initial), past, y_seen, d_seen, mean, countdown)

    def split(self, mean: Any) -> tuple[Float[Array, " order"], Float[Array, " w"]]:
        return mean[: self.dynamics.order], mean[self.dynamics.order :]

    def next_mean(self, x_next: Array, w: Array) -> Float[Array, " z"]:
        return jnp.concatenate([x_next, jnp.zeros_like(w)]) + self.carry @ w

    def signals(self, belief: Belief, u: Array) -> tuple[Array, Array, Array]:
        """The arguments of the dynamics in a sample with the input `u`."""
        x, w = self.split(belief.mean)
        dynamics, inputs = self.dynamics, jnp.concatenate([u[None], belief.past])
        late = np.arange(len(inputs))[:, None] == np.array(dynamics.delay, int)[None]
        v = dynamics.scale("u", jnp.sum(jnp.where(late, inputs, 0), axis=0))
        return x, v + self.on_input @ w, dynamics.scale("d", belief.d.value)

    def matrices(self, local: Local, xp: Any = jnp) -> tuple[Any, Any]:
        """The Jacobians of the next `mean` and of y in `mean`, by JAX or NumPy as `xp`."""
        n, w = self.dynamics.order, self.carry.shape[1]
        top = xp.concatenate([local.A, local.B @ self.on_input + self.carry[:n]], axis=1)
        bottom = xp.concatenate([xp.zeros((w, n), top.dtype), self.carry[n:]], axis=1)
        direct = local.D @ self.on_input + self.on_output + self.white
        return xp.concatenate([top, bottom]), xp.concatenate([local.C, direct], axis=1)

    def stationary(self, local: Local) -> tuple[np.ndarray, np.ndarray]:
        """The gain, and the covariance after a correction, once the filter has settled here."""
        F, H = self.matrices(local, np)
        P = solve_riccati(F.T, H.T, self.process + 1e-14 * np.eye(len(F)), self.sensor)
        gain = P @ H.T @ np.linalg.inv(H @ P @ H.T + np.diag(self.sensor))
        return gain, P - gain @ H @ P

    def correct(self, belief: Belief, u: Array, y: Array, d: Array) -> tuple[Belief, Array]:
        """Take in a sample's measurements. Also returns the error of their prediction."""
        dynamics, scaling = self.dynamics, self.dynamics.scaling
        belief = belief._replace(d=self.d_sensors.screen(scaling.d, belief.d, d))
        belief = jax.lax.cond(
            belief.countdown > 0, lambda b: self._reconsider(b, u, y), lambda b: b, belief
        )
        local, P = dynamics.linearise(*self.signals(belief, u)), belief.covariance
        H = self.matrices(local)[1]
        predicted = local.y + (self.on_output + self.white) @ self.split(belief.mean)[1]
        # The model may also be wrong by all of the change that it predicts.
        deviation = jnp.sqrt(jnp.sum((H @ P) * H, axis=1) + self.sensor)
        expected = dynamics.unscale("y", predicted)
        tolerance = _GATE * deviation * scaling.scales("y").astype(y.dtype)
        tolerance += jnp.abs(expected - belief.y.value)
        history = self.y_sensors.screen(scaling.y, belief.y, y, (expected, tolerance))
        error, seen = dynamics.scale("y", y) - predicted, history.accepted
        bounded = jnp.where(seen, jnp.clip(error, -_LARGEST_ERROR, _LARGEST_ERROR), 0)
        change = jnp.zeros_like(belief.mean)
        # One output at a time needs no solve, and leaves out a missing one exactly.
        for i in range(len(y)):
            cross = P @ H[i]
            gain = jnp.where(seen[i], cross / (H[i] @ cross + self.sensor[i]), 0)
            change += gain * (bounded[i] - H[i] @ change)
            P -= gain[:, None] * cross[None]
        mean = belief.mean + change
        if self.guard:
            mean = jnp.where(seen.any(), mean, self._guarded(self.guard, mean))
        jumped = (seen & (history.doubts > 0)).any() & (belief.countdown == 0)
        belief = belief._replace(
            y=history._replace(value=dynamics.unscale("y", predicted + H @ change)),
            fallback=jnp.where(jumped, belief.mean, belief.fallback),
            countdown=jnp.where(jumped, _PROBATION, belief.countdown),
        )
        return self._checked(belief, mean, P), error

    def _reconsider(self, belief: Belief, u: Array, y: Array) -> Belief:
        """Forget a jump, and all that was learnt from it, if the readings jump back."""

        def misfit(mean: Array) -> Array:
            error = (self.dynamics.scale("y", y) - self.outputs(belief._replace(mean=mean), u)) ** 2
            return jnp.sum(jnp.where(self.y_sensors.valid(y), error / self.noise, 0))

        back = misfit(belief.mean) > jnp.maximum(9 * misfit(belief.fallback), _GATE**2)
        return belief._replace(
            mean=jnp.where(back, belief.fallback, belief.mean),
            countdown=jnp.where(back, 0, belief.countdown - 1),
        )

    @property
    def noise(self) -> Float[Values, " ny"]:
        """The variance of each output's white noise."""
        return self.sensor + self.white @ self.process.diagonal()[self.dynamics.order :]

    def outputs(self, belief: Belief, u: Array) -> Float[Array, " ny"]:
        """The outputs without their white noise."""
        w = self.split(belief.mean)[1]
        return self.dynamics(*self.signals(belief, u))[1] + self.on_output @ w

    def estimate(self, belief: Belief, u: Array) -> Estimate:
        """The belief in the user's terms."""
        dynamics, (x, w) = self.dynamics, self.split(belief.mean)
        return Estimate(
            dynamics.model_state(x, belief.past),
            dynamics(*self.signals(belief, u))[2],
            dynamics.unscale("y", self.outputs(belief, u)),
            jnp.dot(self.on_input, w) * dynamics.scaling.scales("u").astype(w.dtype),
        )

    def _guarded(self, guard: Guard, mean: Array) -> Array:
        """Without measurements the filter is a free run, which needs the model's guard."""
        centre, size, n = self.dynamics.centre, self.dynamics.size, self.dynamics.order
        return jnp.concatenate([(guard(mean[:n] * size + centre) - centre) / size, mean[n:]])

    def advance(self, belief: Belief, u: Array) -> Belief:
        """Predict the next sample under the input `u`."""
        local = self.dynamics.linearise(*self.signals(belief, u))
        mean, F = self.next_mean(local.x_next, self.split(belief.mean)[1]), self.matrices(local)[0]
        n, P = self.dynamics.order, belief.covariance
        # F P Fᵀ. The rows of the disturbances are constant and sparse, which exported code uses.
        for _ in range(2):
            P = jnp.concatenate([F[:n] @ P, self.carry[n:] @ P[n:]]).T
        P += self.process
        shrink = jax.lax.rsqrt(jnp.maximum(jnp.diag(P) / _LARGEST_VARIANCE, 1))
        P = (P + P.T) / 2 * shrink[:, None] * shrink[None]
        past = jnp.concatenate([u[None], belief.past[:-1]])
        fallback = jax.lax.cond(
            belief.countdown > 0, lambda: self._coast(belief, u), lambda: belief.mean
        )
        return self._checked(belief._replace(past=past, fallback=fallback), mean, P)

    def _coast(self, belief: Belief, u: Array) -> Array:
        x_next = self.dynamics(*self.signals(belief._replace(mean=belief.fallback), u))[0]
        return self.next_mean(x_next, self.split(belief.fallback)[1])

    def _checked(self, belief: Belief, mean: Array, P: Array) -> Belief:
        """A filter that has lost its way starts again from the centre of the data."""
        sound = (jnp.abs(mean) < _LOST).all() & jnp.isfinite(P).all()
        mean, P = jnp.where(sound, mean, 0), jnp.where(sound, P, self.initial)
        return belief._replace(mean=mean, covariance=P)


def known(value: Values, otherwise: Values) -> Array:
    """`value` where it is a finite number."""
    return jnp.where(jnp.isfinite(value), value, otherwise)

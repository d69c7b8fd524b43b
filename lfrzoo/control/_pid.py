"""PID control: one loop for each output, with gains from a small table."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..models._fields import Values
from ._checks import check_fields, require
from ._controller import _NEAR, AbstractController, ControllerState
from ._goal import ControlGoal
from ._kalman import known

# The demand exceeds a limit by at most this many times the range between the limits.
MOST_WINDUP = 100.0


class PIDMemory(NamedTuple):
    """The last sample's signals, the filtered slope of y, and the input before the limits."""

    aim: Float[Array, " ny"]
    y: Float[Array, " ny"]
    slope: Float[Array, " ny"]
    d: Float[Array, " nd"]
    demand: Float[Array, " nu"]


class PIDGains(eqx.Module):
    """For each output y with the set point r, and with time in samples, its input gets

        Kp (b r − y) + Ki Σ (r − y) − Kd slope + Kff d,    (1 + Tf) slope = Tf slope₋₁ + Δy.

    The law adds up the changes of these terms, so that a change of the gains gives no bump.

    Attributes:
        ends: The scheduling signal at the first row and at the last. Rows are evenly spaced.
        recovery: The share of the demand beyond a limit that is dropped in each sample.
        inputs: The input that each output moves.
    """

    Kp: Float[Values, "rows ny"]
    Ki: Float[Values, "rows ny"]
    Kd: Float[Values, "rows ny"]
    Tf: Float[Values, "rows ny"]
    b: Float[Values, "rows ny"]
    Kff: Float[Values, "rows ny nd"]
    ends: Float[Values, "2 ny"]
    recovery: Float[Values, " nu"]
    inputs: tuple[int, ...] = eqx.field(static=True)

    @property
    def routing(self) -> Float[np.ndarray, "nu ny"]:
        return np.eye(len(self.recovery), dtype=self.Kp.dtype)[:, self.inputs]

    def at(self, level: Float[Array, " ny"]) -> list[Any]:
        """Kp, Ki, Kd, Tf, b and Kff, interpolated where the scheduling signals are."""
        tables, last = [self.Kp, self.Ki, self.Kd, self.Tf, self.b, self.Kff], len(self.Kp) - 1
        if not last:
            return [table[0] for table in tables]
        row = last * jnp.clip((level - self.ends[0]) / (self.ends[1] - self.ends[0]), 0, 1)
        rows = np.arange(last + 1, dtype=row.dtype)[:, None]
        shares = jnp.maximum(1 - jnp.abs(row[None] - rows), 0)
        return [jnp.sum(table.T * shares.T[(None,) * (table.ndim - 2)], -1).T for table in tables]

    def advance(
        self, memory: PIDMemory, goal: ControlGoal, signals: tuple[Array, ...], integrate: Any
    ) -> PIDMemory:
        """One sample. `signals` are the scheduling level, r, y, d, the last u and what acted."""
        level, aim, y, d, asked, applied = signals
        Kp, Ki, Kd, Tf, b, Kff = self.at(level)
        slope = (Tf * memory.slope + (y - memory.y)) / (1 + Tf)
        change = Kp * (b * (aim - memory.aim) - (y - memory.y)) - Kd * (slope - memory.slope)
        change += Kff @ (d - memory.d)
        most = MOST_WINDUP * (goal.u_max - goal.u_min)
        windup = jnp.clip(known(memory.demand - asked, 0 * asked), -most, most)
        demand = applied + (1 - self.recovery) * windup + self.routing @ change
        # The integral takes the demand up to a limit, but no further.
        down, up = (goal.limit(applied + far, applied) - demand for far in (-np.inf, np.inf))
        integral = self.routing @ jnp.where(integrate, Ki * (aim - y), 0)
        demand += jnp.clip(integral, jnp.minimum(down, 0), jnp.maximum(up, 0))
        return PIDMemory(aim, y, known(slope, 0 * y), d, demand)


class PIDController(AbstractController):
    """The controller of `design(method="pid")`.

    Attributes:
        gains: In the user's units, with time in samples.
        schedule: 0 if each loop's gains follow its set point, or k if they follow the k-th d.
    """

    gains: PIDGains
    schedule: int = eqx.field(static=True)

    def __check_init__(self) -> None:
        gains, sizes = self.gains, self.estimator._filter.dynamics.sizes
        check_fields(gains, **sizes)
        paired = len(gains.inputs) == sizes["ny"] and max(gains.inputs) < sizes["nu"]
        require(gains, "inputs", paired, "one of the inputs for each output")
        require(gains, "Kp", len(gains.Kp) > 0, "at least one row")
        require(gains, "Tf", gains.Tf >= 0, "at least 0")
        require(gains, "ends", gains.ends[0] < gains.ends[1], "rising")
        require(gains, "recovery", (gains.recovery > 0) & (gains.recovery <= 1), "within 0 to 1")
        require(self, "schedule", self.schedule <= sizes["nd"], "0 or the number of a d")

    def _first_plan(self, u: Array, belief: Any) -> PIDMemory:
        y = belief.y.value
        return PIDMemory(y, y, jnp.zeros_like(y), belief.d.value, u)

    def _decide(self, state: ControllerState, reference: Array) -> tuple[PIDMemory, Array, bool]:
        aim, y, d = reference[0], state.belief.y, state.belief.d.value
        level = jnp.broadcast_to(d[self.schedule - 1], aim.shape) if self.schedule else aim
        # An override clears the windup, so that the return is bumpless.
        near = _NEAR * self.scaling.scales("u").astype(d.dtype)
        asked = jnp.where(jnp.abs(state.applied - state.u) > near, state.plan.demand, state.u)
        signals = level, aim, y.value, d, asked, state.applied
        memory = self.gains.advance(state.plan, state.goal, signals, y.accepted)
        return memory, memory.demand, False

    def _describe(self) -> list[str]:
        title = "PID control" if np.any(self.gains.Kd) else "PI control"
        if len(self.gains.Kp) > 1:
            signal = self.scaling.d[self.schedule - 1].name if self.schedule else "the set point"
            title += f", scheduled on {signal}"
        return [
            title,
            "u = Kp (b r - y) + Ki * integral of (r - y) - Kd dy/dt + Kff d, with Ki = Kp/Ti and "
            "Kd = Kp Td. dy/dt is filtered with the time constant Tf. At a limit the integral "
            "stops, and the demand beyond it fades with the time constant Tt.",
        ]

    def _tables(self) -> list[tuple[list[str], list[list[str]]]]:
        """The settings of each loop: a row for each, and a column for each scheduled level."""
        scaling, tables = self.scaling, []
        g, (ts, s) = self.gains, (scaling.ts, "s") if scaling.ts else (1.0, "samples")
        for i in np.flatnonzero(np.any(g.Kp, axis=0)):
            y, u = scaling.y[i], scaling.u[g.inputs[i]]
            Kp, Ki, Kd, Tf, b = (np.asarray(a)[:, i] for a in (g.Kp, g.Ki, g.Kd, g.Tf, g.b))
            gain, Tt = _ratio(u, y), ts / float(g.recovery[g.inputs[i]]) + 0 * Kp
            with np.errstate(divide="ignore"):
                rows = [("Kp", gain, Kp), ("Ti", s, np.abs(ts * Kp / Ki)), ("Td", s, ts * Kd / Kp)]
            rows += [("Ki", f"{gain}/{s.replace('samples', 'sample')}", Ki / ts)]
            rows += [("Kd", f"{gain}*{s}", Kd * ts), ("Tf", s, Tf * ts), ("b", "", b)]
            rows += [("Tt", s, Tt)]
            for k, d in enumerate(scaling.d if np.any(Ki) else ()):
                rows.append((f"Kff of {d.name}", _ratio(u, d), g.Kff[:, i, k]))
            signal = scaling.d[self.schedule - 1].name if self.schedule else "r"
            low, high = g.ends[:, i].tolist()
            levels = [f"{signal} = {level:.4g}" for level in np.linspace(low, high, len(Kp))]
            header = [f"{y.name} by {u.name}", "unit", *(levels if len(Kp) > 1 else ["value"])]
            cells = [[name, unit, *(f"{v + 0:.4g}" for v in row)] for name, unit, row in rows]
            tables.append((header, cells))
        return tables


def _ratio(over: Any, under: Any) -> str:
    """The unit of a gain. A channel without a unit stands for it by its name."""
    units = (c.unit or f"[{c.name}]" for c in (over, under))
    return "/".join(f"({unit})" if "/" in unit else unit for unit in units)

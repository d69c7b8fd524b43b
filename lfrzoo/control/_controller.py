"""What every controller has: a goal, `init`, `step`, `retune` and `status`."""

import abc
import html
import textwrap
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Bool, Float

from .._errors import LfrzooError
from .._precision import cast, working_dtype
from .._text import html_table, printable, text_table
from ..models._fields import Values, replace
from ..models._scaling import Scaling
from ..models._scheduler import as_sample
from ._checks import check_fields
from ._estimator import Estimator, per_channel, samples
from ._goal import SETTINGS, ControlGoal
from ._kalman import known
from ._python_control import controller_system
from ._region import ControlRegion
from ._sensors import History, beyond_data

# In deviations of the data: a signal that is this near to a limit, or to its command, is at it.
_NEAR = 0.01


class Readings(NamedTuple):
    """The belief of a controller without an estimator: `value` of each is the last good reading."""

    y: History
    d: History


class ControllerState(NamedTuple):
    """What a controller carries from one sample to the next. Signals are in the user's units.

    Attributes:
        belief: What it makes of the measurements. It has `y` and `d` as `Readings` has.
        plan: The memory of the control law.
        goal: The weights and limits in force.
        tuning: What the law derives from that goal.
        reference: The last set point that was a number.
        aim: The set point on its way there, at the goal's `reference_rate`.
        u: The last input that it asked for.
        applied: The input that reached the plant in its place.
        started: Whether it has taken a step.
        limited: Whether the last step met a limit.
        unfinished: Whether the last step's solver ran out of iterations.
    """

    belief: Any
    plan: Any
    goal: ControlGoal
    tuning: Any
    reference: Float[Array, " ny"]
    aim: Float[Array, " ny"]
    u: Float[Array, " nu"]
    applied: Float[Array, " nu"]
    started: Bool[Array, ""]
    limited: Bool[Array, ""]
    unfinished: Bool[Array, ""]


class Status(NamedTuple):
    """What a controller made of its last sample.

    Attributes:
        x: The estimate of the model's state; empty for a controller without an estimator.
        y: The estimate of the outputs.
        load: What seems to be added to each input, in its units.
        rejected: Whether a reading of y or d was missing or set aside.
        limited: Whether an input, its change or an output is at a limit.
        unfinished: Whether the solver ran out of iterations. The input is still within its limits.
        outside: Whether u, y or d is outside of its range in the data.
    """

    x: Float[Array, " nx"]
    y: Float[Array, " ny"]
    load: Float[Array, " nu"]
    rejected: Bool[Array, ""]
    limited: Bool[Array, ""]
    unfinished: Bool[Array, ""]
    outside: Bool[Array, ""]


class AbstractController(eqx.Module):
    """A controller from `design`. `print` it for what it does, and what was shown of it.

    Attributes:
        estimator: The model, and what the data tell of the sensors. A law need not run its filter.
        goal: The weights and limits that it starts with.
        region: The set points that it was designed for.
        preview: How many samples of the reference it reads beyond the present one.
        notes: What `design` saw in its trials.
    """

    estimator: Estimator
    goal: ControlGoal
    region: ControlRegion
    preview: int = eqx.field(static=True, default=0, kw_only=True)
    notes: tuple[str, ...] = eqx.field(static=True, default=(), kw_only=True)

    # Why `retune` refuses what `_tunable` leaves out.
    _why_fixed: ClassVar[str] = "design it again with the new value"

    def __check_init__(self) -> None:
        check_fields(self, **(sizes := self.estimator._filter.dynamics.sizes))
        check_fields(self.region, **sizes)
        self.goal.check(self.scaling)

    @property
    def model(self) -> Any:
        """The model that it was designed on."""
        return self.estimator.model

    @property
    def scaling(self) -> Scaling:
        """The channels and the sample time."""
        return self.estimator.scaling

    @property
    def reference_shape(self) -> tuple[int, ...]:
        """The shape of the reference that `close_loop` and the exports hand to `step`."""
        ny = len(self.scaling.y)
        return (self.preview + 1, ny) if self.preview else (ny,)

    def init(self, u: Any, y: Any, d: Any = None) -> ControllerState:
        """A bumpless start: the plant is taken to rest with these signals."""
        return _init(self, *samples(self.scaling, working_dtype(u, y, d), u=u, y=y, d=d))

    def step(
        self, state: ControllerState, reference: Any, y: Any, d: Any = None, *, applied: Any = None
    ) -> tuple[ControllerState, Float[Array, " nu"]]:
        """One sample: returns the next state, and the input to apply until the next sample.

        Args:
            state: From `init` or the last `step`. It sets the precision.
            reference: The set point of each output. With a `preview`, it may also be one row for
                the present sample and for each of the coming ones.
            y: The outputs, measured before the new input acts. NaN marks a missing one.
            d: The measured disturbances, if the model has any.
            applied: The input that really reached the plant in the last sample, if an operator, a
                selector or an interlock may have overridden the controller. NaN means its own.
        """
        dtype = _precision_of(state)
        signals = samples(self.scaling, dtype, y=y, d=d)
        if applied is not None:
            state = state._replace(applied=as_sample("applied", applied, len(state.u), dtype))
        return _step(self, state, self._rows(jnp.asarray(reference, dtype)), *signals)

    def retune(self, state: ControllerState, **settings: Any) -> ControllerState:
        """The state with other settings, which hold from the next `step` on. Nothing is compiled.

        Under `jit`, where no error can be raised, settings that are not sound change nothing.

        Args:
            state: From `init` or the last `step`.
            **settings: As `design` takes them: `u_min`, `u_max`, `du_max` and `reference_rate`.
                `"mpc"` also takes `tracking` and `effort`, and `y_min` and `y_max` if it was
                designed with either.
        """
        dtype, changes = _precision_of(state), {}
        for name, value in settings.items():
            if name not in self._tunable:
                remedy = self._why_fixed if name in SETTINGS else "check its spelling"
                raise LfrzooError(
                    f"retune cannot change {name}, but only {', '.join(self._tunable)}; {remedy}"
                )
            if value is not None:
                channels = getattr(self.scaling, SETTINGS[name])
                if not any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(value)):
                    value = per_channel(name, value, channels)
                changes[name] = jnp.broadcast_to(jnp.asarray(value, dtype), (len(channels),))
        (goal := replace(state.goal, **changes)).check(self.scaling, self.goal)
        return retuned(self, state, goal)[0]

    def status(self, state: ControllerState) -> Status:
        """The estimate, the load and the flags of the last `step`."""
        _precision_of(state)
        return _status(self, state)

    def _rows(self, reference: Array) -> Float[Array, "rows ny"]:
        ny = len(self.scaling.y)
        if self.preview and ny == 1 and reference.ndim == 1:
            reference = reference[:, None]
        if not (self.preview and reference.ndim == 2):
            return as_sample("reference", reference, ny, reference.dtype)[None]
        if reference.shape[1] != ny or not 1 <= len(reference) <= self.preview + 1:
            raise LfrzooError(
                f"reference has shape {reference.shape}; give one set point of shape ({ny},), or "
                f"up to {self.preview + 1} rows of them"
            )
        return reference

    def to_control(self, name: str | None = None) -> Any:
        """The controller as a discrete python-control system: see `lfrzoo.to_control`."""
        return controller_system(self, name)

    @abc.abstractmethod
    def _first_plan(self, u: Float[Array, " nu"], belief: Any) -> Any:
        """The memory with which the law holds the input `u`: a PyTree of floating arrays."""

    @abc.abstractmethod
    def _decide(
        self, state: ControllerState, reference: Float[Array, "rows ny"]
    ) -> tuple[Any, Float[Array, " nu"], Any]:
        """The next plan, the input, and whether a solver was cut short. The belief is current."""

    @abc.abstractmethod
    def _describe(self) -> list[str]:
        """What kind of controller this is, then what was shown of it."""

    @property
    def _tunable(self) -> tuple[str, ...]:
        return "u_min", "u_max", "du_max", "reference_rate"

    def _tuning(self, goal: ControlGoal) -> Any:
        """What the law derives from the goal, once in `init` and in each `retune`."""
        return None

    def _first_belief(self, u: Array, y: Array, d: Array) -> Any:
        filter, scaling = self.estimator._filter, self.scaling
        return Readings(filter.y_sensors.start(scaling.y, y), filter.d_sensors.start(scaling.d, d))

    def _observe(self, state: ControllerState, y: Array, d: Array) -> Any:
        """The belief after this sample's readings."""
        filter, scaling = self.estimator._filter, self.scaling
        return Readings(
            filter.y_sensors.screen(scaling.y, state.belief.y, y),
            filter.d_sensors.screen(scaling.d, state.belief.d, d),
        )

    def _estimate(self, state: ControllerState) -> tuple[Array, Array, Array]:
        """x, y and the load for `status`."""
        return state.u[:0], state.belief.y.value, jnp.zeros_like(state.u)

    def _at_rest(self, state: ControllerState, point: int) -> ControllerState:
        """A state from `init` at a steady state of the region, as after a long time there."""
        return state

    def _linear_states(self, state: ControllerState) -> list[Array]:
        """The arrays that hold the states of the linearised controller, beside its last input."""
        return jax.tree.leaves(state.plan)

    def _summary(self) -> tuple[str, list[str], list[list[str]], list[str]]:
        goal, region, (title, *notes) = self.goal, self.region, self._describe()
        title += "" if self.scaling.ts is None else f"; sample time {self.scaling.ts:.6g} s"
        rows = [
            [c.name, "input", c.unit, f"{weight:.4g}", _span(low, high), _span(-rate, rate), ""]
            for c, weight, low, high, rate in zip(
                self.scaling.u, goal.effort, goal.u_min, goal.u_max, goal.du_max, strict=True
            )
        ]
        for i, c in enumerate(self.scaling.y):
            limits, weight = _span(goal.y_min[i], goal.y_max[i]), goal.tracking[i]
            held = _span(region.low[i], region.high[i]) if weight else ""
            rate = _span(-goal.reference_rate[i], goal.reference_rate[i])
            rows.append([c.name, "output", c.unit, f"{weight:.4g}", limits, rate, held])
        header = ["channel", "role", "unit", "weight", "limits", "change a sample", "set points"]
        return title, header, rows, [*notes, *region.notes, *self.notes]

    def _tables(self) -> list[tuple[list[str], list[list[str]]]]:
        """The header and the rows of each table of the law's own settings."""
        return []

    def __str__(self) -> str:
        title, header, rows, notes = self._summary()
        return "\n".join(
            [
                title,
                text_table(header, rows),
                *(f"\n{text_table(*each)}\n" for each in self._tables()),
                *(textwrap.fill(printable(note), 100) for note in notes),
            ]
        )

    def _repr_html_(self) -> str:
        title, header, rows, notes = self._summary()
        title, *notes = (f"<p>{html.escape(text)}</p>" for text in (title, *notes))
        tables = (html_table(*each) for each in [(header, rows), *self._tables()])
        return "".join([title, *tables, *notes])


def _span(low: Values, high: Values) -> str:
    return "" if np.isinf([low, high]).all() else f"{low:.4g} to {high:.4g}"


def _precision_of(state: ControllerState) -> Any:
    if not isinstance(state, ControllerState):
        raise LfrzooError(f"state is a {type(state).__name__}; give what init or step returned")
    return working_dtype(state.u)


@eqx.filter_jit
def _init(controller: AbstractController, u: Array, y: Array, d: Array) -> ControllerState:
    controller = cast(controller, y.dtype)
    u, no = known(u, controller.scaling.offsets("u").astype(u.dtype)), jnp.bool_(False)
    belief, goal = controller._first_belief(u, y, d), controller.goal
    plan, y = controller._first_plan(u, belief), belief.y.value
    return ControllerState(belief, plan, goal, controller._tuning(goal), y, y, u, u, no, no, no)


@eqx.filter_jit
def _step(
    controller: AbstractController, state: ControllerState, reference: Array, y: Array, d: Array
) -> tuple[ControllerState, Array]:
    controller, state = cast((controller, state), y.dtype)
    state = state._replace(applied=known(state.applied, state.u))
    state = state._replace(belief=controller._observe(state, y, d))
    goal, y, now = state.goal, state.belief.y.value, known(reference[0], state.reference)
    near_u, near_y = (_NEAR * controller.scaling.scales(g).astype(y.dtype) for g in "uy")
    aims = _approach(state, known(reference, now[None]), near_u)
    plan, u, unfinished = controller._decide(state, aims)
    unfinished |= ~jnp.isfinite(u).all()
    u = goal.limit(known(u, state.applied), state.applied)
    limited = (u <= goal.u_min) | (u >= goal.u_max)
    limited |= jnp.abs(u - state.applied) >= (1 - _NEAR) * goal.du_max
    limited = limited.any() | ((y <= goal.y_min + near_y) | (y >= goal.y_max - near_y)).any()
    flags = dict(started=jnp.bool_(True), limited=limited, unfinished=unfinished)
    return state._replace(plan=plan, reference=now, aim=aims[0], u=u, applied=u, **flags), u


def _approach(state: ControllerState, reference: Array, near: Values) -> Float[Array, "rows ny"]:
    """The set points as ramps of `reference_rate`, which do not run away from the plant.

    Under an override a ramp starts anew from the outputs, and at a limit it waits for them.
    """
    rate, y = state.goal.reference_rate, state.belief.y.value
    start = jnp.where((jnp.abs(state.applied - state.u) > near).any(), y, state.aim)
    waits = state.limited & jnp.isfinite(rate) & ((reference[0] - start) * (start - y) > 0)
    samples_ahead = np.arange(1, len(reference) + 1, dtype=y.dtype)[:, None]
    room = samples_ahead * jnp.where(waits, 0, rate)[None]
    return jnp.clip(reference, start[None] - room, start[None] + room)


@eqx.filter_jit
def retuned(
    controller: AbstractController, state: ControllerState, goal: ControlGoal
) -> tuple[ControllerState, Bool[Array, ""]]:
    """The state with this goal, or as it was if the goal is not sound; and whether it was not."""
    controller, state, goal = cast((controller, state, goal), _precision_of(state))
    refused = jnp.concatenate([*goal.faults(controller.goal).values()]).any()
    new, old = (goal, controller._tuning(goal)), (state.goal, state.tuning)
    goal, tuning = jax.tree.map(lambda a, b: jnp.where(refused, a, b), old, new)
    return state._replace(goal=goal, tuning=tuning), refused


@eqx.filter_jit
def _status(controller: AbstractController, state: ControllerState) -> Status:
    controller, state = cast((controller, state), _precision_of(state))
    y, d, scaling = state.belief.y, state.belief.d, controller.scaling
    signals = jnp.concatenate([state.u, y.value, d.value])
    outside = beyond_data(scaling.u + scaling.y + scaling.d, signals, 0.05).any()
    rejected = ~jnp.concatenate([y.accepted, d.accepted]).all()
    return Status(*controller._estimate(state), rejected, state.limited, state.unfinished, outside)

"""What every controller has: a goal, an estimator, `init` and `step`."""

import abc
import html
import textwrap
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._errors import LfrzooError
from .._precision import cast, working_dtype
from .._text import html_table, printable, text_table
from ..models._fields import Values
from ..models._scaling import Scaling
from ..models._scheduler import as_sample
from ._estimator import Estimator, samples
from ._goal import ControlGoal
from ._kalman import Belief, known
from ._region import ControlRegion


class ControllerState(NamedTuple):
    """What a controller carries from one sample to the next.

    Attributes:
        belief: The estimator's state.
        plan: The inputs that the controller has in mind.
        reference: The last set point that was a number.
    """

    belief: Belief
    plan: Float[Array, "moves nu"]
    reference: Float[Array, " ny"]


class AbstractController(eqx.Module):
    """A controller from `design`. `print` it for what it does, and what was shown of it.

    Attributes:
        estimator: Gives it the state and the load.
        goal: Its weights and limits.
        region: The set points that it was designed for.
        preview: How many samples of the reference it reads beyond the present one.
    """

    estimator: Estimator
    goal: ControlGoal
    region: ControlRegion
    preview: int = eqx.field(static=True, default=0, kw_only=True)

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
        return (self.preview + 1,) * bool(self.preview) + (len(self.scaling.y),)

    def init(self, u: Any, y: Any, d: Any = None) -> ControllerState:
        """A bumpless start: the plant is taken to rest with these signals."""
        return _init(self, *samples(self.scaling, working_dtype(u, y, d), u=u, y=y, d=d))

    def step(
        self, state: ControllerState, reference: Any, y: Any, d: Any = None
    ) -> tuple[ControllerState, Float[Array, " nu"]]:
        """One sample: returns the next state, and the input to apply until the next sample.

        Args:
            state: From `init` or the last `step`. It sets the precision.
            reference: The set point of each output. With a `preview`, it may also be one row for
                the present sample and for each of the coming ones.
            y: The outputs, measured before the new input acts. NaN marks a missing one.
            d: The measured scheduling signals, if the model has any.
        """
        if not isinstance(state, ControllerState):
            raise LfrzooError(f"state is a {type(state).__name__}; give what init or step returned")
        dtype = working_dtype(state.plan)
        signals = samples(self.scaling, dtype, y=y, d=d)
        return _step(self, state, self._rows(jnp.asarray(reference, dtype)), *signals)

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
        from ._python_control import controller_system

        return controller_system(self, name)

    @abc.abstractmethod
    def _first_plan(self, u: Float[Array, " nu"]) -> Float[Array, "moves nu"]:
        """The plan that holds the input `u`."""

    @abc.abstractmethod
    def _decide(
        self, belief: Belief, plan: Array, reference: Float[Array, "rows ny"]
    ) -> tuple[Float[Array, "moves nu"], Float[Array, " nu"]]:
        """The next plan and the present input. The reference is in unit scales."""

    @abc.abstractmethod
    def _describe(self) -> list[str]:
        """What kind of controller this is, then what was shown of it."""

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
            rows.append([c.name, "output", c.unit, f"{weight:.4g}", limits, "", held])
        header = ["channel", "role", "unit", "weight", "limits", "change a sample", "set points"]
        return title, header, rows, [*notes, *region.notes]

    def __str__(self) -> str:
        title, header, rows, notes = self._summary()
        return "\n".join(
            [
                title,
                text_table(header, rows),
                *(textwrap.fill(printable(note), 100) for note in notes),
            ]
        )

    def _repr_html_(self) -> str:
        title, header, rows, notes = self._summary()
        title, *notes = (f"<p>{html.escape(text)}</p>" for text in (title, *notes))
        return "".join([title, html_table(header, rows), *notes])


def _span(low: Values, high: Values) -> str:
    return "" if np.isinf([low, high]).all() else f"{low:.4g} to {high:.4g}"


@eqx.filter_jit
def _init(controller: AbstractController, u: Array, y: Array, d: Array) -> ControllerState:
    controller = cast(controller, y.dtype)
    belief = controller.estimator._filter.start(u, y, d)
    centre = controller.scaling.offsets("y").astype(y.dtype)
    return ControllerState(belief, controller._first_plan(belief.past[0]), known(y, centre))


@eqx.filter_jit
def _step(
    controller: AbstractController, state: ControllerState, reference: Array, y: Array, d: Array
) -> tuple[ControllerState, Array]:
    controller, state = cast((controller, state), y.dtype)
    filter, held = controller.estimator._filter, state.belief.past[0]
    # y was measured while the last input still acted.
    belief = filter.correct(state.belief, held, y, d)[0]
    now = known(reference[0], state.reference)
    aim = filter.dynamics.scale("y", known(reference, now[None]))
    plan, u = controller._decide(belief, state.plan, aim)
    u = controller.goal.limit(known(u, held), held)
    return ControllerState(filter.advance(belief, u), plan, now), u


def run_ahead(
    controller: AbstractController, belief: Belief, inputs: Float[Array, "time nu"]
) -> tuple[Float[Array, " order"], Float[Array, " w"]]:
    """The state and the disturbances once these inputs, in the user's units, have acted."""
    filter = controller.estimator._filter
    dynamics, n = filter.dynamics, filter.dynamics.order
    d = dynamics.scale("d", belief.d)

    def sample(carry: tuple[Array, Array], v: Array) -> tuple[Any, None]:
        x, w = carry
        carried = filter.carry @ w
        return (dynamics(x, v + filter.on_input @ w, d)[0] + carried[:n], carried[n:]), None

    if not len(inputs):
        return filter.split(belief)
    return jax.lax.scan(sample, filter.split(belief), dynamics.scale("u", inputs))[0]


def under_way(belief: Belief, delay: tuple[int, ...]) -> Float[Array, "time nu"]:
    """What leaves the delay lines in the coming samples, filled up with each input's last value."""
    columns = [
        jnp.concatenate(
            [belief.past[:samples, i][::-1], jnp.full(max(delay) - samples, belief.past[0, i])]
        )
        for i, samples in enumerate(delay)
    ]
    return jnp.stack(columns, axis=1)

"""What a controller is asked for: weights and limits."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Float

from .._errors import LfrzooError
from .._precision import to_numpy
from ..data._dataset import Dataset
from ..models._fields import Values
from ..models._scaling import Scaling
from ._checks import check_fields
from ._estimator import per_channel
from ._kalman import KalmanFilter

# Times the square of the response time, this effort makes a loop about three times as fast as
# its plant.
_EFFORT = 0.01
# An input that costs nothing would leave the plan undetermined.
_LEAST_EFFORT = 1e-7
# The signal that each setting has one value for each channel of.
SETTINGS = dict(tracking="y", effort="u", u_min="u", u_max="u", du_max="u", y_min="y", y_max="y")
SETTINGS |= dict(reference_rate="y")


class ControlGoal(eqx.Module):
    """The cost Σ tracking (y − r)² + effort Δu², and the limits, all in the user's units."""

    tracking: Float[Values, " ny"]
    effort: Float[Values, " nu"]
    u_min: Float[Values, " nu"]
    u_max: Float[Values, " nu"]
    du_max: Float[Values, " nu"]
    y_min: Float[Values, " ny"]
    y_max: Float[Values, " ny"]
    reference_rate: Float[Values, " ny"]

    def faults(self, designed: "ControlGoal") -> dict[tuple[str, str], Any]:
        """For each rule, by its setting and its remedy, the channels that break it."""
        same_outputs = (self.tracking > 0) == (designed.tracking > 0)
        rules, note = {}, "which by default is the data's"
        rules["u_min", f"put u_min below u_max, {note}"] = self.u_min < self.u_max
        rules["y_min", "put y_min below y_max"] = self.y_min < self.y_max
        rules["tracking", "only a new design changes which outputs are free"] = same_outputs
        for name in ("tracking", "effort"):
            weights = getattr(self, name)
            rules[name, "give a finite weight of at least 0"] = (weights >= 0) & (weights < np.inf)
        for name in ("du_max", "reference_rate"):
            rules[name, "give a change above zero"] = getattr(self, name) > 0
        return {rule: ~holds for rule, holds in rules.items()}

    def check(self, scaling: Scaling, designed: "ControlGoal | None" = None) -> None:
        """Refuse settings that no controller can run with, or none that was so `designed`."""
        check_fields(self, infinite=True, nu=len(scaling.u), ny=len(scaling.y))
        if any(isinstance(value, Tracer) for value in vars(self).values()):
            return
        goal = to_numpy(self)
        for (name, remedy), broken in goal.faults(designed or goal).items():
            for i in [] if isinstance(broken, Tracer) else np.flatnonzero(broken):
                names = [name, name.replace("min", "max")] if "min" in name else [name]
                values = " and ".join(f"{n} is {getattr(goal, n)[i]:.6g}" for n in names)
                channel = getattr(scaling, SETTINGS[name])[i]
                raise LfrzooError(f"{values} for {channel.name!r}; {remedy}")
        tracked = [c.name for c, weight in zip(scaling.y, goal.tracking, strict=True) if weight]
        if not tracked:
            raise LfrzooError("tracking is zero for every output; give at least one a weight")
        if len(tracked) > (nu := len(scaling.u)):
            raise LfrzooError(
                f"there are more outputs than inputs: {nu} input(s) cannot hold the "
                f"{len(tracked)} outputs {tracked} at set points of their own; give tracking a "
                f"zero for all but {nu} of them"
            )

    def limit(self, u: Float[Values, " nu"], last: Float[Array, " nu"]) -> Float[Array, " nu"]:
        """`u` within the limits. After a start outside of them, those on u beat those on Δu."""
        u = jnp.clip(u, last - self.du_max, last + self.du_max)
        return jnp.clip(u, self.u_min, self.u_max)

    def unit_weights(self, scaling: Scaling) -> tuple[Any, Any]:
        """The weights on signals in unit scales, over the largest of those on y."""
        Q, R = (
            weights * (scaling.scales(group) ** 2).astype(weights.dtype)
            for weights, group in ((self.tracking, "y"), (self.effort, "u"))
        )
        return Q / Q.max(), (R / Q.max()).clip(min=_LEAST_EFFORT)


def read_goal(filter: KalmanFilter, records: list[Dataset], **given: Any) -> ControlGoal:
    """Check the user's settings, and fill in from the data those that are `None`."""
    scaling, response = filter.dynamics.scaling, float(filter.response)
    inputs = np.concatenate([record.u for record in records])

    def read(name: str, default: Any) -> np.ndarray:
        value = default if given.get(name) is None else given[name]
        return per_channel(name, value, getattr(scaling, SETTINGS[name]))

    tracking = read("tracking", scaling.scales("y") ** -2 if given["effort"] is None else 1)
    size = np.max(tracking * scaling.scales("y") ** 2)
    goal = ControlGoal(
        tracking,
        read("effort", _EFFORT * response**2 * size / scaling.scales("u") ** 2),
        read("u_min", inputs.min(axis=0)),
        read("u_max", inputs.max(axis=0)),
        read("du_max", np.inf),
        read("y_min", -np.inf),
        read("y_max", np.inf),
        read("reference_rate", np.inf),
    )
    goal.check(scaling)
    return goal

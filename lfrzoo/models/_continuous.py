"""Models in continuous time."""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._errors import LfrzooError, check_choice, check_positive
from .._precision import cast, working_dtype
from ._fields import assemble, replace
from ._flow import HOLDS, AbstractFlow, Clocked, SampledModel, clock, integrate
from ._model import AbstractScaledModel, Simulation, _simulate, bare, for_stepping
from ._scheduler import as_sample
from ._stable import StablePlant
from ._subnet import LPVSubnet

_SUBSTEPS = 4  # Where nothing says how many the model needs.


class ContinuousModel(AbstractFlow):
    """A model with ẋ in place of x⁺. For an LPV-LFR, with w = Δ(p) z as ever:

        time_unit · ẋ = Ax x + Bw w + Bu u

    `predict` and `fit` take records of any steps, even or not. `step` advances by `ts`, the typical
    step of the training data, or by one time unit if there is none. A delay counts such steps.

    Args:
        model: A `SelfScheduledLFR`, `LPVStateSpace`, `NonlinearLFR` or `LinearStateSpace`, whose
            next state is read as the derivative. Its scaling becomes this model's.
        hold: u and d between samples: `"zero"` holds them, and `"linear"` joins their samples.
        time_unit: The seconds that are one unit of time to `model`. A unit near the plant's time
            constants keeps the parameters of order 1.
        max_step: The longest Runge-Kutta step, in seconds. Without it, `predict` and `fit` find
            one from an adaptive solve, and `step` and `simulate` take four steps in a sample.
    """

    model: Any
    hold: str = eqx.field(static=True)
    time_unit: float = eqx.field(static=True)
    max_step: float | None = eqx.field(static=True)
    continuous: ClassVar[bool] = True

    def __init__(
        self,
        model: AbstractScaledModel,
        *,
        hold: str = "zero",
        time_unit: float = 1.0,
        max_step: float | None = None,
    ):
        self.model = model
        if isinstance(model, AbstractScaledModel):
            self.model, self._extras = bare(model), model._extras
        self.hold, self.time_unit = hold, check_positive("time_unit", time_unit)
        self.max_step = None if max_step is None else check_positive("max_step", max_step)

    def __check_init__(self) -> None:
        check_choice("hold", self.hold, HOLDS)
        check_positive("max_step", 1.0 if self.max_step is None else self.max_step)
        for part in (self.model, getattr(self.model, "plant", None)):
            if isinstance(part, LPVSubnet | StablePlant):
                raise LfrzooError(
                    f"a {type(part).__name__} is made for discrete time; give a model with an "
                    "LFRPlant, or a state-space model"
                )

    def vector_field(self, t: Any, x: Any, args: Any = None) -> Float[Array, " order"]:
        """ẋ per second, for `diffrax.ODETerm(model.vector_field)`. No delay and no guard act.

        Args:
            t: The time in seconds.
            x: The model's `order` states.
            args: u, or the tuple `(u, d)`, in the user's units. Each is one sample, a function of
                the time, or a Diffrax path.
        """
        pair = args if isinstance(args, tuple) and len(args) == 2 else (args, None)
        signals: list[Any] = [getattr(signal, "evaluate", signal) for signal in pair]
        return self._at(x, *(s(t) if callable(s) else s for s in signals))[0] / self.time_unit

    def output(self, x: Any, u: Any = None, d: Any = None) -> Float[Array, " ny"]:
        """y at a state of `vector_field`, in the user's units."""
        return self._at(x, u, d)[1]

    def _at(self, x: Any, u: Any, d: Any) -> tuple[Array, Array]:
        return self.model.step(x, as_sample("u", u, self.nu, working_dtype(x, u, d)), d)

    def simulate(self, u: Any, d: Any = None, x0: Any = None, *, t: Any = None) -> Simulation:
        """Simulate freely, as any model does.

        Args:
            u: The input, `(time, nu)`.
            d: The measured scheduling signal, `(time, nd)`, if the model has one.
            x0: The initial state. Zero by default.
            t: The time of each sample in seconds, which cannot be traced. By default every `ts`.
        """
        x0, u, d = self._arguments(u, d, x0)
        steps = self._steps(len(u), t)
        scales = np.r_[self.scaling.scales("u"), self.scaling.scales("d")].astype(u.dtype)
        timing = clock(steps / self.time_unit, jnp.hstack([u, d]) / scales[None], self.hold)
        clocked = cast(for_stepping(self._clocked(steps)), u.dtype)
        return _simulate(clocked, x0, u, jnp.hstack([d, timing]))

    def _steps(self, length: int, t: Any) -> Float[np.ndarray, " time"]:
        """The seconds from each sample to the next. The last has those of the one before."""
        if t is None:
            return np.full(length, self.ts or self.time_unit)
        try:
            steps = np.diff(np.asarray(t, np.float64).reshape(length))
        except (TypeError, ValueError):
            steps = np.zeros(1)
        if not np.all((steps > 0) & (steps < np.inf)):
            raise LfrzooError(
                f"t is not {length} rising times; give one for each sample, in seconds, as a "
                "NumPy array"
            )
        return np.r_[steps, steps[-1:]] if len(steps) else self._steps(1, None)

    def _substeps(self, step: float) -> int:
        return _SUBSTEPS if self.max_step is None else math.ceil(step / self.max_step * (1 - 1e-6))

    def _clocked(self, steps: Float[np.ndarray, " _"]) -> Clocked:
        """The model for the time loops, on samples that are these seconds apart."""
        if any(self.delay) and not (
            self.hold == "zero" and np.allclose(steps, self.ts or self.time_unit, 1e-3, 0)
        ):
            raise LfrzooError(
                f"the model's delay counts held samples of {self.ts or self.time_unit:.6g} s, and "
                "the record has others; use discretise(model, ts) for another sample time"
            )
        substeps = self._substeps(float(steps.max()))
        return assemble(
            Clocked, model=self.model, substeps=substeps, hold=self.hold, _extras=self._extras
        )

    def _trained(self, clocked: Clocked, longest: float) -> "ContinuousModel":
        """With the values of `clocked`, which suits steps of up to `longest` seconds."""
        step = float(longest / clocked.substeps)
        return replace(self, model=clocked.model, max_step=step, _extras=clocked._extras)

    def _advance(self, x: Array, u: Array, d: Array) -> tuple[Array, Array, Array]:
        return integrate(
            self.model, x, u, d, self._span, self._substeps(self._span * self.time_unit)
        )

    def _structure(self) -> str:
        hold = ", linear hold" if self.hold == "linear" else ""
        return f"continuous {self.model._structure()}{hold}"

    def _timing(self) -> str:
        return f"typical step {self.ts:.6g} s"


def sampled(model: Any, ts: float | None = None) -> Any:
    """A continuous model as the discrete one that its `step` is, or would be at `ts`."""
    if not isinstance(model, ContinuousModel):
        return model
    ts = ts or model.ts
    own = replace(model.model, scaling=replace(model.scaling, ts=ts))
    substeps = model._substeps(ts or model.time_unit)
    return replace(SampledModel(own, model.time_unit, substeps), _extras=model._extras)


def check_discrete(model: Any, verb: str) -> None:
    if isinstance(model, ContinuousModel):
        raise LfrzooError(
            f"cannot {verb} a continuous model; give discretise(model, ts), which is a discrete "
            "model at the sample time ts"
        )

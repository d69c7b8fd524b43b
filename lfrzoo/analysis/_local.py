"""Linear models of one point: the frozen model and the linearisation."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Complex, Float

from .._errors import LfrzooError, warn
from .._precision import in_float64
from ..models._continuous import ContinuousModel
from ..models._model import Model, first_state, for_stepping
from ..models._plant import AbstractPlant
from ..simulation._compiled import Compiled
from ..simulation._kernels import shared
from ..simulation._layout import Layout, lay_out
from ..simulation._prepare import unscaled, with_scaling
from ._hold import held_lfr
from ._matrices import (
    MODELS,
    PLANTS,
    Matrices,
    check_model,
    delay_of,
    input_scales,
    operating_point,
    scaling_of,
    unwrap,
    whole_matrices,
)
from ._python_control import check_no_dead_time, check_scaled_model, labels, python_control


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LocalModel:
    """A linear model in the user's units, in deviations δ from the point `x`, `u`, `d`.

        x⁺ = x_next + A δx + B δu + Bd δd
        y  = y      + C δx + D δu + Dd δd

    `frozen` and `linearise` return one. `p` is the scheduling value at the point, `ts` the sample
    time if known, and `u_names` and `y_names` name the channels. With a `delay`, the state ends
    with the delay lines, as the model's does.

    That of a continuous model is `continuous`: ẋ, per second, stands in place of x⁺, `ts` is
    `None`, and each input has a `dead_time` in seconds in place of a delay line.
    """

    A: Float[np.ndarray, "nx nx"]
    B: Float[np.ndarray, "nx nu"]
    C: Float[np.ndarray, "ny nx"]
    D: Float[np.ndarray, "ny nu"]
    Bd: Float[np.ndarray, "nx nd"]
    Dd: Float[np.ndarray, "ny nd"]
    x: Float[np.ndarray, " nx"]
    u: Float[np.ndarray, " nu"]
    d: Float[np.ndarray, " nd"]
    x_next: Float[np.ndarray, " nx"]
    y: Float[np.ndarray, " ny"]
    p: Float[np.ndarray, " n_p"]
    ts: float | None
    u_names: tuple[str, ...]
    y_names: tuple[str, ...]
    delay: tuple[int, ...] = ()
    continuous: bool = False
    dead_time: tuple[float, ...] = ()

    def _undelayed(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """A, B, C and D from the delayed inputs on: hundreds of delay states then cost nothing."""
        n = end = len(self.A) - sum(self.delay)
        B, D = self.B[:n].copy(), self.D.copy()
        for i, samples in enumerate(self.delay):
            if samples:
                entry, end = self.B[end, i], end + samples
                B[:, i], D[:, i] = entry * self.A[:n, end - 1], entry * self.C[:, end - 1]
        return self.A[:n, :n], B, self.C[:, :n], D

    @property
    def poles(self) -> Complex[np.ndarray, " nx"]:
        """The eigenvalues of A, the largest modulus first; if continuous, the largest real part."""
        poles = np.r_[np.linalg.eigvals(self._undelayed()[0]), np.zeros(sum(self.delay), complex)]
        return poles[np.argsort(-(np.real if self.continuous else np.abs)(poles), kind="stable")]

    def frequency_response(self, omega: Any) -> Complex[np.ndarray, "frequency ny nu"]:
        """The response from u to y at `omega` in rad/s, or in rad/sample if `ts` is unknown.

        It is NaN at a frequency that hits a pole exactly, as 0 does for an integrator.
        """
        s = 1j * _vector("omega", omega)
        z = s if self.continuous else np.exp(s * (self.ts or 1.0))
        A, B, C, D = self._undelayed()
        pencil = z[:, None, None] * np.eye(len(A)) - A
        regular = np.linalg.slogdet(pencil).sign != 0
        response = np.full((len(z), *D.shape), np.nan, np.complex128)
        response[regular] = C @ np.linalg.solve(pencil[regular], B) + D
        lag = self.dead_time or np.array(self.delay or 0) * (self.ts or 1.0)
        return response * np.exp(-s[:, None, None] * lag)

    def to_control(self) -> Any:
        """The `control.StateSpace` from δu to δy. It needs the extra `control`."""
        inputs, outputs = labels(self.u_names, self.y_names)
        matrices = self.A, self.B, self.C, self.D
        check_no_dead_time(self.dead_time)
        dt = 0 if self.continuous else self.ts or True
        return python_control().ss(*matrices, dt, inputs=inputs, outputs=outputs)

    def __repr__(self) -> str:
        return (
            f"LocalModel(nx={len(self.A)}, u={list(self.u_names)}, y={list(self.y_names)}, "
            f"p={self.p.round(4).tolist()}, {'continuous' if self.continuous else f'ts={self.ts}'})"
        )


def frozen(model: Model | AbstractPlant, p: Any = None) -> LocalModel:
    """The linear model that results from holding p constant, about the model's operating point.

    It includes the delay, and leaves a guard out.

    Args:
        model: A `SelfScheduledLFR`, `LPVStateSpace`, `LPVSubnet`, `LinearStateSpace` or a plant;
            or a `ContinuousModel` of one, which gives a continuous result.
        p: One value for each scheduling variable. By default the centre of the box.
    """
    if isinstance(model, ContinuousModel):
        return _in_seconds(frozen(model.model, p), model)
    inner, flow = unwrap(model)
    checked = check_model(inner, "freeze", (*MODELS, *PLANTS))
    plant, scaling, nx = whole_matrices(checked), scaling_of(checked), checked.nx
    p = np.zeros(plant.n_p) if p is None else _vector("p", p, plant.n_p)
    if np.any(np.abs(p) > 1 + 1e-9):
        warn(f"p is {p.tolist()}, outside the box [-1, 1] in which the model is meant to be used")
    try:
        closed = Matrices(plant.close(p), plant.nx, ())
    except np.linalg.LinAlgError:
        raise LfrzooError(
            f"the model is ill-posed at p = {p.tolist()}, where I - Dzw Delta(p) is singular; "
            "choose another p"
        ) from None
    point = {group: operating_point(scaling, group) for group in "udy"}
    closed = (held_lfr(closed, flow._span) if flow else closed).delayed(delay_of(checked))
    closed = closed.scaled(u=1 / input_scales(scaling, closed), y=scaling.scales("y"))
    jacobian = np.pad(closed.M, ((0, 0), (0, len(scaling.u + scaling.d) - closed.nu)))
    return _local(jacobian, checked, x=np.zeros(nx), x_next=np.zeros(nx), p=p, **point)


@in_float64
def linearise(model: Model, x: Any = None, u: Any = None, d: Any = None) -> LocalModel:
    """The Jacobian of one step at a point. Unlike `frozen`, it includes how p moves with x, u, d.

    Args:
        model: Any model with `step` and `nx`. A continuous one gives the Jacobian of ẋ.
        x: The state, such as a row of `model.simulate(u).x`. Zero by default. Delay lines
            that it leaves out are filled with `u`.
        u: The input in the user's units. By default the model's operating point.
        d: The measured scheduling signal, which a model that has one needs.
    """
    if isinstance(model, ContinuousModel):
        x = x if x is None or len(x := _vector("x", x)) != model.nx else x[: model.order]
        return _in_seconds(linearise(model.model, x, u, d), model)
    model = check_scaled_model(model, "linearise")
    if d is None and model.nd:
        raise LfrzooError(f"d is missing; the model reads {model.nd} channel(s) of it")
    u = operating_point(model.scaling, "u") if u is None else _vector("u", u, model.nu)
    x = first_state(model)[: model._order] if x is None else _vector("x", x)
    if len(x) == model._order:
        level = (u - operating_point(model.scaling, "u")) / model.scaling.scales("u")
        x = np.r_[x, np.repeat(level, delay_of(model))]
    x = _vector("x", x, model.nx)
    d = _vector("d", () if d is None else d, model.nd)
    # Scales would be constants in the compiled code, which could then serve no other data.
    s, ones = model.scaling, np.ones(model.nx)
    signals = [(v - s.offsets(group)) / s.scales(group) for group, v in (("u", u), ("d", d))]
    inner = with_scaling(for_stepping(model), unscaled(s))
    layout, _, arrays = lay_out(inner, [False] * len(jax.tree.leaves(inner)))
    *blocks, x_next, y, p = shared(_derivatives, layout, arrays)(arrays, x, *signals)
    y, jacobian = y * s.scales("y") + s.offsets("y"), np.block([blocks[:3], blocks[3:]])
    jacobian *= np.r_[ones, s.scales("y")][:, None] / np.r_[ones, s.scales("u"), s.scales("d")]
    if not np.isfinite(jacobian).all():
        raise LfrzooError("the model has no finite derivative at this point; choose another point")
    return _local(jacobian, model, x=x, u=u, d=d, x_next=x_next, y=y, p=p)


def _in_seconds(local: LocalModel, model: ContinuousModel) -> LocalModel:
    """The local model of `model`, from that of the model inside it."""
    rates: Any = {
        name: getattr(local, name) / model.time_unit for name in ("A", "B", "Bd", "x_next")
    }
    seconds = tuple(samples * (model.ts or model.time_unit) for samples in model.delay)
    return dataclasses.replace(local, **rates, ts=None, continuous=True, dead_time=seconds)


def _derivatives(layout: Layout) -> Compiled:
    """The Jacobians of x⁺ and y in x, u and d; then x⁺, y and p."""

    def step(arrays: list[Array], x: Array, u: Array, d: Array) -> Any:
        out = layout.build([], arrays)._sample(x, u, d)
        return out[:2], out

    both = jax.jacfwd(step, argnums=(1, 2, 3), has_aux=True)
    return Compiled(lambda *args: jax.tree.leaves(both(*args)), ("linearise", layout))


def _local(jacobian: np.ndarray, model: Any, **point: Any) -> LocalModel:
    scaling, nx, nu = scaling_of(model), model.nx, model.nu
    point["delay"] = delay_of(model)
    (A, B, Bd), (C, D, Dd) = (np.hsplit(rows, [nx, nx + nu]) for rows in np.vsplit(jacobian, [nx]))
    u_names, y_names = (tuple(c.name for c in group) for group in (scaling.u, scaling.y))
    return LocalModel(
        A=A, B=B, C=C, D=D, Bd=Bd, Dd=Dd, ts=scaling.ts, u_names=u_names, y_names=y_names, **point
    )


def _vector(name: str, value: Any, size: int | None = None) -> Float[np.ndarray, " size"]:
    wanted = "a vector of finite real numbers" + ("" if size is None else f" of shape ({size},)")
    try:
        vector = np.atleast_1d(value).astype(np.float64, casting="same_kind")
    except (TypeError, ValueError):
        raise LfrzooError(f"{name} is not an array of real numbers; give {wanted}") from None
    if vector.ndim != 1 or size not in (None, len(vector)):
        raise LfrzooError(f"{name} has shape {vector.shape}; give {wanted}")
    if not np.isfinite(vector).all():
        raise LfrzooError(f"{name} holds NaN or infinity; give {wanted}")
    return vector

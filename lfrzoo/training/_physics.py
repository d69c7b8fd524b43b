"""What `Physics` needs around its training: a sample time, substeps, sizes, bounds and a rest."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._errors import LfrzooError, warn
from ..data._dataset import Dataset
from ..models._continuous import ContinuousModel
from ..models._extras import Guard
from ..models._fields import replace
from ..models._flow import SampledModel
from ..models._model import bare, extras_of, with_extras
from ..models._own import natural_sizes
from ..models._physics import Physics, Placement, Rates, physics_of
from ..models._rest import Rest
from ..models._scaling import Scaling
from ..simulation._observer import Observer
from ..simulation._simulator import Simulator, flat
from ..simulation._stream import Matrix, Stream, Vector
from ..simulation._timing import _fixed, steps_of, typical_step
from ._bounds import Bounds, Named, check_bounds, named
from ._problem import GroupPenalty, Iterate, Problem
from .stages._levenberg_marquardt import LevenbergMarquardt, ObserverContinuation

# The error of a sample's change of state, which is about the error that it leaves in a parameter.
_TOLERANCE = 1e-4
# Across a jump, as in sign(speed), a rule gains only a factor of 2 by twice the substeps, not 16.
_ROUGH_GAIN, _ROUGH_TOLERANCE = 4, 0.03
_MOST_SUBSTEPS = 256
_UNPENALISED = 30.0  # The natural size of a parameter, in guesses: no prior is to pull at it.
_CHECKED = 256  # Samples.
_SMOOTH_SHARE = 0.9  # Of those. The others may hold a stop or a switch.


def check_channels(physics: Physics, records: Sequence[Dataset]) -> None:
    first = records[0]
    for argument, names, found in (
        ("inputs", physics.inputs, first.u_names),
        ("measured", physics.measured, first.d_names if physics.measured else ()),
        ("outputs", physics.output_names, first.y_names),
    ):
        misplaced = any(n in found and n != f for n, f in zip(names, found, strict=False))
        if len(names) != len(found) or misplaced:
            raise LfrzooError(
                f"the physics has the {argument} {list(names)} but the data have {list(found)}; "
                "give one for each channel, in the same order"
            )
    if any(record.ts is None and record.t is None for record in records):
        raise LfrzooError("the data have no sample time, which the equations need; give them ts")


def bind(physics: Physics, records: Sequence[Dataset]) -> SampledModel | ContinuousModel:
    """The equations as a model of these records: a discrete one if their samples are even."""
    check_channels(physics, records)
    scaling = Scaling.from_data(records)
    scaling = scaling if physics.measured else replace(scaling, d=())
    longest = max(float(steps_of(record, np.nan).max()) for record in records)
    if all(record.t is None for record in records):
        return SampledModel(Rates(physics, scaling, longest), longest, 1)
    rates = Rates(physics, replace(scaling, ts=typical_step(records)), longest)
    return ContinuousModel(rates, time_unit=longest, max_step=longest)


def with_parameter_bounds(model: Any, box: tuple[Named, Named]) -> tuple[Named, Named]:
    """`box` within the bounds of the parameters."""
    if (physics := physics_of(model)) is None:
        return box
    (low, high), name = map(dict, box), "model.module.values"
    low[name], high[name] = np.clip([low[name], high[name]], *physics._bounds())
    return low, high


def with_state_sizes(model: Any, x0: Matrix, sizes: Any = 1.0) -> tuple[Any, Matrix]:
    """The same model and initial states, with the equations' states counted in these sizes."""
    sizes = np.broadcast_to(sizes, model.order)
    ratio, extras = np.array(model.model.sizes) / sizes, extras_of(model)
    model = replace(model, model=replace(model.model, sizes=tuple(sizes.tolist())))
    guard = extras.guard and Guard(extras.guard.centre * ratio, extras.guard.shape / ratio)
    noise = extras.noise and dataclasses.replace(
        extras.noise, gain=extras.noise.gain * ratio[:, None]
    )
    x0 = x0 * np.pad(ratio, (0, x0.shape[-1] - len(ratio)), constant_values=1)
    return with_extras(model, guard=guard, noise=noise), x0


@np.errstate(all="ignore")
def prepared(model: Any, x0: Matrix, stream: Stream) -> tuple[Any, Matrix]:
    """With the substeps that its guesses need, and with states of about unit size."""
    model = with_substeps(model, np.tile(x0[0], (stream.length, 1)), stream)
    x = _free_run(model, x0, stream)
    model = with_substeps(model, x, stream)
    typical = np.quantile(np.abs(x[_bounded(x)]), _SMOOTH_SHARE, axis=0)
    # Powers of two change no digit of a result.
    return with_state_sizes(model, x0, 2 ** np.round(np.log2(np.where(typical > 0, typical, 1))))


def _free_run(model: Any, x0: Matrix, stream: Stream) -> Matrix:
    simulator = Simulator(Observer.free(model, model.ny), stream.sizes)
    return simulator.run(simulator.point(simulator.theta), x0, stream)[0]


def _bounded(x: Matrix) -> np.ndarray:
    """The rows of a run that has not overflowed; else the first of them, before it grew wild."""
    rows = np.flatnonzero(np.all(np.abs(x) < 1e30, axis=1))
    return rows if len(rows) == len(x) else rows[: len(rows) // 10 + 1]


@np.errstate(all="ignore")
def with_substeps(model: Any, x: Matrix, stream: Stream) -> Any:
    """With its substeps doubled until twice as many give the same step from the states `x`."""
    rows = _bounded(x)
    rows = rows[np.linspace(0, len(rows) - 1, _CHECKED).astype(int)]
    rule, start = with_state_sizes(replace(bare(model), substeps=1), x[rows, : model.order])
    samples: Any = start, stream.u[rows] - model.scaling.u0, stream.d[rows]
    step = functools.cache(lambda count: np.asarray(_fixed(rule, jnp.asarray(count), *samples)))

    def errors(count: int) -> Vector:
        """For each state, as a share of how far it moves in a sample."""
        change = np.abs(step(2 * count) - start)
        usual = np.median(change, axis=0) + 1e-9 * np.abs(start) + 1e-300
        shares = np.abs(step(count) - step(2 * count)) / (change + usual)
        return np.quantile(np.nan_to_num(shares, nan=1, posinf=1), _SMOOTH_SHARE, axis=0)

    count = model.substeps
    while count <= _MOST_SUBSTEPS:
        error = errors(count).max()
        rough = error < _ROUGH_TOLERANCE and _ROUGH_GAIN * errors(2 * count).max() > error
        if error < _TOLERANCE or rough:
            return replace(model, substeps=count)
        count *= 2
    rates = np.asarray(_values(rule.model, *samples)[0])[:, : model.order]
    if not np.isfinite(rates).all():
        name = rule.module._state_names[np.argmin(np.isfinite(rates).all(axis=0))]
        raise LfrzooError(
            f"the equation of {name!r} gives NaN or infinity; give initial and limits that keep "
            "the states where it has a value, and check the guesses"
        )
    name = rule.module._state_names[np.argmax(errors(1 + _MOST_SUBSTEPS // 2))]
    raise LfrzooError(
        f"the equations are too stiff: {_MOST_SUBSTEPS} Runge-Kutta steps in a sample do not "
        f"follow {name!r}. The data cannot show a state that fast, so write its steady value as a "
        "term; or check the guesses, and that the rates are per second"
    )


@eqx.filter_jit
def _values(rates: Rates, x: Any, u: Any, d: Any) -> tuple[Array, dict[str, Array]]:
    """In each scaled sample, the right side of each equation and the value of each name."""

    def one(x: Array, u: Array, d: Array) -> Any:
        signals = rates._unscaled(u, d[: rates.nd])
        *sides, values = rates.module._evaluate(x * np.array(rates.sizes), *signals)
        return jnp.concatenate(sides), jax.tree.map(jnp.asarray, values)

    return jax.vmap(one)(x, u, d)


def stages_from_guesses(problem: Problem, start: Iterate) -> tuple[LevenbergMarquardt, ...]:
    """A Kalman gain holds the run near the data, which a poor guess may have left altogether."""
    gain = problem.with_first_gain(start).theta[problem.gain].reshape(-1, problem.simulator.ny)
    # The shrinkage keeps near its guess what the data leave open.
    return ObserverContinuation(gain=gain, shrinkage=1.0), LevenbergMarquardt(shrinkage=1.0)


def finer_physics(problem: Problem, iterate: Iterate) -> Any:
    """The model of `iterate` with more substeps, if it needs them."""
    simulator, model = problem.simulator, problem.simulator.observer(iterate.theta).model
    x = simulator.run(simulator.point(iterate.theta), iterate.x0, problem.train)[0]
    try:
        found = with_substeps(model, x, problem.train)
    except LfrzooError as error:  # What was trained is not to be lost for it.
        warn(f"with the trained parameters, {error}")
        return None
    return found if found.substeps > model.substeps else None


def with_rest(
    model: Any, placement: Placement, n_p: int, x: Matrix, stream: Stream, rng: np.random.Generator
) -> Any:
    """With a rest that adds nothing yet, and is scaled for the run whose states are `x`."""
    physics, rows = model.module, _bounded(x)
    signals = x[rows, : model.order], stream.u[rows] - model.scaling.u0, stream.d[rows]
    sides, values = _values(model.model, *signals)
    names, rests = physics._state_names + physics.output_names, []
    for equation, reads in placement:
        scales = tuple((n, float(values[n].mean()), float(values[n].std()) or 1.0) for n in reads)
        size = float(sides[:, names.index(equation)].std()) or 1.0
        W = rng.normal(size=(n_p, len(reads) + 1))
        rests.append(Rest(W, np.zeros_like(W), equation, size, scales))
    return replace(model, model=replace(model.model, module=replace(physics, rest=tuple(rests))))


def _of_rest(model: Any) -> np.ndarray:
    """Which of the model's values are weights of its rest."""
    return flat([np.full(a.size, ".rest." in name) for name, a in named(model).items()]) > 0


def freedom(model: Any) -> Vector:
    return np.where(_of_rest(model), 1.0, _UNPENALISED * np.sign(natural_sizes(model)))


def restricted(problem: Problem, start: Iterate, ridge: float) -> Problem:
    """With the parameters' bounds, and a penalty on the size of each weight of the rest.

    The parameters go free, so that they explain whatever they can. To make the rest orthogonal to
    them would not do: viscous damping would then take its share of a dry friction.
    """
    model, groups = problem.simulator.observer(start.theta).model, None
    box = with_parameter_bounds(model, check_bounds(model, None, None))
    if ridge and np.isfinite(error := problem.cost(start)):
        rest = _of_rest(model)
        groups = GroupPenalty(ridge * error / problem.train.samples, np.eye(len(rest))[rest])
    return dataclasses.replace(problem, bounds=Bounds.of(box, list(box[0])), groups=groups)


def scattered(model: Any, rng: np.random.Generator, factor: float) -> Any:
    """With each value multiplied by a random number between 1 / `factor` and `factor`."""

    def scatter(a: Any) -> Any:
        return (
            np.asarray(a * factor ** rng.uniform(-1, 1, a.shape)) if eqx.is_inexact_array(a) else a
        )

    return jax.tree.map(scatter, model)

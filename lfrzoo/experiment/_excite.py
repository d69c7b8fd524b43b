"""`excite`: the signal to play."""

import dataclasses
from typing import Any

import numpy as np

from .._errors import LfrzooError, check_choice, check_count, check_not_result, check_positive
from .._precision import in_float64
from ..control._controller import AbstractController
from ..control._estimator import per_channel
from ..data._dataset import Dataset, Records, as_records
from ..diagnostics._frozen import is_linear
from ..diagnostics._steady import behaviour_on
from ..diagnostics._trial import Trial, joined, own_horizon, run_trial
from ..diagnostics._wording import number
from ..models._covariance import covariance_of
from ..models._model import Model, first_state
from ..models._own import adopt
from ..models._parameters import _named
from ..models._scaling import unit_channels
from ..simulation._stream import Matrix
from ..training._fit import fit
from ._design import Designer, covariance
from ._rehearsal import Rehearsal
from ._signals import SHAPES, SPREAD, Limits

_SETTLINGS = 20  # In a test, if nothing says how fast the plant is.
_SEGMENTS, _CANDIDATES, _CANDIDATES_IN_A_LOOP = 12, 64, 6
_WORK = 1e7  # Samples to simulate, over all candidates and directions: a few seconds.
_LOOP_OVER_PLANT = 4  # A loop takes longer to move an output than its plant's own lags do.
_DITHER = 0.1  # Of an input's range, on either side.


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """A test, and what the model expects of it.

    Attributes:
        record: The inputs that reach the plant, and the predicted outputs if there is a model.
        band: Half the width of the present model's 95 % band about those.
        reference: The set points, if there is a controller.
        narrowing: The band's RMS width after a fit to all the data, over its present width.
        parameters: The same for the interval of each named parameter.
    """

    record: Dataset
    band: Matrix | None = None
    reference: Matrix | None = None
    narrowing: float | None = None
    parameters: dict[str, float] = dataclasses.field(default_factory=dict)

    def __str__(self) -> str:
        if self.narrowing is None:
            return f"A first test of {len(self.record)} samples."
        shares = ", ".join(
            f"{name} {number(100 * share, '%', '.2g')}" for name, share in self.parameters.items()
        )
        return (
            f"After a fit to the old data and these {len(self.record)} samples, the model's bands "
            f"should be {number(100 * self.narrowing, '%', '.2g')} as wide as now, if its "
            "structure is right."
        ) + (f" The parameters' intervals: {shares}." if shares else "")


class Excitation(np.ndarray):
    """An array `(time, nu)` that also has its `plan`. What is made from it is a plain array."""

    plan: Plan | None = None

    def __getitem__(self, rows: Any) -> Any:
        return np.asarray(self)[rows]

    def __array_wrap__(self, array: Any, *_: Any, **__: Any) -> Any:
        return np.asarray(array)[()]


@in_float64
def excite(
    samples: int,
    *,
    u_min: Any = None,
    u_max: Any = None,
    signal: str = "steps",
    ts: float | None = None,
    settling: float | None = None,
    hold: float | None = None,
    du_max: Any = np.inf,
    u0: Any = None,
    model: Model | None = None,
    data: Records | None = None,
    y_min: Any = -np.inf,
    y_max: Any = np.inf,
    controller: AbstractController | None = None,
    seed: int = 0,
) -> Excitation:
    """The inputs `(time, nu)` of a test: a quiet start, then steps of mixed lengths.

    With a model, they are the steps that should reduce its error most. `print(u.plan)` says by how
    much, and `plots.experiment(u)` shows them. A limit is one number, or one for each channel.

    Args:
        samples: The length of the test.
        u_min: The least value of each input. By default that of `data`.
        u_max: The greatest.
        signal: `"steps"`; or for a first test `"prbs"`, `"multisine"` or `"chirp"`.
        ts: The sample time in seconds. By default that of `data`, or 1.
        settling: Roughly how many seconds the plant takes to settle. By default the model's time,
            or a twentieth of the test.
        hold: The fewest seconds between two changes of an input.
        du_max: The largest change of an input in one sample.
        u0: The input of the quiet start. By default the middle of the range.
        model: From `fit` or `identify`.
        data: The records that the model was fitted to.
        y_min: The model's band stays above this.
        y_max: And below this.
        controller: From `design`, for a test in closed loop. The result is then a dither to add to
            its output, and `plan.reference` has its set points.
        seed: Draws the signal.
    """
    samples = check_count("samples", samples, 4)
    rng = np.random.default_rng(check_count("seed", seed, 0))
    shape = SHAPES[check_choice("signal", signal, SHAPES)]
    limited = not (np.array_equal(y_min, -np.inf) and np.array_equal(y_max, np.inf))
    trial = _trial(model, data, signal, limited or controller is not None)
    step = check_positive("ts", ts) if ts is not None else (trial and trial.ts) or 1.0
    if trial and trial.ts and not np.isclose(step, trial.ts):
        raise LfrzooError(f"ts is {ts} but the data have {trial.ts:.6g}; leave ts out")
    held = 1 if hold is None else int(np.ceil(check_positive("hold", hold) / step - 1e-9))
    if 3 * held > samples:
        raise LfrzooError(
            f"hold is {held} of the {samples} samples; shorten it, or give more samples"
        )
    limits = _limits(trial, u_min, u_max, u0, du_max, held)
    slowest = None if settling is None else max(check_positive("settling", settling) / step, 1)
    if trial:
        u, plan = _next_test(trial, samples, limits, (y_min, y_max), slowest, controller, rng)
    else:
        longest = slowest or max(samples / _SETTLINGS, 1)
        quiet = _quiet(samples, longest, held)
        values = limits.draw(shape, samples - quiet, longest / SPREAD, longest, rng)
        u = np.r_[np.tile(limits.rest, (quiet, 1)), limits.play(values, limits.rest)][:samples]
        plan = Plan(Dataset(u, None, ts=step))
    result = u.view(Excitation)
    result.plan = plan
    return result


def _trial(model: Any, data: Records | None, signal: str, needed: bool) -> Trial | None:
    """The model, with a covariance, one step ahead on its data."""
    if model is None and data is None and not needed:
        return None
    if model is None or data is None:
        raise LfrzooError(
            "model and data go together, and y_min, y_max and controller need both; give a model "
            "and the records that it was fitted to, or none of these for a first test"
        )
    if signal != "steps":
        raise LfrzooError(f"signal is {signal!r}, but a model designs steps; leave one of them out")
    check_not_result(model, "give")
    records = as_records("data", data)
    try:
        covariance_of(model)
    except LfrzooError:
        covariance_of(model := fit(model, records, stages=[]).model)
    if not records[0].nu:
        raise LfrzooError("the model has no input to excite; give a model of a plant with one")
    return run_trial(adopt(model), records, horizon=1)


def _limits(trial: Trial | None, u_min: Any, u_max: Any, u0: Any, du_max: Any, hold: int) -> Limits:
    if trial:
        u, channels = joined(trial.records, "u"), adopt(trial.model).scaling.u
        u_min, u_max = u.min(0) if u_min is None else u_min, u.max(0) if u_max is None else u_max
    else:
        channels = unit_channels("u", max(np.size(u_min), np.size(u_max), 1))
    if u_min is None or u_max is None:
        raise LfrzooError("u_min and u_max are needed; give the range in which each input may move")
    low, high = per_channel("u_min", u_min, channels), per_channel("u_max", u_max, channels)
    if not np.all(np.isfinite(high - low) & (low < high)):
        raise LfrzooError(f"u_min is {low} and u_max is {high}; give each input a finite range")
    rest = (low + high) / 2 if u0 is None else per_channel("u0", u0, channels)
    if not np.all((low <= rest) & (rest <= high)):
        raise LfrzooError(f"u0 is {u0!r}; give a value between u_min and u_max")
    if not np.all((change := per_channel("du_max", du_max, channels)) > 0):
        raise LfrzooError(f"du_max is {du_max!r}; give a positive number")
    return Limits(low, high, rest, change, hold)


def _quiet(samples: int, settling: float, hold: int) -> int:
    """Long enough to show the noise and the level at rest."""
    return max(int(min(settling, samples / _SETTLINGS)), hold)


def _next_test(
    trial: Trial,
    samples: int,
    limits: Limits,
    y_limits: Any,
    settling: float | None,
    controller: AbstractController | None,
    rng: np.random.Generator,
) -> tuple[Matrix, Plan]:
    model, first = adopt(trial.model), trial.records[0]
    found = behaviour_on(dataclasses.replace(trial, horizon=own_horizon(model)), trial.records)
    # A nonlinear model that was trained to run freely stays bounded, even past an unstable point.
    escapes = own_horizon(model) or is_linear(model)
    pairs = zip(("y_min", "y_max"), y_limits, strict=True)
    y_limits = np.array([per_channel(name, value, model.scaling.y) for name, value in pairs])
    u_limits, dithers = np.array([limits.low, limits.high]), 0
    if controller is not None:
        limits, dithers = _loop_limits(controller, model, limits, y_limits), model.nu
    elif found and any(m.integrates or (m.grows and escapes) for m in found.modes[found.centre]):
        raise LfrzooError(
            "the model is unstable or integrates, so a test needs feedback; give a controller from "
            "design, and set points and dither are designed for it"
        )
    if settling is None and found:
        settling = 4 * (_LOOP_OVER_PLANT if dithers else 1) * found.slowest + max(trial.delay)
    settling = float(np.clip(settling or samples / _SETTLINGS, limits.hold, samples))
    # A linear model would be content with the two ends of the range, and never learn better.
    even, quiet = is_linear(model), _quiet(samples, settling, limits.hold)
    segments = 1 if even else int(np.clip((samples - quiet) / settling, 1, _SEGMENTS))
    length = limits.hold * int(np.ceil((samples - quiet) / segments / limits.hold))
    x = found.centre.x if found else first_state(model)
    rehearsal = Rehearsal(trial, x, controller, u_limits, length)
    designer = Designer(rehearsal, limits, y_limits, settling, length, dithers, rng)
    before, rest = designer.information, designer.at_rest
    affordable = int(np.clip(_WORK / samples / len(before), 2, _CANDIDATES))
    candidates = min(affordable, _CANDIDATES_IN_A_LOOP) if dithers else affordable
    start = limits.rest, rest.u[-1], rest.y[-1], designer.band(rest)[-1]
    parts = [[np.tile(row, (quiet, 1)) for row in start]]
    for _ in range(segments):
        signal, response = designer.extend(candidates, even)
        parts.append([signal, response.u, response.y, designer.band(response)])
    signal, u, y, band = (np.concatenate(rows)[:samples] for rows in zip(*parts, strict=True))
    after, names = designer.information, {"u_names": first.u_names, "y_names": first.y_names}
    plan = Plan(
        Dataset(u, y, ts=trial.ts, units=first.units, **names),  # pyright: ignore
        band,
        signal[:, :-dithers] if dithers else None,
        (designer.error(after) / designer.error(before)) ** 0.5,
        _narrowing_by_name(model, covariance(after)),
    )
    return signal[:, -model.nu :].copy(), plan


def _narrowing_by_name(model: Any, after: Matrix) -> dict[str, float]:
    now, places = covariance_of(model), _named(getattr(model, "module", None))[0]
    rows = {name: (now.rows == place) @ now.factor for name, place in places.items()}
    return {name: float(r @ after @ r / (r @ r)) ** 0.5 for name, r in rows.items() if r.any()}


def _loop_limits(controller: Any, model: Any, limits: Limits, y_limits: Matrix) -> Limits:
    """Those of the set points, and then of the dither."""
    if not isinstance(controller, AbstractController):
        raise LfrzooError(f"controller is a {type(controller).__name__}; give one from design")
    if (len(controller.scaling.u), len(controller.scaling.y)) != (model.nu, model.ny):
        raise LfrzooError("the controller has other channels than the model; give one made for it")
    ends = np.clip([controller.region.low, controller.region.high], *y_limits)
    size = _DITHER * (limits.high - limits.low)
    low, high = np.r_[ends[0], -size], np.r_[ends[1], size]
    change = np.r_[np.full(model.ny, np.inf), limits.change]
    return Limits(low, high, (low + high) / 2, change, limits.hold)

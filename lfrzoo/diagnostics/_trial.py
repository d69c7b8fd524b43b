"""A model simulated over records, and its scores: what every diagnostic starts from."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._errors import LfrzooError
from .._precision import in_float64, to_numpy
from ..data._dataset import Dataset, Records, as_records
from ..data._scores import bfr, nrmse_fit, rmse
from ..data._sensor import Sensor
from ..models._model import AbstractScaledModel, Model, extras_of
from ..models._scaling import Scaling
from ..simulation._limits import WINDOW, diverged_at
from ..simulation._predict import replay
from ..simulation._timing import typical_step
from ._frozen import is_linear


class Score(NamedTuple):
    """The scores of one output. Those that the data leave undefined are NaN."""

    fit: float
    bfr: float
    rmse: float
    bias: float
    peak: float


@dataclasses.dataclass(frozen=True, eq=False)
class Trial:
    """A model's outputs on some records, laid end to end.

    Attributes:
        model: The model.
        records: The records.
        y: The measured outputs.
        y_hat: The simulated outputs; NaN from where a record's simulation diverges to its end.
        p: The scheduling variables, NaN in the same rows. No column if none has an effect.
        diverged: For each record, the sample at which it diverges, or `None`.
        window: The first samples of each record that gave its initial state.
        horizon: How far ahead the outputs are predicted; `None` for a free simulation.
        x: The states, without delay lines.
        sensor: Where the outputs clip or wrap. The records are unwrapped, and `y_hat` clipped.
    """

    model: Model
    records: list[Dataset]
    y: Float[np.ndarray, "time ny"]
    y_hat: Float[np.ndarray, "time ny"]
    p: Float[np.ndarray, "time n_p"]
    diverged: list[int | None]
    window: int = 0
    horizon: int | None = None
    x: Float[np.ndarray, "time order"] = dataclasses.field(default_factory=lambda: np.zeros((0, 0)))
    sensor: Sensor | None = None

    @property
    def ts(self) -> float | None:
        return typical_step(self.records) or getattr(known_scaling(self.model), "ts", None)

    @property
    def delay(self) -> tuple[int, ...]:
        delay = extras_of(self.model).delay
        return delay if any(delay) else (0,) * self.records[0].nu

    @property
    def error(self) -> Float[np.ndarray, "time ny"]:
        return self.y - self.y_hat

    @property
    def starts(self) -> Int[np.ndarray, " records"]:
        """The first row of each record."""
        return np.cumsum([0, *map(len, self.records[:-1])])

    @property
    def bounded(self) -> bool:
        return all(sample is None for sample in self.diverged)

    @property
    def scored(self) -> Bool[np.ndarray, " time"]:
        """The rows after each window, which the model has not read; all, if those hold nothing."""
        later = np.concatenate([np.arange(len(record)) >= self.window for record in self.records])
        return later | np.isnan(self.y[later]).all()

    def channels(self, groups: str) -> list[tuple[str, str]]:
        """Names and units of `"y"` or `"ud"`, say. A unit that the record lacks is the model's."""
        record, scaling = self.records[0], known_scaling(self.model)
        units = {c.name: c.unit for g in groups for c in getattr(scaling, g, ())} | record.units
        names = (name for group in groups for name in getattr(record, group + "_names"))
        return [(named(name), units.get(name, "")) for name in names]

    @property
    def title(self) -> str:
        y, u = (", ".join(name for name, _ in self.channels(group)) for group in "yu")
        return f"Model of {y} from {u}" if u else f"Model of {y}, with no input"

    def scores(self) -> list[Score]:
        rows = self.scored
        return list(map(_score, self.y[rows].T, self.y_hat[rows].T))

    def fit(self) -> float:
        """The NRMSE fit in percent, with every output that varies scaled to unit deviation."""
        if not self.bounded:
            return -np.inf
        rows = self.scored
        varying = [i for i, y in enumerate(self.y[rows].T) if _span(y) > 0]
        if not varying:
            return np.nan
        y, y_hat = self.y[rows][:, varying], self.y_hat[rows][:, varying]
        deviation = np.nanstd(y, axis=0)
        return nrmse_fit(y / deviation, y_hat / deviation)


def own_horizon(model: Model) -> int | None:
    """1 for a model that was trained by prediction error, whose free run may mean nothing."""
    noise = extras_of(model).noise
    return 1 if noise is not None and noise.gain.any() else None


def residual_horizon(model: Model) -> int | None:
    """1 for a model with a noise model: it is then the one-step error that should be white."""
    return 1 if extras_of(model).noise else None


def run_trial(
    model: Model, data: Records, window: int = WINDOW, horizon: int | None = None
) -> Trial:
    """As `predict`, without its warnings, and by default at `own_horizon`; 0 is a free run.

    A model describes the plant and not its sensor. So an angle that wraps is unwrapped, and the
    model's outputs are clipped where the measured ones are.
    """
    horizon = own_horizon(model) if horizon is None else horizon or None
    records = as_records("data", data)
    if np.isnan(joined(records, "y")).all():
        raise LfrzooError("data has no measured output to compare the model with; give it its y")
    sensor = Sensor.of([record.y for record in records])
    if sensor.period.any():
        records = [dataclasses.replace(r, y=sensor.unwrapped(r.y)) for r in records]
    read = (dataclasses.replace(record, y=sensor.unclipped(record.y)) for record in records)
    runs = replay(model, [*read] if horizon else records, window, horizon=horizon)
    _, states, outputs = zip(*runs, strict=True)
    x, y = np.concatenate(states), joined(records, "y")
    y_hat = np.clip(np.concatenate(outputs), sensor.low, sensor.high)
    p = _scheduling(model, records, x)
    diverged = [diverged_at(model, *run) for run in zip(records, outputs, strict=True)]
    for record, sample, end in zip(records, diverged, np.cumsum([*map(len, records)]), strict=True):
        if sample is not None:
            y_hat[end - len(record) + sample : end] = p[end - len(record) + sample : end] = np.nan
    x = x[:, : model._order].copy() if isinstance(model, AbstractScaledModel) else x
    return Trial(model, records, y, y_hat, p, diverged, window, horizon, x, sensor)


def repeating(trial: Trial) -> Trial:
    """The rival that any prediction must beat: the last output measured `horizon` or more ago."""
    ahead, parts = trial.horizon or 1, []
    for y in np.split(trial.y, trial.starts[1:]):
        rows = np.where(np.isnan(y), 0, np.arange(len(y))[:, None])
        last = np.maximum.accumulate(rows)[np.maximum(np.arange(len(y)) - ahead, 0)]
        parts.append(np.take_along_axis(y, last, axis=0))
    y_hat = np.concatenate(parts)
    return dataclasses.replace(trial, y_hat=np.where(np.isnan(y_hat), trial.y, y_hat))


def named(name: str) -> str:
    """A channel's name for a reader. A file with no header names its channels by their numbers."""
    return f"column {name}" if name.isdecimal() else name


def joined(records: list[Dataset], groups: str) -> Float[np.ndarray, "time channel"]:
    """The signals of all records end to end: those of `"y"`, say, or of `"ud"` side by side."""
    signals = [[getattr(record, g) for g in groups if g != "d" or record.nd] for record in records]
    return np.block(signals) if signals[0] else np.zeros((sum(map(len, records)), 0))


def known_scaling(model: Model) -> Scaling | None:
    scaling = getattr(model, "scaling", None)
    return scaling if isinstance(scaling, Scaling) else None


def _span(y: Float[np.ndarray, " time"]) -> float:
    return 0.0 if np.isnan(y).all() else float(np.nanmax(y) - np.nanmin(y))


def _score(y: Float[np.ndarray, " time"], y_hat: Float[np.ndarray, " time"]) -> Score:
    error = (y - y_hat)[~np.isnan(y)]
    if not error.size or np.isnan(error).any():
        return Score(*[np.nan] * 5)
    fits = (nrmse_fit(y, y_hat), bfr(y, y_hat)) if _span(y) else (np.nan, np.nan)
    return Score(*fits, rmse(y, y_hat), float(error.mean()), float(np.abs(error).max()))


@in_float64
def _scheduling(
    model: Model, records: list[Dataset], x: Float[np.ndarray, "time nx"]
) -> Float[np.ndarray, "time n_p"]:
    unscheduled = not getattr(model, "n_p", 0)
    if not isinstance(model, AbstractScaledModel) or unscheduled or is_linear(model):
        return np.zeros((len(x), 0))
    d = joined(records, "d")[:, : model.nd]
    return np.array(_schedule(to_numpy(model), x, joined(records, "u"), d))


@eqx.filter_jit
def _schedule(model: AbstractScaledModel, x: Any, u: Any, d: Any) -> Array:
    # The states are known, so all records take one compilation and no time loop.
    return jax.vmap(lambda *sample: model._sample(*sample)[2])(x, u, d)

"""Checking that a model and records belong together, and bringing both to the model's own units."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np

from .._errors import LfrzooError
from .._precision import to_numpy
from ..data._dataset import Dataset, check_channels, check_even, check_sample_time
from ..models._continuous import ContinuousModel
from ..models._fields import as_matrix, replace
from ..models._flow import SampledModel
from ..models._model import AbstractScaledModel, Model, with_extras
from ..models._own import check_step
from ..models._scaling import Scaling, unit_channels
from ._stream import Matrix, Track, Vector
from ._timing import calibrated, steps_of, typical_step, with_clock

_SAME_RATE = 1.5


def with_scaling(model: Any, scaling: Scaling) -> Any:
    """`model` with the channels of `scaling`, and its own operating point."""
    scaling = replace(scaling, u0=model.scaling.u0, y0=model.scaling.y0)
    if isinstance(model, SampledModel) and scaling.ts is None:  # Its step depends on it.
        scaling = replace(scaling, ts=model.ts)
    return eqx.tree_at(lambda m: m.scaling, model, scaling)


def unscaled(scaling: Scaling) -> Scaling:
    """The same operating point, with unit scales and no names."""
    channels = {group: unit_channels(group, len(getattr(scaling, group))) for group in "uyd"}
    return replace(scaling, **channels, ts=None)


def scaled_track(scaling: Scaling, record: Dataset) -> Track:
    """The signals that this scaling's model reads, less their offsets and over their scales."""
    d = record.d if scaling.d else np.zeros((len(record), 0))
    y = record.y if record.ny else np.full((len(record), len(scaling.y)), np.nan)
    pairs = zip("udy", (record.u, d, y), strict=True)
    return Track(*((signal - scaling.offsets(g)) / scaling.scales(g) for g, signal in pairs))


class Frame:
    """A model in float64, and the way to put records in front of it.

    One of our own models runs without its scales, on scaled records, so that its compiled code
    serves any data. A continuous one also gets each step's length. Any other model runs as it is.
    """

    def __init__(self, model: Model, name: str, records: Sequence[Dataset]):
        if not callable(getattr(model, "step", None)):
            hint = "; give result.model" if hasattr(model, "history") else ""
            raise LfrzooError(
                f"model is a {type(model).__name__}, which has no method step(x, u, d){hint}"
            )
        self.model: Any = to_numpy(model)
        self.scaling = model.scaling if isinstance(model, AbstractScaledModel) else None
        self._continuous = model if isinstance(model, ContinuousModel) else None
        first = records[0]
        if self._continuous is None:
            check_even(name, records)
        self.sizes = (first.nu, first.nd, first.ny)
        if self.scaling is None:
            check_step(self.model, *self.sizes)
            self.weights = 1 / _deviations(records)
        else:
            timeless = replace(self.scaling, ts=None)
            check_record(timeless if self._continuous else self.scaling, name, first)
            if self._continuous:
                self._clock(self._continuous, records)
            else:
                self.model = with_scaling(self.model, unscaled(self.scaling))
            self.sizes = (self.model.nu, self.model.nd, self.model.ny)
            self.weights = np.ones(self.sizes[2])

    def _clock(self, model: ContinuousModel, records: Sequence[Dataset]) -> None:
        own = model.ts or model.time_unit
        steps = [steps_of(record, own) for record in records]
        self._longest, self._ts = max(map(np.max, steps)), typical_step(records) or model.ts
        self.model = self.model._clocked(np.concatenate(steps))
        self.model = with_scaling(self.model, unscaled(model.scaling))
        if not 1 / _SAME_RATE < (self._ts or own) / own < _SAME_RATE:
            self.model = with_extras(self.model, noise=None)  # It counts in samples.
        if model.max_step is None:
            slowest = records[int(np.argmax([*map(np.max, steps)]))]
            self.model = calibrated(self.model, self.track(slowest))

    def restore(self, model: Any) -> Any:
        """A trained `self.model` that has its scaling again, as the kind of model given."""
        if self._continuous is None:
            return model
        model = with_scaling(model, replace(model.scaling, ts=self._ts))
        return self._continuous._trained(model, self._longest)

    def track(self, record: Dataset) -> Track:
        if model := self._continuous:
            spans = steps_of(record, model.ts or model.time_unit) / model.time_unit
            return with_clock(scaled_track(model.scaling, record), spans, model.hold)
        if self.scaling is not None:
            return scaled_track(self.scaling, record)
        return Track(
            record.u, np.zeros((len(record), 0)) if record.d is None else record.d, record.y
        )

    def outputs(self, y: Matrix) -> Matrix:
        """Simulated outputs in the user's units."""
        if self.scaling is None:
            return y.copy()
        return y * self.scaling.scales("y") + self.scaling.offsets("y")


def check_record(scaling: Scaling, name: str, record: Dataset) -> None:
    """Refuse a record that does not have the model's channels and sample time."""
    if scaling.d and not record.nd:
        raise LfrzooError(
            f"{name} has no d: it has 0 channel(s) of d but the model is scheduled by "
            f"{[c.name for c in scaling.d]}; give the record its d"
        )
    # A model without d ignores the record's, and a record may come without outputs.
    for group in "u" + ("y" if record.ny else "") + ("d" if scaling.d else ""):
        check_channels(group, name, record, "the model", [c.name for c in getattr(scaling, group)])
    check_sample_time(name, record.ts, "the model", scaling.ts)


def initial_states(x0: Any, records: int, nx: int) -> Matrix:
    """A user's x0 as one row for each record."""
    x0 = as_matrix("x0", x0)
    if x0.shape not in ((1, nx), (records, nx)):
        raise LfrzooError(
            f"x0 has shape {x0.shape}; give {nx} values, or such a row for each of the {records} "
            "record(s)"
        )
    return np.broadcast_to(x0, (records, nx)).copy()


def _deviations(records: Sequence[Dataset]) -> Vector:
    y = np.ma.masked_invalid(np.concatenate([record.y for record in records]))
    deviations = np.ma.filled(y.std(axis=0), 0.0) if y.size else np.zeros(0)
    return np.where(deviations > 0, deviations, 1.0)

"""The user's records as the search sees them."""

import dataclasses
from typing import NamedTuple

import numpy as np

from .._errors import LfrzooError
from ..data._dataset import Dataset
from ..data._sensor import Sensor
from ..linear._glitches import glitches
from ..linear._rate import coarsest
from ..models._scaling import Scaling
from ..simulation._prepare import scaled_track
from ..training._loss import Squared
from ._hypothesis import GLITCHES, WRAPS
from ._request import Request
from ._split import Records


class Prepared(NamedTuple):
    """The training records as given, their scales and their sensors; and all records, scaled."""

    train: list[Dataset]
    scaling: Scaling
    sensor: Sensor
    records: Records


def prepare(train: list[Dataset], given: list[Dataset], request: Request) -> Prepared:
    """It marks the samples that a sensor may have spoilt. The race decides whether it has."""
    if max(map(len, train)) < 8:
        raise LfrzooError("train has too few samples in each record; give one with at least 8")
    every, raw, family = train + given, Scaling.from_data(train), request.space.family
    if request.loss == Squared():
        suspects, sensor = [np.zeros(r.y.shape, bool) for r in every], Sensor.perfect(every[0].ny)
    else:
        suspects = glitches([scaled_track(raw, record) for record in every])
        sensor = Sensor.of([record.y for record in every])
    clean = [
        dataclasses.replace(record, y=np.where(mask, np.nan, record.y))
        for record, mask in zip(train, suspects, strict=False)
    ]
    scaling = Scaling.from_data(clean)
    tracks = [family.track(scaled_track(scaling, record), record) for record in every]
    scaled = sensor.scaled(scaling.offsets("y"), scaling.scales("y"))
    off = -scaling.offsets("u") / scaling.scales("u")
    records = Records(tracks, len(train), suspects, scaled, off, request.window)
    # Within a longer step a controller would answer the output, and so undo cause and effect.
    if (
        family.resamples
        and request.stages is None
        and not (request.closed_loop or records.loop.seen)
    ):
        factor = coarsest(records.read(frozenset({GLITCHES, WRAPS}))[: len(train)])
        records = dataclasses.replace(records, factor=factor) if factor > 1 else records
    return Prepared(train, scaling, sensor, records)

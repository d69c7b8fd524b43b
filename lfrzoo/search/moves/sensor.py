"""Try the outputs without what a sensor may have done to them: glitches, clipping and wraps."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from ...linear._glitches import outliers
from ...training._loss import Robust, Squared
from .._hypothesis import CLIPPING, GLITCHES, WRAPS, Hypothesis
from .._outcome import Outcome
from .._ranking import Standings


def propose(standings: Standings, leader: Outcome) -> Iterator[Hypothesis]:
    task, own, loss = standings.task, leader.hypothesis, standings.request.loss
    sensor = task.records.sensor
    if sensor.period.any():
        yield dataclasses.replace(own, faults=own.faults ^ {WRAPS})
    if np.isfinite([sensor.low, sensor.high]).any():
        yield dataclasses.replace(own, faults=own.faults ^ {CLIPPING})
    if loss is None and GLITCHES in own.faults:
        yield dataclasses.replace(own, faults=own.faults - {GLITCHES}).trained_by(loss=Squared())
    # Glitches that hide in the output's own movement show in a model's errors.
    elif loss is None and (task.records.suspected or outliers(leader.errors(task)).any()):
        yield dataclasses.replace(own, faults=own.faults | {GLITCHES}).trained_by(loss=Robust())

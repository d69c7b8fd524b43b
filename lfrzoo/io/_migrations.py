"""How the modules in a file of an older format version become today's.

A released file must open for ever. So a change to the fields of a saved class adds one function
to `MIGRATIONS`, which raises the version, and a folder of samples to tests/samples.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..control._controller import AbstractController
from ..control._goal import ControlGoal
from ..control._kalman import KalmanFilter
from ..control._mpc import PredictiveController
from ..control._sensors import trusting
from ..models._extras import Extras
from ..models._model import AbstractScaledModel

Fields = dict[str, Any]


def _add_extras(cls: type, fields: Fields) -> Fields:
    """A model of version 1 has no delay, guard, noise model or covariance."""
    return {"_extras": Extras()} | fields if issubclass(cls, AbstractScaledModel) else fields


def _to_version_3(cls: type, fields: Fields) -> Fields:
    """Whatever version 3 added gets the value that leaves it switched off."""
    if cls is ControlGoal:
        return {"reference_rate": np.full(np.shape(fields["tracking"]), np.inf)} | fields
    if cls is KalmanFilter:
        scaling = fields["dynamics"].scaling
        return {f"{g}_sensors": trusting(len(getattr(scaling, g))) for g in "yd"} | fields
    if cls is PredictiveController:
        fields = {"qp_iterations": 50} | fields
    if issubclass(cls, AbstractController):
        return {"notes": ()} | fields
    return vars(Extras()) | fields if cls is Extras else fields


# The first takes a module's fields from version 1 to 2, and so on. Each is given the class and not
# its name in the file, so that it also reaches a user's subclass.
MIGRATIONS: list[Callable[[type, Fields], Fields]] = [_add_extras, _to_version_3]


def current_version() -> int:
    return len(MIGRATIONS) + 1


def migrate(cls: type, fields: Fields, version: int) -> Fields:
    """Today's fields of a `cls` that was saved in `version`. What they hold is migrated already."""
    for migration in MIGRATIONS[version - 1 :]:
        fields = migration(cls, fields)
    return fields

"""The family that the keywords `model`, `residual`, `scheduler` and `dzw` call for."""

import dataclasses
from typing import Any

from .._errors import LfrzooError, check_not_result
from ..data._dataset import Dataset
from ..models._continuous import ContinuousModel
from ..models._fields import replace
from ..models._own import OwnModel
from ..models._physics import Physics, physics_of
from ..training._physics import check_channels
from ._continuous import timed
from ._given import Equations, Given
from ._own_parts import OwnParts
from ._structure import Wiring

# The keywords that shape a model of our families, and the values with which they do nothing.
_OF_SCHEDULER = {"reads": "xud", "activation": "tanh"}
_OF_FAMILY = {"family": "lfr", "stable": False}
_OF_PLANT = dict.fromkeys(("integrating", "at_rest", "feedforward", "constant_input"), False)


def with_own(
    keywords: dict[str, Any], train: list[Dataset], val: list[Dataset]
) -> tuple[dict[str, Any], list[Dataset], list[Dataset]]:
    """The keywords of `identify` with that family, and the records as it reads them."""
    model, scheduler, dzw = keywords["model"], keywords["scheduler"], keywords["dzw"]
    check_not_result(model, "give")
    model = model.module if isinstance(model, OwnModel) else physics_of(model) or model
    if not isinstance(model, Physics) and keywords["residual"] not in (None, False):
        raise LfrzooError("residual is the rest beside equations; give model=Physics(...) as well")
    if model is None:
        if scheduler is not None or dzw is not None:
            _refuse(keywords, "scheduler or dzw", _OF_FAMILY | (_OF_SCHEDULER if scheduler else {}))
            keywords = keywords | {"family": (family := OwnParts(scheduler, dzw))}
            family.check_parts(Wiring(train[0].nu, train[0].nd, train[0].ny))
        return timed(keywords, train, val), train, val
    idle = _OF_FAMILY | _OF_SCHEDULER | _OF_PLANT | {"scheduler": None, "dzw": None}
    _refuse(keywords, "model", idle)
    if isinstance(model, Physics):
        return _with_physics(model, keywords, train, val)
    if isinstance(model, ContinuousModel) or keywords["continuous"]:
        raise LfrzooError("a model with a step of its own is discrete here; use fit, or Physics")
    if isinstance(model, type) or not (callable(model) or hasattr(model, "step")):
        raise LfrzooError(
            f"model is {model!r:.60}; give a module with nx and step, or a function from a key to "
            "one. A family's name goes in family"
        )
    return timed(keywords, train, val) | {"family": Given(model)}, train, val


def _with_physics(
    physics: Physics, keywords: dict[str, Any], train: list[Dataset], val: list[Dataset]
) -> tuple[dict[str, Any], list[Dataset], list[Dataset]]:
    check_channels(physics, train)
    if not physics.measured:
        train, val = ([dataclasses.replace(r, d=None, d_names=()) for r in g] for g in (train, val))
    continuous = keywords["continuous"] or any(record.t is not None for record in train + val)
    keywords, residual = (
        timed(keywords | {"continuous": continuous}, train, val),
        keywords["residual"],
    )
    placement = (
        () if residual is False else physics._placement(True if residual is None else residual)
    )
    clock = keywords["family"] if continuous else None
    family = Equations(replace(physics, rest=()), None, placement, residual is True, clock)
    return keywords | {"family": family}, train, val


def _refuse(keywords: dict[str, Any], beside: str, idle: dict[str, Any]) -> None:
    for name, value in idle.items():
        if keywords[name] not in (None, value):
            raise LfrzooError(f"{name} has no meaning beside {beside}; leave one of them out")

"""C99 for whatever can be exported."""

from typing import Any

import jax

from ....analysis._matrices import MODELS
from ....control._controller import AbstractController
from ....control._estimator import Estimator
from ....models._box_scheduler import BoxScheduler
from ....models._own import adopt
from ....models._scheduler import LinearTanhScheduler, ResNetScheduler
from ....models._subnet import LPVSubnet
from .._description import describe
from ._compiled import compiled_program
from ._lfr import lfr_program
from ._online import controller_program, estimator_program
from ._program import Program


def program_of(subject: Any, precision: str) -> Program:
    if isinstance(subject, AbstractController):
        build = controller_program
    elif isinstance(subject, Estimator):
        build = estimator_program
    elif callable(getattr(subject, "step", None)) and not _is_plain_lfr(subject):
        build, subject = compiled_program, adopt(subject)
    else:
        return lfr_program(describe(subject), precision)
    # Code that is traced in float32 gets float32's tolerances.
    with jax.enable_x64(precision == "double"):
        return build(subject, precision)


def _is_plain_lfr(model: Any) -> bool:
    """Whether its matrices say all. Exact types, since a subclass may compute something else."""
    model = model.model if type(model) is LPVSubnet else model
    scheduler = getattr(model, "scheduler", None)
    while type(scheduler) is BoxScheduler:
        scheduler = scheduler.inner
    known = type(None), LinearTanhScheduler, ResNetScheduler
    return type(model) in MODELS and type(scheduler) in known and model._inputs == model.nu

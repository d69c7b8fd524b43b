"""C99 for whatever can be exported."""

from typing import Any

import jax

from ....control._controller import AbstractController
from ....control._estimator import Estimator
from ._model import model_program
from ._online import controller_program, estimator_program
from ._program import Program


def program_of(subject: Any, precision: str) -> Program:
    # Code that is traced in float32 gets float32's tolerances.
    with jax.enable_x64(precision == "double"):
        if isinstance(subject, AbstractController):
            return controller_program(subject, precision)
        if isinstance(subject, Estimator):
            return estimator_program(subject, precision)
        return model_program(subject, precision)

"""The checks of `__check_init__`, which a controller from a file passes as a model does."""

import dataclasses
import types
import typing
from typing import Any

import numpy as np
from jax.core import Tracer
from jaxtyping import Float, jaxtyped

from .._errors import LfrzooError

# No horizon, delay or other count is larger, and a step would not fit in memory if it were.
_LARGEST_COUNT = 100_000


def check_fields(module: Any, *, infinite: Any = False, **sizes: int) -> None:
    """Refuse a field that is not as annotated, where the named axes have these `sizes`.

    Integers are counts. Arrays hold no NaN, and no infinity unless they may be `infinite`.
    """
    with jaxtyped("context"):  # type: ignore[reportGeneralTypeIssues]
        for axis, size in sizes.items():
            _conforms(np.empty(size), Float[np.ndarray, axis])  # This binds the axis.
        for field in dataclasses.fields(module):
            value = getattr(module, field.name)
            require(module, field.name, _conforms(value, field.type), "of its type and size")
            if isinstance(value, np.ndarray):
                sound = ~np.isnan(value) if infinite else np.isfinite(value)
                require(module, field.name, sound, "a number throughout")


def require(module: Any, name: str, holds: Any, wanted: str) -> None:
    """Refuse the field `name` unless all of `holds` is true. What is traced cannot be told."""
    if not isinstance(holds, Tracer) and not np.all(holds):
        raise LfrzooError(
            f"{type(module).__name__}.{name} is not {wanted}; restore the file from a copy, or "
            "design the controller again"
        )


def require_definite(module: Any, name: str) -> None:
    """Refuse a matrix, or a stack of them, that is not symmetric and positive semidefinite."""
    if isinstance(matrix := getattr(module, name), np.ndarray):
        rounding = 1e-6 * np.abs(matrix).max(initial=0)
        holds = (np.abs(matrix - matrix.mT) <= rounding) & (
            np.linalg.eigvalsh(matrix)[..., None] >= -rounding
        )
        require(module, name, holds, "symmetric and positive semidefinite")


def _conforms(value: Any, kind: Any) -> bool:
    origin, parts = typing.get_origin(kind), typing.get_args(kind)
    if origin in (typing.Union, types.UnionType):
        return any(_conforms(value, part) for part in parts)
    if origin is tuple:
        return type(value) is tuple and all(_conforms(item, parts[0]) for item in value)
    if kind is int:
        return type(value) is int and 0 <= value <= _LARGEST_COUNT
    return kind is Any or isinstance(value, kind)

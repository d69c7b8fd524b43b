"""The errors and warnings that users see, and the checks that every room shares."""

import importlib
import inspect
import numbers
import os
import warnings
from collections.abc import Collection
from types import ModuleType
from typing import Any


class LfrzooError(ValueError):
    """Bad input. The message names the cause and the remedy."""


class LfrzooWarning(UserWarning):
    """A result that may not mean what it seems to."""


class MissingFileError(LfrzooError, FileNotFoundError):
    """A file that is not there."""


class MissingExtraError(LfrzooError, ImportError):
    """An optional dependency that is not installed."""


def warn(message: str) -> None:
    """Warn, pointing at the first caller outside this package."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_code.co_filename.startswith(os.path.dirname(__file__) + os.sep):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, LfrzooWarning, stacklevel=level)


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {module.partition('.')[0]}, from the extra lfrzoo[{extra}]; "
            f'install it with: pip install ".[{extra}]" in a checkout of lfrzoo'
        ) from error


def check_count(name: str, value: Any, least: int = 1) -> int:
    """Return `value` as an int, if it is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise LfrzooError(f"{name} is {value!r}; give a whole number of at least {least}")
    return int(value)


def check_positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    """Return `value` as a float, if it is a finite number above zero."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if 0 < number < float("inf") or (or_zero and number == 0):
            return number
    wanted = "zero or a positive number" if or_zero else "a positive number"
    raise LfrzooError(f"{name} is {value!r}; give {wanted}")


def check_choice(name: str, value: Any, choices: Collection[str]) -> str:
    """Return `value`, if it is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise LfrzooError(f"{name} is {value!r}; choose one of {', '.join(map(repr, choices))}")
    return value


def check_not_result(model: Any, verb: str) -> None:
    if hasattr(model, "model") and hasattr(model, "history"):
        raise LfrzooError(f"this is the result of a fit, not a model; {verb} result.model")

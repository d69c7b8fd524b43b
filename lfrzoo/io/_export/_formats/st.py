"""A PID as an IEC 61131-3 function block in Structured Text. `st.jinja` has the code."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...._authorship import SIGNATURE
from ...._errors import LfrzooError
from ...._precision import to_numpy
from ....control import _controller, _pid, _sensors
from .._c._online import checked
from .._source import from_template, inert

# Structured Text has no infinity. This stands for it, and sums of it still fit in a REAL.
_HUGE = 1e30
# With its prefix and a number, a name stays within the 32 characters that common tools allow.
_LONGEST_NAME = 22


def render(subject: Any, path: Path, precision: str) -> dict[Path, str | bytes]:
    if not isinstance(subject, _pid.PIDController):
        raise LfrzooError(
            f"cannot export a {type(subject).__name__} to {path}: Structured Text is written for "
            "a PID only; design one with method='pid', or end the name in .c"
        )
    checked(subject, precision)
    pid = to_numpy(subject)
    digits = 9 if precision == "single" else 17
    text = from_template(
        "st.jinja",
        filters={"n": lambda value: _literal(value, digits), "inert": inert},
        signature=SIGNATURE,
        block=_identifiers([path.stem])[0],
        real="REAL" if precision == "single" else "LREAL",
        pid=pid,
        filter=pid.estimator._filter,
        names={g: _identifiers([c.name for c in getattr(pid.scaling, g)]) for g in "uyd"},
        loops=np.flatnonzero(pid.gains.Kp.any(axis=0)),
        ramps=np.isfinite(pid.goal.reference_rate),
        sensors=_sensors,
        near=_controller._NEAR,
        most_windup=_pid.MOST_WINDUP,
    )
    return {path: text}


def _identifiers(texts: Sequence[str]) -> list[str]:
    """Names that are legal after a prefix, and differ also where case is ignored."""
    names = [
        "_".join(re.findall("[A-Za-z0-9]+", text))[:_LONGEST_NAME].strip("_") for text in texts
    ]
    if all(names) and len({name.lower() for name in names}) == len(names):
        return names
    return [f"{name}_{i}".lstrip("_") for i, name in enumerate(names, 1)]


def _literal(value: float, digits: int) -> str:
    """The fewest digits that give the number back, with the point that a real literal needs."""
    value = float(np.clip(value, -_HUGE, _HUGE)) + 0.0
    plain = not value or 1e-4 <= abs(value) < 1e7
    if plain:
        return np.format_float_positional(value, digits, fractional=False, trim="0")
    return np.format_float_scientific(value, digits - 1, trim="0").upper()

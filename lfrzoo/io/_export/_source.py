"""What the formats share: the only two ways for a user's text into code, templates and a check."""

import hashlib
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..._errors import warn
from ...analysis._matrices import Matrices
from ...analysis._well_posed import CONTRACTION, find_scaling, find_singular_point
from ...models._scaling import Scaling

# With a suffix such as `_simulate`, this stays within the 63 characters of MATLAB and C99.
_LONGEST_NAME = 48
# C99 tells external names apart by 31 characters, and `_step` and `_schedule` differ in the third.
_LONGEST_EXTERNAL_PREFIX = 28


def identifier(path: Path) -> str:
    """The stem of `path` as a name that is valid in both C and MATLAB."""
    name = re.sub(r"[^A-Za-z0-9_]", "_", path.stem)
    return (name if name[0].isalpha() else f"model_{name}")[:_LONGEST_NAME]


def external_prefix(path: Path) -> str:
    """The prefix of C functions. One that is too long ends in a digest of the whole stem."""
    if len(name := identifier(path)) <= _LONGEST_EXTERNAL_PREFIX:
        return name
    return f"{name[:15]}_{hashlib.sha256(os.fsencode(path.stem)).hexdigest()[:6]}"


def channel_lines(scaling: Scaling, index: str, first: int) -> list[str]:
    """A line of comment for each channel, with its number in the format `index`."""
    lines = [
        f"{group}{index.format(i)}  {inert(c.name)}" + (f" [{inert(c.unit)}]" if c.unit else "")
        for group in "udy"
        for i, c in enumerate(getattr(scaling, group), first)
    ]
    ts = scaling.ts
    return [*lines, "The sample time is " + ("unknown." if ts is None else f"{ts:.9g} s.")]


def inert(text: str) -> str:
    # Nothing that is left can end a comment, continue a line or form a trigraph.
    return re.sub(r"[^A-Za-z0-9 _.,:%+\-/^()\[\]]", lambda c: f"<U+{ord(c[0]):04X}>", text)


def from_template(file: str, /, filters: dict[str, Callable] | None = None, **values: Any) -> str:
    """The text of a Jinja template in `_formats/`."""
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("_formats")),
        trim_blocks=True,
        lstrip_blocks=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters |= filters or {}
    return environment.get_template(file).render(values) + "\n"


def check_well_posed(plant: Matrices) -> bool:
    """Whether Dzw is a contraction in some scaling. Warns if the plant is ill-posed in its box."""
    s, norm = find_scaling(plant)
    if norm >= CONTRACTION and (p := find_singular_point(plant, s)) is not None:
        warn(
            f"the model is ill-posed at p = {p.tolist()}, where the exported code divides by "
            "zero; shrink the box to leave that point out"
        )
    return norm < CONTRACTION

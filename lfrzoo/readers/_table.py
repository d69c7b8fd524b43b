"""What every reader gives: named columns whose cells are not yet interpreted."""

import collections
import contextlib
import dataclasses
import os
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from jaxtyping import Shaped

from .._errors import LfrzooError
from .._text import printable
from ._limits import MAX_CHANNELS, check_limit
from ._units import split_unit


@dataclasses.dataclass(eq=False)
class Column:
    """One channel of a source.

    Attributes:
        name: The title in the source. `Table` turns it into a name that selects this column alone.
        cells: Numbers, timestamps, or objects such as text.
        unit: The unit, or `""`.
        aliases: Other titles that select it.
        matrix: The name of the matrix that it is a column of, or `""`.
        clock: The time of each cell, in a source whose signals do not all share one.
    """

    name: str
    cells: Shaped[np.ndarray, " time"]
    unit: str = ""
    aliases: tuple[str, ...] = ()
    matrix: str = ""
    clock: "Column | None" = None


@dataclasses.dataclass(eq=False)
class Table:
    """The content of a source.

    Attributes:
        columns: In the order that column numbers count.
        scalars: Single numbers by name, among which may be the sample time.
        notes: What the reader assumed or left out, shown when a channel is not found.
        decimal: The decimal mark that the text proves, if any.
        place: Where the user's editor shows a row, such as `"line 7"`.
        cut_short: Whether the file was cut off, so that some channels end before others.
    """

    columns: list[Column]
    scalars: dict[str, float] = dataclasses.field(default_factory=dict)
    notes: list[str] = dataclasses.field(default_factory=list)
    decimal: str | None = None
    place: Callable[[int], str] | None = None
    cut_short: bool = False

    def __post_init__(self) -> None:
        check_limit(len(self.columns), MAX_CHANNELS, "channels")
        if not any(len(column.cells) for column in self.columns):
            raise LfrzooError(
                "; ".join(["it holds no samples", *self.notes, "check that it is the right file"])
            )
        _give_unique_names(self.columns)

    def row(self, index: int) -> str:
        """A row as a message names it."""
        return f"row {index} ({self.place(index)})" if self.place else f"row {index}"


@contextlib.contextmanager
def reading(source: Any) -> Iterator[None]:
    """Say in every error which source it is about."""
    is_path = isinstance(source, str | os.PathLike)
    name = printable(os.fsdecode(source)) if is_path else f"the {type(source).__name__}"
    try:
        yield
    except LfrzooError as error:
        error.args = (f"cannot read {name}: {printable(str(error))}",)
        raise
    except MemoryError:
        reason = "it does not fit in memory; save a part of it"
        raise LfrzooError(f"cannot read {name}: {reason}") from None


def _give_unique_names(columns: list[Column]) -> None:
    titles = [" ".join(column.name.split()) for column in columns]
    parts = [split_unit(title) for title in titles]
    short = collections.Counter(name for name, _ in parts)
    whole = collections.Counter(titles)
    repeats: collections.Counter[str] = collections.Counter()
    taken: set[str] = set()
    for number, column in enumerate(columns):
        title, (name, unit) = titles[number], parts[number]
        column.unit = column.unit or unit
        column.aliases = tuple(filter(None, (title, name, *column.aliases)))
        if not title:
            name = f"column {number}" if str(number) in short else str(number)
        elif whole[title] > 1:
            name = f"{name}:{repeats[name]}"
            repeats[parts[number][0]] += 1
        elif short[name] > 1:
            name = title
        while name in taken:
            name += "'"
        taken.add(name)
        column.name = name

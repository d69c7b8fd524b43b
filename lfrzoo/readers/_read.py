"""From a file or a data frame to a Dataset."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Literal, overload

from ..data._dataset import Dataset
from ._options import Options
from ._select import select
from ._table import reading
from .formats import load_table

Channels = str | int | Sequence[str | int]


@overload
def read(
    source: Any,
    u: Channels | None,
    y: Channels | None = None,
    d: Channels | None = None,
    *,
    split: Literal[False] = False,
    **options: Any,
) -> Dataset: ...


@overload
def read(
    source: Any,
    u: Channels | None,
    y: Channels | None = None,
    d: Channels | None = None,
    *,
    split: Literal[True] | str,
    **options: Any,
) -> list[Dataset]: ...


def read(  # pyright: ignore[reportInconsistentOverload]
    source: Any,
    u: Channels | None,
    y: Channels | None = None,
    d: Channels | None = None,
    *,
    time: str | int | Literal[False] | None = None,
    ts: float | None = None,
    time_unit: str | None = None,
    rows: slice | None = None,
    split: bool | str = False,
    resample: bool = False,
    uneven: bool | None = None,
    sheet: str | int | None = None,
    header: int | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    day_first: bool | None = None,
) -> Dataset | list[Dataset]:
    """Read a record from a text table, a workbook, a MATLAB or instrument's file, or a frame.

    A channel is a name in any letter case, a column number from 0, or `name:column` of a matrix.
    The layout and the notation are detected. Where they are ambiguous, the error names the option
    that settles it.

    Args:
        source: A path, a pandas or Polars frame, a dict of arrays, or an array.
        u: The input, or a list of them. `None` gives a record of a system without input.
        y: The outputs, in which samples may be missing. `None` gives a record of inputs alone.
        d: Measured signals that no controller sets. They schedule, and may act directly.
        time: The time channel. By default it is found by its name or its timestamps. `False`
            ignores all that the source says about time.
        ts: The sample time in seconds. By default it comes from the time channel, or from a
            variable such as `Ts` or `fs`.
        time_unit: The unit of the time channel, such as `"ms"`. By default that in its title, or
            else seconds.
        rows: The samples to use, as a slice. The others may hold anything.
        split: Cut the record at gaps in time, at missing inputs and where a channel such as `run`
            changes, and return a list. A name says which channel numbers the experiments.
        resample: Bring all signals to even steps: of `ts`, or else of the fastest signal. Inputs
            are held, faster signals are filtered, and outputs that were not measured are missing.
        uneven: Whether uneven times are kept, as `Dataset.t` for a continuous model, or refused. By
            default they are kept if the steps vary throughout, and a gap or two is refused.
        sheet: The sheet of a workbook, by name or by number from 0.
        header: The line that names the channels, from 1 as in an editor, or 0 if none does.
        separator: What stands between cells: one character, `"tab"` or `"space"`.
        decimal: The decimal mark, `"."` or `","`.
        encoding: The text encoding, for a code page other than the Western one.
        day_first: Whether 01/02/2024 is the first of February.
    """
    keywords = locals()
    options = Options(**{field.name: keywords[field.name] for field in dataclasses.fields(Options)})
    with reading(source):
        records = select(load_table(source, options), u, y, d, options, several=bool(split))
    return records if split else records[0]

"""A sample time that a source states: in a variable, a constant column or a line of settings."""

import re
from collections.abc import Collection

import numpy as np

from ..._errors import warn
from ...data._times import same_step
from .._channels import fold, listed
from .._options import Options, option
from .._table import Column, Table
from .._units import hertz_in, seconds_in, split_unit
from ..text._cells import to_numbers

_OF = r"(?:sampl(?:e|ing)|log(?:ging)?|scan|record(?:ing)?|acquisition|data)[ _]?"
_UNIT = r"(?:[ _]per[ _]channel)?(?:(?:[ _]in)?[ _](?P<unit>[^ _]+))?"
_PERIOD = re.compile(
    rf"(?:ts|dt|t_s|sampl(?:e|ing)[ _]?time|{_OF}(?:period|interval)|tinterval|[tx]inc"
    r"|delta[ _]?[tx]|(?:time|x|wf)[ _]?(?:step|increment|interval)|hresolution"
    rf"|abtast(?:zeit|intervall)){_UNIT}"
)
_RATE = re.compile(rf"(?:fs|f_s|{_OF}(?:rate|freq(?:uency)?)|abtast(?:rate|frequenz)){_UNIT}")


def period_of(title: str, value: float) -> float | None:
    """The sample time that a value of this title gives, such as `fs` or `Sample interval [ms]`."""
    name, unit = split_unit(title)
    # `dT` and `Fs` in a column with a unit of their own are a temperature and a force.
    key = "" if leaf(name) == "dT" else fold(leaf(name))
    if not 1e-30 < value < 1e30:
        return None
    if match := _PERIOD.fullmatch(key):
        scale = seconds_in(unit or match["unit"] or "s")
        return scale and value * scale
    if match := _RATE.fullmatch(key):
        # Letter case tells milli from mega, so the unit is taken from the title itself.
        scale = hertz_in(unit or (name[-len(match["unit"]) :] if match["unit"] else "Hz"))
        # Some loggers call their step a rate.
        return 1 / (value * scale) if scale else value * (seconds_in(unit) or 0) or None
    return None


def stated_sample_time(
    table: Table, signals: Collection[Column], options: Options
) -> tuple[str, float] | None:
    """The name and the sample time of a variable such as `Ts` or `fs`."""
    if options.time is False:
        return None
    found = {name: period_of(name, value) for name, value in table.scalars.items()}
    near = {owner(column.name) for column in signals}
    for column in table.columns:
        title = f"{column.name} [{column.unit}]" if column.unit else column.name
        # What a logger stamps in a group of its own is a signal, such as a radio's data rate.
        logged = column.clock and (column.clock.unit or owner(column.name) not in near)
        if column not in signals and not logged and period_of(title, 1.0):
            values = to_numbers(table, column, options)[0]
            if len(values) and (np.isnan(values) | (values == values[0])).all():
                found[column.name] = period_of(title, float(values[0]))
    periods = {name: period for name, period in found.items() if period}
    periods = {name: ts for name, ts in periods.items() if owner(name) in near} or periods
    if periods and not same_step(min(periods.values()), max(periods.values())):
        if not options.ts:
            warn(
                f"{listed(list(periods))} give different sample times, so none is used; give it "
                f"with {option('ts')}"
            )
        return None
    return next(iter(periods.items()), None)


def lacks_unit(title: str) -> bool:
    """Whether `title` is that of a step, and does not say in what it counts."""
    match = _PERIOD.fullmatch(fold(title))
    return bool(match) and not match["unit"]


def owner(name: str) -> str:
    """The struct, group or topic that a channel belongs to."""
    return name.rpartition(".")[0]


def leaf(name: str) -> str:
    return name.rpartition(".")[2]

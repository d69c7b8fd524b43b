"""The settings that an instrument writes above or beside its samples, as far as they give time."""

import re
from collections.abc import Sequence

from .._table import Table
from .._units import hertz_in, seconds_in, split_unit
from ..time._stated import period_of
from ._cells import as_number, is_number
from ._layout import Layout, Row

_SETTING = re.compile(
    r"(?:^|[\t;,]|\s{2})\W{0,3}(?P<key>[^\W\d][^\t:=;,]{0,50}?)(?:\s?[:=]\s*|\t+|[ ](?=[\d.]))"
    r"(?:CH\d:\s?)?\+?(?P<value>[\d.,']*\d(?:[eE][-+]?\d+)?)(?![\d:]|[-/.,]\d)"
    r"\s?(?P<unit>[(\[]?(?:[^\W\d][\w/]*|1/s))?"
)
_TIME_UNIT = re.compile(r"(?i)\W*(?:time|horizontal|[xh])[ _]?units?[\s:=]+(\w+)")
_TIME = re.compile(r"t|(?i:time|timestamp)")
# Alone, these words mean a sample time only in a list of settings.
_SHORT = {"interval": "time interval", "increment": "time increment"}


def with_settings(table: Table, rows: Sequence[Row], layout: Layout) -> Table:
    """`table` with the sample times and rates that `rows` state, and the layout's notes."""
    table.notes += layout.notes
    # Tektronix writes its settings beside the first samples.
    lines = [_joined(row.cells) for row in rows if row.line < layout.start + 20]
    # Rigol writes them as the names and the units of columns that have no samples.
    lines += map("\t".join, zip(layout.names, layout.units, strict=False))
    for match in (match for line in lines for match in _SETTING.finditer(line[:2000])):
        name, unit = split_unit(match["key"].strip())
        after = (match["unit"] or "").lstrip("([")
        known = seconds_in(after) or hertz_in(after)
        # A word that follows in the same cell and is no known unit makes the number useless.
        if after and not known and "\t" not in match[0][match.end("value") - match.start() :]:
            continue
        unit = after if known else unit
        if name.lower() in _SHORT or (name.lower() == "rate" and unit):
            name = _SHORT.get(name.lower(), "sample rate")
        title = f"{name} [{unit}]" if unit else name
        if (value := as_number(match["value"], table.decimal)) and period_of(title, value):
            table.scalars.setdefault(title, value)
    # A time channel that has no unit gets that of a setting such as `Time unit: ms`.
    above = ("\t".join(row.cells) for row in rows if row.line < layout.start)
    units = [match[1] for match in map(_TIME_UNIT.match, above) if match and seconds_in(match[1])]
    for column in table.columns:
        if units and column.aliases and _TIME.fullmatch(column.aliases[0]):
            column.unit = column.unit or units[0]
    return table


def is_setting(name: str, unit: str) -> bool:
    """Whether the title of an empty column is a setting, such as `Start` over a number."""
    return "=" in name or is_number(unit)


def _joined(cells: Sequence[str]) -> str:
    """A row with tabs between its cells. A comma that cut `rate: 1,000 Hz` is put back."""
    line = "\t".join(cells)
    return re.sub(r"([:=] ?[\d.]+)((?:\t\d+(?![\d.]))+)", lambda m: m[0].replace("\t", ","), line)

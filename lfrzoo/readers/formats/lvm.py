"""LabVIEW measurement files: text in segments, each with a header of its own or the first one's."""

import csv
import dataclasses
import functools
import io
import re
from pathlib import Path
from typing import Any

import numpy as np

from ..._errors import LfrzooError, warn
from .._limits import MAX_CHANNELS, MAX_VALUES, MAX_VARIABLES, check_limit
from .._options import Options
from .._table import Column, Table
from ..text._cells import as_number, to_numbers
from ..text._dialect import split
from ..text._encoding import to_utf8
from ..text._layout import is_cut
from ..time._stamps import holds_stamps, to_seconds
from . import text as plain

_SPECIAL = re.compile(rb"(?ms)^\*\*\*Start_Special.*?(?:^\*\*\*End_Special[^\n]*|\Z)")
_NUMBER = re.compile(r"[-+]?\d")
_HEADER_LINE = re.compile(rb"(?m)^([A-Za-z*][^\n]*)")


@dataclasses.dataclass
class _Segment:
    """The header's rows by their first cell, and the samples. Cell `i` is over column `i`."""

    header: dict[str, list[str]]
    body: bytes

    def text(self, key: str, column: int) -> str:
        cells = self.header.get(key, [])
        return cells[column] if column < len(cells) else ""

    def number(self, key: str, column: int) -> float:
        # No number in a header has a mark between thousands.
        return as_number(self.text(key, column).replace(",", "."), ".") or 0.0


def claims(path: Path, head: bytes) -> bool:
    return head.removeprefix(b"\xef\xbb\xbf").startswith(b"LabVIEW Measurement")


def load(path: Path, options: Options) -> Table:
    text, notes = to_utf8(path.read_bytes(), options.encoding)
    if b"\nX_Value" not in text:
        return plain.load(path, options)
    separator = "," if re.search(rb"(?m)^Separator.Comma", text[:2000]) else "\t"
    lines = text.rsplit(b"\n", 30)[1:]
    # A row may lack its comment, but not its numbers.
    rows = [[c for c in split(line.decode(), separator) if _NUMBER.match(c)] for line in lines]
    if len(rows) > 1 and rows[-1] and is_cut(rows, len(rows[-2])):
        warn("the last line is cut short, and is left out")
        text = text.removesuffix(lines[-1])
    kinds: dict[tuple[str, ...], list[_Segment]] = {}
    for segment in _segments(_SPECIAL.sub(b"", text.removeprefix(b"\xef\xbb\xbf")), separator):
        kinds.setdefault(tuple(segment.header["X_Value"]), []).append(segment)
    commas = separator == "\t" and any(
        re.search(rb"\d,\d+(?:\t|E|\s*$)", s[0].body[:2000], re.M) for s in kinds.values()
    )
    declared = re.search(rb"(?m)^Decimal_Separator.([.,])", text[:2000])
    decimal = options.decimal or (declared[1].decode() if declared else "," if commas else ".")
    width = max(map(len, kinds), default=0)
    check_limit(width, MAX_CHANNELS, "channels")
    check_limit(text.count(b"\n") * width, MAX_VALUES, "values")
    columns, scalars = [], {}
    for segments in kinds.values():
        columns += _columns(segments, separator, decimal, scalars)
    return Table(columns, scalars, notes, decimal)


def _segments(text: bytes, separator: str) -> list[_Segment]:
    segments, header = [], {}
    parts = _HEADER_LINE.split(text)
    for line, body in zip(parts[1::2], parts[2::2], strict=True):
        cells = [cell.strip() for cell in line.decode().rstrip().split(separator)]
        header[cells[0]] = cells
        if body.strip(b"\t\r\n ,"):
            if "X_Value" not in header:
                raise LfrzooError("it has samples above its line of names; save it again")
            rows = re.sub(rb"(?m)^[\t\r ,]*(?:\n|\Z)", b"", body).rstrip(b"\r\n") + b"\n"
            segments.append(_Segment(dict(header), rows))
            check_limit(len(segments), MAX_VARIABLES, "segments")
    return segments


def _columns(
    segments: list[_Segment], separator: str, decimal: str, scalars: dict[str, float]
) -> list[Column]:
    """The columns of segments that have the same channels, one after the other."""
    import pandas as pd

    names = segments[0].header["X_Value"]
    # A first row of full width lets the others lack a comment, or have separators in it.
    body = b"".join([separator.join("0" * len(names)).encode(), b"\n", *(s.body for s in segments)])
    dialect: Any = {"sep": separator, "decimal": decimal, "quoting": csv.QUOTE_NONE, "header": None}
    frame = pd.read_csv(io.BytesIO(body), **dialect, usecols=range(len(names)), low_memory=False)
    first, counts = segments[0], np.array([segment.body.count(b"\n") for segment in segments])
    columns = [Column(name, frame[i].to_numpy()[1:]) for i, name in enumerate(names)]
    owners = np.repeat(np.arange(len(counts)), counts)
    # With an X column for each channel, a channel's header stands over that column.
    paired = names.count("X_Value") > 1
    stamps = None
    made = functools.cache(lambda times: Column("X_Value", np.frombuffer(times), "s"))
    for i, column in enumerate(columns):
        if names[i] == "X_Value":
            x, _ = to_numbers(Table([Column("x", column.cells)]), column, Options(decimal=decimal))
            stamps = None if np.isnan(x).all() else x
            continue
        if names[i] == "Comment":
            continue
        at = i if not paired or first.text("Delta_X", i) else i - 1
        column.unit = re.sub(r"\\2C", ",", first.text("Y_Unit_Label", at))
        step, known = first.number("Delta_X", at), pd.notna(column.cells)
        samples = first.number("Samples", at)
        if not known.any() or first.text("X_Dimension", at) not in ("Time", ""):
            continue
        # A single X column holds the times of the first channel only.
        other = not paired and samples > 1 and step != first.number("Delta_X", 1)
        if stamps is not None and not other:
            rows = ~np.isnan(stamps)
            t = stamps[rows] + _restarts(segments, at, stamps[rows], owners[rows])
        elif step:
            fewer = samples < max(first.number("Samples", j) for j in range(len(names)))
            rows = known if fewer else np.ones(len(known), bool)
            t = _even_times(segments, at, owners[rows])
            if step == 1 and (np.diff(t) == 1).all():
                # LabVIEW also writes this for samples with no timing, so `ts` may overrule it.
                scalars["Delta_X"] = step
                continue
        else:
            continue
        column.cells, column.clock = column.cells[rows], made(t.tobytes())
    return columns


def _even_times(segments: list[_Segment], at: int, owners: np.ndarray) -> np.ndarray:
    """The times that `X0` and `Delta_X` give to samples, of which each lies in a segment."""
    starts, steps = np.array([[s.number("X0", at), s.number("Delta_X", at)] for s in segments]).T
    within = np.arange(len(owners)) - np.searchsorted(owners, owners)
    t = starts[owners] + within * steps[owners]
    t += _restarts(segments, at, t, owners)
    # `Delta_X` may have six decimals only, so segments that join up give a better step.
    firsts = np.flatnonzero(within == 0)
    slack = 0.5 * steps[0] + 5e-7 * np.diff(firsts)
    if len(firsts) > 1 and (np.abs(np.diff(t[firsts]) - np.diff(firsts) * steps[0]) < slack).all():
        step = np.clip((t[firsts[-1]] - t[0]) / firsts[-1], steps[0] - 5e-7, steps[0] + 5e-7)
        return t[0] + step * np.arange(len(t))
    return t


def _restarts(segments: list[_Segment], at: int, t: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """What to add to times that start again in each segment: the time of day in its header."""
    texts = [f"{segment.text('Date', at)} {segment.text('Time', at)}" for segment in segments]
    # A stamp is read to 12 decimals, and LabVIEW writes 19.
    wall = Column("Time", np.array([re.sub(r"(\d{9})\d+$", r"\1", s) for s in texts], object))
    if (np.diff(t)[np.diff(owners) > 0] > 0).all() or not holds_stamps(wall):
        return np.zeros(len(t))
    return to_seconds(Table([wall]), wall, slice(0, len(texts)), Options())[owners]

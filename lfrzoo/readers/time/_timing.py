"""The sample time of a record, and its stretches of evenly spaced samples."""

import dataclasses
import itertools
import math

import numpy as np
from jaxtyping import Bool

from ..._errors import LfrzooError, warn
from ...data._times import roundest, same_step
from .._options import Options, option
from .._table import Column, Table
from ..text._cells import to_numbers
from . import _sampling as sampling
from ._clock import instants, time_column
from ._runs import find_runs
from ._sampling import Instants
from ._stated import lacks_unit, stated_sample_time

Mask = Bool[np.ndarray, " time"]


class SamplingError(LfrzooError):
    """Samples that are not evenly spaced. `remedy` is the option that mends them."""

    remedy = "resample"


@dataclasses.dataclass(frozen=True)
class Timing:
    """When the selected rows were sampled.

    Attributes:
        ts: The sample time, if known.
        origin: The channel or variable that gave it, or `""`.
        pieces: The stretches of the selected rows that each become a record.
        t: The instant of each selected row, if they are to be resampled to `ts`, or kept as they
            are since there is no `ts`.
    """

    ts: float | None
    origin: str
    pieces: list[slice]
    t: Instants | None = None


def find_timing(
    table: Table, signals: list[Column], rows: slice, usable: Mask, options: Options, several: bool
) -> Timing:
    """The timing of `rows` of `signals`. Rows that are not `usable` fall between the pieces.

    Numbered experiments become pieces of their own only if the caller can take `several`.
    """
    length = len(signals[0].cells)
    label, runs = find_runs(table, signals, rows, options)
    column = time_column(table, signals, length, options)
    source, stated = stated_sample_time(table, signals, options) or ("", None)
    if column is not None and len(column.cells) != length:
        raise LfrzooError(
            f"the time channel {column.name!r} has {len(column.cells)} samples but "
            f"{signals[0].name!r} has {length}; choose channels of one length"
        )
    if options.resample and not stated and (column is None or len(usable) == 1):
        raise LfrzooError(f"it has no time channel to resample by; name one with {option('time')}")
    starts = runs if several else []
    if column is None or len(usable) == 1:
        if runs and not several:
            warn(
                f"{label!r} numbers {len(runs) + 1} experiments, which are read as one; get a "
                f"list of them with {option('split', True)}"
            )
        return _as_stated(table, source, stated, _pieces(usable, starts), options)

    known = stated if options.resample else options.ts or stated
    t, _, doubt = instants(table, column, rows, options, known)
    t = sampling.refined(t, stated) if stated else t
    dense = _densest(table, signals, rows, options)
    step = sampling.usual_step(np.diff(t if dense is None else t[dense]))
    if not 1e-30 < step < 1e30:
        raise LfrzooError(
            f"the time channel {column.name!r} does not advance; put the rows in order of time, "
            f"name another channel with {option('time')}, or ignore it with {option('time', False)}"
        )
    pieces = _pieces(usable, _cuts(t, step, starts, options))
    parts = [t[piece] for piece in pieces]
    keep = _keeps_times(t, parts, step, options)
    for piece, part in zip(pieces, parts, strict=True):
        if keep or options.resample:
            fault = sampling.first_reversal(part, or_repeat=keep)
        else:
            fault = sampling.first_fault(part, step)
        if fault:
            at = piece.start + fault.row
            where = f"{table.row(rows.start + at)} of the time channel {column.name!r}"
            raise _refusal(fault.kind, where, float(t[at] - t[at - 1]), step)

    if dense is not None:
        parts = [t[piece][dense[piece]] for piece in pieces if dense[piece].sum() > 1]
    ts = None if keep else _sample_time(column.name, parts, step, options)
    if doubt:
        warn(doubt)
    if stated and ts and not (options.resample or same_step(stated, ts)):
        warn(
            f"{source!r} gives the sample time {stated:.6g} s but the channel {column.name!r} "
            f"gives {ts:.6g} s, which is used; check the file"
        )
    return Timing(ts, column.name, pieces, t if keep or options.resample else None)


def _as_stated(
    table: Table, name: str, stated: float | None, pieces: list[slice], options: Options
) -> Timing:
    """The timing with no time channel. `stated` is the sample time that `name` gives."""
    # A variable in a program's file is in seconds by custom; an instrument's setting need not be.
    bare = table.place and name in table.scalars and lacks_unit(name)
    if bare and stated and stated >= 1 and not options.ts:
        warn(
            f"{name!r} is {stated:.6g} with no unit, and is read in seconds; if that is wrong, "
            f"give the sample time with {option('ts')}"
        )
    if options.resample and stated:
        return Timing(options.ts or stated, name, pieces, stated * np.arange(pieces[-1].stop))
    if stated and options.ts and not same_step(stated, options.ts):
        warn(f"{name!r} gives the sample time {stated:.6g} s, but ts={options.ts:.6g} is used")
    return Timing(options.ts or stated, "" if options.ts else name, pieces)


def _densest(table: Table, signals: list[Column], rows: slice, options: Options) -> Mask | None:
    """The rows of the signal with the most samples, whose step a resampled record takes."""
    if not options.resample:
        return None
    known = max((~np.isnan(to_numbers(table, c, options)[0][rows]) for c in signals), key=np.sum)
    return known if known.sum() > 1 else None


def _cuts(t: Instants, step: float, runs: list[int], options: Options) -> list[int]:
    """The rows that start a piece. `runs` are those at which the label of an experiment changes."""
    if not (options.split or runs):
        return []
    breaks = sampling.breaks(np.diff(t), step, even=not (options.resample or options.uneven))
    if isinstance(options.split, str):
        return breaks + runs
    # A label that changes while the clock goes on marks a phase of one experiment.
    return breaks if options.split else [*set(breaks) & set(runs)]


def _keeps_times(t: Instants, parts: list[Instants], step: float, options: Options) -> bool:
    """Whether the record is to carry its instants, in place of a sample time."""
    if options.resample or options.ts or options.uneven is False:
        return False
    faulty = any(sampling.first_fault(part, step) for part in parts)
    if options.uneven:
        return faulty or not all(sampling.is_exact(part, step) for part in parts)
    return faulty and not options.split and sampling.varies_throughout(np.diff(t), step)


def _sample_time(name: str, parts: list[Instants], step: float, options: Options) -> float:
    """The sample time of a record whose time channel `name` has these parts."""
    if options.resample:
        even = parts and not any(sampling.first_fault(part, step) for part in parts)
        own = sampling.sample_time(parts) if even else roundest(step, step / 100)
        return options.ts or own
    own = sampling.sample_time(parts)
    # A short record with rounded or jittery stamps fixes its sample time only roughly.
    doubt = np.ptp(np.diff(parts[0][:1000])) / step / sum(map(len, parts))
    if options.ts and not math.isclose(options.ts, own, rel_tol=np.clip(doubt, 1e-3, 0.02)):
        raise LfrzooError(
            f"ts is {options.ts:.6g} s but the time channel {name!r} gives the sample time "
            f"{own:.6g} s; leave ts out, give the channel's unit with {option('time_unit')}, "
            f"use {option('resample', True)}, or ignore the channel with {option('time', False)}"
        )
    return options.ts or own


def _pieces(usable: Mask, cuts: list[int]) -> list[slice]:
    if not cuts and usable.all():
        return [slice(0, len(usable))]
    edges = sorted({0, *cuts, *(np.flatnonzero(np.diff(usable)) + 1).tolist(), len(usable)})
    pieces = [slice(a, b) for a, b in itertools.pairwise(edges) if usable[a] and b > a + 1]
    if not pieces:
        raise LfrzooError(
            "no two samples in a row are left once it is split; check the channels, or use "
            + option("resample", True)
        )
    if lost := len(usable) - sum(piece.stop - piece.start for piece in pieces):
        warn(f"splitting leaves out {lost} row(s) that lack an input or stand alone between gaps")
    return pieces


def _refusal(kind: str, where: str, found: float, step: float) -> SamplingError:
    split, resample = option("split", True), option("resample", True)
    keep = f"keep the times with uneven=True, for a fit with {option('continuous', True)}"
    sizes = f"a step of {found:.6g} s where {step:.6g} s is usual"
    error = SamplingError(
        {
            "gap": f"there is a gap before {where}: {sizes}; split the record at its gaps with "
            f"{split}, fill them with {resample}, or {keep}",
            "repeat": f"there is a repeated stamp in {where}; merge such rows with {resample}, "
            f"or split the record there with {split}; if the stamps are only too coarse, give "
            f"{option('ts')} and {option('time', False)}",
            "back": f"time runs backwards in {where}, by {-found:.6g} s; put the rows in order, "
            f"or split the record there with {split}",
            "uneven": f"the sampling is uneven at {where}: {sizes}; bring it to an even "
            f"step with {resample}, or {keep}",
        }[kind]
    )
    error.remedy = "split" if kind in ("gap", "back") else "resample"
    return error

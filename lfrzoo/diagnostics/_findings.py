"""The rules that turn diagnostics into warnings and notes."""

import shlex
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..data._dataset import Dataset
from ..models._model import Model, extras_of
from ..models._scaling import Channel
from ..simulation._predict import out_of_range
from ._frozen import is_linear
from ._residuals import RISK, Correlation, Residuals, fed_back
from ._signals import EDGE, excitation, usage
from ._trial import Trial, joined, known_scaling, named, own_horizon

FEEDBACK, CORRELATED, COLOURED = "Feedback", "Correlated residuals", "Coloured residuals"
FEWEST_CHANGES = 5
_SHORTEST_TEST = 1000
_COLLINEAR = 0.99
_SATURATED = 0.25
_STRAY = 0.002
# Noise on a measured input explains a few percent of it too.
_FED_BACK = 0.1
# On a long record, a correlation can be certain and still too small to matter.
_LEAST_CORRELATION = 0.1
# Without noise, whatever error is left follows the input, however small it is.
NEGLIGIBLE_ERROR_FIT = 99.0


class Finding(NamedTuple):
    """Something the reader should know: a warning if `serious`, and otherwise a note."""

    title: str
    text: str
    serious: bool = True


def divergence(trial: Trial) -> Iterator[Finding]:
    places = [
        f"sample {sample} of {len(record)}" + (f" in record {i}" if trial.records[1:] else "")
        for i, (record, sample) in enumerate(zip(trial.records, trial.diverged, strict=True), 1)
        if sample is not None
    ]
    if places:
        more = f" and in {len(places) - 3} more records" if places[3:] else ""
        yield Finding(
            "Diverged simulation",
            f"The simulation diverges at {', '.join(places[:3])}{more}, and means nothing from "
            "there on. Train on data that cover this range, or choose a smaller model.",
        )


def poor_excitation(trial: Trial, train: list[Dataset] | None) -> Iterator[Finding]:
    """Judged on the training data if they are known, and otherwise on the data shown."""
    records, nx = train or trial.records, trial.x.shape[1] or trial.model.nx
    where = "in the training data" if train else "in these data"
    so = "The data say little about its effect" if train else "The score says little of its effect"
    for name, found in zip(map(named, records[0].u_names), excitation(records), strict=True):
        if found.levels == 1:
            cause, remedy = "is constant", "vary it"
        elif found.changes < FEWEST_CHANGES:
            yield Finding(
                "Poor excitation",
                f"{name!r} changes only {found.changes} time(s) {where}, so they do not show "
                "whether the plant answers alike at other levels; record more steps, up and down.",
            )
            continue
        elif found.frequencies < max(nx, 2):
            cause = f"has nearly all its power at {found.frequencies} frequency line(s)"
            remedy = f"a model of order {nx} calls for noise, a multisine or a chirp"
        elif found.explained > _COLLINEAR:
            cause, remedy = "moves in step with the other inputs", "vary them independently"
        else:
            if found.levels == 2 and not is_linear(trial.model):
                yield Finding(
                    "Two input levels",
                    f"{name!r} takes only two values {where}, so nothing shows how the system "
                    "behaves between them.",
                    serious=False,
                )
            continue
        yield Finding("Poor excitation", f"{name!r} {cause} {where}. {so}; {remedy}.")


def with_next_test(
    findings: list[Finding], trial: Trial, train: list[Dataset] | None
) -> list[Finding]:
    """The last of these findings on poor data ends with the command for a better test."""
    if not findings:
        return findings
    records, u = train or trial.records, joined(train or trial.records, "u")
    words = ["lfrzoo excite", str(max(2 * len(u), _SHORTEST_TEST))]
    if trial.horizon:
        words.append("--model MODEL --data FILE --controller FILE")
    else:
        words += [shlex.quote(f"--u={name}") for name in records[0].u_names]
        words += [f"--ts {trial.ts:.6g}"] if trial.ts else []
    for flag, ends, unknown in (("min", u.min(axis=0), "LOW"), ("max", u.max(axis=0), "HIGH")):
        pairs = zip(ends, np.ptp(u, axis=0), strict=True)
        words.append(
            f"--u-{flag} " + ",".join(f"{v:.6g}" if span else unknown for v, span in pairs)
        )
    text = f"{findings[-1].text} For a better test, run: {' '.join(words)} --out test.csv"
    return [*findings[:-1], findings[-1]._replace(text=text)]


def outside_range(trial: Trial, train: list[Dataset] | None) -> Iterator[Finding]:
    """By the rule of `predict`, against the range that the model remembers, or that of `train`."""
    for group in "udy":
        channels = ranges(trial.model, train, group)
        for channel, values in zip(channels, joined(trial.records, group).T, strict=False):
            for message in out_of_range(channel, values[~np.isnan(values)]):
                yield Finding("Outside the training range", message + ".")


def ranges(model: Model, records: list[Dataset] | None, group: str) -> list[Channel]:
    """The channels as the model remembers them, or else as they are in `records`."""
    channels = getattr(known_scaling(model), group, ())
    unknown = all(channel.low is None for channel in channels)
    return list(_measured(records, group) if records and unknown else channels)


def _measured(train: list[Dataset], group: str) -> Iterator[Channel]:
    names = getattr(train[0], group + "_names")
    for name, values in zip(names, joined(train, group).T, strict=True):
        if np.isnan(values).all():
            yield Channel(name)
        else:
            low, high = float(np.nanmin(values)), float(np.nanmax(values))
            yield Channel(name, "", float(np.nanmean(values)), max(-low, high) or 1.0, low, high)


def guard(trial: Trial) -> Iterator[Finding]:
    model = trial.model
    if (guard := extras_of(model).guard) and trial.bounded:
        acted = np.flatnonzero(guard.radius(trial.x) > 1)
        if acted.size:
            yield Finding(
                "Guard acted",
                f"The state left the region seen in training, and was pulled back, in {acted.size} "
                f"of {len(trial.x)} samples, first at sample {acted[0]}. The output is bounded "
                "there, but not to be trusted; train on data that cover this range.",
                serious=acted.size > _STRAY * len(trial.x),
            )


def saturation(trial: Trial) -> Iterator[Finding]:
    for i, used in enumerate(usage(trial.p), 1):
        if max(-used.low, used.high) > 1 + 1e-9:
            yield Finding(
                "Scheduler outside its box",
                f"p{i} spans {used.low:.3g} to {used.high:.3g}, and the certificate covers only "
                "−1 to 1. Bound the scheduler's output, for example with tanh.",
            )
        elif used.saturated > _SATURATED and trial.bounded:
            yield Finding(
                "Saturated scheduler",
                f"|p{i}| is above {EDGE} in {used.saturated:.0%} of the samples. There it no "
                "longer follows the operating point, and acts as a switch or a constant. Unless "
                "the system switches too, train from another start, or on a wider range.",
            )


def correlated_residuals(trial: Trial, found: list[Residuals]) -> Iterator[Finding]:
    inputs = [name for name, _ in trial.channels("ud")]
    # A negative lag tells of feedback, not of the model; in a closed loop, so does lag zero.
    first = 1 if own_horizon(trial.model) else 0
    # A prediction is close to the output whatever the model, so its fit excuses nothing.
    negligible = np.inf if trial.horizon else NEGLIGIBLE_ERROR_FIT
    outputs = zip(trial.channels("y"), trial.scores(), found, strict=True)
    for (name, _), score, (auto, cross) in outputs:
        peaks = [_significant(c, first, len(found) * len(inputs)) for c in cross]
        links = [
            f"{source!r} ({peak[1]:.2f} at lag {peak[0]})"
            for source, peak in zip(inputs, peaks, strict=True)
            if peak
        ]
        if links:
            small = score.fit >= negligible
            loop = "" if first else ", or the data were taken in closed loop"
            advice = (
                "The error is under 1% of the output, so this may not matter."
                if small
                else f"The model misses part of the response{loop}. Try more states or more "
                "scheduling variables."
            )
            text = f"The error of {name!r} is correlated with {' and '.join(links)}. {advice}"
            yield Finding(CORRELATED, text, serious=not small)
        elif peak := _significant(auto, 1, len(found)):
            but = ", but not detectably with the inputs" if inputs else ""
            yield Finding(
                COLOURED,
                f"The error of {name!r} is correlated with its own past ({peak[1]:.2f} at lag "
                f"{peak[0]}){but}. Disturbances do this, and so does a nonlinear effect that the "
                "model lacks.",
                serious=False,
            )


def misfit(trial: Trial) -> Finding:
    """Training's own residual test also tries squares and products of the signals."""
    return Finding(
        CORRELATED,
        "In training, the inputs, or their powers and products with the output, explained a part "
        "of the error. The model misses that part of the response.",
        serious=bool(trial.horizon) or trial.fit() < NEGLIGIBLE_ERROR_FIT,
    )


def feedback(trial: Trial) -> Iterator[Finding]:
    if own_horizon(trial.model) or not trial.bounded:
        return
    for (name, _), share in zip(trial.channels("u"), fed_back(trial), strict=True):
        if share > _FED_BACK:
            yield Finding(
                FEEDBACK,
                f"{name!r} follows earlier errors, as it does under a controller. A free "
                "simulation can then fit with wrong gains and poles, even if the plant is "
                "unstable. If the loop was closed, fit with --closed-loop.",
                serious=False,
            )


def _significant(correlation: Correlation, first: int, curves: int) -> tuple[int, float] | None:
    """The lag, from `first` on, and the value of the largest correlation beyond chance."""
    lags, values, _ = correlation
    among = lags >= first
    # The risk is shared among all lags and curves, since one value in a hundred leaves its own
    # band by chance.
    limit = np.maximum(correlation.band(RISK / (curves * among.sum())), _LEAST_CORRELATION)
    size = np.where(among & (np.abs(values) > limit), np.abs(values), 0)
    return (int(lags[size.argmax()]), float(values[size.argmax()])) if size.any() else None

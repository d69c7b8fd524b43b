"""A model's steady behaviour on a trial, and whether the data determine it."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from .._lag import lag
from ..analysis._certificate import near_one
from ..data._dataset import Dataset
from ..models._continuous import sampled
from ..models._model import first_state
from ._bars import Bars
from ._equilibria import MARGIN, Behaviour, Region, behaviour
from ._findings import FEWEST_CHANGES, Finding, ranges
from ._modes import CLEAR
from ._response import steady_gains
from ._signals import explained, slow_power
from ._trial import Trial
from ._wording import duration, number, place

UNDETERMINED = "Gain not determined"

_STATES = 200
# After two time constants a step has come 86% of its way, and the rest can be told.
_TIME_CONSTANTS = 2
# An integrator is a claim about times far beyond the other modes, and takes longer to show.
_TO_INTEGRATE = 10
# Of the power that white noise has at these frequencies.
_LEAST_SLOW_POWER = 0.02
_COLLINEAR = 0.98
# A gain of the other sign counts from this share of the largest.
_REVERSED = 0.05


def behaviour_on(trial: Trial, train: list[Dataset] | None) -> Behaviour | None:
    """Over the range that the model remembers, or else that of the records."""
    model, records = sampled(trial.model, trial.ts), train or trial.records
    held = [*ranges(model, records, "u"), *ranges(model, records, "d")[: model.nd]]
    low, mean, high = np.array([(c.low, c.offset, c.high) for c in held], float).reshape(-1, 3).T
    centre = np.where((low <= mean) & (mean <= high), mean, (low + high) / 2)
    y = np.nan_to_num(np.array([(c.low, c.high) for c in ranges(model, records, "y")], float).T)
    states = trial.x if trial.bounded else first_state(model)[None, : model._order]
    states = states[:: -(-len(states) // _STATES)]
    region = Region(low, centre, high, y, states, max(map(len, records)))
    return behaviour(model, region, stable=trial.horizon is None)


def odd_equilibria(trial: Trial, found: Behaviour | None) -> Iterator[Finding]:
    """The findings on where the model rests, and on whether it is stable there."""
    if found is None:
        yield Finding(
            "No equilibrium",
            "No state was found at which the model rests with its inputs at their means, so it "
            "has no steady gains to show. If the plant does settle, record it doing so.",
        )
        return
    yield from _instability(trial, found)
    yield from _reversals(trial, found)
    if found.region.excess(found.centre.y) > MARGIN:
        yield Finding(
            "Rests outside the data",
            "With its inputs at their means, the model rests outside the range of the measured "
            "outputs. Its steady state is an extrapolation; record the plant until it settles.",
        )


def _instability(trial: Trial, found: Behaviour) -> Iterator[Finding]:
    growing = [(point, m) for point, modes in found.modes.items() for m in modes if m.grows]
    if not growing:
        return
    point, mode = max(growing, key=lambda pair: (pair[0] is found.centre, abs(pair[1].pole)))
    everywhere = len(dict(growing)) == len(found.modes)
    slow = mode.time_constant > found.region.samples
    if slow:
        meaning = "That is slower than the records can show, so the plant may merely integrate."
    elif trial.horizon:
        meaning = "It rests there only under feedback."
    else:
        meaning = "If the plant can rest there without feedback, the model is wrong there."
    at = f"at {place(trial, found, point)}"
    yield Finding(
        "Unstable",
        f"The model is unstable {f'across its range; {at}' if everywhere else f'{at}:'} a pole has "
        f"the modulus {near_one(abs(mode.pole))}, and a deviation doubles in "
        f"{duration(np.log(2) * mode.time_constant, trial.ts)}. {meaning}",
        serious=not (slow or trial.horizon),
    )


def _reversals(trial: Trial, found: Behaviour) -> Iterator[Finding]:
    """Told only of the output that an input moves most: a weak coupling may have any sign."""
    spans = np.ptp(found.region.y, axis=0)
    for j, (source, _) in enumerate(trial.channels("u")):
        gains = np.array([steady_gains(point).values[:, j] for point in found.sweeps[j]])
        i = np.argmax(np.abs(gains).max(axis=0) / np.where(spans > 0, spans, np.inf))
        low, high = gains[:, i].min(), gains[:, i].max()
        if min(-low, high) > _REVERSED * max(-low, high):
            yield Finding(
                "Gain changes sign",
                f"The steady gain from {source!r} to {trial.channels('y')[i][0]!r} runs from "
                f"{number(low)} to {number(high)}. If the plant's keeps its sign, the model is "
                "wrong at some levels; record the plant with the input held at each.",
            )


def undetermined_gains(
    trial: Trial, found: Behaviour | None, train: list[Dataset] | None, bars: Bars
) -> Iterator[Finding]:
    """Judged on the training data if known, else on the data shown. `trial` is free of drift."""
    records = train or trial.records
    if found is None or not records[0].nu:
        return
    title = UNDETERMINED if train else "Gain not tested"
    where, lag = "the training data" if train else "these data", found.slowest
    gains = steady_gains(found.centre)
    if found.region.samples < (_TO_INTEGRATE if gains.integrators.any() else _TIME_CONSTANTS) * lag:
        longest, slowest = (duration(n, trial.ts) for n in (found.region.samples, lag))
        text = (
            f"The longest record of {where} lasts {longest}, and the model's slowest time scale is "
            f"{slowest}. The steady gains are extrapolated, and a lag cannot be told from an "
            "integrator; record for ten times as long as that."
        )
        yield Finding(title, text, serious=bool(train))
        return
    # What a steady gain multiplies is the part of its input that the slowest mode can follow.
    slow = np.concatenate([_lagged(r.u - r.u[0], lag) + r.u[0] for r in records])
    mixed = explained(slow)
    slow_error = _lagged(np.nan_to_num(trial.error), lag)
    noise = np.sqrt(np.mean(slow_error**2, axis=0) * 2 * lag / len(slow))
    # Where the initial state can stand in for a gain, only the error bar shows it.
    bar = bars.of(lambda near: steady_gains(near).values, found.centre)
    vague = np.abs(gains.values) < CLEAR / 2 * bar
    for j, (name, _) in enumerate(trial.channels("u")):
        signals = [r.u[:, j] for r in records]
        own = slow[:, j].std() * np.sqrt(1 - min(mixed[j], 1))
        steps = np.count_nonzero(np.diff(np.concatenate(signals))) < FEWEST_CHANGES
        if np.ptp(np.concatenate(signals)) == 0:
            cause, remedy = "never moves", "step it"
        elif mixed[j] > _COLLINEAR:
            cause, remedy = "follows the other inputs", "step it while they are held"
        elif gains.integrators[:, j].any():
            continue
        elif not steps and slow_power(signals, 0.5 / lag) < _LEAST_SLOW_POWER:
            cause = "has no slow content"
            remedy = f"hold it at several levels, each for {duration(5 * lag, trial.ts)}"
        elif vague[:, j].all():
            cause, remedy = "has a lasting effect too small to stand out from its error bar", ""
        elif trial.bounded and np.all(np.abs(gains.values[:, j]) * own < CLEAR * noise):
            cause, remedy = "has a lasting effect too small to stand out from the error", ""
        else:
            continue
        remedy = remedy or "move it further, or for longer"
        text = f"In {where}, {name!r} {cause}, so they do not show its steady gain; {remedy}."
        yield Finding(title, text, serious=bool(train))


def _lagged(signal: Float[np.ndarray, "time channel"], samples: float) -> np.ndarray:
    pole = np.exp(-1 / samples)
    return (1 - pole) * lag(signal, pole)

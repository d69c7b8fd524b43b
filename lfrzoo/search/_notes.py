"""What the race decided, in sentences, each with the keyword that reverses it."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..data._sensor import Sensor
from ..families._constraints import AtRest, PoleAtOne
from ..linear._glitches import Mask
from ._hypothesis import CLIPPING, GLITCHES, WRAPS
from ._outcome import Outcome
from ._ranking import Standings
from .moves.feedback import looks_unstable


def decisions(
    standings: Standings, winner: Outcome, model: Any, sensor: Sensor, aside: tuple[Mask, ...]
) -> Iterator[str]:
    request, own = standings.request, winner.hypothesis

    def lead(rivals: Callable[[Outcome], bool]) -> str:
        """Over the best of the candidates that are such rivals."""
        if not (found := standings.ranked([*filter(rivals, standings.outcomes())])):
            return ""
        change = np.expm1((winner.score.value - found[0].score.value) / 2)
        if abs(change) < 0.01:
            return "the same error as"
        if change < -0.9:
            return f"{1 / (1 + change):.0f} times less error than"
        return f"{abs(change):.0%} {'more' if change > 0 else 'less'} error than"

    def note(fact: str, has: Callable[[Outcome], Any], keyword: str) -> str:
        margin = lead(lambda o: not has(o))
        won = f" That leaves {margin} the best model without;" if margin else ""
        return f"{fact}{won} {keyword} reverses it."

    def assumed(fact: str, name: str, keyword: str) -> str:
        return note(fact, lambda o: name in o.hypothesis.assumptions, keyword)

    as_logged = 'loss="squared"'
    for channel, samples in zip(model.scaling.u, model.delay, strict=True):
        if samples:
            seconds = f" ({samples * model.ts:.4g} s)" if model.ts else ""
            fact = f"{_named(channel)} acts after a delay of {samples} samples{seconds}."
            yield assumed(fact, "delay", "delay=0")
    if count := sum(int(mask.sum()) for mask in aside):
        share = count / sum(mask.size for mask in aside)
        fact = f"{count} output samples ({share:.2%}) were set aside as glitches."
        yield assumed(fact, GLITCHES, as_logged)
    elif GLITCHES in own.faults and request.loss is None:
        yield assumed(
            "The errors have heavy tails, so the loss is a robust one.", GLITCHES, as_logged
        )
    for channel, low, high, period in zip(model.scaling.y, *sensor, strict=True):
        if limits := " and ".join(f"{limit:.6g}" for limit in (low, high) if np.isfinite(limit)):
            fact = f"The sensor of {_named(channel)} seems clipped at {limits}"
            if CLIPPING in own.faults:
                fact += ". Those samples were left out, and the model goes beyond."
                yield assumed(fact, CLIPPING, as_logged)
            elif any(
                CLIPPING in o.hypothesis.faults and o.score.value < winner.score.value
                for o in standings.outcomes()
            ):
                yield f"{fact}, but leaving those samples out gains too little."
        elif period and WRAPS in own.faults:
            fact = f"{_named(channel)} wraps round at {period:.6g}, and the model counts the turns."
            yield assumed(fact, WRAPS, as_logged)
    if own.structure.direct:
        fact = "d drives the plant directly, beside scheduling it."
        yield assumed(fact, "feedforward", "feedforward=False")
    if own.objective.gain:
        seen = standings.task.records.loop.seen
        found = ["the input answers the output, as in a closed loop"] if seen else []
        found += ["the plant is unstable"] if winner.score.unstable else []
        cause = f", since {' and '.join(found)}" if found else ""
        fact = f"The model was trained by its one-step prediction error{cause}."
        yield assumed(fact, "closed_loop", "closed_loop=False")
    elif margin := lead(lambda o: o.hypothesis.objective.gain):
        yield (
            "The input may answer the output, but a free run leaves so little error that it "
            f"trained the model: {margin} the best predictor. closed_loop=True reverses it."
        )
    elif standings.task.records.loop.seen or standings.once(looks_unstable):
        yield "The data may be from a loop, which misleads a free run; consider closed_loop=True."
    if "drift" in own.assumptions:
        fact = (
            "The outputs drift or carry slow disturbances, so a noise model was trained with the "
            "plant. A free run leaves the disturbances out."
        )
        yield assumed(fact, "drift", "drift=False")
    if request.integrating is None and own.integrates:
        fact = f"{'One state' if own.has(PoleAtOne) else 'Each output'} is an exact integral."
        yield note(fact, lambda o: o.hypothesis.integrates, "integrating=False")
    if own.has(AtRest):
        fact = "The plant was taken to start at rest."
        yield note(fact, lambda o: o.hypothesis.has(AtRest), "at_rest=False")
    if model.guard:
        cause = (
            "A" if request.guard else "The model strayed far under shuffled training inputs, so a"
        )
        yield f"{cause} guard holds the state near the training data; guard=False lifts it."
    yield _choice(standings, winner, lead)


def _choice(standings: Standings, winner: Outcome, lead: Callable[..., str]) -> str:
    """What chose the model, and its lead over the nearest rival."""
    records, sizes = standings.task.records, winner.structure.sizes()
    if records.given:
        judge = "The validation data chose the model"
    elif standings.task.data(winner.hypothesis).val:
        judge = "A quarter of the training data was held out to choose the model"
    else:
        judge = (
            "The input changes too seldom to hold data out, so Schwarz's criterion chose the model"
        )
    if records.factor > 1:
        judge += (
            f", on means of {records.factor} samples since the record is far faster than the plant"
        )
    others = [o for o in standings.outcomes() if o.structure.sizes() != sizes]
    if not others:
        return f"{judge}."
    rival = standings.ranked(others)[0]
    named = ", ".join(f"{name}={value!r}" for name, value in rival.structure.sizes().items())
    return (
        f"{judge}. It leaves {lead(lambda o: o is rival)} its nearest rival, "
        f"family={rival.structure.family.name!r}, {named}."
    )


def _named(channel: Any) -> str:
    return f"Column {channel.name}" if channel.name.isdigit() else repr(channel.name)

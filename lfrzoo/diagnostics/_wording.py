"""Numbers as the terminal and the report show them."""

import math
from collections.abc import Sequence

from ..analysis._local import LocalModel
from ._equilibria import Behaviour, held_at
from ._trial import Trial


def number(value: float, suffix: str = "", form: str = ".3g") -> str:
    if not math.isfinite(value):
        return "–"
    # Rounded first and then written out, so that 1234 reads 1230 and not 1.23e+03.
    text = format(value + 0.0, form)
    return (f"{float(text):g}" if "e+" in text else text) + suffix.rstrip()


def with_bar(value: float, bar: float, suffix: str = "", form: str = ".3g") -> str:
    """With enough digits that rounding stays within the bar. A bar of NaN is left out."""
    if not (math.isfinite(value) and math.isfinite(bar)):
        return number(value, suffix, form)
    if bar <= 1e-5 * abs(value) or not bar:
        return f"{number(value, form='.6g')} ± {number(1e-5 * abs(value), suffix, '.1g')}"
    digits = 1 - math.floor(math.log10(bar))
    shown = (
        number(round(value, digits), form=".8g") if bar < abs(value) else number(value, "", form)
    )
    return f"{shown} ± {number(bar, suffix, '.2g')}"


def percent(fit: float) -> str:
    if fit == -math.inf:
        return "diverges"
    # Near 100 it is the last digits that tell two models apart.
    return number(fit, "%", ".3f" if fit > 99.9 else ".2f" if fit > 99 else ".1f")


def duration(samples: float, ts: float | None, bar: float = math.nan) -> str:
    """In seconds, if the sample time is known."""
    return with_bar(samples * ts, bar * ts, " s") if ts else with_bar(samples, bar, " samples")


def level(values: Sequence[float], span: float, unit: str) -> str:
    """One value of a signal, or a range, to a thousandth of the signal's `span` or so."""
    digits = 2 - math.floor(math.log10(span)) if span > 0 else 6
    return " to ".join(number(round(v, digits), form=".10g") for v in values) + f" {unit}".rstrip()


def place(trial: Trial, found: Behaviour, point: LocalModel) -> str:
    """An equilibrium, by the channel in which it differs from the centre."""
    held, region = held_at(point), found.region
    channels = trial.channels("ud")
    moved = [i for i, value in enumerate(held) if value != region.centre[i] or len(held) == 1]
    if not moved:
        return "the mean inputs"
    i = moved[0]
    return f"{channels[i][0]} = {level([held[i]], region.high[i] - region.low[i], channels[i][1])}"

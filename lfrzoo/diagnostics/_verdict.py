"""Everything that a report says about a model, as values and sentences."""

import dataclasses
import functools
import math

from ..analysis._certificate import Certificate
from ._bars import Bars
from ._equilibria import Behaviour
from ._findings import COLOURED, CORRELATED, FEEDBACK, Finding
from ._frozen import is_linear
from ._residuals import Residuals
from ._steady import UNDETERMINED
from ._trial import Trial, own_horizon, repeating
from ._wording import percent

_CLOSE_FIT, _GOOD_FIT, ROUGH_FIT = 95, 80, 60
# Errors within this factor of each other differ as much from one record or start to the next.
_SAME_ERROR = 1.05
# Repeating the last sample has √2 times the error of white noise, so a true model reaches this.
_GOOD_SKILL = 1.3


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Verdict:
    """How far to trust a model.

    Attributes:
        trial: The model on the data shown.
        linear: The linear model on the same data, or `None` if there is none.
        residuals: The correlations of the error; of the one-step error, if there is a noise model.
        behaviour: The model's equilibria, or `None` if none are known.
        bars: The error bars on what `behaviour` shows.
        fit: The NRMSE fit on the data shown, in percent.
        linear_fit: The linear model's, on the same data; NaN if there is none.
        steady_fit: The fit on the data shown apart from their drift; `None` if they do not drift.
        on_training_data: Whether all the data shown trained the model.
        scored_on: A name for the data of `fit`.
        provenance: What is known of the data's part in training, in sentences.
        baseline: Where the linear model comes from, in a sentence.
        findings: The warnings, then the notes.
        certificate: What `certified` adds, for a model that has frozen models.
    """

    trial: Trial
    linear: Trial | None
    residuals: list[Residuals]
    behaviour: Behaviour | None
    bars: Bars
    fit: float
    linear_fit: float
    steady_fit: float | None
    on_training_data: bool
    scored_on: str
    provenance: str
    baseline: str
    findings: list[Finding]
    certificate: Certificate | None = None

    @property
    def gain(self) -> float:
        """The linear model's error over the model's; NaN unless both have a score."""
        return _error_ratio(self.linear_fit, self.fit)

    @functools.cached_property
    def repeating_fit(self) -> float:
        """The fit that repeating the last sample has on the data shown."""
        return repeating(self.trial).fit()

    @property
    def grade(self) -> str:
        """`"good"`, `"fair"` or `"poor"`. A warning or a failed residual test is never good."""
        skill = _error_ratio(self.repeating_fit, self.fit) if self.trial.horizon else math.inf
        useful = self.fit >= ROUGH_FIT or (self.steady_fit or 0) >= _GOOD_FIT
        if not (self.trial.bounded and useful and skill > _SAME_ERROR):
            return "poor"
        warned = any(f.serious for f in self.findings) or self._found(CORRELATED, COLOURED)
        return "good" if self.fit >= _GOOD_FIT and skill >= _GOOD_SKILL and not warned else "fair"

    def _found(self, *titles: str) -> bool:
        return any(finding.title in titles for finding in self.findings)

    def _reservation(self) -> str:
        """What a terminal, which has no colour, must say beside a good fit."""
        if self._found(UNDETERMINED):
            return ", but its gain is not determined"
        if self._found(CORRELATED, COLOURED):
            return ", but it fails a residual test"
        return ", but see the warnings" if any(f.serious for f in self.findings) else ""

    def headline(self) -> str:
        if not self.trial.bounded:
            what = "prediction" if self.trial.horizon else "simulation"
            return f"The {what} diverges: do not use this model on data like these."
        if math.isnan(self.fit):
            return "No output varies in these data, so they cannot score the model."
        if self.trial.horizon:
            skill = _error_ratio(self.repeating_fit, self.fit)
            opening = f"One step ahead, the model predicts {self.scored_on}"
            if not skill > _SAME_ERROR:
                return f"{opening} no better than repeating the last sample."
            how = f"with {1 / skill:.0%} of the error of repeating the last sample"
            return f"{opening} {how}{self._reservation()}."
        if self.fit >= _GOOD_FIT:
            how = "closely" if self.fit >= _CLOSE_FIT else "well"
            return f"The model follows {self.scored_on} {how}{self._reservation()}."
        if self.fit >= ROUGH_FIT:
            return f"The model follows {self.scored_on} only roughly."
        return f"The model fits {self.scored_on} poorly."

    def fits(self) -> str:
        """The figures behind the headline."""
        if not (self.trial.bounded and math.isfinite(self.fit)):
            return ""
        if self.trial.horizon:
            return f"The fit is {percent(self.fit)}, against {percent(self.repeating_fit)}."
        fit = f"The fit is {percent(self.fit)}."
        if self.steady_fit is None:
            return fit
        return (
            f"{fit} With the error's slow drift taken off, it would be {percent(self.steady_fit)}."
        )

    def against_linear(self) -> str:
        model = self.trial.model
        if is_linear(model) and getattr(model, "n_p", 0):
            return "The model is linear: its scheduling has no effect."
        if self.linear_fit == -math.inf:
            return "The linear model diverges on these data."
        if math.isnan(self.gain):
            return ""
        if self.gain > _SAME_ERROR:
            return f"A linear model's error is {self.gain:.3g} times as large."
        if self.gain < 1 / _SAME_ERROR:
            return f"A linear model does better: this error is {1 / self.gain:.3g} times as large."
        return "" if is_linear(model) else "A linear model does about as well."

    def measure(self) -> str:
        """What the fit is a fit of."""
        if self.trial.horizon:
            return (
                "The model was trained for a closed loop or an unstable plant, where a free run "
                "may diverge however true it is. So the fit is that of predicting one step ahead, "
                "which is near 100% for any model of a slowly moving output."
            )
        return (
            "The fit is the NRMSE fit of a free simulation: 100% is exact, and 0% is no better "
            "than the mean."
        )

    def caveat(self) -> str:
        """Why the model's gains and modes may be far from the plant's; empty if nothing says so."""
        if self.grade == "poor" and not math.isnan(self.fit):
            return "With so poor a fit, the model's gains and modes say little about the plant."
        if self._found(FEEDBACK):
            return "The data show feedback, so the model's gains and modes may not be the plant's."
        return ""

    def stability(self) -> tuple[str, str] | None:
        """A word or two, and what they are about."""
        certificate, modes = self.certificate, self.behaviour.modes if self.behaviour else {}
        growing = [any(mode.grows for mode in found) for found in modes.values()]
        if any(growing):
            return "unstable", "the model" if all(growing) else "the model, in part of its range"
        if certificate is None:
            return None
        if certificate.stable and self.doubt():
            return "unknown", f"stability of the plant: {self.doubt()}"
        otherwise = "ill-posed" if certificate.well_posed is False else "not shown"
        return "proved" if certificate.stable else otherwise, "stability of the model"

    def doubt(self) -> str:
        """Why the model's stability is no evidence of the plant's; empty if it is some."""
        if self.grade == "poor":
            return "the model fits poorly"
        if own_horizon(self.trial.model) or self._found(FEEDBACK):
            return "feedback may be what kept the data bounded"
        return "" if self.fit >= _GOOD_FIT else "the model fits only roughly"


def _error_ratio(fit: float, other: float) -> float:
    if not (math.isfinite(fit) and math.isfinite(other)):
        return math.nan
    # Both may be exact, and rounding errors have no meaningful ratio.
    return max(100 - fit, 1e-6) / max(100 - other, 1e-6)

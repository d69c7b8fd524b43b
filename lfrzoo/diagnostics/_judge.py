"""From a model and records to a verdict."""

import dataclasses
import math
import warnings
from collections.abc import Iterator

from .._errors import LfrzooError, LfrzooWarning, MissingExtraError
from ..analysis._certify import certify
from ..analysis._matrices import MODELS, check_model, unwrap
from ..comparison._compare import Comparison
from ..data._dataset import Dataset, Records, as_records, check_alike
from ..models._covariance import covariance_of
from ..models._lti import LinearStateSpace
from ..models._model import AbstractScaledModel, Model
from ..models._own import adopt
from ..models._parameters import Parameters
from ..models._scaling import Scaling
from ..search._identify import identify
from ..simulation._limits import WINDOW
from ..simulation._prepare import Frame
from ..training._result import FitResult
from . import _findings as rules
from ._bars import Bars
from ._disturbances import drift, glitches, sensor_limits, without_drift, without_glitches
from ._equilibria import Behaviour
from ._findings import CORRELATED, Finding
from ._residuals import residuals
from ._signals import ends_flat, shared_samples
from ._steady import behaviour_on, odd_equilibria, undetermined_gains
from ._trial import Trial, own_horizon, residual_horizon, run_trial
from ._verdict import ROUGH_FIT, Verdict
from ._wording import percent

Subject = Model | FitResult | Comparison

_LINEAR_WORK, _LMI_BUDGET = 0.2, 10
# The error on held-out data over that in training, from which the latter flatters the model.
_OVERFITTED = 2


def judge(
    subject: Subject,
    data: Records,
    train: Records | None,
    window: int = WINDOW,
    *,
    rival: bool = True,
) -> Verdict:
    """The verdict on a model, a `FitResult`, or the best result of a `Comparison`.

    Without `rival`, no linear model is fitted or simulated, which takes most of the time.
    """
    result, records = result_of(subject), as_records("data", data)
    known = None if train is None else as_records("train", train)
    if known:
        check_alike("train", known[0], "data", records[0])
    share = shared_samples(records, known) / sum(map(len, records)) if known else 0.0
    scored_on, provenance = _provenance(subject, share, known is not None)
    marks = result.set_aside if result and share == 1 else ()
    if [mark.shape for mark in marks] == [record.y.shape for record in records]:
        records = without_glitches(records, marks)
        if any(mark.any() for mark in marks):
            provenance += " The glitches that training set aside are left out."

    model = _adopted(model_of(subject), known or records)
    trial, behaviour = _scored_trial(model, records, known, window)
    whitened = residual_horizon(model) != trial.horizon and trial.bounded
    found = residuals(run_trial(model, records, window, 1) if whitened else trial)
    steady = without_drift(trial, behaviour.slowest if behaviour else len(trial.y))
    bars, tests = Bars(model, trial.ts), [*rules.correlated_residuals(steady or trial, found)]
    if bars.misfit and not any(finding.title == CORRELATED for finding in tests):
        tests = [rules.misfit(steady or trial)]
    poor = [
        *undetermined_gains(steady or trial, behaviour, known, bars),
        *rules.poor_excitation(trial, known),
    ]
    findings = [
        *rules.divergence(trial),
        *(Finding("Parameters", text) for text in Parameters(model).findings),
        *odd_equilibria(trial, behaviour),
        *rules.with_next_test([finding for finding in poor if finding.serious], trial, known),
        *(finding for finding in poor if not finding.serious),
        *rules.outside_range(trial, known),
        *rules.guard(trial),
        *tests,
        *rules.feedback(trial),
        *rules.saturation(trial),
        *drift(steady),
        *glitches(trial),
        *sensor_limits(trial),
        *(_unseen(result, trial) if share else ()),
        *(Finding("Training", note, serious=False) for note in (result.notes if result else ())),
    ]
    if result and result.interrupted:
        findings.append(Finding("Interrupted", "Training was stopped before it had finished."))

    linear, baseline = _baseline(_linear_of(subject), trial, known) if rival else (None, "")
    return Verdict(
        trial=trial,
        linear=linear,
        residuals=found,
        behaviour=behaviour,
        bars=bars,
        fit=trial.fit(),
        linear_fit=linear.fit() if linear else math.nan,
        steady_fit=steady and steady.fit(),
        on_training_data=share == 1,
        scored_on=scored_on,
        provenance=provenance,
        baseline=baseline,
        findings=sorted(findings, key=lambda finding: not finding.serious),
    )


def _adopted(model: Model, records: list[Dataset]) -> AbstractScaledModel:
    """A module of the user's own, with what `fit` found for it, or else with the data's scales."""
    if isinstance(model, AbstractScaledModel):
        return model
    Frame(model, "data", records)  # It names any mismatch.
    try:
        covariance_of(model)
    except LfrzooError:
        return adopt(model, Scaling.from_data(records))
    return adopt(model)


def _scored_trial(
    model: Model, records: list[Dataset], train: list[Dataset] | None, window: int
) -> tuple[Trial, Behaviour | None]:
    """A free run, unless it fails for a model that never settles and has an observer."""
    free = run_trial(model, records, window, 0)
    if own_horizon(model) and not free.fit() >= ROUGH_FIT:
        ahead = run_trial(model, records, window)
        if not ((found := behaviour_on(ahead, train)) and found.settles):
            return ahead, found
    return free, behaviour_on(free, train)


def _unseen(result: FitResult | None, trial: Trial) -> Iterator[Finding]:
    """What stands behind a fit on training data."""
    scores = (c.score for c in (result.candidates if result else ()) if c.chosen)
    if (held_out := next(scores, None)) is None or ends_flat(trial.records):
        text = "A model can fit its training data and fail on others. Evaluate it on a new record."
        yield Finding("No score on unseen data", text)
    elif held_out < min(100 - _OVERFITTED * (100 - trial.fit()), rules.NEGLIGIBLE_ERROR_FIT):
        text = (
            f"The fit was {percent(held_out)} on the data that the search held out, before the "
            "model was trained on them too. Evaluate it on a new record."
        )
        yield Finding("Worse on unseen data", text)


def certified(verdict: Verdict) -> Verdict:
    """`verdict` with a certificate. Without the extra `certify`, its LMIs are skipped."""
    model = verdict.trial.model
    try:
        check_model(model, "certify", MODELS)
    except LfrzooError:
        return verdict
    try:
        certificate = certify(model, budget=_LMI_BUDGET)
    except MissingExtraError:
        certificate = certify(model, lmi=False)
    findings = verdict.findings
    if certificate.well_posed is False:
        findings = [Finding("Ill-posed in the box", certificate._meaning()), *findings]
    return dataclasses.replace(verdict, findings=findings, certificate=certificate)


def rival_trials(comparison: Comparison, data: Records, window: int) -> dict[str, Trial]:
    return {name: run_trial(r.model, data, window) for name, r in comparison.results.items()}


def result_of(subject: Subject) -> FitResult | None:
    """The result that a verdict is about; `None` for a bare model."""
    if isinstance(subject, Comparison):
        return subject.results[subject.best]
    return subject if isinstance(subject, FitResult) else None


def model_of(subject: Subject) -> Model:
    if isinstance(subject, Comparison):
        return subject.results[subject.best].model
    return subject.model if isinstance(subject, FitResult) else subject


def _linear_of(subject: Subject) -> Model | None:
    if not isinstance(subject, Comparison):
        return subject.linear if isinstance(subject, FitResult) else None
    # A linear row of the table comes first, so that the table and the verdict agree.
    results = [subject.results[subject.best], *subject.results.values()]
    models = [result.model for result in results] + [result.linear for result in results]
    return next((m for m in models if isinstance(unwrap(m)[0], LinearStateSpace)), None)


def _provenance(subject: Subject, share: float, train_known: bool) -> tuple[str, str]:
    if share == 1:
        return "the training data", "The data shown on this page are the training data."
    if share:
        return "these data", f"{share:.0%} of the samples shown are also in the training data."
    if isinstance(subject, Comparison):
        return "the test data", (
            "The data shown are taken to be the comparison's test data, which neither trained the "
            "model nor picked it."
        )
    if isinstance(subject, FitResult):
        return "the validation data", (
            "The data shown are taken to be validation data, which did not train the model but "
            "did pick it, so the score may be a little optimistic."
        )
    if train_known:
        return "these data", "The data shown are not among the training records given."
    return "these data", (
        "It is not known whether these data were used for training. If they were, the score is "
        "optimistic."
    )


def _baseline(
    linear: Model | None, trial: Trial, train: list[Dataset] | None
) -> tuple[Trial | None, str]:
    origin = "The linear model was identified along with this one."
    if linear is None:
        try:
            linear = _fit_linear(train or trial.records)
        except LfrzooError as error:
            return None, f"No linear model could be fitted for comparison: {error}."
        where = "the training data" if train else "the data shown, which favours it"
        origin = f"The linear model was fitted for this report, on {where}."
    return run_trial(linear, trial.records, trial.window, trial.horizon or 0), origin


def _fit_linear(records: list[Dataset]) -> Model:
    # The page has its own findings on these data; those of a helper fit would only confuse.
    with warnings.catch_warnings(action="ignore", category=LfrzooWarning):
        uneven = any(record.t is not None for record in records)
        options = {"work": _LINEAR_WORK, "continuous": uneven, "progress": False}
        return identify(records, family="lti", **options).model

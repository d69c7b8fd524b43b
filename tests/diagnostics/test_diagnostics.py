import dataclasses

import numpy as np
import pytest
from helpers import numpy_simulate, random_lfr, random_signals
from scipy.signal import lfilter

import lfrzoo as lz
from lfrzoo.diagnostics import _findings as rules
from lfrzoo.diagnostics import _judge as verdicts
from lfrzoo.diagnostics._residuals import autocorrelation, cross_correlation, residuals
from lfrzoo.diagnostics._signals import excitation, shared_samples, usage
from lfrzoo.diagnostics._trial import Trial, run_trial
from lfrzoo.training._result import Candidate

MODEL = random_lfr(nx=3)
K = np.arange(1000)
NOISE, OTHER = np.random.default_rng(0).normal(size=(2, 1000))


def lag(pole, scaling=None):
    return lz.LinearStateSpace([[pole]], [[1.0]], [[1.0]], [[0.0]], scaling)


def record(seed, n=300):
    u, noise = np.random.default_rng(seed).normal(size=(2, n))
    return lz.Dataset(u, lfilter([0, 1], [1, -0.8], u) + 0.05 * noise)


def by_hand(u=NOISE, error=OTHER, p=None, model=None):
    """A trial with this error, with no simulation."""
    data = lz.Dataset(u, np.random.default_rng(1).normal(size=len(u)))
    p = np.zeros((len(u), 0)) if p is None else p[:, None]
    return Trial(model or MODEL, [data], data.y, data.y - error[:, None], p, [None])


def titles(findings):
    return [(finding.title, finding.serious) for finding in findings]


def test_a_trial_matches_numpy_on_several_records_with_missing_outputs():
    model, records, runs = MODEL, [], []
    for seed, n in enumerate((80, 50)):
        u, d = random_signals(model, n, seed)
        runs.append(numpy_simulate(model, u, d))
        y = runs[-1][0] + [0.1, 3] * np.random.default_rng(9).normal(size=(n, 2))
        y[5:20, seed] = np.nan
        records.append(lz.Dataset(u, y, d))
    trial = run_trial(model, records, window=0)
    y_hat, _, p = map(np.concatenate, zip(*runs, strict=True))
    np.testing.assert_allclose(trial.p, p, atol=1e-10)
    error = trial.y - y_hat
    shares = np.nanmean(error**2, axis=0) / np.nanvar(trial.y, axis=0)
    for e, share, score in zip(error.T, shares, trial.scores(), strict=True):
        e = e[~np.isnan(e)]
        expected = 100 * (1 - share**0.5), np.mean(e**2) ** 0.5, e.mean(), abs(e).max()
        assert (score.fit, score.rmse, score.bias, score.peak) == pytest.approx(expected)
    assert trial.fit() == pytest.approx(100 * (1 - shares.mean() ** 0.5))
    assert list(trial.starts) == [0, 80]


def test_a_divergence_is_placed_in_its_record():
    data = [record(0, 12), record(1)]
    trial = run_trial(lag(1.2), data, window=0)
    y, y_hat = trial.y, lfilter([0, 1], [1, -1.2], data[1].u[:, 0])
    sample = np.argmax(abs(y_hat - y.min()) > 100 * np.ptp(y))
    assert trial.diverged == [None, sample] and trial.fit() == -np.inf
    assert np.isnan(trial.y_hat[:, 0]).tolist() == [k >= 12 + sample for k in range(312)]
    assert f"sample {sample} of 300 in record 2" in next(rules.divergence(trial)).text


def test_correlations_match_plain_sums():
    errors, inputs = [NOISE[:70].copy(), NOISE[70:120] + 5], [OTHER[:70], OTHER[70:120] - 1]
    errors[0][10:25] = np.nan

    def expected(others, lags):
        a, b = ([v - np.nanmean(v) for v in signal] for signal in (errors, others))
        size = np.sqrt(np.nanmean(np.hstack(a) ** 2) * np.nanmean(np.hstack(b) ** 2))
        for shift in lags:
            pairs = [
                e[k] * u[k - shift]
                for e, u in zip(a, b, strict=True)
                for k in range(len(e))
                if 0 <= k - shift < len(e)
            ]
            yield np.nanmean(pairs) / size, np.isfinite(pairs).sum()

    auto, cross = autocorrelation(errors, 6), cross_correlation(errors, inputs, 6)
    values, counts = np.transpose([*expected(errors, range(1, 7))])
    np.testing.assert_allclose(auto.values, values)
    np.testing.assert_allclose(auto.band(), 2.5758 / np.sqrt(counts), rtol=1e-4)
    np.testing.assert_allclose(cross.values, [v for v, _ in expected(inputs, range(-6, 7))])


@pytest.mark.parametrize("pole", [0.0, 0.9])
@pytest.mark.parametrize("missing", [slice(0), slice(100, 400), slice(None, None, 2)])
def test_independent_signals_leave_the_band_as_often_as_it_says(pole, missing):
    # With the pole 0.9, the band of white noise would be left about half the time.
    rng, outside = np.random.default_rng(0), []
    for _ in range(200):
        errors, inputs = lfilter([1], [1, -pole], rng.normal(size=(2, 2, 600)))
        errors[:, missing] = np.nan
        found = cross_correlation(list(errors), list(inputs), 40)
        outside.append(abs(found.values) > found.band(0.05))
    assert np.mean(outside) == pytest.approx(0.05, abs=0.015)


@pytest.mark.parametrize(
    ("error", "expected"),
    [
        (OTHER, []),
        (1e-14 * NOISE, []),
        (OTHER + np.roll(NOISE, -3), []),
        (OTHER + np.roll(NOISE, 3), [("Correlated residuals", True)]),
        (1e-3 * np.roll(NOISE, 3), [("Correlated residuals", False)]),
        (lfilter([1], [1, -0.9], OTHER), [("Coloured residuals", False)]),
    ],
)
def test_residual_findings(error, expected):
    trial = by_hand(error=error)
    found = list(rules.correlated_residuals(trial, residuals(trial)))
    assert titles(found) == expected
    assert all("at lag 3" in f.text for f in found if f.title == "Correlated residuals")


def test_excitation_counts_what_was_put_in():
    sines = sum(np.sin(w * K + w) for w in (0.11, 0.37, 0.9, 1.51, 2.2))
    stairs, mix = K // 100 % 3, NOISE + 0.5 * OTHER
    data = lz.Dataset(np.c_[sines, stairs, NOISE, mix], NOISE)
    found = excitation([data])
    assert found[0].frequencies == excitation([data, data[:700]])[0].frequencies == 5
    assert (found[1].levels, found[1].changes) == (3, 9)
    left = np.linalg.lstsq(np.c_[np.ones(1000), data.u[:, :3]], mix)[1][0]
    assert found[3].explained == pytest.approx(1 - left / 1000 / mix.var())


@pytest.mark.parametrize(
    ("u", "phrase"),
    [
        (np.full(1000, 0.1), "is constant"),
        (K > 300, "changes only 1 time"),
        (np.sin(0.2 * K) + 0.01 * NOISE, "at 1 frequency"),
        (np.c_[NOISE, 2 * NOISE + 0.01 * OTHER], "in step with"),
        (NOISE > 0, "only two values"),
        (lfilter([1], [1, -0.99], NOISE), None),
        (np.sin(1e-4 * K**2), None),
    ],
)
def test_excitation_is_judged_on_the_training_data(u, phrase):
    found = list(rules.poor_excitation(by_hand(), [lz.Dataset(u, NOISE)]))
    assert bool(found) == bool(phrase)
    assert all(phrase in f.text and "training data" in f.text for f in found)


def test_the_range_comes_from_the_model_or_else_from_the_training_data():
    narrow = lz.Dataset(NOISE / 4, 2 * OTHER)
    remembers = by_hand(model=lag(0.5, lz.Scaling.from_data(narrow)))
    for trial, train in ((remembers, None), (by_hand(model=lag(0.5)), [narrow])):
        (finding,) = rules.outside_range(trial, train)
        assert f"'u' spans {NOISE.min():.4g} to {NOISE.max():.4g}" in finding.text
    assert not list(rules.outside_range(by_hand(model=lag(0.5)), None))


def test_saturation():
    assert usage(np.array([[-1.0], [0.2], [0.995], [0.5], [np.nan]])) == [(-1, 0.995, 0.5)]
    found = [titles(rules.saturation(by_hand(p=p))) for p in (*np.tanh([NOISE, 9 * NOISE]), NOISE)]
    assert found == [[], [("Saturated scheduler", True)], [("Scheduler outside its box", True)]]


def test_shared_samples():
    whole = lz.Dataset(NOISE, np.where(K % 7, OTHER, np.nan))
    assert shared_samples([whole], [lz.Dataset(whole.u, whole.y)]) == 1000
    assert shared_samples([whole[200:300]], [whole]) == 100
    assert shared_samples([whole], [whole[100:300], whole[250:500]]) == 400
    assert shared_samples([whole[:600]], [whole[400:]]) == 200
    assert shared_samples([whole[600:], whole[:50]], [whole[:600]]) == 50
    resting = [lz.Dataset(*[np.pad(v, 100)] * 2) for v in (NOISE, OTHER)]
    assert shared_samples(resting[:1], resting[1:]) == 0


TRAIN, VAL = record(0), record(1)
TRIED = (
    Candidate("lti", {}, 4, "", 60.0, 1),
    Candidate("lti", {}, 9, "", 70.0, 1),
    Candidate("lti", {}, 9, "", None, 1, "diverged"),
    Candidate("lfr", {}, 20, "", 90.0, 1, chosen=True),
)
RESULT = lz.FitResult(lag(0.8), np.zeros(1), (), (), 1.0, TRIED, lag(0.6))


def test_the_verdict_on_validation_data():
    verdict = verdicts.judge(RESULT, VAL, TRAIN)
    errors = [lz.rmse(VAL.y[50:], lz.predict(m, VAL)[50:]) for m in (RESULT.model, RESULT.linear)]
    assert verdict.fit == pytest.approx(100 * (1 - errors[0] / VAL.y[50:].std()))
    assert verdict.gain == pytest.approx(errors[1] / errors[0])
    assert "did pick it" in verdict.provenance and "closely" in verdict.headline()
    swapped = dataclasses.replace(verdict, fit=50.0, linear_fit=75.0)
    assert swapped.grade == "poor" and "does better: this error is 2 " in swapped.against_linear()


def test_the_verdict_on_training_data():
    verdict = verdicts.judge(RESULT, TRAIN, [record(0)])
    assert verdict.fit == pytest.approx(
        lz.nrmse_fit(TRAIN.y[50:], lz.predict(lag(0.8), TRAIN)[50:])
    )
    assert titles(verdict.findings) == [("Worse on unseen data", True)]
    honest = dataclasses.replace(RESULT, candidates=(dataclasses.replace(TRIED[-1], score=96.0),))
    assert verdicts.judge(honest, TRAIN, TRAIN).grade == "good"
    assert "are the training data" in verdict.provenance
    verdict = verdicts.judge(dataclasses.replace(RESULT, candidates=()), TRAIN, TRAIN)
    assert titles(verdict.findings) == [("No score on unseen data", True)]
    assert verdict.grade == "fair" and "the training data" in verdict.headline()
    assert verdicts.judge(RESULT, [TRAIN, VAL], TRAIN).provenance.startswith("50% of the samples")


def test_a_comparison_is_judged_against_its_linear_row():
    results = {"lti": dataclasses.replace(RESULT, model=lag(0.7))}
    results["own"] = dataclasses.replace(RESULT, model=random_lfr(nx=1, nu=1, ny=1, nd=0))
    verdict = verdicts.judge(lz.Comparison((), results, "own"), VAL, TRAIN, window=0)
    assert verdict.trial.model is results["own"].model and verdict.scored_on == "the test data"
    assert verdict.linear_fit == pytest.approx(lz.nrmse_fit(VAL.y, lz.predict(lag(0.7), VAL, 0)))


def test_a_bare_model_gets_a_linear_model_of_its_own(monkeypatch):
    fitted_on = []

    def identify(records, **options):
        fitted_on.extend(records)
        return RESULT

    monkeypatch.setattr(verdicts, "identify", identify)
    alone, known = (verdicts.judge(lag(0.8), VAL, train) for train in (None, TRAIN))
    assert fitted_on == [VAL, TRAIN]
    assert "not known whether" in alone.provenance and "on the data shown" in alone.baseline
    assert "not among" in known.provenance and "on the training data" in known.baseline


def test_too_few_samples_for_a_linear_model_are_no_error():
    verdict = verdicts.judge(lag(0.8), VAL[:8], None)
    assert verdict.linear is None and "too few samples" in verdict.baseline
    assert verdict.fit == pytest.approx(lz.nrmse_fit(VAL.y[:8], lz.predict(lag(0.8), VAL[:8])))
    assert np.isnan(verdict.gain) and verdict.against_linear() == ""

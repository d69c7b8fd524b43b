"""Gains, modes and findings of models whose answers are known by hand."""

import dataclasses
import json

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import random_lfr, random_signals
from scipy import linalg, signal

import lfrzoo as lz
from lfrzoo.cli import main
from lfrzoo.cli._outputs import score, summary
from lfrzoo.diagnostics._equilibria import steady_curve
from lfrzoo.diagnostics._frozen import is_linear
from lfrzoo.diagnostics._judge import certified, judge
from lfrzoo.diagnostics._response import steady_gains, step_response
from lfrzoo.diagnostics._trial import run_trial
from lfrzoo.models._extras import Guard, NoiseModel
from lfrzoo.models._model import AbstractScaledModel, with_extras
from lfrzoo.training._result import Candidate

K = np.arange(1000)
NOISE, OTHER, THIRD = np.random.default_rng(0).normal(size=(3, 1000))
STAIRS = np.repeat(NOISE[:20], 50)


def linear(zeros, poles, gain=1.0, ts=None):
    """In random coordinates, so that no structure helps."""
    A, B, C, D = signal.zpk2ss(zeros, poles, gain)
    T = np.linalg.qr(np.random.default_rng(0).normal(size=A.shape))[0]
    return lz.LinearStateSpace(T @ A @ T.T, T @ B, C @ T.T, D, lz.Scaling(1, 1, ts=ts))


def lag(samples, gains=(1.0,)):
    pole = np.exp(-1 / samples)
    return lz.LinearStateSpace([[pole]], [np.multiply(gains, 1 - pole)], [[1]], [[0] * len(gains)])


def record(model, u, noise=0.01, **labels):
    return lz.Dataset(u, np.asarray(model.simulate(u).y)[:, 0] + noise * THIRD[: len(u)], **labels)


def verdict_on(model, data, window=0):
    return judge(model, data, data, window, rival=False)


def text_of(verdict, title):
    return " ".join(f.text for f in verdict.findings if f.title == title)


class Tank(AbstractScaledModel):
    """Rests at the level u², where its gain is 2u and its pole 1 − 0.05 / u."""

    scaling: lz.Scaling
    _order = 1

    def _advance(self, x, u, d):
        return x + 0.1 * (u - jnp.sqrt(x + 1)), x + 1, x[:0]

    def _structure(self):
        return "tank"


def test_a_nonlinear_model_has_its_gains_and_time_constants_over_the_range():
    model = Tank(lz.Scaling(1, 1))
    data = record(model, np.repeat([1.0, 3, 2, 1], 250), ts=0.5, units={"u": "V", "y": "cm"})
    verdict = verdict_on(model, data)
    (sweep,) = verdict.behaviour.sweeps
    u = np.array([point.u[0] for point in sweep])
    assert (u[0], u[-1]) == (1, 3) and np.all(np.diff(u) > 0)
    np.testing.assert_allclose(steady_curve(sweep).y[:, 0], u**2, rtol=1e-5)
    np.testing.assert_allclose([steady_gains(p).values[0, 0] for p in sweep], 2 * u, rtol=1e-5)
    text = summary(verdict)
    for phrase in ("9 cm", "2 cm per V", "6 cm per V", "u = 3 V"):
        assert phrase in text
    for end in (1, 3):
        assert f"{-0.5 / np.log(1 - 0.05 / end):.3g} s" in text


def test_only_modes_that_matter_are_listed():
    pair = np.exp(0.5 * (-0.05 + 1j * np.sqrt(1 - 0.05**2)))
    # The zero all but cancels the slowest pole.
    model = linear([0.99001], [0.99, np.exp(-0.1), pair, pair.conjugate()], 0.02, ts=0.01)
    text = summary(verdict_on(model, record(model, STAIRS)))
    assert text.count("time constant ") == 1 and " 0.1 s" in text
    assert f"period 0.126 s ({50 / 2 / np.pi:.3g} Hz), damping 0.05" in text


@pytest.mark.parametrize(("count", "unit"), [(1, "per s"), (2, "per s²")])
def test_integrators_are_named_with_their_rate(count, unit):
    model = linear([], [1] * count + [0.8], 0.2 * 3 * 0.1**count, ts=0.1)
    verdict = verdict_on(model, record(model, NOISE))
    (sweep,) = verdict.behaviour.sweeps
    gains, curve = steady_gains(verdict.behaviour.centre), steady_curve(sweep)
    assert gains.integrators == count and gains.values == pytest.approx(3)
    np.testing.assert_allclose(curve.y, 3 * curve.u, atol=1e-4)
    text = summary(verdict)
    assert f"3 {unit}" in text and "integrates" in text and "nstable" not in text
    assert text.count("never settles") == count and f"{-1 / np.log(0.8) / 10:.3g} s" in text


def test_an_integrator_on_one_path_leaves_the_others_their_gain():
    model = lz.LinearStateSpace([[0.5, 0], [0.1, 1]], [[1], [0]], np.eye(2), [[0], [0]])
    gains = steady_gains(lz.linearise(model))
    assert gains.integrators.tolist() == [[0], [1]]
    np.testing.assert_allclose(gains.values, [[2], [0.2]])


def test_a_step_response_matches_a_simulation_with_the_delay():
    model = linear([0.3], [0.999, 0.5])
    times, y = step_response(lz.linearise(model), (200,), 3000)
    expected = np.asarray(with_extras(model, delay=[200]).simulate(np.ones(3201)).y)
    assert (times[0, 0], times[-1, 0]) == (200, 3200) and len(times) < 1000
    np.testing.assert_allclose(y[:, 0], expected[times[:, 0].astype(int)], rtol=1e-3)


def test_a_delay_is_named_and_the_residual_test_looks_beyond_it():
    true, model = (with_extras(lag(3, [gain]), delay=[200]) for gain in (1, 0.7))
    verdict = verdict_on(model, record(true, NOISE, ts=0.5))
    assert "200 samples = 100 s" in summary(verdict)
    assert "at lag 201" in text_of(verdict, "Correlated residuals")
    assert not text_of(verdict, "Poor excitation")


@pytest.mark.parametrize(
    ("model", "u", "phrase"),
    [
        (lag(10), STAIRS, None),
        (lag(10), NOISE, None),
        (lag(100), 60.0 * (K > 0), None),
        (lag(800), STAIRS, "lasts 1000 samples"),
        (linear([], [1, 0.995], 1e-5), STAIRS, "cannot be told from an integrator"),
        (lag(10), np.full(1000, 2.0), "never moves"),
        (lag(10), 1e-4 * STAIRS, "too small to stand out"),
        (lag(10), signal.lfilter(*signal.butter(4, 0.2, "high"), NOISE), "no slow content"),
        (lag(10, [1, 2]), np.c_[STAIRS, STAIRS + 0.3 * np.diff(OTHER, prepend=0)], "follows the"),
        (lag(10, [1, 0]), np.c_[STAIRS, OTHER], "'u2' has a lasting effect too small"),
    ],
)
def test_data_that_do_not_determine_the_gain(model, u, phrase):
    text = text_of(verdict_on(model, record(model, u)), "Gain not determined")
    assert phrase in text if phrase else not text


def test_a_model_without_input_has_an_equilibrium_and_modes():
    A = 0.99 * np.array([[np.cos(0.2), np.sin(0.2)], [-np.sin(0.2), np.cos(0.2)]])
    model = lz.LinearStateSpace(A, np.zeros((2, 0)), [[1, 0]], np.zeros((1, 0)))
    data = lz.Dataset(None, 0.99**K * np.cos(0.2 * K) + 1e-3 * NOISE)
    text = summary(verdict_on(model, data, 20))
    assert text.startswith("Model of y, with no input") and "Equilibrium" in text
    assert "period 31.4 samples, damping 0.05" in text


def test_a_guard_is_mentioned_when_it_acts():
    data = record(lag(10), STAIRS)
    x = np.asarray(lag(10).simulate(STAIRS).x)[:, 0]
    for radius, said in ((1.0, f"first at sample {np.argmax(abs(x) > 1)}"), (9.0, None)):
        model = with_extras(lag(10), guard=Guard(np.zeros(1), np.full((1, 1), 1 / radius)))
        verdict = verdict_on(model, data)
        assert (
            said in text_of(verdict, "Guard acted") if said else not text_of(verdict, "Guard acted")
        )
        assert all(abs(point.x) <= radius for point in verdict.behaviour.points)


def test_glitches_are_counted_and_columns_are_named():
    data = record(lag(10), STAIRS, u_names=["0"], y_names=["1"])
    assert not text_of(verdict_on(lag(10), data), "Glitches")
    verdict = verdict_on(lag(10), dataclasses.replace(data, y=data.y[:, 0] + 5 * (K % 100 == 30)))
    assert text_of(verdict, "Glitches").startswith("10 lone")
    assert verdict.trial.title == "Model of column 1 from column 0"


def levitated():
    """A pole at 1.16 under proportional control, with a load on its input."""
    y, u = np.zeros((2, 1001))
    for k in K:
        u[k] = -0.6 * y[k] + 0.1 * STAIRS[k]
        y[k + 1] = 1.16 * y[k] + u[k] + 0.02 * OTHER[k]
    return lz.Dataset(u[:-1], y[:-1])


def test_a_stable_model_of_closed_loop_data_does_not_vouch_for_the_plant():
    # The true plant's mirror image has its gain, and follows these data with no feedback.
    model = lz.LinearStateSpace([[1 / 1.16]], [[-1 / 1.16]], [[1]], [[0]])
    verdict = verdict_on(model, levitated())
    assert text_of(verdict, "Feedback") and verdict.doubt() and verdict.caveat()
    assert not text_of(verdict_on(lag(5), record(lag(10), STAIRS, 0.1)), "Feedback")


def noise_model(gain=0.0, decay=0.0, drive=0.0):
    return NoiseModel(*np.reshape([gain, decay, drive], (3, 1, 1)), np.ones(1))


def test_an_unstable_model_is_judged_one_step_ahead_against_repeating_the_last_sample():
    data, plant = levitated(), lz.LinearStateSpace([[1.16]], [[1]], [[1]], [[0]])
    verdict = certified(verdict_on(with_extras(plant, noise=noise_model(1.16)), data, 10))
    ratio = np.linalg.norm(0.02 * OTHER[9:-1]) / np.linalg.norm(np.diff(data.y[9:, 0]))
    assert f"with {ratio:.0%} of the error of repeating" in verdict.headline()
    assert verdict.stability() == ("unstable", "the model")
    assert not text_of(verdict, "Diverged simulation") + text_of(verdict, "Correlated residuals")
    assert f"1.16, doubles in {np.log(2) / np.log(1.16):.3g} samples" in summary(verdict)
    # This one only repeats the last sample, and still fits to over 80%.
    idle = with_extras(lag(1e4), noise=noise_model(1.0))
    verdict = verdict_on(idle, record(lag(100), STAIRS, 1e-3), 10)
    assert verdict.fit > 80 and verdict.grade == "poor" and "no better than" in verdict.headline()


def test_drift_excuses_a_true_model_and_no_other():
    data = record(lag(3), np.repeat(NOISE[:200], 5))
    data = lz.Dataset(data.u, data.y[:, 0] + 0.02 * np.cumsum(OTHER) + 0.004 * K)
    walk = noise_model(decay=1, drive=0.9)
    true, wrong = (verdict_on(with_extras(lag(3, [g]), noise=walk), data) for g in (1, 0.5))
    assert true.fit < 30 and true.steady_fit > 90 and true.grade == "fair"
    assert "poorly" in true.headline() and true.fits().startswith(f"The fit is {true.fit:.1f}%.")
    assert f"drift taken off, it would be {true.steady_fit:.1f}%" in true.fits()
    assert text_of(true, "Drift") and not text_of(true, "Coloured residuals")
    assert wrong.grade == "poor" and text_of(wrong, "Correlated residuals")
    assert verdict_on(lag(3), data).steady_fit is None


def test_glitches_that_training_set_aside_are_not_scored():
    clean, marks = record(lag(10), STAIRS), (K % 100 == 30)[:, None]
    data = lz.Dataset(clean.u, clean.y + 5 * marks)
    result = lz.FitResult(lag(10), np.zeros(1), (), (), 1.0, set_aside=(marks,))
    assert verdict_on(result, data).fit == pytest.approx(verdict_on(lag(10), clean).fit, abs=0.01)


def test_the_commands_take_a_horizon(tmp_path, capsys):
    data, plant = levitated(), lz.LinearStateSpace([[1.16]], [[1]], [[1]], [[0]])
    model, files = (
        with_extras(plant, noise=noise_model(1.16)),
        [tmp_path / "m.json", tmp_path / "r.csv"],
    )
    lz.save(model, files[0])
    np.savetxt(files[1], np.c_[data.u, data.y], delimiter=",", header="u,y", comments="")

    def run(command, *flags):
        assert main([command, *map(str, files), *flags]) == 0
        return capsys.readouterr().out

    for flags, horizon in (((), 1), (("--horizon", "4"), 4)):
        expected = lz.bfr(data.y[50:], lz.predict(model, data, horizon=horizon)[50:])
        assert json.loads(run("evaluate", "--json", *flags))["bfr"] == pytest.approx(expected)
    assert json.loads(run("evaluate", "--json", "--horizon", "0"))["bfr"] == 0
    assert "unstable pole" in run("evaluate")
    written = np.array(run("simulate", "--horizon", "1").split()[1:], float)
    np.testing.assert_allclose(written[2:], (1.16 * data.y + data.u)[1:-1, 0], atol=1e-9)


def test_a_step_that_has_settled_is_not_scored_on_its_flat_end():
    tried = (Candidate("lti", {}, 4, "", 5.0, 1, chosen=True),)
    result = lz.FitResult(lag(50), np.zeros(1), (), (), 1.0, tried)
    verdict = verdict_on(result, record(lag(50), 1.0 * (K > 0)))
    assert verdict.fit > 90 and text_of(verdict, "No score on unseen data")
    verdict = verdict_on(result, record(lag(50), STAIRS))
    assert verdict.fit > 90 and "was 5.0% on" in text_of(verdict, "Worse on unseen data")
    flattering = dataclasses.replace(result, candidates=(dataclasses.replace(tried[0], score=99),))
    assert verdict_on(flattering, record(lag(20), STAIRS)).fit < 70


def test_a_failed_residual_test_is_never_green_however_close_the_fit():
    data = record(lag(10), NOISE, 1e-3)
    true, off = (judge(lag(10, [gain]), data, None, 0, rival=False) for gain in (1, 1.005))
    assert true.grade == "good" and true.headline() == "The model follows these data closely."
    assert off.fit > 99 and off.grade == "fair" and "fails a residual test" in off.headline()


def test_a_stable_model_with_an_observer_is_judged_by_its_free_run():
    data, model = record(lag(10), STAIRS), with_extras(lag(10, [0.4]), noise=noise_model(0.9))
    verdict = verdict_on(model, data)
    assert lz.nrmse_fit(data.y, lz.predict(model, data, 0, horizon=1)) > 85
    assert verdict.fit == pytest.approx(lz.nrmse_fit(data.y, lz.predict(model, data, 0)))
    assert verdict.fit < 50 and verdict.grade == "poor"


def test_the_gain_from_a_measured_signal_is_printed():
    class Mixer(Tank):
        def _advance(self, x, u, d):
            return 0.9 * x + 0.1 * (u - 3 * d), x, x[:0]

    model, flow = Mixer(lz.Scaling(1, 1, 1)), np.repeat(OTHER[:25], 40)
    y = np.asarray(model.simulate(STAIRS, flow).y)
    data = lz.Dataset(STAIRS, y, flow, d_names=["flow"], units={"flow": "l/s", "y": "K"})
    (row,) = [line for line in summary(verdict_on(model, data)).splitlines() if "flow → y" in line]
    assert row.rstrip().endswith(" -3 K per l/s")


def in_parallel(*parts):
    return lz.LinearStateSpace(
        linalg.block_diag(*(part.A for part in parts)),
        np.vstack([part.B for part in parts]),
        np.hstack([part.C for part in parts]),
        [[0]],
    )


def test_modes_that_cancel_or_that_drown_in_the_error_are_not_printed():
    twins = in_parallel(lag(10), lag(50, [5]), lag(50.01, [-5]))
    assert summary(verdict_on(twins, record(twins, STAIRS))).count("time constant ") == 1
    pair = 0.98 * np.exp(2j)
    ringing = in_parallel(lag(10), linear([0], [pair, pair.conjugate()], 0.005))
    for u, noise, printed in ((NOISE, 1e-3, True), (STAIRS, 0.1, False)):
        text = summary(verdict_on(ringing, record(ringing, u, noise)))
        assert ("resonance " in text) == printed and text.count("time constant ") == 1


def test_a_scheduler_with_no_effect_leaves_a_model_linear():
    model = random_lfr()
    blank = [np.zeros_like(a) for a in (model.plant.Bw, model.plant.Dyw)]
    idle = eqx.tree_at(lambda m: [m.plant.Bw, m.plant.Dyw], model, blank)
    assert is_linear(idle) and is_linear(lag(3)) and not is_linear(model)
    u, d = random_signals(model, 60, 0)
    assert not run_trial(idle, lz.Dataset(u, idle.simulate(u, d).y, d)).p.size


def test_a_true_model_is_not_blamed_for_a_sensor_that_clips_or_wraps():
    data = record(lag(10), STAIRS)
    verdict = verdict_on(lag(10), lz.Dataset(data.u, np.clip(data.y, -0.7, 0.7)))
    assert verdict.fit > 97 and "ends at -0.7 and 0.7" in text_of(verdict, "Sensor")
    assert not text_of(verdict_on(lag(10), data), "Sensor")
    axis = lz.LinearStateSpace([[1]], [[9]], [[1]], [[0]])
    turning = record(axis, STAIRS)
    verdict = verdict_on(axis, lz.Dataset(turning.u, turning.y % 360), 20)
    assert verdict.fit > 99.9 and "wraps at 360" in text_of(verdict, "Sensor")


def test_a_clipped_sample_does_not_pull_a_prediction_from_the_plant():
    model = with_extras(lag(10), noise=noise_model(np.exp(-1 / 10)))
    data = record(lag(10), STAIRS, noise=0)
    clipped = lz.Dataset(data.u, np.clip(data.y, -0.7, 0.7))
    assert score(model, [clipped], 20, horizon=1)["bfr"] > 99.999


class Switch(Tank):
    """Rests where tanh(4x) / 2 + u = x: on two branches, which end at u = ±0.13."""

    def _advance(self, x, u, d):
        return x + 0.2 * (jnp.tanh(4 * x) / 2 + u - x), x, x[:0]


def test_the_gains_go_on_beyond_the_end_of_a_branch():
    model = Switch(lz.Scaling(1, 1))
    (sweep,) = verdict_on(model, record(model, np.repeat([3.0, -2, 2, -1], 250))).behaviour.sweeps
    np.testing.assert_allclose([sweep[0].y[0], sweep[-1].y[0]], [-2.5, 3.5], rtol=1e-5)

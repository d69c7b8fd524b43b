"""What real logs do to a search that decides by rules. Each plant here is of order 1 or 2."""

import numpy as np
import pytest
from scipy.signal import lfilter

import lfrzoo as lz
from lfrzoo.data._sensor import Sensor
from lfrzoo.search._split import _held_rows
from lfrzoo.simulation._stream import Track

RNG = np.random.default_rng(3)
E, W, V = RNG.normal(size=(3, 1500))
STEPS = np.repeat(RNG.uniform(-1, 1, 100), 15)


def lag(u, samples, delay=0):
    pole = np.exp(-1 / samples)
    return lfilter(np.r_[np.zeros(delay + 1), 1 - pole], [1, -pole], u)


def linear(data, **options):
    return lz.identify(data, family="lti", nx=2, **options)


def held(model, u, samples=3000, d=None):
    d = None if d is None else np.full(samples, d)
    return np.asarray(model.simulate(np.full(samples, u), d).y)[:, 0]


def note(result, words):
    (found,) = (text for text in result.notes if words in text)
    return found


def test_a_step_at_the_second_sample_of_a_coarse_sensor_gives_both_steady_outputs():
    u = np.r_[0, np.full(599, 40.0)]
    y = 19 + 0.7 * lag(lag(u, 90), 15) + np.cumsum(W[:600]) / 150 + E[:600] / 20
    result = linear(lz.Dataset(u, np.round(y / 0.3) * 0.3))
    assert [held(result.model, level)[-1] for level in (0, 40)] == pytest.approx([19, 47], abs=0.8)
    assert not result.set_aside and "Schwarz" in result.notes[-1]


def test_a_dead_time_longer_than_the_quiet_start_is_found_in_one_step():
    u = 8.0 * (np.arange(700) >= 10)
    result = linear(lz.Dataset(u, 40 + 1.5 * lag(u, 100, delay=80) + E[:700] / 20))
    y = held(result.model, 8) - held(result.model, 0)
    assert y[-1] == pytest.approx(12, rel=0.02)
    assert np.argmax(y > 12 * (1 - np.exp(-1))) == pytest.approx(180, abs=5)
    assert "delay=0 reverses it" in note(result, "delay of")


def test_a_clipped_sensor_is_named_and_does_not_bend_the_gain():
    data = lz.Dataset(STEPS, np.clip(2 * lag(STEPS, 6) + E / 100, -0.9, 0.9))
    result = linear(data)
    assert held(result.model, 1)[-1] == pytest.approx(2, abs=0.03)
    assert "-0.9 and 0.9" in note(result, "clipped")
    assert held(linear(data, loss="squared").model, 1)[-1] < 1.7


def test_an_encoder_that_wraps_gives_an_integrator():
    angle = 8 * np.cumsum(lag(STEPS + 0.2, 5)) + E / 20
    result = linear(lz.Dataset(STEPS + 0.2, angle % 360))
    assert np.diff(held(result.model, 1, 100))[-1] == pytest.approx(8, rel=0.01)
    assert "360" in note(result, "wraps") and result.model.delay == (0,)


@pytest.mark.parametrize(
    "y",
    [np.sign(STEPS), np.round(3 * lag(STEPS, 6)), np.round(lag(np.ones(1500), 50), 3), E],
    ids=["a switch", "a coarse sensor", "a step that settles", "noise"],
)
def test_nothing_else_looks_like_a_wrap(y):
    assert not Sensor.of([y[:, None]]).period.any()


def test_a_measured_input_that_follows_the_output_is_no_reason_for_a_predictor():
    # Both share a cause, which a test for feedback takes for a loop.
    cause = lag(W, 10)
    y = lag(cause, 2) + 0.5 * cause + V / 50
    data = lz.Dataset(cause + 0.5 * np.r_[0, y[:-1]] + E / 50, y)
    result, plain = linear(data[:1000]), linear(data[:1000], closed_loop=False, drift=False)
    assert any("closed_loop" in c.start for c in result.candidates)
    ours, theirs = (lz.bfr(y[1000:], lz.predict(r.model, data[1000:])) for r in (result, plain))
    assert ours > theirs - 1 and not result.model.noise.gain.any()


def test_strong_feedback_does_not_give_the_inverse_of_the_controller():
    u, x = np.zeros((2, 1501))
    for k in range(1500):
        u[k] = STEPS[k] - 4 * x[k]
        x[k + 1] = 0.95 * x[k] + 0.1 * u[k] + 0.1 * W[k]
    data = lz.Dataset(u[:-1], x[:-1])
    result = linear(data)
    assert held(result.model, 1, 3)[1] - held(result.model, 0, 3)[1] == pytest.approx(0.1, abs=0.02)
    assert "closed_loop=False reverses it" in note(result, "one-step")


@pytest.mark.slow
def test_a_measured_disturbance_acts_directly_unless_a_keyword_forbids_it():
    inlet = np.repeat(V[:30], 50)
    data = lz.Dataset(STEPS, lag(STEPS, 8) + lag(0.5 * inlet, 3) + E / 100, d=inlet)
    result = linear(data)
    change = held(result.model, 0, d=1) - held(result.model, 0, d=0)
    assert change[-1] == pytest.approx(0.5, abs=0.01) and result.model.nu == 1
    assert "feedforward=False reverses it" in note(result, "directly")
    assert linear(data, feedforward=False).model.B.shape == (2, 1)


def test_a_record_sampled_far_too_fast_gives_a_model_at_its_own_rate():
    u = np.repeat(STEPS[::15], 400)
    y = lag(lag(u, 300), 100)
    result = linear(lz.Dataset(u, y + RNG.normal(size=len(u)) / 50, ts=1e-3))
    assert "on means of" in result.notes[-1] and result.model.ts == 1e-3
    constants = -1 / np.log(np.sort(np.linalg.eigvals(result.model.A).real))
    assert constants == pytest.approx([100, 300], rel=0.03)


def test_a_glitch_in_the_held_out_part_does_not_spoil_the_last_training():
    y = lag(lag(STEPS, 6), 2) + E / 100
    y[1400] = 500
    result = linear(lz.Dataset(STEPS, y))
    assert held(result.model, 1)[-1] == pytest.approx(1, abs=0.01)
    assert np.flatnonzero(result.set_aside[0]).tolist() == [1400]


@pytest.mark.slow
def test_a_store_that_runs_down_is_judged_within_its_range():
    flow = np.repeat(np.random.default_rng(5).uniform(-1.4, 0.6, 300), 5)
    content = 1 + np.cumsum(flow) / 800
    level = np.sqrt(content) + 0.08 * lag(flow, 6) + E / 1000
    drifting = 1 - np.arange(1500) / 3000 + 0.08 * lag(flow, 6) + E / 1000
    rows = [
        _held_rows([Track(flow[:, None], np.zeros((1500, 0)), y[:, None])], 50, np.zeros(1))
        for y in (level, drifting, lag(flow, 6))
    ]
    assert rows == [[range(750, 1125)], [range(1125, 1500)], [range(1125, 1500)]]
    data = lz.Dataset(flow, level)
    result = lz.identify(data, nx=2, n_p=1, eta=2, hidden=(), guard=False, work=0.15)
    straight = np.c_[np.ones(1500), content, lag(flow, 6)]
    linear_error = np.std(level - straight @ np.linalg.lstsq(straight, level, rcond=None)[0])
    assert lz.rmse(level, lz.predict(result.model, data)) < linear_error


@pytest.mark.parametrize("seed", [0, 1])
def test_a_random_walk_that_held_out_data_cannot_show_does_not_bend_the_gain(seed):
    """On these two records a free run scores about as well, with a gain 10 % off."""
    rng = np.random.default_rng(seed)
    u, walk = np.repeat(rng.uniform(-1, 1, 100), 5), np.cumsum(rng.normal(size=500)) / 40
    data = lz.Dataset(u, lag(u, 4) + walk + E[:500] / 100)
    model = lz.identify(data, family="lti", nx=1, delay=0).model
    assert held(model, 1, 300)[-1] - held(model, 0, 300)[-1] == pytest.approx(1, abs=0.04)


@pytest.mark.slow
def test_a_steady_trend_is_a_drift_and_no_integrator():
    y = lag(lag(STEPS, 15), 4) + np.arange(1500) / 1000 + E / 100
    result = lz.identify(lz.Dataset(STEPS, y), family="lti", work=0.3)
    assert held(result.model, 1)[-1] - held(result.model, 0)[-1] == pytest.approx(1, abs=0.02)
    assert "drift=False reverses it" in note(result, "drift")


@pytest.mark.parametrize("seed", range(3))
def test_a_random_walk_is_a_drift_and_no_slow_mode(seed):
    walk = np.cumsum(np.random.default_rng(seed).normal(size=700)) / 50
    u = np.repeat(STEPS[::15], 7)
    result = linear(lz.Dataset(u, lag(lag(u, 5), 2) + walk + E[:700] / 30), delay=0)
    assert held(result.model, 1)[-1] - held(result.model, 0)[-1] == pytest.approx(1, abs=0.05)
    assert "drift=False reverses it" in note(result, "drift")


def test_distortion_is_no_drift():
    result = linear(lz.Dataset(STEPS, lag(STEPS + STEPS**2 / 2, 5) + E / 100), delay=0)
    assert not any("drift" in text for text in result.notes)


@pytest.mark.parametrize("reading", ["the last", "zero"])
def test_a_sensor_that_freezes_is_left_out_while_it_does(reading):
    y = 5 + lag(lag(STEPS, 6), 2) + E / 100
    y[700:790] = y[700] if reading == "the last" else 0
    result = linear(lz.Dataset(STEPS, y))
    assert held(result.model, 1)[-1] == pytest.approx(6, abs=0.01)
    aside = np.flatnonzero(result.set_aside[0])
    assert len(aside) > 60 and aside.min() >= 700 and aside.max() < 790


def test_glitches_do_not_hide_a_drift():
    u = np.repeat(STEPS[::15], 5)
    y = lag(u, 4) + np.cumsum(V[:500]) / 30 + E[:500] / 100
    y[10::41] += 8 * np.sign(W[:12])
    result = lz.identify(lz.Dataset(u, y), family="lti", nx=1, delay=0)
    assert held(result.model, 1)[-1] - held(result.model, 0)[-1] == pytest.approx(1, abs=0.05)
    assert note(result, "glitches") and note(result, "noise model")


@pytest.mark.parametrize("late", [0, 1], ids=["at once", "a sample late"])
def test_a_pi_loop_under_a_slow_disturbance_gives_the_plant_and_not_the_controller(late):
    rng, (u, y), x, total = np.random.default_rng(1), np.zeros((2, 3000)), 0.0, 0.0
    reference = np.repeat(rng.uniform(-0.8, 0.8, 40), 75)
    disturbance = lfilter([0.08], [1, -0.95], rng.normal(size=3000))
    for k in range(3000):
        y[k] = x + disturbance[k]
        total += (error := reference[k] - y[max(k - late, 0)])
        u[k] = 2 * error + 0.12 * total
        x += 0.07 * (u[k] - x)

    def miss(**options):
        model = lz.identify(lz.Dataset(u, y), family="lti", nx=1, delay=0, **options).model
        step = held(model, 1, 60) - held(model, 0, 60)
        return np.abs(step - (1 - 0.93 ** np.arange(60))).mean()

    assert miss() < miss(closed_loop=False) / 2


@pytest.mark.slow
def test_a_drift_does_not_hide_a_nonlinearity():
    def plant(u):
        return lag(np.tanh(1.5 * u) + 0.3 * u**2, 5)

    data = lz.Dataset(STEPS, plant(STEPS) + np.cumsum(W) / 40 + E / 30)
    model = lz.identify(data, nx=1, n_p=1, eta=1, dependency="affine", hidden=(6,), starts=3).model
    low, middle, high = (held(model, level, 200)[-1] for level in (-0.8, 0, 0.8))
    assert [low - middle, high - middle] == pytest.approx([-0.64, 1.03], abs=0.1)


def test_no_more_starts_are_spent_once_a_model_leaves_only_noise():
    data = lz.Dataset(STEPS, lag(np.tanh(STEPS + 0.3), 5) + E / 30)
    sizes = dict(nx=1, n_p=1, eta=1, dependency="affine", hidden=())

    def fresh(**options):
        candidates = lz.identify(data, drift=False, **sizes, **options).candidates
        return sum(c.start.startswith("linear") for c in candidates)

    assert fresh() < fresh(starts=3) == 3

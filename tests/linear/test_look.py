"""The first look at the data, which trains nothing."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.signal import lfilter

from lfrzoo.linear._dead_time import dead_times
from lfrzoo.linear._feedback import feeds_back, loop_in
from lfrzoo.linear._glitches import glitches
from lfrzoo.linear._lags import Lags
from lfrzoo.search.moves.feedback import looks_unstable
from lfrzoo.simulation._stream import Track

N = 2000
U, V, E, W = np.random.default_rng(0).normal(size=(4, N))
STEPS = np.repeat(V[:50], 40)


def track(u, y):
    u, y = (np.reshape(np.transpose(signal), (np.shape(signal)[-1], -1)) for signal in (u, y))
    return [Track(u, u[:, :0], y)]


def lag(u, delay=0, pole=0.8):
    return lfilter(np.r_[np.zeros(delay + 1), 1 - pole], [1, -pole], u)


@pytest.mark.parametrize(
    ("u", "y", "expected"),
    [
        (U, lag(U) + E / 50, (0,)),
        (U, lag(U, 300) + E / 50, (300,)),
        (STEPS, np.tanh(lag(STEPS, 37)) + E / 100, (37,)),
        ([U, V], [lag(U, 90) + lag(V, 5), lag(U, 120)] + np.array([E, W]) / 50, (90, 5)),
        (STEPS, lag(lag(lag(STEPS))) + E / 1000, (0,)),
        (U, E, (0,)),
    ],
    ids=["none", "long", "steps", "one for each input", "a slow rise", "no response"],
)
def test_dead_times(u, y, expected):
    assert dead_times(track(u, y)) == pytest.approx(expected, abs=1)


@pytest.mark.parametrize(
    "y",
    [lag(U) + E / 50, lag(STEPS, pole=0.3), np.round(lag(STEPS) * 5), lag(1.0 * (U > 2.3), pole=0)],
    ids=["noisy", "exact with edges", "quantised", "an answer to pulses"],
)
def test_glitches_are_found_and_nothing_else(y):
    u = 1.0 * (U > 2.3)
    assert not glitches(track(u, y))[0].any()
    rows = [100, 300, 301, 302, 1234, N - 1]
    spoilt = y + 30 * y.std() * np.isin(np.arange(N), rows)
    assert np.flatnonzero(glitches(track(u, spoilt))[0]).tolist() == rows


def test_an_output_that_rests_on_a_limit_or_on_a_coarse_count_is_not_frozen():
    u = np.repeat(U, 60)[:N]
    y = lag(lag(u))
    y /= y.std()
    for logged in (np.clip(y + E / 100, -1, 1), np.round(5 * y), np.round(y + E / 100, 2), u):
        assert not glitches(track(u, logged))[0].any()


def unstable(tracks):
    return looks_unstable(SimpleNamespace(records=SimpleNamespace(sample=tracks)))


def loop(pole, gain):
    y, u = np.zeros((2, N + 1))
    for k in range(N):
        u[k] = U[k] - gain * y[k]
        y[k + 1] = pole * y[k] + 0.5 * u[k] + 0.5 * W[k]
    return track(u[:-1], y[:-1])


def test_an_input_with_a_slow_clock_is_not_taken_for_feedback():
    for hold in (2, 4, 10):
        u = np.repeat(U, hold)[:N]
        assert not feeds_back(track(u, lag(lag(u)) + E / 100))


def test_feedback_and_instability_are_told_apart():
    loops = [loop(*case) for case in ((0.9, 0), (0.9, 1), (1.2, 1))]
    found = [(loop_in(tracks).seen, unstable(tracks)) for tracks in loops]
    assert found == [(False, False), (True, False), (True, True)]


@pytest.mark.parametrize(
    "y",
    [lag(U) + np.cumsum(W), np.where(np.arange(N) % 5, np.nan, lag(U)), lag(U**3)],
    ids=["a drift", "gaps", "a nonlinear plant"],
)
def test_open_loop_troubles_are_not_taken_for_feedback(y):
    assert not loop_in(track(U, y)).seen and not unstable(track(U, y))


def test_a_multisine_through_light_modes_is_not_taken_for_feedback():
    rng, n = np.random.default_rng(0), 8192
    lines = np.exp(2j * np.pi * rng.random(n // 2 + 1)) * (np.arange(n // 2 + 1) < 0.47 * n)
    u = np.tile(np.fft.irfft(lines), 2)
    y = sum(lfilter([0, 1], np.poly(0.99 * np.exp([1j * w, -1j * w])).real, u) for w in (2.6, 3.05))
    u, y = (v[n:, None] / v.std() for v in (u, y))
    assert not feeds_back([Track(u, u[:, :0], y + 1e-3 * rng.normal(size=y.shape))])


def test_a_gentle_controller_shows_between_the_jumps_of_its_set_point():
    reference, (u, y) = np.repeat(U, 10)[:N], np.zeros((2, N + 1))
    for k in range(N):
        u[k] = reference[k] - 0.1 * y[k]
        y[k + 1] = 0.9 * y[k] + 0.1 * u[k] + 0.02 * W[k]
    assert not feeds_back(track(u[:-1], y[:-1]))
    new = loop_in(tracks := track(u[:-1], y[:-1])).innovations(tracks[0])
    assert np.corrcoef(new[20:, 0], W[19 : N - 1])[0, 1] > 0.98
    assert not loop_in(track(reference, 0.5 * reference + lag(reference) + W / 50)).seen


def test_a_direct_path_on_a_short_record_is_not_taken_for_a_controller():
    for seed in range(20):
        u, noise = np.random.default_rng(seed).normal(size=(2, 300))
        assert not loop_in(track(u, lfilter([1], [1, -0.5], u) + noise / 100)).seen


def test_what_a_loop_hides_is_bounded_by_the_disturbance_that_it_removes():
    # The disturbance has the variance 0.25 / (1 - 0.9²), and the loop moves that pole to 0.4.
    removed = 0.25 / (1 - 0.9**2) - 0.25 / (1 - 0.4**2)
    assert removed / 2 < loop_in(loop(0.9, 1)).hidden < removed
    assert loop_in(loop(0.9, 0)).hidden == 0


def test_lags_find_the_gain_and_the_dead_time_of_one_step():
    u = 1.0 * (np.arange(N) >= 20)
    lags = Lags(track(u, 3 * lag(u, 170, pole=0.995) + E / 100))
    assert lags.dead_times() == pytest.approx((170,), abs=8)
    u[N // 2 :] = 0  # After a single step, a slow lag's initial state can stand in for its gain.
    A, B, C, D, _ = Lags(track(u, 3 * lag(u, pole=0.995) + E / 100))(2)
    assert (C @ np.linalg.solve(np.eye(2) - A, B) + D).item() == pytest.approx(3, rel=0.05)

import re

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.signal

import lfrzoo as lz
from lfrzoo.control._margins import margins
from lfrzoo.control._pid_rival import against_pid
from lfrzoo.control._trial import try_out
from lfrzoo.models._model import with_extras


@pytest.fixture(scope="module")
def pid(plant):
    return plant.design("pid")


def linear(A, B, C, delay=None, feedback=None):
    """A model, and a record of it, under state feedback if it needs that."""
    A, B, C = (np.atleast_2d(np.array(a, float)) for a in (A, B, C))
    model = lz.LinearStateSpace(A, B, C, np.zeros((len(C), B.shape[1])))
    rng, K = np.random.default_rng(0), np.zeros(B.T.shape) if feedback is None else feedback
    dither = np.repeat(rng.uniform(-1, 1, (30, B.shape[1])), 20, axis=0)
    x = scipy.signal.dlsim((A - B @ K, B, C, model.D, 1), dither)[2]
    # With a dead time, the inputs are logged that much sooner.
    u = np.roll(dither - x @ K.T, -(delay or 0), axis=0)
    data = lz.Dataset(u, x @ C.T + 0.002 * rng.normal(size=(len(x), len(C))))
    return with_extras(model, delay=(delay or 0,) * B.shape[1]), data


def lqr(A, B):
    A, B = np.array(A, float), np.array(B, float)
    P = scipy.linalg.solve_discrete_are(A, B, np.eye(len(A)), np.eye(1))
    return np.linalg.solve(1 + B.T @ P @ B, B.T @ P @ A)


def test_a_table_beats_the_best_fixed_pi_where_the_gain_varies_tenfold(plant, pid):
    reference, d = np.repeat([304, 296, 300] * 3, 40), np.repeat([-0.9, 0.9, 0], 120)

    def cost(z):
        (Kp, Ki), b, x, u, last, total = np.exp(z[:2]), z[2], np.zeros(2), 5, (300, 300), 0
        for r, now in zip(reference, d, strict=True):
            y = 300 + 20 * x[0]
            new = np.clip(u + Kp * (b * (r - last[0]) - y + last[1]) + Ki * (r - y), 0, 10)
            total += (y - r) ** 2 + 10 * (new - u) ** 2
            x, u, last = plant.step(x, [new], [now])[0], new, (r, y)
        return total / len(d)

    best = scipy.optimize.minimize(cost, [-2, -4, 1], method="Nelder-Mead", options={"maxfev": 120})
    assert "scheduled on d" in str(pid)
    assert plant.loop(pid, reference, d=d).cost < best.fun


def test_the_law_is_the_printed_one(x64, pid):
    """At the first column, in position form and in seconds, from the numbers in the printout."""
    rows = re.findall(r"^(Kp|Ti|Td|Ki|Kd|Tf|b|Kff of d) .*?(\S+)(?: +\S+){4}$", str(pid), re.M)
    s, ts, rng = {name: float(value) for name, value in rows}, 0.5, np.random.default_rng(0)
    assert (s["Ki"], s["Kd"]) == pytest.approx((s["Kp"] / s["Ti"], s["Kp"] * s["Td"]), rel=2e-3)
    assert "sample time 0.5 s" in str(pid) and re.search(r"Ki .*/s ", str(pid))
    state, integral, slope, last = pid.init(5, 300, -1.1), 0, 0, 300
    for r, y, d in [300.5, 300, -1.1] + 0.03 * rng.normal(size=(30, 3)):
        state, u = pid.step(state, r, y, d)
        integral, slope = integral + ts * (r - y), (s["Tf"] * slope + y - last) / (s["Tf"] + ts)
        expected = 5 + s["Kp"] * (s["b"] * (r - 300) - y + 300) + s["Ki"] * integral
        expected, last = expected - s["Kd"] * slope + s["Kff of d"] * (d + 1.1), y
        assert u[0] == pytest.approx(expected, abs=1e-3)


def test_nothing_winds_up_and_a_spike_does_nothing(plant, pid):
    short, long = (plant.loop(pid, np.r_[np.full(n, 500), np.full(200, 300)]) for n in (200, 600))
    assert (long.u.max(), long.offset[0] > 100) == (10, True)
    np.testing.assert_allclose(long.y[-200:], short.y[-200:], atol=0.05)
    assert abs(long.y[-1, 0] - 300) < 0.01
    noise = np.zeros((60, 1))
    noise[[10, 20, 30], 0] = -300, np.nan, 1e30
    assert np.ptp(plant.loop(pid, np.full(60, 300), noise=noise).u) < 1e-6


def test_manual_mode_returns_without_a_bump_and_limits_can_be_retuned(x64, pid):
    state = pid.init(5, 300, 0)
    for _ in range(5):
        state, u = pid.step(state, 500, 300, 0)
    assert u[0] == 10 and pid.status(state).limited
    state, u = pid.step(state, 500, 300, 0, applied=2)
    one_integral_step = 200 * np.interp(
        0, np.linspace(*pid.gains.ends[:, 0], 5), pid.gains.Ki[:, 0]
    )
    assert u[0] == pytest.approx(min(2 + one_integral_step, 10))
    state = pid.step(state, 300, 300, 0, applied=2)[0]
    assert pid.step(state, 300, 300, 0, applied=3)[1][0] == pytest.approx(3)
    assert pid.step(pid.retune(state, u_max=2.5), 300, 300, 0, applied=3)[1][0] == 2.5
    with pytest.raises(lz.LfrzooError, match="design it again"):
        pid.retune(state, effort=1)


@pytest.mark.slow
def test_the_report_sets_a_pid_beside_predictive_control(controllers, pid):
    ratios = [
        float(re.search(r"would cost (\S+) times", against_pid(try_out(c)))[1])
        for c in (controllers["mpc"], pid)
    ]
    assert ratios[0] > 1 > ratios[1] > 0.5


@pytest.mark.slow
def test_it_is_ahead_of_simc_at_the_same_peak_and_needs_no_table():
    pole, delay, back = np.exp(-1 / 20), 10, np.exp(-1j * np.geomspace(1e-4, np.pi, 3000))
    model, data = linear(pole, 2 * (1 - pole), 1, delay)
    G = 2 * (1 - pole) * back ** (delay + 1) / (1 - pole * back)

    def peak_and_cost(Kp, Ki, Kd, Tf, b):
        """The cost of a step of the set point and of one of the load, by Parseval's theorem."""
        S = 1 / (1 + G * (Kp + Ki / (1 - back) + Kd * (1 - back) / (1 + Tf * (1 - back))))
        errors = np.array([1 - G * S * (b * Kp + Ki / (1 - back)), 0.3 * G * S]) / (1 - back)
        return np.abs(S).max(), np.trapezoid(np.sum(np.abs(errors) ** 2, axis=0), -np.angle(back))

    Kp = 20 / 2 / (2 * 10.5)
    peak, simc = peak_and_cost(Kp, Kp / 20, 0, 0, 1)
    g = lz.design(model, data, "pid", effort=0.01, u_min=-9, u_max=9, sensitivity=peak).gains
    own_peak, own = peak_and_cost(*(a.item() for a in (g.Kp, g.Ki, g.Kd, g.Tf, g.b)))
    assert 0.98 * peak < own_peak <= peak and own < 0.92 * simc


@pytest.mark.slow
def test_crossed_loops_are_paired_by_relative_gain_without_a_needless_derivative():
    model, data = linear(0.9 * np.eye(2), [[0.02, -0.1], [0.1, 0.03]], np.eye(2))
    pid = lz.design(model, data, "pid")
    assert pid.gains.inputs == (1, 0) and str(pid).startswith("PI control")
    assert np.sign(pid.gains.Kp).tolist() == [[-1, 1]]
    found = margins(pid, 0)
    assert found.stable and found.sensitivity.max() <= 1.7 and found.variants.max() < 4.1
    assert lz.close_loop(pid, np.full((200, 2), 0.2), load=[0.1, -0.1]).offset.max() < 1e-3


@pytest.mark.slow
def test_a_free_output_is_fed_back_if_the_loop_needs_it():
    """A stick on a cart: the position does not show the tilt."""
    rates = np.array([[0, 1, 0, 0, 0], [0, -0.2, 0, 0, 1], [0, 0, 0, 1, 0], [0, 0, 20, 0, -2]])
    A, B = np.split(scipy.linalg.expm(0.02 * np.r_[rates, np.zeros((1, 5))])[:4], [4], axis=1)
    model, data = linear(A, B, np.eye(4)[[0, 2]], feedback=lqr(A, B))
    pid = lz.design(model, data, "pid", tracking=(1, 0), effort=1e-3, u_min=-30, u_max=30)
    assert pid.gains.Kp.all() and not pid.gains.Ki[:, 1].any() and margins(pid, 0).stable


@pytest.mark.slow
@pytest.mark.parametrize(
    ("A", "B", "delay", "options", "reason"),
    [
        ([[1.2]], [[0.2]], 14, {}, "doubles in 3.8 samples, and the dead time is 14"),
        (np.eye(3) + 0.1 * np.eye(3, k=1), [[0], [0], [0.1]], 0, {}, "3 mode.* phase lead"),
        ([[1.05]], [[0.2]], 6, {"sensitivity": 1.2}, r"sensitivity is 1\.2.*ask for \d"),
    ],
)
def test_where_no_pid_will_do_the_error_says_why(A, B, delay, options, reason):
    model, data = linear(A, B, np.eye(1, len(A)), delay, lqr(A, B))
    with pytest.raises(lz.LfrzooError, match=reason):
        lz.design(model, data, "pid", **options)

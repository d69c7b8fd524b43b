import ctypes

import jax
import numpy as np
import pytest
from equations import TRUE, integrated, pendulum, steps, swing, swings
from exported import STRICT, needs_gcc, run
from scipy.linalg import expm

import lfrzoo as lz

P = lz.Parameter


@pytest.fixture(scope="module")
def result():
    return lz.fit(pendulum(12, 0.27, 1.2), swings())


def values(result):
    return {name: estimate.value for name, estimate in result.parameters.items()}


def test_parameters_are_found_from_guesses_three_times_off(result):
    assert values(result) == pytest.approx(TRUE, 0.01)
    for name, (value, low, high) in result.parameters.items():
        assert low < value < high and high - low < 0.03 * value
        assert f"\n{name} " in repr(result) and f"\n{name} " in str(result.model)
    assert "3 parameters" in repr(result)


def test_uneven_samples_give_a_continuous_model():
    result = lz.fit(pendulum(2, 2, 0.2), data := swings(uneven=True))
    assert values(result) == pytest.approx(TRUE, 0.01)
    assert lz.linearise(result.model).A[1] == pytest.approx([-9.81 / 0.4, -0.8], 0.01)
    assert lz.rmse(data.y, lz.predict(result.model, data)) < 0.011


def test_the_model_has_the_states_and_the_linearisation_of_the_equations(result):
    A = np.array([[0, 1], [9.81 / 0.4, -0.8]])
    upright = lz.linearise(result.model, [np.pi, 0], 0)
    np.testing.assert_allclose(upright.A, expm(0.02 * A), rtol=0.005)
    faster = lz.linearise(lz.discretise(result.model, 0.01), [np.pi, 0], 0)
    np.testing.assert_allclose(faster.A, expm(0.01 * A), rtol=0.005)
    assert result.model.simulate(np.zeros(2), x0=[0.5, 0]).y[0, 0] == pytest.approx(0.5)
    low, high = lz.confidence(result.model, swings(), 0.9999)
    assert np.mean((low[:, 0] < swing()[1]) & (high[:, 0] > swing()[1])) > 0.95
    members = lz.ensemble(result.model, 4, key=jax.random.key(0))
    assert jax.vmap(lambda m: m.simulate(np.ones(30)).y)(members)[:, -1].std() > 0


@needs_gcc
def test_c_code_follows_the_model(result, tmp_path, x64):
    lz.export(result.model, tmp_path / "rig.c")
    run("gcc", *STRICT.split(), "-shared", "-fPIC", "rig.c", "-o", "rig.so", "-lm", cwd=tmp_path)
    step, u, x = ctypes.CDLL(str(tmp_path / "rig.so")).rig_step, swings().u.copy(), np.zeros(2)
    for now, y in zip(u, found := np.zeros_like(u), strict=True):
        step(x.ctypes, now.ctypes, None, y.ctypes)
    np.testing.assert_allclose(found, result.model.simulate(u).y, atol=1e-10)


def test_parameters_and_states_may_be_of_any_size():
    """A capacitor's charge behind a large resistor, read in microvolts."""
    u = steps(300, 1)
    y = 1e6 * integrated(lambda x, u: (u - x) / 2, np.zeros(1), u, 0.1)
    data = lz.Dataset(u, y + 1e3 * np.random.default_rng(0).normal(size=y.shape), ts=0.1)
    parameters = {"R": P(3e6, low=0), "C": P(7e-7, low=0)}
    states, outputs = {"q": "(u - q/C)/R"}, {"y": "5e11*q"}
    result = lz.fit(lz.Physics(states, outputs, ["u"], parameters=parameters), data)
    assert values(result) == pytest.approx({"R": 1e6, "C": 2e-6}, 0.002)
    assert lz.rmse(y, lz.predict(result.model, data)) < 500


def test_a_bound_and_a_set_that_cannot_be_told_apart_are_named():
    physics = lz.Physics(
        {"x": "v", "v": "force*u/mass - damping*v - stiffness*sin(x)"},
        {"y": "x"},
        ["u"],
        parameters={"force": P(3), "mass": P(1), "damping": P(0.5, high=0.7), "stiffness": P(20)},
    )
    result = lz.fit(physics, swings())
    assert "cannot tell force and mass apart" in repr(result)
    assert "damping ended on its upper bound, 0.7" in repr(result)
    assert result.parameters["mass"].high == np.inf > result.parameters["stiffness"].high


def test_a_hard_stop_holds_and_a_run_starts_at_the_initial_state():
    physics = lz.Physics({"h": "u"}, {"y": "1/h"}, ["u"], initial={"h": 1}, limits={"h": (0.5, 2)})
    u = np.repeat([1.0, -1.0], 10)
    model = lz.fit(physics, lz.Dataset(u, np.arange(20.0), ts=0.25), stages=[]).model
    expected = np.r_[np.minimum(1 + np.arange(10) / 4, 2), np.maximum(2 - np.arange(10) / 4, 0.5)]
    np.testing.assert_allclose(model.simulate(u).x[:, 0], expected, 1e-6)


def test_a_fast_state_gets_substeps_and_a_stiff_one_a_message():
    def lags(fast):
        states = {"current": f"(u - current)*{fast}", "speed": "(current - speed)/lag"}
        return lz.Physics(states, {"y": "speed"}, ["u"], parameters={"lag": P(3, low=0)})

    u = steps(200, 1, hold=5)
    x = integrated(lambda x, u: np.array([300 * (u - x[0]), x[0] - x[1]]), np.zeros(2), u, 0.1, 30)
    result = lz.fit(lags(300), data := lz.Dataset(u, x[:, 1], ts=0.1))
    assert values(result) == pytest.approx({"lag": 1}, 1e-3) and result.model.substeps >= 16
    with pytest.raises(lz.LfrzooError, match=r"too stiff.*'current'"):
        lz.fit(lags(1e7), data)


def test_equations_that_do_not_suit_the_data_are_refused():
    u, y, _ = swing()
    for message, physics, data in [
        ("no sample time", pendulum(), lz.Dataset(u, y)),
        ("one for each channel", pendulum(), lz.Dataset(np.c_[u, y], y, ts=1)),
        ("'x' gives NaN", lz.Physics({"x": "u/x"}, {"y": "x"}, ["u"]), swings()),
    ]:
        with pytest.raises(lz.LfrzooError, match=message):
            lz.fit(physics, data)
    with pytest.raises(lz.LfrzooError, match="no sample time yet"):
        lz.predict(pendulum(), swings())


@pytest.mark.slow
def test_the_intervals_cover_the_truth(result):
    fits = (lz.fit(result.model, swings(i), stages=[lz.LevenbergMarquardt()]) for i in range(100))
    held = [low < TRUE[n] < high for fit in fits for n, (_, low, high) in fit.parameters.items()]
    assert 0.9 <= np.mean(held) <= 0.98

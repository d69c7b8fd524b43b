"""Continuous models, against SciPy's adaptive solver on a vector field written in NumPy."""

import functools

import diffrax
import jax
import numpy as np
import pytest
from flows import continuous_lfr, numpy_flow
from helpers import random_signals
from scipy.signal import cont2discrete

import lfrzoo as lz
from lfrzoo.models._model import with_extras

TIMES = np.cumsum(np.random.default_rng(0).uniform(0.02, 0.15, 25))
A, B, C, D = (
    np.array([[0, 1], [-25, -1.0]]),
    np.array([[0], [25.0]]),
    np.eye(1, 2),
    np.zeros((1, 1)),
)


def oscillator(**options):
    inner = lz.LinearStateSpace(A / 2, B / 2, C, D, lz.Scaling(1, 1, ts=0.1))
    return lz.ContinuousModel(inner, time_unit=0.5, **options)


@functools.cache
def discretised(ts, tolerance):
    return lz.discretise(continuous_lfr(), ts, tolerance=tolerance)


@pytest.mark.parametrize("hold", ["zero", "linear"])
def test_uneven_samples_match_scipy(x64, hold):
    model = continuous_lfr(hold=hold, max_step=0.01)
    (u, d), x0 = random_signals(model, 25), np.array([0.5, -1, 0.2])
    expected = numpy_flow(model, u, d, TIMES, x0)
    np.testing.assert_allclose(model.simulate(u, d, x0, t=TIMES).y, expected, atol=1e-6)
    record = lz.Dataset(u, None, d, t=TIMES)
    np.testing.assert_allclose(lz.predict(model, record, x0=x0), expected, atol=1e-6)


def test_diffrax_takes_the_vector_field(x64):
    model, t = continuous_lfr(hold="linear"), TIMES[:4]
    u, d = random_signals(model, 4)
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        paths = diffrax.LinearInterpolation(t, u), diffrax.LinearInterpolation(t, d)
        term, steps = diffrax.ODETerm(model.vector_field), diffrax.PIDController(1e-9, 1e-11)
        x = diffrax.diffeqsolve(
            term, diffrax.Tsit5(), t[0], t[-1], 0.01, np.zeros(3), paths, stepsize_controller=steps
        ).ys[0]
    expected = numpy_flow(model, u, d, t)[-1]
    np.testing.assert_allclose(model.output(x, u[-1], d[-1]), expected, atol=1e-6)


def test_predict_finds_the_substeps_of_a_stiff_model():
    model = lz.ContinuousModel(lz.LinearStateSpace(-400, 400, 1, 0))
    u = np.random.default_rng(0).normal(size=(25, 1))
    # It settles within every step, where four substeps would overflow.
    y = lz.predict(model, lz.Dataset(u, None, t=TIMES), x0=[0])
    np.testing.assert_allclose(y[1:], u[:-1], atol=2e-3)


def test_local_models_are_per_second():
    model, omega = with_extras(oscillator(), delay=(2,)), np.array([0.5, 5, 40])
    expected = 25 / (25 - omega**2 + 1j * omega) * np.exp(-0.2j * omega)
    for local in (lz.frozen(model), lz.linearise(model)):
        np.testing.assert_allclose(np.sort(local.poles), np.sort(np.roots([1, 1, 25])))
        np.testing.assert_allclose(local.frequency_response(omega)[:, 0, 0], expected)
    assert "continuous linear" in str(model)


def test_python_control_gets_continuous_systems():
    pytest.importorskip("control")
    whole, local = lz.to_control(oscillator()), lz.frozen(oscillator()).to_control()
    assert whole.dt == local.dt == 0
    np.testing.assert_allclose(whole.dynamics(0, [1, 2], [3]), A @ [1, 2] + B @ [3])
    np.testing.assert_allclose(local.A, A)


def test_a_linear_model_is_discretised_exactly():
    found = lz.discretise(with_extras(oscillator(), delay=(3,)), 0.05)
    expected = cont2discrete((A, B, C, D), 0.05)
    np.testing.assert_allclose(np.c_[found.A, found.B], np.hstack(expected[:2]), atol=1e-14)
    assert (found.ts, found.delay, found.sampling_error) == (0.05, (6,), 0)
    with pytest.warns(lz.LfrzooWarning, match="dead times"):
        lz.discretise(with_extras(oscillator(), delay=(3,)), 0.07)


@pytest.mark.parametrize(("ts", "tolerance"), [(0.02, 0.005), (0.3, 1e-4)])
@pytest.mark.slow
def test_the_stated_error_of_discretising_is_the_true_one(x64, ts, tolerance):
    model, found = continuous_lfr(), discretised(ts, tolerance)
    assert isinstance(found, lz.SelfScheduledLFR) == (tolerance > 1e-4)
    rng, s = np.random.default_rng(1), model.scaling
    u = s.offsets("u") + s.scales("u") * np.repeat(rng.uniform(-1, 1, (10, 2)), 8, axis=0)
    d = np.tile(s.offsets("d"), (80, 1))
    y = numpy_flow(model, u, d, ts * np.arange(80))
    error = np.max(np.sqrt(np.mean((found.simulate(u, d).y - y) ** 2, axis=0)) / y.std(axis=0))
    assert found.sampling_error <= tolerance
    assert error / 5 < found.sampling_error < 5 * error
    assert "discretised with an error of" in str(found)


def test_runge_kutta_steps_are_frozen_exactly():
    local, p = lz.frozen(continuous_lfr(), [0.5, -0.3]), [0.5, -0.3]
    found = lz.frozen(discretised(0.3, 1e-4), p)
    expected = cont2discrete((local.A, local.B, local.C, local.D), 0.3)
    np.testing.assert_allclose(np.c_[found.A, found.B], np.hstack(expected[:2]), atol=1e-12)


def test_what_needs_discrete_time_says_so(tmp_path):
    model, late = continuous_lfr(), with_extras(oscillator(), delay=(1,))
    for call in (
        lambda: lz.certify(model),
        lambda: lz.to_lpvss(model),
        lambda: lz.export(model, tmp_path / "rig.c"),
        lambda: lz.export(model, tmp_path / "rig.fmu"),
        lambda: lz.predict(late, lz.Dataset(TIMES, None, t=TIMES)),
        lambda: lz.frozen(late).to_control(),
    ):
        with pytest.raises(lz.LfrzooError, match=r"discretise\(model, ts\)"):
            call()


def test_mistakes_are_named():
    for message, call in {
        "not a continuous model": lambda: lz.discretise(oscillator().model, 0.1),
        "ts is": lambda: lz.discretise(oscillator(), 0),
        "hold is": lambda: oscillator(hold="cubic"),
        "read as a derivative": lambda: lz.ContinuousModel(oscillator()),
        "3 rising times": lambda: oscillator().simulate(np.ones(3), t=[0, 2, 1]),
        "larger tolerance": lambda: lz.certify(discretised(0.3, 1e-4)),
    }.items():
        with pytest.raises(lz.LfrzooError, match=message):
            call()

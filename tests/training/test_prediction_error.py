import numpy as np
import pytest

import lfrzoo as lz


def closed_loop(n=6000):
    """x⁺ = 0.9 x + 0.5 u + w, y = x, under u = r − y with a weak r."""
    r, w = np.random.default_rng(0).normal(size=(2, n))
    u, y = np.zeros(n), np.zeros(n + 1)
    for k in range(n):
        u[k] = r[k] - y[k]
        y[k + 1] = 0.9 * y[k] + 0.5 * u[k] + 0.5 * w[k]
    return lz.Dataset(u, y[:-1])


def pole_and_gain(model):
    return model.A.item(), (model.C @ model.B).item()


def test_feedback_biases_free_simulation_and_not_the_prediction_error():
    data, start = closed_loop(), lz.LinearStateSpace(0.5, 1.0, 1.0, 0.0)
    # Within one sample, y sets u; a feedthrough would let the model learn the controller.
    biased = lz.fit(start, data, stages=[lz.LevenbergMarquardt()], freeze=lambda m: m.D)
    assert pole_and_gain(biased.model) != pytest.approx((0.9, 0.5), abs=0.1)
    result = lz.fit(biased.model, data, stages=[lz.PredictionError()], freeze=lambda m: m.D)
    assert pole_and_gain(result.model) == pytest.approx((0.9, 0.5), abs=0.02)
    assert result.history[-1].cost > result.history[0].cost


def test_identify_takes_closed_loop_for_that_stage():
    rng = np.random.default_rng(1)
    u = rng.normal(size=300)
    data = lz.Dataset(u, np.convolve(u, 0.5 ** np.arange(30))[:300] + 0.01 * rng.normal(size=300))
    result = lz.identify(data, family="lti", nx=1, closed_loop=True)
    assert result.status[-2].stage == "PredictionError"
    assert result.model.A.item() == pytest.approx(0.5, abs=0.01)
    with pytest.raises(lz.LfrzooError, match="closed_loop sets the stages"):
        lz.identify(data, closed_loop=True, stages=[lz.Adam()])


@pytest.mark.parametrize("stage", [lz.ObserverContinuation(), lz.PredictionError()])
def test_an_observer_rescues_a_start_that_diverges(stage):
    u = np.random.default_rng(1).normal(size=3000)
    data = lz.Dataset(u, np.convolve(u, 0.5 ** np.arange(50))[:3000])
    result = lz.fit(lz.LinearStateSpace(1.5, 1.0, 1.0, 0.0), data, stages=[stage])
    assert result.history[0].cost == np.inf
    assert result.model.A.item() == pytest.approx(0.5, abs=0.01)


def test_a_fit_without_stages_keeps_the_noise_model_and_its_covariance():
    data, start = closed_loop(2000), lz.LinearStateSpace(0.8, 1.0, 0.5, 0.0)
    model = lz.fit(start, data, stages=[lz.PredictionError()], freeze=lambda m: m.D).model
    again = lz.fit(model, data, stages=[], freeze=lambda m: m.D).model
    assert model.noise.gain.any() and again.noise is model.noise
    step = lz.Dataset(np.ones(30), None)
    widths = [np.subtract(*lz.confidence(m, step)) for m in (model, again)]
    np.testing.assert_allclose(*widths, rtol=0.05)


@pytest.mark.parametrize("stage", [lz.LevenbergMarquardt(5), lz.Adam(20)])
def test_a_refit_keeps_an_exact_integrator_and_a_first_guess_does_not(stage):
    u, noise = np.random.default_rng(2).normal(size=(2, 300))
    data = lz.Dataset(u, 0.1 * np.cumsum(np.convolve(u, 0.5 ** np.arange(30))[:300]) + 0.05 * noise)
    guess = lz.LinearStateSpace([[0.4, 0], [0.1, 1]], [[0.5], [0.1]], [[0, 1]], 0.1)
    assert lz.fit(guess, data, stages=[stage]).model.A[1, 1] != 1
    model = lz.fit(lz.fit(guess, data, stages=[]).model, data, stages=[stage]).model
    assert model.A[:, 1].tolist() == [0, 1] and model.A[0, 0] != 0.4

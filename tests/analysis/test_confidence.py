import dataclasses
import pickle
from pathlib import Path

import equinox as eqx
import jax
import jax.random as jr
import numpy as np
import pytest
from helpers import random_lfr, random_signals
from scipy.linalg import toeplitz
from scipy.signal import lfilter

import lfrzoo as lz
from lfrzoo.models._covariance import covariance_of, values_of
from lfrzoo.models._model import with_extras
from lfrzoo.simulation._observer import Observer
from lfrzoo.simulation._simulator import Simulator
from lfrzoo.simulation._stream import Stream, Track
from lfrzoo.training import _covariance, _sensitivity
from lfrzoo.training._loss import Robust
from lfrzoo.training._objective import Objective
from lfrzoo.training._problem import Iterate, Problem
from lfrzoo.training._spectrum import projected_noise

N, SIGMA = 4000, 0.05
U, NEW = (np.repeat(np.random.default_rng(n).uniform(-2, 2, n // 4), 4) for n in (N, 400))
TRUE = lz.LinearStateSpace(0.8, 0.2, 1.0, 0.0)
TEST = lz.Dataset(NEW, None)


def lag(u):
    return lfilter([0, 0.2], [1, -0.8], u)


def noise(pole=0.0, seed=0, shape=N):
    white = np.random.default_rng(seed).normal(size=shape)
    return SIGMA * lfilter([np.sqrt(1 - pole**2)], [1, -pole], white, axis=0)


def fitted(y, u=U, start=TRUE, **options):
    return lz.fit(start, lz.Dataset(u, y), stages=[lz.LevenbergMarquardt(10)], **options).model


def deviation(model, data=TEST, **options):
    low, high = lz.confidence(model, data, **options)
    return (high - low) / 2 / 1.959964


def regressors(u):
    """Of the plant as a transfer function with an offset and an initial state: it has no gauge."""
    return np.c_[lag(u), lag(lag(u)), u, np.ones(len(u)), 0.8 ** np.arange(len(u))]


def exact(pole=0.0):
    """The deviation of the fitted output on `NEW`, from the true autocovariance of the noise."""
    solve = np.linalg.pinv(regressors(U))
    coloured = SIGMA * lfilter([np.sqrt(1 - pole**2)], [1, -pole], solve)
    return np.linalg.norm(regressors(NEW) @ coloured, axis=1)[:, None]


def assert_near(found, wanted, share=0.15):
    assert np.abs(np.median(found[60:] / wanted[60:]) - 1) < share


@pytest.fixture(scope="module")
def model():
    return fitted(lag(U) + noise())


@pytest.mark.parametrize("pole", [0.0, 0.9, -0.7])
def test_the_band_is_that_of_the_true_noise(pole):
    model = fitted(lag(U) + noise(pole))
    assert_near(deviation(model), exact(pole), 0.2)
    np.testing.assert_allclose(np.mean(lz.confidence(model, TEST), 0), lz.predict(model, TEST))


def test_noise_that_one_output_hands_to_another_is_counted():
    rng, n, shift = np.random.default_rng(0), 400, np.eye(400, k=-3)
    slow = lfilter([1], [1, -0.7], rng.normal(size=(n, 2)), axis=0)
    basis = np.linalg.qr(np.stack([slow, shift @ slow * [1, -1]], 1).reshape(-1, 2))[0]
    own = np.linalg.cholesky(toeplitz(0.6 ** np.arange(n)))
    root = np.stack([own, 0.5 * shift @ own], 1).reshape(2 * n, n)
    draws = root @ rng.normal(size=(n, 40))
    errors = (draws - basis @ (basis.T @ draws)).T.reshape(-1, n, 2)
    found = [projected_noise(basis.reshape(n, 2, 2), e, np.ones((n, 2), bool)) for e in errors]
    wanted = np.sum((basis.T @ root) ** 2, axis=1)
    np.testing.assert_allclose(np.diag(np.mean(found, axis=0)), wanted, rtol=0.1, atol=0.1)


def test_the_band_follows_the_amount_of_data(model, monkeypatch):
    y = lag(U) + noise()
    assert_near(deviation(fitted(np.where(np.arange(N) % 4, np.nan, y))), 2 * exact(), 0.3)
    runs = [lz.Dataset(U[i : i + 100], y[i : i + 100]) for i in range(0, N, 100)]
    for data in (runs, lz.Dataset(U, y)):
        monkeypatch.setattr(_sensitivity, "_MOST_VALUES", 2000 * 8)
        refitted = lz.fit(model, data, stages=[lz.LevenbergMarquardt(5)]).model
        assert_near(deviation(refitted), exact(), 0.25)


def test_a_robust_loss_is_not_widened_by_spikes(x64):
    y = lag(U) + noise() + 3.0 * (np.arange(N) % 97 == 0)
    simulator = Simulator(Observer.free(TRUE, 1), (1, 0, 1))
    stream = Stream([Track(U[:, None], np.zeros((N, 0)), y[:, None])])
    iterate = Iterate(simulator.theta, np.zeros((1, 1)))
    problem = Problem(simulator, Objective(loss=Robust()), stream)
    model = _covariance.with_covariance(TRUE, problem, iterate)
    assert_near(deviation(model), 1.06 * exact(), 0.2)


def test_frozen_values_stay_and_a_delay_travels():
    late = with_extras(TRUE, delay=(5,))
    model = fitted(lag(np.r_[np.zeros(5), U[:-5]]) + noise(), start=late, freeze=lambda m: m.C)
    assert_near(deviation(model)[5:], exact()[:-5])
    members = lz.ensemble(model, 3, key=jr.key(0))
    assert members.delay == (5,) and np.all(members.C == 1) and np.ptp(members.A) > 0


def test_the_window_s_noise_is_in_the_band_unless_the_state_is_given(model):
    shown = lz.Dataset(NEW, lag(NEW) + noise(shape=400))
    estimated, known = deviation(model, shown), deviation(model, shown, x0=[0.0])
    assert estimated[0, 0] == pytest.approx(SIGMA * np.sqrt(1 - 0.8**2), rel=0.1)
    assert known[0, 0] < estimated[0, 0] / 5
    low, high = lz.confidence(model, [shown, shown[:70]], 0.6827)
    np.testing.assert_allclose(high[1] - low[1], 2 * estimated[:70], rtol=0.02)


def test_an_input_that_never_moved_has_a_wide_band():
    start = lz.LinearStateSpace(0.8, [[0.2, 0.1]], 1.0, [[0.0, 0.0]])
    model = fitted(lag(U) + noise(), np.c_[U, 0 * U], start)
    assert_near(deviation(model, lz.Dataset(np.c_[NEW, 0 * NEW], None)), exact())
    with pytest.warns(lz.LfrzooWarning, match="extrapolates"):
        assert deviation(model, lz.Dataset(np.c_[NEW, NEW], None)).mean() > 0.3


@pytest.fixture(scope="module")
def rational():
    """A model with many flat directions, and the noisy record that it has made."""
    true = random_lfr(nx=2, nu=1, nd=0, eta=(2,))
    u = random_signals(true, 3000)[0]
    record = lz.Dataset(u, np.asarray(true.simulate(u).y) + noise(shape=(3000, 2)) / 50)
    return lz.fit(true, record, stages=[]).model, record


def test_an_ensemble_spreads_as_the_band_does(x64, rational):
    model, u = rational[0], rational[1].u[:300]
    members = lz.ensemble(model, 200, key=jr.key(0))
    y = np.asarray(jax.vmap(lambda m: m.simulate(u).y)(members))
    band = deviation(model, lz.Dataset(u, None))
    assert_near(np.sqrt(np.mean((y - model.simulate(u).y[None]) ** 2, axis=0)), band, 0.3)
    assert covariance_of(model).determined < len(values_of(model)) - 5


def test_the_compiled_jacobian_and_a_thinned_factor_give_the_same_band(rational, monkeypatch):
    model, record = rational
    test = lz.Dataset(record.u[:300], None)
    monkeypatch.setattr(_sensitivity, "_DIFFERENCES_WORK", 1)
    assert_near(
        deviation(lz.fit(model, record, stages=[]).model, test), deviation(model, test), 0.02
    )
    monkeypatch.setattr(_covariance, "_MOST_STORED", 1)
    monkeypatch.setattr(_covariance, "_FEWEST_COLUMNS", 24)
    small = lz.fit(model, record, stages=[]).model
    assert covariance_of(small).factor.shape[1] <= 24
    assert_near(deviation(small, test), deviation(model, test), 0.25)


@pytest.mark.parametrize("y", [lag(U + 0.1 * U**2), lag(U) + 0.2 * np.roll(U, 9)])
def test_a_wrong_structure_is_warned_of(y):
    model = fitted(y + noise(0.5))
    with pytest.warns(lz.LfrzooWarning, match="residual test.*not a wrong structure"):
        lz.confidence(model, TEST)
    with pytest.warns(lz.LfrzooWarning, match="residual test"):
        lz.ensemble(model, 2, key=jr.key(0))


def test_it_travels_with_its_model(model, tmp_path):
    lz.save(model, tmp_path / "model.json")
    for copy in (lz.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(deviation(copy), deviation(model))
        assert eqx.tree_equal(copy, model) and "Covariance" not in repr(copy)
        assert hash(jax.tree.structure(copy)) == hash(jax.tree.structure(model))


def test_the_covariance_of_other_values_is_refused(model):
    with pytest.raises(lz.LfrzooError, match="belongs to other values"):
        lz.confidence(eqx.tree_at(lambda m: m.A, model, model.A + 1e-4), TEST)
    other = fitted(lag(U) + noise(), l2=1e-2)
    identity = jax.jit(lambda m: m)
    assert_near(deviation(identity(model)), deviation(model), 1e-3)
    assert_near(deviation(identity(other)), deviation(other), 1e-3)


def test_errors_say_why_there_is_none(model, monkeypatch):
    data = lz.Dataset(U, lag(U) + noise())
    unstable = eqx.tree_at(lambda m: m.A, TRUE, np.array([[1.05]]))
    cases = {
        "built by hand": TRUE,
        "it diverges": lz.fit(unstable, data, stages=[]).model,
        "none of its values": lz.fit(model, data, stages=[], freeze=lambda m: m).model,
        "result.model": lz.fit(model, data, stages=[]),
        "drawn for an ensemble": lz.ensemble(model, 2, key=jr.key(0)),
        "keeps no covariance": dataclasses.make_dataclass("Own", [])(),
    }
    monkeypatch.setattr(_sensitivity, "_PRODUCT_WORK", 100)
    cases["6 values and 1 states would take too long"] = lz.fit(model, data, stages=[]).model
    for message, subject in cases.items():
        with pytest.raises(lz.LfrzooError, match=message):
            lz.confidence(subject, TEST)


def test_bad_arguments_are_refused(model):
    for message, call in {
        "level is 95": lambda: lz.confidence(model, TEST, 95),
        "n is 0": lambda: lz.ensemble(model, 0, key=jr.key(0)),
        "key is 0": lambda: lz.ensemble(model, 2, key=0),
        "under jit": lambda: jax.jit(lambda m: lz.ensemble(m, 2, key=jr.key(0)))(model),
    }.items():
        with pytest.raises(lz.LfrzooError, match=message):
            call()


def test_the_sample_of_version_2_keeps_its_covariance():
    model = lz.load(Path(__file__).parents[1] / "samples" / "version-2" / "covariance.json")
    # At rest, the offset alone is uncertain: 500 samples with noise of 0.05.
    rest = deviation(model, lz.Dataset(np.zeros(100), None))[-1, 0]
    assert rest == pytest.approx(0.05 / np.sqrt(500), rel=0.3)

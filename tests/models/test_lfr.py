import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pandas as pd
import pytest
from helpers import numpy_simulate, random_lfr, random_signals

import lfrzoo as lz

KEY = jr.key(0)


@pytest.mark.parametrize(
    "options",
    [
        dict(dzw=None),
        dict(dzw=lz.WellPosedDzw, hidden=(4, 3)),
        dict(hidden=(5,), activation="relu", nd=0, eta=(1, 1)),
        dict(hidden=(2,), activation="log", dzw=None),
        dict(reads="d", nx=1, nu=1, ny=1, eta=(1,)),
        dict(eta=(7, 7)),
    ],
)
def test_simulate_and_step_match_numpy(x64, options):
    model = random_lfr(**options)
    u, d = random_signals(model)
    x0 = np.linspace(-1, 1, model.nx)
    expected = numpy_simulate(model, u, d, x0)
    for found, wanted in zip(model.simulate(u, d, x0), expected, strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-11)
    x1, y0 = model.step(x0, u[0], None if d is None else d[0])
    np.testing.assert_allclose(x1, expected[1][1], atol=1e-12)
    np.testing.assert_allclose(y0, expected[0][0], atol=1e-12)


def test_a_plain_matrix_that_needs_pivoting(x64):
    model = random_lfr(eta=(2,))
    model = eqx.tree_at(lambda m: m.plant.dzw, model, lz.MatrixDzw([[2.0, -2.0], [2.0, -2.0]]))
    x, u, p = np.ones(3), np.ones(2), np.array([0.5])  # The first pivot is 1 - 2 * 0.5.
    P = model.plant
    w = 0.5 * np.linalg.solve(np.eye(2) - 0.5 * P.dzw.matrix, P.Cz @ x + P.Dzu @ u)
    np.testing.assert_allclose(P(x, u, p)[0], P.Ax @ x + P.Bw @ w + P.Bu @ u)


def test_initial_values_are_the_papers():
    plant = lz.LFRPlant(4, 2, 3, (20, 20), lz.WellPosedDzw(40, key=KEY), key=KEY)
    np.testing.assert_array_equal(plant.Ax, 0.5 * np.eye(4))
    assert not any(np.any(m) for m in (plant.Bw, plant.Dyw, plant.Dyu, plant.dzw.Dd))
    assert all(0.05 < np.abs(m).max() <= 0.1 for m in (plant.Bu, plant.Cz, plant.Dzu, plant.Cy))
    assert 0 <= plant.dzw.DA.min() < plant.dzw.DA.max() <= 0.1
    np.testing.assert_allclose([plant.dzw.DB.mean(), plant.dzw.DB.std()], 1, atol=0.15)


@pytest.mark.filterwarnings("error")
def test_precision_follows_the_caller():
    model = random_lfr()
    u, d = random_signals(model)
    single = model.simulate(u, d).y
    assert single.dtype == np.float32
    with jax.enable_x64(True):
        assert model.simulate(u, d).y.dtype == np.float64
        assert model.simulate(np.float32(u), np.float32(d)).y.dtype == np.float32
        doubled = jax.tree.map(jnp.asarray, model)
    np.testing.assert_allclose(doubled.simulate(u, d).y, single, atol=1e-6)
    np.testing.assert_allclose(single, numpy_simulate(model, u, d)[0], atol=1e-4)


def test_lists_integers_and_pandas_are_ordinary_input():
    model = random_lfr(nu=1, nd=0)
    expected = model.simulate(np.array([[1.0], [2.0], [3.0]])).y
    for u in ([1, 2, 3], np.arange(1, 4), pd.Series([1, 2, 3]), pd.DataFrame({"u": [1, 2, 3]})):
        np.testing.assert_array_equal(model.simulate(u).y, expected)


@pytest.mark.parametrize(
    ("u", "d", "x0", "message"),
    [
        (np.zeros((2, 9)), np.zeros(9), None, "transpose"),
        (np.zeros((9, 2)), None, None, "d is missing"),
        (np.zeros((9, 2)), np.zeros(8), None, "d has 8 samples but u has 9"),
        (np.zeros((4, 9, 2)), np.zeros(9), None, "vmap"),
        (np.zeros((9, 2)), np.r_[np.zeros(8), np.inf], None, "row 8"),
        (np.zeros((9, 2)), np.zeros(9), np.zeros(2), r"x0 has shape \(2,\)"),
    ],
)
def test_bad_signals_are_named(u, d, x0, message):
    with pytest.raises(lz.LfrzooError, match=message):
        random_lfr().simulate(u, d, x0)


class TwoValues(lz.AbstractScheduler):
    def __call__(self, x, u, d):
        return jnp.tanh(x[:2])


def test_sizes_that_do_not_match_are_refused():
    plant = lz.LFRPlant(2, 1, 1, (3,), key=KEY)
    scheduler = lz.LinearTanhScheduler(2, 1, 0, 1, key=KEY)
    for build, message in [
        (lambda: lz.LFRPlant(2, 1, 1, (3,), lz.CayleyDzw(2, key=KEY), key=KEY), "nw=3"),
        (lambda: lz.LFRPlant(2, 1, 1, (2,), np.eye(2), key=KEY), "MatrixDzw"),
        (lambda: lz.LFRPlant(0, 1, 1, (3,), key=KEY), "nx is 0"),
        (lambda: lz.LFRPlant(2, 1, 1, (), key=KEY), "eta is empty"),
        (lambda: lz.LinearTanhScheduler(2, 1, 0, 1, reads="d", key=KEY), "there is no d"),
        (lambda: lz.LinearTanhScheduler(2, 1, 0, 1, reads="y", key=KEY), "reads is 'y'"),
        (lambda: lz.SelfScheduledLFR(plant, lz.LinearTanhScheduler(3, 1, 0, 1, key=KEY)), "nx=3"),
        (lambda: lz.SelfScheduledLFR(plant, lz.LinearTanhScheduler(2, 1, 0, 2, key=KEY)), "n_p=2"),
        (lambda: lz.SelfScheduledLFR(plant, TwoValues()), r"returns shape \(2,\)"),
        (lambda: lz.SelfScheduledLFR(plant, scheduler, lz.Scaling(2, 1)), "2 input"),
        (lambda: lz.SelfScheduledLFR(plant, scheduler, lz.Scaling(1, 1, 1)), "nd=0"),
    ]:
        with pytest.raises(lz.LfrzooError, match=message):
            build()


def test_scaling_from_data_handles_constant_channels_and_gaps():
    data = lz.Dataset(np.c_[[1, 3, 1, 3], [0.1] * 4], [10, np.nan, 30, 20], ts=2)
    scaling = lz.Scaling.from_data([data, data])
    np.testing.assert_allclose(scaling.offsets("u"), [2, 0.1])
    np.testing.assert_allclose(scaling.scales("u"), [1, 0.1])
    assert (scaling.y[0].offset, scaling.y[0].low, scaling.y[0].high, scaling.ts) == (20, 10, 30, 2)
    assert len(jax.tree.leaves(scaling)) == 2


def test_a_model_prints_its_structure_and_keeps_names_as_text():
    scaling = lz.Scaling([lz.Channel("<b>\x1b[2J")], 1)
    model = lz.LinearStateSpace([[0.5]], [[1]], [[1]], [[0]], scaling)
    assert "nx=1; 6 parameters" in str(model)
    assert "\x1b" not in str(model)
    assert "&lt;b&gt;" in model._repr_html_()

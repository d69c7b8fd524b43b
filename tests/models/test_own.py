import ctypes

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exported import STRICT, needs_gcc, run
from helpers import random_lfr
from scipy.signal import lfilter

import lfrzoo as lz
from lfrzoo.models._model import with_extras
from lfrzoo.models._own import adopt


@lz.register
class OwnLag(eqx.Module):
    """With fields whose names our families use too."""

    pole: jax.Array
    gain: jax.Array
    noise: str = eqx.field(static=True, default="white")
    guard: bool = eqx.field(static=True, default=True)
    nx = 1

    def step(self, x, u, d):
        return self.pole * x + self.gain * u[0], 1e3 * x


RNG = np.random.default_rng(0)
U = 5 + RNG.normal(size=400)
CLEAN = lfilter([0, 0.2], [1, -0.8], U)
DATA = lz.Dataset(U, CLEAN + 0.02 * RNG.normal(size=400), ts=0.1)
START, STAGES = OwnLag(np.array(0.6), np.array(3e-4)), [lz.LevenbergMarquardt()]


@pytest.fixture(scope="module")
def fitted():
    return lz.fit(START, DATA, stages=STAGES).model


def test_an_adopted_module_trains_on_scaled_signals_and_stays_the_whole_model(fitted, tmp_path):
    model = lz.fit(adopt(START, lz.Scaling.from_data(DATA)), DATA, stages=STAGES).model
    np.testing.assert_allclose(jax.tree.leaves(model.module), jax.tree.leaves(fitted), 1e-4)
    np.testing.assert_allclose(lz.predict(model, DATA), lz.predict(model.module, DATA), atol=1e-3)
    np.testing.assert_allclose(lz.confidence(model, DATA), lz.confidence(fitted, DATA), atol=1e-3)
    assert str(model).startswith("OwnLag, nx=1; 2 parameters")
    lz.save(late := with_extras(model, delay=[3]), tmp_path / "late.json")
    y = lz.load(tmp_path / "late.json").simulate(U).y
    np.testing.assert_allclose(y[60:], model.simulate(U).y[57:-3], rtol=1e-4)
    assert late.nx == 4


def test_a_fitted_module_has_a_band_an_ensemble_and_a_linear_model(fitted):
    low, high = lz.confidence(fitted, DATA, 0.999)
    assert np.all((low[:, 0] < CLEAN) & (high[:, 0] > CLEAN)) and np.median(high - low) < 0.02
    members = lz.ensemble(fitted, 200, key=jax.random.key(0))
    assert type(members) is OwnLag and 1e-4 < members.pole.std() < 3e-3
    for model, ts in ((fitted, 0.1), (OwnLag(fitted.pole, fitted.gain), None)):
        local = lz.linearise(model, u=5)
        assert (local.A.item(), (local.C @ local.B).item()) == pytest.approx((0.8, 0.2), 0.01)
        assert local.ts == ts
    assert lz.to_control(fitted).output(0, [2e-3], [0]) == pytest.approx(2)


class Softsign(lz.AbstractScheduler):
    W: jax.Array

    def __call__(self, x, u, d):
        return (a := self.W @ x) / (1 + jnp.abs(a))


@needs_gcc
def test_a_module_and_a_scheduler_of_the_user_are_exported(fitted, tmp_path, x64):
    scheduled = lz.SelfScheduledLFR(random_lfr(nu=1).plant, Softsign(np.ones((2, 3))))
    direct = lz.LinearStateSpace(0.5, [[1, 2]], 1, [[0, 3]], lz.Scaling(1, 1, 1))
    for name, model in {"module": fitted, "scheduler": scheduled, "direct": direct}.items():
        lz.export(model, tmp_path / f"{name}.c")
        run("gcc", *STRICT.split(), "-shared", "-fPIC", f"{name}.c", "-o", name, cwd=tmp_path)
        step = getattr(ctypes.CDLL(str(tmp_path / name)), f"{name}_step")
        d = U[:20] if model is direct else None
        x, expected = np.zeros(model.nx), np.array(adopt(model).simulate(U[:20], d).y)
        found = np.zeros_like(expected)
        for u, y in zip(U[:, None], found, strict=False):
            step(x.ctypes, u.ctypes, u.ctypes, y.ctypes)
        np.testing.assert_allclose(found, expected, atol=1e-10)


def test_the_remedy_for_a_missing_covariance_works():
    with pytest.raises(lz.LfrzooError, match=r"stages=\[\]"):
        lz.confidence(model := OwnLag(np.array(0.8), np.array(2e-4)), DATA)
    assert np.isfinite(lz.confidence(lz.fit(model, DATA, stages=[]).model, DATA)).all()


def test_the_channels_of_a_module_are_found_by_trial():
    class Wide(eqx.Module):
        nx = 1

        def step(self, x, u, d):
            return 0.5 * x + u[2] * d[1], jnp.concatenate([x, x])

    model = adopt(Wide())
    assert (model.nu, model.nd, model.ny) == (3, 2, 2)


@pytest.mark.parametrize("loss", ["robust", jnp.abs, lambda e: jnp.mean(jnp.log1p((30 * e) ** 2))])
def test_a_loss_by_name_or_as_a_function_resists_glitches(loss):
    y = DATA.y.copy()
    y[::20] += 3
    data = lz.Dataset(U, y)
    plain = lz.fit(START, data, stages=STAGES).model
    model = lz.fit(plain, data, stages=STAGES, loss=loss).model
    gains = [1e3 * m.gain / (1 - m.pole) for m in (plain, model)]
    assert abs(gains[0] - 1) > 0.02 and abs(gains[1] - 1) < 0.002


@pytest.mark.parametrize(
    ("loss", "message"),
    [("huber", "choose one of"), (lambda e: e, "not even"), (lambda a, b: a, "one argument")],
)
def test_a_loss_that_cannot_serve_is_refused(loss, message):
    with pytest.raises(lz.LfrzooError, match=message):
        lz.fit(START, DATA, loss=loss)

import equinox as eqx
import jax
import numpy as np
import pytest
from helpers import numpy_simulate, random_lfr, random_signals

import lfrzoo as lz
from lfrzoo.models._extras import Guard, NoiseModel
from lfrzoo.models._model import with_extras

MODEL = random_lfr()
U, D = random_signals(MODEL)


def test_a_delay_shifts_each_input_by_its_own_samples(x64):
    model, s = with_extras(MODEL, delay=(7, 0)), MODEL.scaling
    shifted = U.copy()
    shifted[:, 0] = np.r_[[s.u[0].offset + s.u[0].scale * s.u0[0]] * 7, U[:-7, 0]]
    np.testing.assert_allclose(model.simulate(U, D).y, numpy_simulate(MODEL, shifted, D)[0])
    assert (model.order, model.nx, model.delay, MODEL.delay) == (3, 10, (7, 0), (0, 0))
    assert "delay 7, 0 samples" in str(model)


def test_a_guard_holds_its_states_and_no_others(x64):
    free = lz.LinearStateSpace(np.diag([1.5, 1]), [[1], [1]], np.eye(2), np.zeros((2, 1)))
    model = with_extras(free, guard=Guard(np.array([1.0, 0]), np.diag([0.25, 0])))
    y = np.array(model.simulate(np.ones(9)).y)
    np.testing.assert_allclose(y.T, [[0, 1, 2.5, 4.75, 5, 5, 5, 5, 5], range(9)])


def test_extras_are_no_leaves_and_a_noise_model_does_not_hinder_stacking():
    noise = NoiseModel(np.ones((3, 2)), np.ones((1, 2)), np.ones((1, 2)), np.ones(2))
    noisy = with_extras(MODEL, noise=noise)
    assert eqx.tree_equal(jax.tree.leaves(noisy), jax.tree.leaves(MODEL))
    assert jax.tree.map(lambda *a: np.stack(a), noisy, MODEL).noise is noise


def test_extras_of_other_sizes_are_refused():
    with pytest.raises(lz.LfrzooError, match="do not suit"):
        with_extras(MODEL, delay=(3,))


def test_a_model_may_have_no_input(x64):
    model = random_lfr(nu=0, nd=0)
    u, x0 = np.zeros((20, 0)), np.ones(3)
    np.testing.assert_allclose(model.simulate(u, x0=x0).y, numpy_simulate(model, u, None, x0)[0])


@pytest.mark.parametrize("name", ["delay", "guard", "noise", "order"])
@pytest.mark.parametrize("base", [lz.LinearStateSpace, eqx.Module])
def test_a_model_of_the_user_may_have_fields_of_these_names(name, base):
    def build(self):
        if base is not eqx.Module:
            base.__init__(self, 0.5, 1, 1, 0)
        setattr(self, name, 3)

    own = {"nx": 1, "step": lambda self, x, u, d: (0.5 * x + u, x)} if base is eqx.Module else {}
    fields = {"__annotations__": {name: int}, name: eqx.field(static=True), "__init__": build}
    model, data = type(base)("Own", (base,), fields | own)(), lz.Dataset(U[:, 0], U[:, 1])
    model = lz.fit(model, data, stages=[]).model
    assert getattr(model, name) == 3
    np.testing.assert_allclose(
        lz.predict(model, data, 0)[:3, 0], [0, U[0, 0], U[0, 0] / 2 + U[1, 0]]
    )


def test_jit_keeps_each_models_own_noise_model():
    read, identity = jax.jit(lambda m: m.noise.gain[0, 0]), eqx.filter_jit(lambda m: m)
    for gain in (0.1, 0.9):
        ones = np.ones((1, 2))
        model = with_extras(MODEL, noise=NoiseModel(np.full((3, 2), gain), ones, ones, ones[0]))
        assert read(model) == pytest.approx(gain)
        assert identity(model).noise.gain[0, 0] == gain

import jax
import numpy as np
import pytest
from scipy.signal import lfilter

import lfrzoo as lz
from lfrzoo.models._model import with_extras

U = np.random.default_rng(0).normal(size=200)
RECORDS = [lz.Dataset(a * U, lfilter([0, 1], [1, -a / 4], a * U)) for a in (1, 2)]
MODELS = [lz.LinearStateSpace(0.5, 1, 1, 0, lz.Scaling.from_data(r)) for r in RECORDS]


def stacked(models):
    return jax.tree.map(lambda *arrays: np.stack(arrays), *models)


def test_models_scaled_on_different_records_do_not_stack_and_the_error_says_how():
    with pytest.raises(lz.LfrzooError, match=r"scalings of 'u'.*fit\(model, r\).*lax.switch"):
        stacked(MODELS)
    with pytest.raises(lz.LfrzooError, match="delays or guards"):
        stacked([MODELS[0], with_extras(MODELS[0], delay=(2,))])


def test_models_trained_from_one_stack_although_their_records_differ():
    models = [lz.fit(MODELS[0], r, stages=[lz.LevenbergMarquardt()]).model for r in RECORDS]
    assert models[0].scaling.u != models[1].scaling.u
    y = jax.vmap(lambda model: model.simulate(U).y[:, 0])(stacked(models))
    expected = [lfilter([0, 1], [1, -pole], U) for pole in (0.25, 0.5)]
    np.testing.assert_allclose(y[:, 30:], np.array(expected)[:, 30:], atol=1e-3)


def test_any_models_of_equal_sizes_run_under_one_vmap_by_switch():
    models = [*MODELS, with_extras(MODELS[0], delay=(2,))]
    branches = [lambda m=m: m.simulate(U).y for m in models]
    y = jax.vmap(lambda i: jax.lax.switch(i, branches))(np.arange(3))
    np.testing.assert_allclose(y, [model.simulate(U).y for model in models], atol=1e-5)

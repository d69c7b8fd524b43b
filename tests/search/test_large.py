import numpy as np
import pytest
from scipy.signal import lfilter

import lfrzoo as lz
from lfrzoo.simulation._simulator import Simulator
from lfrzoo.training._normal import Normal

POLES = np.exp(np.linspace(0.2, 2.8, 10) * (-0.02 + 1j))


@pytest.fixture(autouse=True)
def no_dense_jacobian(monkeypatch):
    build = Normal.__init__

    def checked(self, problem, *arguments):
        if isinstance(problem.simulator, Simulator) and problem.simulator.nx > 18:
            pytest.fail("a large model was trained by its dense Jacobian")
        build(self, problem, *arguments)

    monkeypatch.setattr(Normal, "__init__", checked)


def modes(u):
    into, out = np.random.default_rng(0).uniform(0.5, 1, (2, len(POLES), 2)) * [1, -1]
    into[::2, 0] *= -1
    q = [lfilter([0, 1], [1, -p], u @ b).imag for p, b in zip(POLES, into, strict=True)]
    return (np.transpose(q) * np.sqrt(1 - np.abs(POLES))) @ out + [3, -1]


def inputs(seed, samples):
    return np.random.default_rng(seed).normal(size=(samples, 2))


def distance(model):
    """From each true pole to the nearest of the model's."""
    return np.abs(np.linalg.eigvals(model.A)[:, None] - POLES).min(axis=0).max()


@pytest.mark.slow
def test_twenty_states_are_found_in_many_records_with_gaps():
    u, rng = inputs(1, 6000), np.random.default_rng(2)
    y = modes(u) + 0.01 * rng.normal(size=u.shape)
    y[rng.random(y.shape) < 0.02] = np.nan
    records = [lz.Dataset(u[k : k + 500], y[k : k + 500]) for k in range(0, 6000, 500)]
    model = lz.identify(records, family="lti").model
    test = lz.Dataset(inputs(3, 2000), modes(inputs(3, 2000)))
    assert 20 <= model.nx <= 24
    assert lz.bfr(test.y, lz.predict(model, test)) > 99.5


@pytest.mark.parametrize("options", [{}, {"closed_loop": True}, {"at_rest": True}])
def test_a_given_order_fits_exact_data(options):
    u = np.r_[np.zeros((5, 2)), inputs(1, 2000)] + 2
    record = lz.Dataset(u, modes(u - 2))
    result = lz.identify(record, family="lti", nx=20, **options)
    assert distance(result.model) < 1e-6
    assert lz.bfr(record.y, lz.predict(result.model, record)) > 99.99


@pytest.mark.slow
def test_a_nonlinear_model_grows_on_a_large_linear_one(monkeypatch):
    monkeypatch.setattr("lfrzoo.search.moves.nonlinear.FULL_STEPS", 20)
    monkeypatch.setattr("lfrzoo.search._finish.FULL_STEPS", 4)
    train, test = (lz.Dataset(u, modes(np.tanh(u))) for u in (inputs(1, 5000), inputs(2, 1000)))
    sizes = dict(nx=20, n_p=4, eta=1, dependency="affine", hidden=(12,))
    result = lz.identify(train, starts=1, guard=False, **sizes)
    linear, grown = (
        100 - lz.bfr(test.y, lz.predict(m, test)) for m in (result.linear, result.model)
    )
    assert grown < linear / 2

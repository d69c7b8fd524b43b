import jax.random as jr
import numpy as np
import pytest
from equations import integrated, pendulum, steps, swings

import lfrzoo as lz
from lfrzoo.models._model import with_extras


@pytest.mark.slow
def test_a_pendulum_needs_one_variable_and_then_has_a_certificate_and_a_mat_file(tmp_path):
    train, test = swings(n=1000, size=3.0), swings(n=1000, size=2.5, seed=5)
    model = with_extras(lz.fit(pendulum(), train).model, delay=[2])
    for refused in (lambda: lz.certify(model), lambda: lz.export(model, tmp_path / "rig.mat")):
        with pytest.raises(lz.LfrzooError, match=r"to_lfr\(model, train"):
            refused()
    lfr = lz.to_lfr(model, train, n_p=1)
    assert (lfr.n_p, lfr.order, lfr.delay) == (1, 2, (2,)) and "converted with an error" in str(lfr)
    exact, found = (lz.predict(m, train) for m in (model, lfr))
    assert (
        lz.rmse(exact[100:], found[100:]) < 0.01 * exact.std() > lfr.conversion_error * exact.std()
    )
    test = lz.Dataset(test.u, model.simulate(test.u).y, ts=test.ts)
    assert lz.bfr(test.y, lz.predict(lfr, test)) >= 98
    assert lz.certify(lfr).well_posed and lz.export(lfr, tmp_path / "rig.mat")


@pytest.mark.slow
def test_a_model_is_reduced_to_fewer_variables_and_says_what_that_costs():
    model, data = lz.zoo.load("msd"), lz.systems.MassSpringDamper().generate(1500, key=jr.key(0))
    two, one = (lz.to_lfr(model, data, n_p=n_p) for n_p in (2, 1))
    assert two.conversion_error < 0.05 and one.conversion_error > two.conversion_error
    fewer = lz.to_lfr(two, data, n_p=1)
    exact, found = (lz.predict(m, data) for m in (two, fewer))
    assert lz.rmse(exact, found) / exact.std() == pytest.approx(fewer.conversion_error, 0.3)


@pytest.mark.slow
def test_an_unstable_model_is_converted_along_its_closed_loop():
    def rates(x, u):
        return np.array([x[1], 20 * np.sin(x[0]) + u])

    x, rows = np.zeros(2), []
    for reference in steps(800, 0.6, hold=50):
        rows.append([u := 60 * (reference - x[0]) - 8 * x[1], x[0]])
        x = integrated(rates, x, [u, u], 0.02)[1]
    data = lz.Dataset(*np.transpose(rows), ts=0.02)
    physics = lz.Physics({"a": "b", "b": "20*sin(a) + u"}, {"y": "a"}, ["u"])
    lfr = lz.to_lfr(lz.fit(physics, data, stages=[]).model, data)
    assert lfr.conversion_error < 0.01
    assert abs(lz.linearise(lfr).poles[0]) == pytest.approx(np.exp(0.02 * 20**0.5), 0.005)


def test_a_model_with_no_exact_form_needs_data():
    with pytest.raises(lz.LfrzooError, match="without data"):
        lz.to_lfr(lz.zoo.load("msd"), n_p=1)


@pytest.mark.slow
def test_a_measured_signal_that_adds_to_the_equations_acts_directly():
    u, d = steps(300, 1, seed=1), steps(300, 1, hold=33, seed=2)
    physics = lz.Physics({"T": "u*(1 + T/4) + inlet - T"}, {"y": "T"}, ["u"], ["inlet"])
    data = lz.Dataset(u, u + d, d, ts=0.2)
    lfr = lz.to_lfr(lz.fit(physics, data, stages=[]).model, data)
    assert lfr.conversion_error < 0.01 and "d acts directly" in str(lfr)

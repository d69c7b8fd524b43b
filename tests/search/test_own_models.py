"""The user's equations, modules and parts in the race."""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from equations import TRUE, integrated, pendulum, steps, swings
from scipy.signal import lfilter

import lfrzoo as lz
from lfrzoo.cli import main

P = lz.Parameter


def values(result):
    return {name: estimate.value for name, estimate in result.parameters.items()}


class Lag(eqx.Module):
    pole: jax.Array
    gain: jax.Array
    noise: str = eqx.field(static=True, default="the user's own")
    nx = 1

    def step(self, x, u, d):
        return self.pole * x + self.gain * u, 100 * x


def late_and_spoilt():
    u, rng = steps(600, 1, hold=7), np.random.default_rng(0)
    y = lfilter([0] * 13 + [20], [1, -0.8], u) + rng.normal(size=600)
    y[50::100] += 900
    return lz.Dataset(u, y, ts=0.1)


@pytest.mark.slow
def test_a_module_gets_a_delay_a_robust_loss_and_a_covariance():
    data = late_and_spoilt()
    result = lz.identify(data, model=Lag(np.array(0.5), np.array(0.5)), work=0.2)
    assert values(result) == pytest.approx({"pole": 0.8, "gain": 0.2}, 0.01)
    assert result.model.delay == (12,) and result.set_aside[0].sum() == 6
    assert type(result.model.module) is Lag and result.model.noise and not result.model.guard
    assert np.median(np.diff(lz.confidence(result.model, data[:50]), axis=0)) < 1


def test_a_function_draws_the_starts_and_no_budget_is_too_short_for_the_model():
    def draw(key):
        return Lag(*jr.uniform(key, (2,)))

    result = lz.identify(late_and_spoilt(), model=draw, delay=12, loss="robust", budget=0.01)
    assert result.model.module.pole == pytest.approx(0.8, 0.01)


@pytest.mark.slow
def test_equations_that_are_right_get_no_rest_also_on_uneven_samples():
    result = lz.identify(data := swings(uneven=True), model=pendulum(12, 0.27, 1.2), work=0.5)
    assert values(result) == pytest.approx(TRUE, 0.01) and not result.model.module.rest
    assert lz.rmse(data.y, lz.predict(result.model, data, x0=result.x0)) < 0.011


@pytest.mark.slow
def test_a_rest_learns_dry_friction_and_leaves_the_parameters_their_meaning(tmp_path):
    data = swings(n=1500, friction=0.8)
    alone = lz.fit(pendulum(), data)
    result = lz.identify(data, model=pendulum(2, 2, 0.2), residual={"speed": ["speed"]}, work=0.4)
    assert values(alone)["damping"] > 1.2 and values(result) == pytest.approx(TRUE, 0.05)
    lz.save(result.model, tmp_path / "rig.json")
    (rest,) = lz.load(tmp_path / "rig.json").module.rest
    assert [rest({"speed": w}, float) for w in (-1, 1)] == pytest.approx([0.8, -0.8], 0.05)
    lz.report(result, data, tmp_path / "rig.html")
    page = (tmp_path / "rig.html").read_text(encoding="utf-8")
    assert "added to d speed / dt" in page and "95 % interval" in page


@pytest.mark.slow
def test_a_rest_that_is_asked_for_is_kept():
    result = lz.identify(swings(), model=pendulum(), residual=True, work=0.01)
    assert result.model.module.rest
    assert all(low < TRUE[name] < high for name, (_, low, high) in result.parameters.items())


@pytest.mark.slow
def test_the_equations_of_an_unstable_plant_are_fitted_in_its_loop():
    x, rows, rng = np.zeros(2), [], np.random.default_rng(0)
    for reference in steps(1000, 0.4, hold=25):
        y = x[0] + 1e-3 * rng.normal()
        rows.append([u := 30 * (reference - y) - 4 * x[1], y])
        x = integrated(lambda x, u: np.array([x[1], 20 * np.sin(x[0]) + 2 * u]), x, [u, u], 0.02)[1]
    parameters = {"fall": P(8, low=0), "gain": P(5, low=0)}
    physics = lz.Physics({"a": "b", "b": "fall*sin(a) + gain*u"}, {"y": "a"}, ["u"], (), parameters)
    result = lz.identify(lz.Dataset(*np.transpose(rows), ts=0.02), model=physics, residual=False)
    assert values(result) == pytest.approx({"fall": 20, "gain": 2}, 0.02)


class Mine(lz.AbstractScheduler):
    network: eqx.nn.MLP

    def __init__(self, nx, nu, nd, n_p, *, key):
        self.network = eqx.nn.MLP(nx, n_p, 3, 1, jnp.tanh, key=key)

    def __call__(self, x, u, d):
        return (a := self.network(x)) / jnp.sqrt(1 + a**2)


@pytest.mark.slow
def test_a_scheduler_and_a_dzw_map_of_the_user_are_searched():
    train, test = (lz.systems.MassSpringDamper().generate(2000, key=jr.key(i)) for i in range(2))
    sizes = dict(nx=2, n_p=1, eta=3, starts=3)
    result = lz.identify(train, scheduler=Mine, dzw=lz.WellPosedDzw, **sizes)
    assert type(result.model.scheduler) is Mine and type(result.model.plant.dzw) is lz.WellPosedDzw
    assert lz.bfr(test.y, lz.predict(result.model, test)) > 85


def test_keywords_that_would_do_nothing_are_refused():
    lag = Lag(np.array(0.5), np.array(0.5))
    for message, keywords in {
        "has no nx": dict(model=lag, nx=2),
        "stable has no meaning beside model": dict(model=pendulum(), stable=True),
        "give model=Physics": dict(residual=True),
        "function from a key": dict(model="lfr"),
        "model returns a int": dict(model=lambda key: 3),
        "did you mean 'speed'": dict(model=pendulum(), residual=["sped"]),
        "has no hidden": dict(scheduler=Mine, hidden=(3,)),
        "are called as scheduler": dict(scheduler=lambda nx: None),
        "no Dzw": dict(dzw=lz.CayleyDzw, dependency="affine"),
    }.items():
        with pytest.raises(lz.LfrzooError, match=message):
            lz.identify(swings(), **keywords)


@pytest.mark.slow
def test_the_command_fits_a_toml_file_and_other_commands_load_the_result(tmp_path, capsys):
    data, (log, toml, out) = swings(), (str(tmp_path / n) for n in ("a.csv", "a.toml", "a.json"))
    columns = np.c_[0.02 * np.arange(len(data)), data.y, data.u]
    np.savetxt(log, columns, delimiter=",", header="time,theta,volts", comments="")
    (tmp_path / "a.toml").write_text(
        'inputs = ["volts"]\noutputs = {theta = "a"}\n'
        'states = {a = "w", w = "gain*volts - 0.8*w - 9.81/0.4*sin(a)"}\n'
        "parameters = {gain = {value = 2, high = 3.5}}"
    )
    assert (
        main(["fit", log, "--physics", toml, "--no-residual", "--work", "0.1", "--out", out]) == 0
    )
    assert "gain ended on its upper bound" in capsys.readouterr().out
    assert main(["evaluate", out, log]) == 0
    assert main(["export", out, str(tmp_path / "a.c")]) == 0

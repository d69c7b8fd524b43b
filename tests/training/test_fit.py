import io
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import pytest
from helpers import numpy_simulate, random_lfr, randomised

import lfrzoo as lz

TRUE = random_lfr(nx=2, nu=1, ny=1, nd=0, eta=(2,), seed=3)
START = eqx.apply_updates(TRUE, randomised(TRUE, seed=1, size=0.05))
LM = lz.LevenbergMarquardt


def record(seed, n=200, x0=None, noise=0.0):
    rng = np.random.default_rng(seed)
    u = rng.normal(size=(n, 1))
    return lz.Dataset(u, numpy_simulate(TRUE, u, None, x0)[0] + noise * rng.normal(size=(n, 1)))


TRAIN = record(0)


def numpy_cost(model, x0, data, l2):
    error = (data.y - numpy_simulate(model, data.u, None, x0)[0]) / model.scaling.scales("y")
    return np.mean(error**2) + l2 * sum(np.sum(a**2) for a in jax.tree.leaves((model, x0)))


@pytest.mark.parametrize(
    ("stages", "gain"),
    [
        ([lz.Adam(100), lz.LBFGS(300)], 1e-3),
        ([LM(30)], 1e-3),
        ([lz.ObserverContinuation(5), LM(10)], 1e-3),
        ([lz.OptaxStage(50, optax.sgd(0.05))], 0.2),
        ([lz.OptimistixStage(50, optimistix.BFGS(1e-9, 1e-9))], 0.05),
    ],
)
def test_every_stage_lowers_the_documented_cost(stages, gain):
    result = lz.fit(START, TRAIN, stages=stages, l2=1e-7)
    cost = numpy_cost(result.model, result.x0, TRAIN, 1e-7)
    assert cost == pytest.approx(min(entry.cost for entry in result.history), rel=1e-8)
    assert result.history[0].cost == pytest.approx(numpy_cost(START, np.zeros(2), TRAIN, 1e-7))
    assert cost < gain * result.history[0].cost
    assert [status.stage for status in result.status] == [type(s).__name__ for s in stages]
    assert all(type(a) is np.ndarray and a.dtype == float for a in jax.tree.leaves(result.model))


@pytest.mark.parametrize("lags", [0, 2])
@pytest.mark.slow
def test_the_normal_equations_match_finite_differences(x64, lags):
    from lfrzoo.simulation._prepare import Frame
    from lfrzoo.simulation._simulator import Simulator
    from lfrzoo.simulation._stream import Stream
    from lfrzoo.training._normal import Normal
    from lfrzoo.training._objective import Objective
    from lfrzoo.training._problem import Iterate, Problem

    # The first record spans more than one block, and the others are more than one block takes.
    records = [record(0, 2500), *[record(1, 3)] * 130]
    frame, objective = Frame(START, "train", records), Objective(gain=True, lags=lags)
    simulator = Simulator(objective.observer(frame.model), frame.sizes)
    problem = Problem(simulator, objective, Stream([*map(frame.track, records)]))
    start = problem.with_gain(Iterate(simulator.theta, np.ones((131, simulator.nx))), 0.2)
    v, n = np.r_[start.theta, start.x0.ravel()], len(start.theta)

    def errors(vector):
        return problem.errors(Iterate(vector[:n], vector[n:].reshape(131, -1)))

    J = np.hstack([errors(v - h) - errors(v + h) for h in 1e-6 * np.eye(len(v))]) / 2e-6
    local, H = Normal(problem, start, errors(v)), J.T @ J / 2890
    np.testing.assert_allclose([*map(local.times, np.eye(len(v)))], H, atol=1e-8)
    np.testing.assert_allclose(local.g, J.T @ errors(v)[:, 0] / 2890, atol=1e-8)
    elsewhere = local.project(lambda: errors(0.9 * v))
    np.testing.assert_allclose(elsewhere, J.T @ errors(0.9 * v)[:, 0] / 2890, atol=1e-8)
    step = local.solver(np.full(len(v), 0.01))(v)
    np.testing.assert_allclose(H @ step + 0.01 * step, v, atol=1e-5)


def test_one_initial_state_for_each_record():
    starts = np.array([[1.0, -1.0], [0.0, 2.0]])
    records = [record(i, 40 + 30 * i, x0) for i, x0 in enumerate(starts)]
    result = lz.fit(TRUE, records, stages=[LM(30)], l2=0, freeze=lambda m: m)
    np.testing.assert_allclose(result.x0, starts, atol=1e-4)
    assert result.status[0].reason in ("converged", "max_steps")


@pytest.mark.parametrize("stage", [LM(3), lz.OptaxStage(3, optax.adamw(1e-3, weight_decay=0.5))])
def test_frozen_parts_keep_every_bit(stage):
    def frozen(m):
        return m.scheduler, m.plant.Ax, m.plant.dzw.DB

    model = lz.fit(START, TRAIN, stages=[stage], freeze=frozen).model
    assert eqx.tree_equal(frozen(model), frozen(START))
    assert np.all(model.plant.dzw.DA != START.plant.dzw.DA)


def test_the_result_is_the_iterate_that_is_best_on_validation():
    val = record(2, noise=0.05)
    result = lz.fit(START, record(1, 40, noise=0.3), val, stages=[LM(30)], l2=0)
    scores = [entry.val for entry in result.history]
    assert min(scores) < 0.9 * scores[-1]
    error = (val.y - lz.predict(result.model, val)) / TRUE.scaling.scales("y")
    assert np.mean(error**2) == pytest.approx(min(scores))


class Cliff(eqx.Module):
    """y = √a u, which is NaN just beyond the optimum."""

    a: jax.Array
    nx = 1

    def step(self, x, u, d):
        return 0.5 * x, jnp.sqrt(self.a) * u


@pytest.mark.parametrize("stage", [lz.Adam(300, 0.7), lz.LBFGS(100), LM(50)])
def test_a_trial_step_that_gives_nan_is_rejected(stage):
    u = np.random.default_rng(0).normal(size=50)
    result = lz.fit(Cliff(jnp.ones(())), lz.Dataset(u, 0.1 * u), stages=[stage], l2=0)
    # A full step crosses the edge. The stage must go on from there; where it ends is not the point.
    costs = [entry.cost for entry in result.history]
    assert np.isfinite(costs).all() and result.status[0].reason != "diverged"
    assert result.model.a > 0 and min(costs) < 0.1 * costs[0]


@pytest.mark.parametrize("stage", [lz.Adam(300, 0.7), lz.LBFGS(100), LM(50)])
def test_a_start_that_diverges_is_reported(stage):
    u = np.random.default_rng(0).normal(size=50)
    with pytest.warns(lz.LfrzooWarning, match="diverges on the training data"):
        result = lz.fit(Cliff(-jnp.ones(())), lz.Dataset(u, u), stages=[stage])
    assert (result.status[0].reason, result.model.a) == ("diverged", -1)


def test_after_a_stage_that_diverges_the_next_goes_on_from_the_best_iterate():
    class Astray(lz.Adam):
        def _run(self, problem, start):
            worse = start._replace(theta=-start.theta)
            yield 1, worse, 10 * problem.cost(start)
            return "diverged"

    alone, after = (lz.fit(START, TRAIN, stages=[*s, LM(3)]) for s in ([], [Astray(1)]))
    assert after.history[-1].cost == pytest.approx(alone.history[-1].cost)


def test_an_iterate_that_fails_its_training_data_is_not_picked_for_its_validation_score():
    class Lucky(lz.Adam):
        def _run(self, problem, start):
            yield 1, start._replace(theta=start.theta / 2), 100 * problem.cost(start)
            return "max_steps"

    u = np.random.default_rng(0).normal(size=50)
    train, val = lz.Dataset(u, 0.9 * u), lz.Dataset(u, np.sqrt(0.5) * u)
    result = lz.fit(Cliff(jnp.ones(())), train, val, stages=[Lucky(1)])
    assert result.history[1].val < result.history[0].val / 100
    assert result.model.a == 1


def test_ctrl_c_keeps_the_best_model_so_far(monkeypatch):
    from lfrzoo.simulation._simulator import Simulator

    jacobian, calls = Simulator.jacobian, []

    def interrupted(*args):
        calls.append(None)
        if len(calls) > 7:
            raise KeyboardInterrupt
        return jacobian(*args)

    monkeypatch.setattr(Simulator, "jacobian", interrupted)
    result = lz.fit(START, TRAIN, stages=[LM(30), lz.Adam(10)], l2=0)
    assert result.interrupted
    assert "was interrupted" in repr(result)
    assert numpy_cost(result.model, result.x0, TRAIN, 0) < 0.5 * result.history[0].cost


def test_the_budget_ends_training():
    result = lz.fit(START, TRAIN, stages=[LM(30), lz.Adam(10)], budget=1e-9)
    assert [status.reason for status in result.status] == ["budget"]


def test_progress_shows_on_a_terminal_only(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    for stream, shown in ((Terminal(), True), (io.StringIO(), False)):
        monkeypatch.setattr(sys, "stderr", stream)
        lz.fit(START, TRAIN, stages=[LM(3)])
        assert bool(stream.getvalue()) == shown


def test_a_scaling_that_does_not_suit_is_kept_and_warned_of():
    data = lz.Dataset(
        TRAIN.u, 1e4 + TRAIN.y, ts=0.1, y_names=["pressure"], units={"pressure": "Pa"}
    )
    with pytest.warns(lz.LfrzooWarning, match="does not suit 'pressure'"):
        channel = lz.fit(START, data, stages=[LM(1)]).model.scaling.y[0]
    assert (channel.scale, channel.offset) == (TRUE.scaling.y[0].scale, TRUE.scaling.y[0].offset)
    assert (channel.name, channel.unit, channel.high) == ("pressure", "Pa", data.y.max())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (dict(train=TRAIN[:5]), "too few samples"),
        (dict(train=(TRAIN.u, TRAIN.y)), "not a Dataset"),
        (dict(train=lz.Dataset(np.c_[TRAIN.u, TRAIN.u], TRAIN.y)), "2 channel"),
        (dict(train=lz.Dataset(TRAIN.u, TRAIN.y, ts=1)), "sample time 1 s"),
        (dict(val=lz.Dataset(TRAIN.u, TRAIN.y, TRAIN.u)), "val has 1 channel"),
        (dict(model=random_lfr(nu=1, ny=1)), "has no d"),
        (dict(model=TRUE.plant), "no method step"),
        (dict(stages=[optax.adam(1.0)]), "OptaxStage"),
        (dict(freeze="plant"), "lambda m: m.plant"),
        (dict(freeze=lambda m: m.plnt), "plnt"),
        (dict(x0=np.zeros(3)), "x0 has shape"),
        (dict(l2=-1), "l2 is -1"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(lz.LfrzooError, match=message):
        lz.fit(**dict(model=START, train=TRAIN) | change)

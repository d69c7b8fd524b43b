import importlib
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
import pytest
from helpers import numpy_dzw, numpy_schedule, numpy_simulate, random_lfr

import lfrzoo as lz

nnx = pytest.importorskip("flax.nnx")
flax = importlib.import_module("lfrzoo.flax")

MODEL = random_lfr(nx=2, nu=1, ny=1, nd=1, eta=(2,))
U, D = np.random.default_rng(0).normal(size=(2, 3, 12, 1))
Y = np.stack([numpy_simulate(MODEL, u, d)[0] for u, d in zip(U, D, strict=True)])


def test_every_array_is_a_param_and_comes_back(x64):
    layer = flax.LFR(MODEL)
    assert isinstance(layer.weights["plant"]["dzw"]["DA"], nnx.Param)
    assert len(jax.tree.leaves(nnx.state(layer, nnx.Param))) == len(jax.tree.leaves(MODEL))
    assert eqx.tree_equal(layer.to_equinox(), MODEL, typematch=True)


@pytest.mark.filterwarnings("error")
def test_leading_axes_are_records():
    layer, x0 = flax.LFR(MODEL), np.array([[[1.0, 2], [3, 4], [5, 6]]])
    np.testing.assert_allclose(layer(U[0], D[0]), Y[0], atol=1e-5)
    y = layer(U[None], D[0], x0)
    assert (y.shape, y.dtype) == ((1, 3, 12, 1), np.float32)
    np.testing.assert_allclose(y[0, 2], numpy_simulate(MODEL, U[2], D[0], x0[0, 2])[0], atol=1e-5)


def test_it_trains_inside_a_network():
    class Network(nnx.Module):
        def __init__(self):
            self.before = nnx.Linear(1, 1, rngs=nnx.Rngs(0))
            self.lfr = flax.LFR(MODEL)

    @nnx.jit
    def train(network, optimiser):
        def cost(network):
            return jnp.mean((network.lfr(network.before(U), D) - (Y + 1)) ** 2)

        value, gradient = nnx.value_and_grad(cost)(network)
        optimiser.update(network, gradient)
        return value

    network = Network()
    optimiser = nnx.Optimizer(network, optax.sgd(0.05), wrt=nnx.Param)
    costs = [train(network, optimiser) for _ in range(60)]
    assert costs[-1] < costs[0] / 10
    trained = network.lfr.to_equinox()
    for new, old in zip(jax.tree.leaves(trained), jax.tree.leaves(MODEL), strict=True):
        assert new.dtype == np.float64 and np.any(new != old.astype(np.float32))


def test_an_orbax_checkpoint_restores_the_model(tmp_path):
    orbax = pytest.importorskip("orbax.checkpoint")
    saved = flax.LFR(MODEL)
    fresh = flax.LFR(jax.tree.map(np.zeros_like, MODEL))
    with orbax.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "state", nnx.state(saved))
        checkpointer.wait_until_finished()
        nnx.update(fresh, checkpointer.restore(tmp_path / "state", nnx.state(fresh)))
    assert eqx.tree_equal(fresh.to_equinox(), saved.to_equinox())


def test_linen_reaches_it_through_the_bridge():
    linen = nnx.bridge.to_linen(flax.LFR, MODEL)
    variables = jax.jit(linen.init)(jr.key(0), U, D)
    y, tangent = jax.jit(lambda v: jax.jvp(lambda v: linen.apply(v, U, D), [v], [v]))(variables)
    assert list(variables) == ["params"] and np.all(tangent != 0)
    np.testing.assert_allclose(y, Y, atol=1e-5)


def test_a_scheduler_and_a_dzw_map_alone():
    x, u, d = np.ones(2), np.ones(1), np.ones(1)
    p = nnx.jit(lambda layer: layer(x, u, d))(flax.Layer(MODEL.scheduler))
    np.testing.assert_allclose(p, numpy_schedule(MODEL.scheduler, x, u, d), atol=1e-6)
    layer = flax.Layer(MODEL.plant.dzw)
    trace, gradient = nnx.jit(nnx.value_and_grad(lambda layer: jnp.trace(layer())))(layer)
    np.testing.assert_allclose(trace, np.trace(numpy_dzw(MODEL.plant.dzw, 2)), atol=1e-5)
    assert np.all(gradient["weights"]["DA"][...] != 0)


def test_a_flax_network_schedules_and_trains_with_fit(x64):
    rngs = nnx.Rngs(0)
    network = nnx.Sequential(
        nnx.Linear(4, 3, rngs=rngs),
        nnx.BatchNorm(3, rngs=rngs),
        nnx.Dropout(0.5, rngs=rngs),
        nnx.Linear(3, 1, rngs=rngs),
    )
    plant = eqx.tree_at(lambda plant: plant.dzw, MODEL.plant, None)
    model = lz.SelfScheduledLFR(plant, flax.NetworkScheduler(network, nd=1))
    data = lz.Dataset(U.ravel(), U.ravel() * np.tanh(D.ravel()), D.ravel())
    result = lz.fit(model, data, stages=[lz.Adam(3), lz.LevenbergMarquardt(5)], l2=1e-4)
    p = result.model.simulate(100 * data.u, data.d).p
    assert 0.9 < np.abs(p).max() <= 1
    assert result.history[-1].cost < result.history[0].cost / 2
    trained = result.model.scheduler.to_flax()
    assert np.all(trained.layers[0].kernel[...] != np.float64(network.layers[0].kernel[...]))
    np.testing.assert_array_equal(trained.layers[1].var[...], 1)
    assert not network.layers[2].deterministic


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: flax.LFR(MODEL.scheduler), "lfrzoo.flax.Layer"),
        (lambda: flax.Layer(MODEL), "lfrzoo.flax.LFR"),
        (lambda: flax.NetworkScheduler(jnp.tanh), "give an nnx.Module"),
        (lambda: flax.LFR(MODEL)(U[..., 0], D), "last axis for the channels"),
        (lambda: flax.LFR(MODEL)(U, D[:2]), r"batch axes \(3,\)"),
        (lambda: flax.LFR(MODEL)(U), "d is missing"),
        (
            lambda: lz.save(flax.NetworkScheduler(nnx.Linear(3, 1, rngs=nnx.Rngs(0))), "unwritten"),
            "holds no Flax network",
        ),
        (
            lambda: lz.SelfScheduledLFR(
                MODEL.plant, flax.NetworkScheduler(nnx.Linear(4, 1, rngs=nnx.Rngs(0)))
            ),
            "sizes 2, 1 and 0",
        ),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(lz.LfrzooError, match=message):
        call()


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "flax.nnx", None)
    monkeypatch.delitem(sys.modules, "lfrzoo.flax")
    with pytest.raises(ImportError, match=r"lfrzoo\[flax\]"):
        importlib.import_module("lfrzoo.flax")

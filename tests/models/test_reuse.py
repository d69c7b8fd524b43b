import os
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
import optimistix
import pytest
from helpers import numpy_simulate, random_lfr, random_scaling, randomised

import lfrzoo as lz
from lfrzoo.models._box_scheduler import BoxScheduler

U = np.random.default_rng(0).normal(size=(4, 6, 1))


def scheduler(key):
    return lz.LinearTanhScheduler(1, 1, 0, 1, key=key)


def plant(key, dzw=None):
    return lz.LFRPlant(1, 1, 1, 2, dzw, key=key)


def lfr(key):
    return lz.SelfScheduledLFR(plant(key, lz.CayleyDzw(2, key=key)), scheduler(key))


def lpv(key):
    return lz.LPVStateSpace(*jr.normal(key, (4, 2, 1, 1)), scheduler(key))


def simulate(model, u):
    return model.simulate(u).y


def schedule(scheduler, u):
    return scheduler(u[0], u[1])


def matrix(dzw, u):
    return dzw() * u[:2].astype(dzw().dtype)


# How each module is built from a key, and how a user's module calls it on a record.
MODULES = {
    "lfr": (lfr, simulate),
    "linear": (lambda key: lz.LinearStateSpace(*jr.normal(key, (4, 1, 1))), simulate),
    "lpv": (lpv, simulate),
    "nonlinear": (lambda key: lz.NonlinearLFR(plant(key), (2,), key=key), simulate),
    "subnet": (
        lambda key: lz.LPVSubnet(lpv(key), 2, (2,), key=key),
        lambda model, u: model.simulate(u, x0=model.encode(u[:2], u[2:4])).y,
    ),
    "plant": (plant, lambda plant, u: jnp.stack(plant(u[0], u[1], jnp.tanh(u[2])))),
    "linear-tanh": (scheduler, schedule),
    "resnet": (lambda key: lz.ResNetScheduler(1, 1, 0, 1, (2,), key=key), schedule),
    "box": (lambda key: BoxScheduler(scheduler(key), -0.9, 0.8), schedule),
    "expm": (lambda key: lz.WellPosedDzw(2, key=key), matrix),
    "cayley": (lambda key: lz.CayleyDzw(2, key=key), matrix),
    "matrix": (lambda key: lz.MatrixDzw(jr.normal(key, (2, 2))), matrix),
    "scaling": (lambda key: random_scaling(1, 1, 0), lambda s, u: s.unscale_y(s.scale_u(u[0]))),
}


class Users(eqx.Module):
    gain: jax.Array
    part: eqx.Module
    call: object = eqx.field(static=True)

    def __call__(self, u):
        return jnp.sum(jnp.sin(self.call(self.part, self.gain * u)))


def users(name, key):
    build, call = MODULES[name]
    return Users(jnp.ones(()), build(key), call)


def transformed(module, direction, u):
    """A cost over a batch, and its first and second derivative along `direction`."""

    def cost(module):
        return jax.vmap(jax.checkpoint(lambda module, u: module(u)), (None, 0))(module, u).sum()

    (value, gradient), (slope, change) = jax.jvp(jax.value_and_grad(cost), [module], [direction])
    along = [
        sum(map(jnp.vdot, jax.tree.leaves(tree), jax.tree.leaves(direction)))
        for tree in (gradient, change)
    ]
    return jnp.stack([value, slope, *along])


def trace_everything():
    """Trace an ensemble of every module: transformed in float32, and as it is in float64."""
    for name in MODULES:
        ensemble = eqx.filter_eval_shape(
            eqx.filter_vmap(users), name, jax.ShapeDtypeStruct((3,), jr.key(0).dtype)
        )
        members = jax.tree.map(lambda a: np.zeros(a.shape, np.float32), ensemble)
        run = eqx.filter_vmap(transformed, in_axes=(0, 0, None))
        out = jax.eval_shape(run, members, members, np.float32(U))
        assert (out.shape, out.dtype) == ((3, 4), np.float32), name
        out = jax.eval_shape(jax.vmap(lambda module: module(U[0])), ensemble)
        assert (out.shape, out.dtype) == ((3,), np.float64), name


@pytest.mark.filterwarnings("error")
def test_first_and_second_derivatives_through_a_users_module(x64):
    shapes = eqx.filter_eval_shape(users, "lfr", jr.key(0))
    module, direction, run = randomised(shapes, 0, 0.6), randomised(shapes, 1), jax.jit(transformed)
    here, ahead, behind = (
        run(jax.tree.map(lambda a, v, h=h: a + h * v, module, direction), direction, U)
        for h in (0, 1e-5, -1e-5)
    )
    slope, curvature = (ahead - behind)[:2] / 2e-5
    np.testing.assert_allclose(here[1:], [slope, slope, curvature], rtol=1e-5)


def test_reverse_over_reverse_gives_the_hessian(x64):
    model = random_lfr(nx=2, nu=1, ny=1, nd=0, eta=(1,), dzw=None)

    def cost(x0):
        return jnp.sum(model.simulate(U[0], x0=x0).y ** 2)

    found, wanted = jax.jit(lambda x: (jax.jacrev(jax.grad(cost))(x), jax.hessian(cost)(x)))(
        np.ones(2)
    )
    assert np.all(found != 0)
    np.testing.assert_allclose(found, wanted, rtol=1e-10)


def test_an_ensemble_is_built_and_run(x64):
    @eqx.filter_jit
    def build_and_run(keys):
        ensemble = eqx.filter_vmap(lfr)(keys)
        return ensemble, eqx.filter_vmap(simulate, in_axes=(0, None))(ensemble, U[0])

    ensemble, y = build_and_run(jr.split(jr.key(0), 3))
    assert np.all(y[0, 1:] != y[1, 1:])
    for i in range(3):
        member = jax.tree.map(lambda a, i=i: np.asarray(a)[i], ensemble)
        np.testing.assert_allclose(y[i], numpy_simulate(member, U[0])[0], atol=1e-12)


def test_tree_at_swaps_parts(x64):
    model = random_lfr(nu=1, nd=0)
    other = random_lfr(nu=1, nd=0, dzw=lz.WellPosedDzw, hidden=(2,), seed=1)

    def parts(model):
        return model.plant.dzw, model.scheduler, model.scaling

    swapped = eqx.tree_at(parts, model, parts(other))
    np.testing.assert_allclose(simulate(swapped, U[0]), numpy_simulate(swapped, U[0])[0])
    boxed = eqx.tree_at(
        lambda m: m.scheduler, swapped, BoxScheduler(other.scheduler, [0, 0], [1, 1])
    )
    assert "tanh ResNet scheduler (2,)" in str(boxed)


class Composite(eqx.Module):
    """A first-order lag in front of an LFR. It is no AbstractModel."""

    pole: jax.Array
    lfr: lz.SelfScheduledLFR
    nx = 2

    def step(self, x, u, d):
        inner, y = self.lfr.step(x[1:], x[:1])
        return jnp.concatenate([self.pole * x[:1] + u, inner]), y


@pytest.mark.parametrize(
    "stage",
    [
        lz.Adam(20, learning_rate=0.03),
        lz.OptaxStage(20, optax.sgd(0.05)),
        lz.LBFGS(20),
        lz.OptimistixStage(20, optimistix.BFGS(1e-9, 1e-9)),
        lz.LevenbergMarquardt(10),
        lz.ObserverContinuation(5),
    ],
    ids=lambda stage: type(stage).__name__,
)
def test_every_stage_trains_a_composite_model(stage):
    u = np.random.default_rng(0).normal(size=60)
    data = lz.Dataset(u, np.convolve(u, np.r_[0, 0.6 ** np.arange(59)])[:60])
    model = Composite(np.array(0.2), random_lfr(nx=1, nu=1, ny=1, nd=0, eta=(1,), dzw=None))
    result = lz.fit(model, data, stages=[stage])
    assert result.history[-1].cost < result.history[0].cost / 2
    assert result.model.pole != 0.2 and result.model.lfr.plant.Dyu != model.lfr.plant.Dyu


def run_apart(code, **environment):
    run = subprocess.run(
        [sys.executable, "-W", "error", "-c", f"import conftest\n{code}"],
        cwd=Path(__file__).parents[1],
        env=os.environ | {"JAX_ENABLE_X64": "1"} | environment,
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr[-3000:]


@pytest.mark.slow
def test_every_module_traces_in_both_precisions_with_its_annotations_checked():
    pytest.importorskip("beartype")
    run_apart(
        "import jaxtyping\n"
        "jaxtyping.install_import_hook('lfrzoo.models', 'beartype.beartype')\n"
        "import models.test_reuse as t\n"
        "t.trace_everything()"
    )


def test_a_batch_shards_over_devices():
    run_apart("import models.test_reuse as t; t.shard()", JAX_NUM_CPU_DEVICES="2")


def shard():
    model = random_lfr(nx=2, nu=1, ny=1, nd=0, eta=(1,), dzw=None)

    def cost(model, u):
        y = jax.vmap(simulate, (None, 0))(model, u)
        return jnp.sum(y**2), y

    def local_cost(model, u):
        value, y = cost(model, u)
        return jax.lax.psum(value, "records"), y

    records, kinds = jax.P("records"), jax.sharding.AxisType
    specs = dict(in_specs=(jax.P(), records), out_specs=(jax.P(), records))
    wanted = jax.jit(jax.grad(cost, has_aux=True))(model, U)
    for kind, function in [
        (kinds.Auto, cost),
        (kinds.Explicit, cost),
        (kinds.Explicit, jax.shard_map(local_cost, **specs)),
    ]:
        with jax.set_mesh(jax.make_mesh((2,), ("records",), axis_types=(kind,))):
            found = jax.jit(jax.grad(function, has_aux=True))(model, jax.device_put(U, records))
        assert [part.data.shape[0] for part in found[1].addressable_shards] == [2, 2]
        jax.tree.map(np.testing.assert_allclose, found, wanted)

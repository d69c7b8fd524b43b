import functools
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import numpy_simulate, random_lfr, random_signals, randomised

import lfrzoo as lz
from lfrzoo.models._loop import rollout

pytestmark = pytest.mark.usefixtures("x64")
marks_kernels = pytest.mark.skipif(
    jax.__version_info__[:2] != (0, 10), reason="later versions of jax make the kernel unasked"
)
MARK = 'xla_cpu_small_call = "true"'

AFFINE = random_lfr(nx=2, nu=1, ny=1, nd=0, eta=(1,), dzw=None)
U = np.random.default_rng(0).normal(size=(8, 1))


def plain_simulate(model, u, d, x0):
    P, scaling, Dzw = model.plant, model.scaling, model.plant.Dzw

    def step(x, sample):
        u, d = scaling.scale_u(sample[0]), scaling.scale_d(sample[1])
        Delta = jnp.diag(jnp.repeat(model.scheduler(x, u, d), np.array(P.eta)))
        w = Delta @ jnp.linalg.solve(jnp.eye(P.nw) - Dzw @ Delta, P.Cz @ x + P.Dzu @ u)
        return P.Ax @ x + P.Bw @ w + P.Bu @ u, scaling.unscale_y(P.Cy @ x + P.Dyw @ w + P.Dyu @ u)

    return jax.lax.scan(step, x0, (u, d))[1]


def assert_close(found, wanted):
    jax.tree.map(functools.partial(np.testing.assert_allclose, atol=1e-10), found, wanted)


def test_derivatives_equal_a_plain_scan_and_finite_differences():
    model = random_lfr(dzw=lz.WellPosedDzw, hidden=(3,))
    point = (model, *random_signals(model), np.ones(3))
    direction = randomised(point, 1)

    def derivatives(simulate):
        def cost(point):
            return jnp.sum(simulate(*point) ** 2)

        return jax.jit(lambda p, v: (jax.grad(cost)(p), jax.jvp(cost, [p], [v])))(point, direction)

    gradient, (_, slope) = fast = derivatives(lambda model, *args: model.simulate(*args).y)
    assert_close(fast, derivatives(plain_simulate))
    ahead, behind = (
        np.sum(numpy_simulate(*jax.tree.map(lambda a, v, h=h: a + h * v, point, direction))[0] ** 2)
        for h in (1e-6, -1e-6)
    )
    assert slope == pytest.approx((ahead - behind) / 2e-6, rel=1e-6)
    along = sum(map(np.vdot, jax.tree.leaves(gradient), jax.tree.leaves(direction)))
    assert along == pytest.approx(float(slope), rel=1e-10)


class Own(lz.AbstractScheduler):
    weight: object
    function: object = eqx.field(static=True)

    def __call__(self, x, u, d):
        return jnp.tanh(self.function(self.weight, x, u)).reshape(1)


def scheduled_by(function, weight=(0.3, -0.7)):
    weight = np.array(weight) if isinstance(weight, tuple) else weight
    return lz.SelfScheduledLFR(AFFINE.plant, Own(weight, function), AFFINE.scaling)


def cost(model, u):
    return jnp.sum(model.simulate(u).y ** 2)


def batch_cost(model, u):
    return jax.vmap(cost, (None, 0))(model, u).sum()


def count_kernels(function, *args):
    return eqx.filter_jit(function).lower(*args).as_text().count(MARK)


@marks_kernels
def test_each_pass_is_one_kernel_under_a_users_jit_and_grad():
    model, u = random_lfr(nu=1, nd=0, hidden=(6, 6)), np.zeros((500, 1))
    assert count_kernels(cost, model, u) == 1
    lowered = jax.jit(jax.grad(cost)).lower(model, u)
    assert lowered.as_text().count(MARK) == 2
    entry = lowered.compile().as_text().partition("\nENTRY")[2]
    assert entry.count('xla_cpu_small_call="true"') >= 2 and " while(" not in entry


@marks_kernels
def test_batches_and_wide_networks_keep_the_kernel():
    mlp = eqx.filter_eval_shape(eqx.nn.MLP, 2, 1, 100, 2, jax.nn.gelu, key=jax.random.key(0))
    mlp = jax.tree.map(lambda a: np.zeros(a.shape) if hasattr(a, "shape") else a, mlp)
    for model, records in [
        (AFFINE, 3),
        (AFFINE, 5000),
        (scheduled_by(lambda w, x, u: w(x), mlp), 3),
    ]:
        assert count_kernels(eqx.filter_grad(batch_cost), model, np.zeros((records, 9, 1))) == 2


@marks_kernels
def test_an_operation_outside_the_kernel_falls_back():
    assert count_kernels(cost, scheduled_by(lambda w, x, u: jnp.sort(w * x)[0]), U) == 0


@marks_kernels
@pytest.mark.parametrize(
    ("name", "value", "kernels"),
    [
        ("LFRZOO_SINGLE_KERNEL", "0", 0),
        ("LFRZOO_SINGLE_KERNEL", "1", 1),
        ("XLA_FLAGS", "--xla_dump_to=x --xla_cpu_experimental_ynn_fusion_type=dot", 0),
        ("XLA_FLAGS", "--xla_cpu_use_onednn=true", 0),
        ("XLA_FLAGS", "flags.txt", 0),
        ("XLA_FLAGS", " --xla_cpu_multi_thread_eigen=false", 1),
    ],
)
def test_the_environment_can_switch_the_kernel_off(monkeypatch, name, value, kernels):
    AFFINE.simulate(U)  # XLA has read its flags by now.
    monkeypatch.setenv(name, value)
    assert count_kernels(lambda x: rollout(lambda x, u: (x * u, x), x, U), np.ones(1)) == kernels


def test_a_matmul_precision_preset_falls_back():
    model = random_lfr(nu=1, nd=0, dzw=None, hidden=(40, 40))
    with jax.enable_x64(False), jax.default_matmul_precision("BF16_BF16_F32"):
        found, _ = jax.jit(jax.value_and_grad(cost))(model, U.astype(np.float32))
    assert float(found) == pytest.approx(np.sum(numpy_simulate(model, U)[0] ** 2), rel=1e-2)


def test_export_with_symbolic_sizes():
    batch, time = jax.export.symbolic_shape("batch, time")

    def exported(function, *shape):
        found = jax.export.export(jax.jit(function))(jax.ShapeDtypeStruct(shape, U.dtype))
        assert MARK not in found.mlir_module()
        return found.call

    def own_cost(u):
        return jnp.sum(rollout(AFFINE.step, jnp.zeros(2), u)[1] ** 2)

    y = exported(jax.vmap(lambda u: AFFINE.simulate(u).y), batch, 8, 1)(np.stack([U, -U]))
    assert_close(y[1], numpy_simulate(AFFINE, -U)[0])
    slopes = exported(jax.vmap(jax.grad(own_cost)), batch, time, 1)(U[None])
    assert_close(slopes[0], exported(jax.grad(own_cost), 8, 1)(U))


def test_the_slow_version_of_jax_is_named(monkeypatch):
    monkeypatch.setattr(jax, "__version_info__", (0, 11, 0))
    with pytest.warns(lz.LfrzooWarning, match="install 0.12"):
        jax.eval_shape(lambda x: rollout(lambda x, u: (x, x), x, U), np.ones(1))


@jax.custom_vjp
def sine(a):
    return jnp.sin(a)


sine.defvjp(lambda a: (jnp.sin(a), a), lambda a, g: (g * jnp.cos(a),))


def library_calls(w, x, u):
    jax.debug.print("sample {}", u[0], ordered=True)
    a = jnp.linalg.solve(3 * jnp.eye(2) + jnp.outer(w, x), jnp.sort(w * x))[jnp.array([1, 0])]
    called = jax.pure_callback(
        np.cos, jax.ShapeDtypeStruct((), u.dtype), jax.lax.stop_gradient(u[0])
    )
    return jax.lax.cond(a[0] > 0, sine, jnp.square, a[1] + called)


def discrete_fields(w, x, u):
    # The loop has no reverse derivative, and needs none as long as it reads only integers.
    index = jax.lax.while_loop(lambda n: n > 1, lambda n: n - 1, w["index"])
    return x[index] + jnp.where(w["mask"], x, 0.0).sum()


@pytest.mark.parametrize(
    "model",
    [
        scheduled_by(library_calls),
        scheduled_by(discrete_fields, {"index": np.array(3), "mask": np.array([True, False])}),
    ],
    ids=["library calls", "discrete fields"],
)
def test_any_scheduler_gives_what_the_users_own_scan_gives(model):
    def own_cost(model, u):
        return jnp.sum(jax.lax.scan(lambda x, u: model.step(x, u), jnp.zeros(2), u)[1] ** 2)

    assert_close(
        *(eqx.filter_jit(eqx.filter_value_and_grad(f))(model, U) for f in (cost, own_cost))
    )


def test_a_scheduler_that_prints_can_be_predicted_with(capsys):
    def printing(w, x, u):
        jax.debug.print("sample", ordered=True)
        return w @ x

    lz.predict(scheduled_by(printing), lz.Dataset(U, U), window=0)
    jax.effects_barrier()
    assert capsys.readouterr().out.count("sample") >= len(U)


def test_a_signal_that_is_not_differentiated_cannot_spoil_the_derivative():
    class Valve(lz.AbstractModel):
        gain: jax.Array
        nx = 1

        def step(self, x, u, d=None):
            return self.gain * jnp.sqrt(u), x  # The slope in u is infinite at zero.

    u, one = np.array([0.0, 4.0, 0.0]), jnp.ones(())
    slope = jax.jvp(lambda gain: Valve(gain).simulate(u).y, [one], [one])[1]
    np.testing.assert_array_equal(slope[:, 0], [0, 0, 2])


@marks_kernels
@pytest.mark.slow
def test_code_on_which_xla_could_abort():
    # In a process of its own, since a failure would end the test run.
    run = subprocess.run(
        [sys.executable, "-c", "import models.test_loop as t; t.strain_the_kernel()"],
        cwd=Path(__file__).parents[1],
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr[-2000:]


def strain_the_kernel():
    def check(found, model, u):
        np.testing.assert_allclose(found, numpy_simulate(model, u)[0], atol=1e-4)

    # Every argument a constant, a single sample, and unused outputs.
    check(jax.jit(lambda: AFFINE.simulate(jnp.ones((1, 1))).y)(), AFFINE, np.ones((1, 1)))
    # The gradient of an output that uses no signal.
    assert not jax.jit(jax.grad(lambda u: AFFINE.simulate(u).x[0, 0]))(U).any()
    long = np.tile(U, (125_000, 1))
    check(AFFINE.simulate(long).y[:8], AFFINE, U)
    # The widest sum has 4 entries a record: just within the limit of 4095, and just beyond.
    for records in (1023, 1024):
        y = jax.vmap(lambda u: AFFINE.simulate(u).y)(np.tile(U, (records, 1, 1)))
        check(y[-1], AFFINE, U)
    # Inner products on both sides of the same limit.
    for shape in [(1, 4095), (1, 4096)]:
        model = scheduled_by(
            lambda w, x, u: (w @ jnp.sin(jnp.arange(w.shape[1], dtype=x.dtype) * x[0]))[0],
            np.full(shape, 1e-3),
        )
        assert np.all(np.isfinite(jax.jit(jax.grad(cost))(model, U).scheduler.weight))

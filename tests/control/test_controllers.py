import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import lfrzoo as lz
from lfrzoo.control._margins import margins
from lfrzoo.control._qp import Limits, solve_qp
from lfrzoo.models._model import with_extras


def test_set_points_are_held_at_every_gain_under_a_load(plant, controller):
    reference, d = np.repeat([304, 296, 303, 297], 120), np.repeat([-0.9, 0.9, 0, -0.9], 120)
    loop = plant.loop(controller, reference, d=d, load=0.3 * (np.arange(480) > 130))
    assert loop.offset[0] < 0.02
    changes = np.diff(loop.u[:, 0], prepend=5)
    assert loop.cost == pytest.approx(np.mean((loop.y[:, 0] - reference) ** 2 + 10 * changes**2))


def test_the_cost_is_that_of_the_best_input_sequence(plant, controller):
    def errors(u):
        y = plant.simulate(u, np.zeros(len(u)))[1]
        return np.r_[y - 305, 10**0.5 * np.diff(u, prepend=5)]

    best = scipy.optimize.least_squares(errors, np.full(40, 5.0), bounds=(0, 10))
    ratio = plant.loop(controller, np.full(40, 305)).cost / (best.cost / 20)
    assert 0.999 < ratio < (1.01 if hasattr(controller, "horizon") else 1.1)


def test_nothing_winds_up_at_a_limit(plant, controller):
    short, long = (
        plant.loop(controller, np.r_[np.full(n, 500), np.full(80, 300)]) for n in (80, 400)
    )
    assert long.u.max() == 10
    assert long.u.min() >= 0
    np.testing.assert_allclose(long.y[-80:], short.y[-80:], atol=0.05)
    assert abs(long.y[-1, 0] - 300) < 0.01


def test_a_start_is_bumpless_even_where_the_model_is_wrong(plant, controller):
    # At rest with a load of 1, the plant has an output that the model does not expect.
    x = plant.simulate(np.full(300, 5.5), np.zeros(300))[0][-1]
    reference = np.full(20, 300 + 20 * x[0])
    loop = lz.close_loop(controller, reference, plant.step, x0=x, u0=4.5, load=1.0, d=0.0)
    np.testing.assert_allclose(loop.u, 4.5, atol=1e-6)


def test_wild_measurements_never_reach_the_input(plant, controller):
    noise = np.zeros((400, 1))
    noise[:3], noise[20:120], noise[130], noise[140], noise[150] = (
        np.nan,
        np.nan,
        np.inf,
        1e30,
        -1e9,
    )
    loop = plant.loop(controller, np.full(400, 303), noise=noise)
    assert np.all((loop.u >= 0) & (loop.u <= 10))
    assert abs(loop.y[119, 0] - 303) < 0.01 > abs(loop.y[-1, 0] - 303)


def test_a_whole_loop_runs_in_float32_under_jit_vmap_and_scan(plant, controller):
    def run(reference):
        def sample(carry, lost):
            x, state = carry
            y = plant.model.step(x, 5.0, 0.0)[1]
            # Even the set point and d go missing now and then.
            state, u = controller.step(state, reference + lost, y + lost, lost)
            return (plant.model.step(x, u, 0.0)[0], state), y[0]

        lost = jnp.where(jnp.arange(80) == 30, jnp.nan, 0.0)
        return jax.lax.scan(sample, (jnp.zeros(2), controller.init(5.0, 300.0, 0.0)), lost)[1]

    y = jax.jit(jax.vmap(run))(jnp.array([296.0, 305.0]))
    assert y.dtype == jnp.float32
    np.testing.assert_allclose(y[1], plant.loop(controller, np.full(80, 305)).y[:, 0], atol=0.01)
    assert controller.goal.effort.dtype == controller.model.plant.Ax.dtype == np.float64


def test_a_preview_moves_early_and_limits_on_rate_and_output_hold(plant, controllers):
    options = dict(du_max=0.1, y_max=305, preview=12, estimator=controllers["mpc"].estimator)
    loop = plant.loop(plant.design("mpc", effort=0.1, **options), np.repeat([300, 310], 40))
    assert loop.y[39, 0] > 301
    assert np.abs(np.diff(loop.u[:, 0])).max() == pytest.approx(0.1)
    assert 304.99 < loop.y[-1, 0] <= loop.y.max() < 305.02


@pytest.mark.parametrize("method", ["mpc", "lpv"])
@pytest.mark.slow
def test_an_unstable_coupled_plant_with_two_dead_times(method):
    A, B = np.array([[1.02, 0.1], [0, 0.8]]), np.array([[0.1, 0.04], [-0.05, 0.2]])
    model = with_extras(lz.LinearStateSpace(A, B, np.eye(2), np.zeros((2, 2))), delay=(2, 9))

    def step(x, u, d):
        lines = np.r_[u[0], x[2], u[1], x[4:-1]]
        return np.r_[A @ x[:2] + B @ x[[3, -1]], lines], x[:2]

    x, rows = np.zeros(13), []
    for dither in np.random.default_rng(0).normal(size=(400, 2)):
        rows.append((u := dither - [2 * x[0], 0], x[:2]))
        x = step(x, u, None)[0]
    controller = lz.design(model, lz.Dataset(*map(np.array, zip(*rows, strict=True))), method)
    reference = np.repeat([[0.3, 0.1], [-0.2, 0.2]], 200, axis=0)
    loop = lz.close_loop(controller, reference, step, x0=np.zeros(13), load=[0.1, -0.1])
    assert loop.offset.max() < 1e-3
    assert margins(controller, 0).stable


def test_the_sensitivity_is_what_a_sine_on_the_input_shows(plant, controller):
    found = margins(controller, len(controller.region.x) // 2)
    assert found.stable
    omega, k = found.omega[np.argmax(found.sensitivity)], np.arange(400)
    load = 0.01 * np.sin(omega * k)
    loop = plant.loop(controller, np.full(400, found.y[0]), d=found.d[0], load=load)
    waves = np.c_[np.sin(omega * k), np.cos(omega * k), np.ones(400)][200:]
    fitted = np.linalg.lstsq(waves, (loop.u[:, 0] + load)[200:])[0]
    assert np.hypot(*fitted[:2]) / 0.01 == pytest.approx(found.sensitivity.max(), rel=0.01)


def test_python_control_runs_the_same_loop(plant, controllers):
    import control

    controller, names = controllers["lpv"], dict(inputs=["valve", "d"], outputs="heat <b>")
    rig = control.nlsys(
        lambda t, x, u, _: plant.step(x, u[:1], u[1:])[0],
        lambda t, x, u, _: 300 + 20 * x[:1],
        **names | dict(states=2, dt=0.5),
    )
    names["inputs"] = ["heat <b>_reference", "d"]
    loop = control.interconnect([rig, lz.to_control(controller)], **names)
    y = control.input_output_response(loop, 0.5 * np.arange(20), [304, 0.5]).outputs
    expected = plant.loop(controller, np.full(20, 304), d=0.5).y
    np.testing.assert_allclose(np.ravel(y), expected[:, 0], atol=1e-8)


@pytest.mark.usefixtures("x64")
def test_the_qp_solver_agrees_with_scipy():
    rng, solve = np.random.default_rng(0), jax.jit(solve_qp)
    limits = Limits(np.full(8, -0.2), np.full(8, 0.3), np.full(8, 1e9))
    for _ in range(20):
        A, b, G = rng.normal(size=(12, 8)), 3 * rng.normal(size=12), rng.normal(size=(8, 8))
        rows = scipy.optimize.lsq_linear(A @ np.linalg.inv(G), b, (-0.2, 0.3), "bvls").x
        found, more = solve(A.T @ A, -A.T @ b, G, np.zeros(8), limits)
        assert not more
        np.testing.assert_allclose(G @ np.asarray(found), rows, atol=1e-4)


@pytest.mark.slow
def test_a_solve_that_is_cut_short_says_so_and_costs_little(plant, controllers):
    options = dict(effort=0.1, du_max=0.5, estimator=controllers["mpc"].estimator)
    full, capped = (plant.design("mpc", qp_iterations=n, **options) for n in (50, 3))
    reference = np.repeat([305, 295, 400, 300], 50)
    assert plant.loop(capped, reference).cost < 1.1 * plant.loop(full, reference).cost
    flags = [c.status(c.step(c.init(5, 300, 0), 305, 300, 0)[0]).unfinished for c in (full, capped)]
    assert flags == [False, True]

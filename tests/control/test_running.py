"""What a controller meets on a plant: bad readings, an operator, and new limits."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lfrzoo as lz
from lfrzoo.control._plants import compiled_step
from lfrzoo.models._model import with_extras

pytestmark = pytest.mark.usefixtures("x64")

A, B, DELAY = np.array([[0.9, 0.03], [0, 0.8]]), np.array([[0.1, 0.03], [-0.04, 0.2]]), (2, 6)
AIM = np.array([0.3, -0.2])


class Rig:
    """Two coupled lags behind two dead times, with noisy sensors."""

    def __init__(self):
        self.x, self.sent, self.rng = np.zeros(2), [np.zeros(2)] * 7, np.random.default_rng(0)

    def measure(self):
        return self.x + 0.003 * self.rng.normal(size=2)

    def step(self, u):
        self.sent = [u, *self.sent[:-1]]
        self.x = A @ self.x + B @ [self.sent[samples][i] for i, samples in enumerate(DELAY)]


@pytest.fixture(scope="module", params=["mpc", pytest.param("lpv", marks=pytest.mark.slow)])
def tuned(request):
    rig, u, y = Rig(), np.repeat(np.random.default_rng(1).uniform(-1, 1, (40, 2)), 15, axis=0), []
    for now in u:
        y.append(rig.measure())
        rig.step(now)
    model = with_extras(lz.LinearStateSpace(A, B, np.eye(2), np.zeros((2, 2))), delay=DELAY)
    settings = dict(effort=1.0, du_max=0.1, y_valid=(-2, [2, 50]))
    return lz.design(model, lz.Dataset(u, np.array(y)), request.param, **settings)


def run(controller, samples=160, aim=lambda k: AIM, read=lambda k, y: y, hand=None, retune=None):
    """The true outputs, the applied inputs, and the controller's states."""
    rig, step, rows, u = Rig(), compiled_step(controller), [], np.zeros(2)
    state = controller.init(u, rig.measure())
    for k in range(samples):
        if retune and k in retune:
            state = controller.retune(state, **retune[k])
        state, u = step(state._replace(applied=u), aim(k), read(k, rig.measure()), None)
        u = np.asarray(u) if hand is None else hand(k, np.asarray(u))
        rows.append((rig.x, u, state))
        rig.step(u)
    y, u, states = zip(*rows, strict=True)
    return np.array(y), np.array(u), states


def rejected(controller, states):
    return [k for k, state in enumerate(states) if controller.status(state).rejected]


@pytest.mark.parametrize("k", [12, 80])
def test_a_spike_of_any_size_does_nothing(tuned, k):
    clean, _, states = run(tuned, 110)
    assert rejected(tuned, states) == []
    for size in (0.01, -0.03, 0.1, -0.3, 1, -30, 1e30, np.inf):
        y = run(tuned, 110, read=lambda i, y, e=size: y + np.array([0, e if i == k else 0]))[0]
        assert np.abs(y - clean).max() < (0.01 if abs(size) < 0.3 else 0.002)


@pytest.mark.parametrize(
    ("length", "fault"),
    [
        (3, lambda k, y: y - [0.4, 0]),
        (8, lambda k, y: y + [0, 20]),  # noqa: RUF005
        (30, lambda k, y: y + (-1) ** k),
        (30, lambda k, y: np.array([0, y[1]])),
        (30, lambda k, y: y + [3, 0]),  # noqa: RUF005
    ],
    ids=["near", "far", "wild", "stuck at zero", "not valid"],
)
def test_a_burst_is_set_aside_and_flagged(tuned, length, fault):
    y, _, states = run(tuned, read=lambda k, y: fault(k, y) if 0 <= k - 80 < length else y)
    assert np.abs(y[80:] - AIM).max() < 0.01
    assert rejected(tuned, states) == [*range(80, 80 + length)]


def test_a_jump_that_lasts_is_followed_and_one_that_ends_is_forgotten(tuned):
    def shifted(end):
        return run(tuned, 200, read=lambda k, y: y + np.array([0.3 * (80 <= k < end), 0]))

    y, _, states = shifted(200)
    assert rejected(tuned, states) == [80, 81, 82]
    np.testing.assert_allclose(y[-1], AIM - [0.3, 0], atol=0.01)
    loads = [np.abs(tuned.status(state).load).max() for state in shifted(90)[2][89:92]]
    assert loads[0] > 0.05 > 0.02 > loads[2]


def test_a_frozen_sensor_winds_nothing_up(tuned):
    y, _, states = run(
        tuned,
        240,
        aim=lambda k: AIM if k < 100 else -AIM,
        read=lambda k, y: np.array([0.305, y[1]]) if 80 <= k < 200 else y,
    )
    assert np.abs(y[150:] + AIM).max() < 0.03
    assert set(range(90, 200)) <= set(rejected(tuned, states)) <= set(range(80, 204))


def test_a_clamp_winds_nothing_up_and_the_return_is_bumpless(tuned):
    free = run(tuned)[0]
    y, u, states = run(tuned, 260, hand=lambda k, u: np.minimum(u, 0.05) if k < 150 else u)
    assert y[149, 0] < 0.1
    assert y[:, 0].max() < free[:, 0].max() + 0.02
    assert np.abs(tuned.status(states[149]).load).max() < 0.02
    # An operator takes over in mid-transient, and hands back in the next.
    y, u, _ = run(tuned, hand=lambda k, u: np.array([-0.5, 0.5]) if 5 <= k < 12 else u)
    assert np.abs(np.diff(u[11:], axis=0)).max() < 0.1 + 1e-9
    np.testing.assert_allclose(y[-1], AIM, atol=0.01)


def test_applied_is_what_step_takes_it_for(controller):
    start = controller.step(controller.init(5.0, 300.0, 0.0), 304.0, 300.0, 0.0)[0]
    own, unknown, manual = (
        controller.step(start, 304.0, 300.0, 0.0, applied=u)[1] for u in (start.u, np.nan, 1.0)
    )
    assert own == unknown == controller.step(start, 304.0, 300.0, 0.0)[1]
    assert 1 < manual < own - 0.5


def test_new_limits_hold_at_once_and_are_flagged(tuned):
    changes = {60: dict(u_max=[0.1, 1]), 100: dict(u_max=1, du_max=0.01)}
    y, u, states = run(tuned, 220, retune=changes)
    assert u[59, 0] > 0.3 and u[60:100, 0].max() == 0.1
    assert np.abs(np.diff(u[99:], axis=0)).max() == pytest.approx(0.01)
    assert [bool(tuned.status(states[k]).limited) for k in (59, 99, 219)] == [False, True, False]
    np.testing.assert_allclose(y[-1], AIM, atol=0.01)


@pytest.mark.slow
def test_new_weights_give_the_controller_that_was_designed_with_them(plant, controllers):
    own = controllers["mpc"]
    other = plant.design("mpc", effort=3000.0, horizon=own.horizon, estimator=own.estimator)
    first = [each.init(5.0, 300.0, 0.0) for each in (own, other)]
    before, after, wanted = (
        compiled_step(each)(state, np.array([304.0]), np.array([300.0]), np.zeros(1))[1][0] - 5
        for each, state in (
            (own, first[0]),
            (own, own.retune(first[0], effort=3000)),
            (other, first[1]),
        )
    )
    assert float(after) == pytest.approx(float(wanted), rel=0.02) and after < before / 5


def test_retuning_compiles_nothing_and_a_traced_mistake_changes_nothing(controllers):
    controller, traces = controllers["lpv"], []

    @eqx.filter_jit
    def retune(controller, state, u_max):
        traces.append(u_max)
        return controller.retune(state, u_max=u_max)

    state = controller.init(5.0, 300.0, 0.0)
    for u_max, expected in ((7.0, 7), (-1.0, 7), (np.nan, 7), (8.0, 8)):
        state = retune(controller, state, jnp.array(u_max))
        assert state.goal.u_max == expected
    assert len(traces) == 1


@pytest.mark.parametrize(
    ("method", "settings", "message"),
    [
        ("lpv", dict(effort=1), "LMIs hold for its own weights"),
        ("mpc", dict(y_max=310), "design it with any finite y_min or y_max"),
        ("mpc", dict(umax=1), "check its spelling"),
        ("mpc", dict(u_max=-1), "u_min is 0 and u_max is -1 for 'valve'"),
        ("mpc", dict(tracking=0), "only a new design"),
        ("mpc", dict(du_max=[1, 2]), "one for each of"),
    ],
)
def test_what_cannot_be_retuned_is_refused(controllers, method, settings, message):
    controller = controllers[method]
    with pytest.raises(lz.LfrzooError, match=message):
        controller.retune(controller.init(5.0, 300.0, 0.0), **settings)


def test_the_status_has_the_estimate_the_load_and_the_flags(plant, controller):
    x, state, step = np.zeros(2), controller.init(5.0, 300.0, 0.0), compiled_step(controller)
    for _ in range(150):
        y = 300 + 20 * x[:1]
        state, u = step(state, np.array([303.0]), y, np.zeros(1))
        last, x = x, plant.step(x, np.asarray(u) + 0.4, [0])[0]
    status = jax.tree.map(np.asarray, controller.status(state))
    np.testing.assert_allclose(np.r_[status.x, status.y, status.load], [*last, 303, 0.4], atol=1e-4)
    assert not any(status[3:])
    # A d that leaves the data is doubted at first, and then believed and flagged.
    flags = []
    for _ in range(12):
        state, _ = step(state, np.array([303.0]), np.array([np.nan]), np.array([4.0]))
        flags.append(bool(controller.status(state).outside))
    assert flags == [False] * 8 + [True] * 4


@pytest.mark.parametrize("reference", [297.0, 300.5])
def test_a_loop_at_rest_has_no_unfinished_solve(plant, controllers, reference):
    x, step, flags = np.zeros(2), compiled_step(controllers["mpc"]), []
    state = controllers["mpc"].init(5.0, 300.0, 0.0)
    for _ in range(300):
        state, u = step(state, np.array([reference]), 300 + 20 * x[:1], np.zeros(1))
        x = plant.step(x, np.asarray(u) + 0.4, [0])[0]
        flags.append(bool(state.unfinished))
    assert not any(flags[100:])


@pytest.mark.slow
def test_a_solve_that_is_cut_short_is_flagged(plant, controllers):
    hurried = plant.design("mpc", effort=0.01, iterations=1, estimator=controllers["mpc"].estimator)
    state, step = hurried.init(5.0, 300.0, 0.0), compiled_step(hurried)
    flags = [
        step(state, np.array([r]), np.array([300.0]), np.zeros(1))[0].unfinished
        for r in (300.0, 325.0)
    ]
    assert flags == [False, True]

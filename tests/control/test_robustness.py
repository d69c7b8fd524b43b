"""Designs that bear a wrong model, stay near their data, and refuse what cannot work."""

import itertools
import re

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import lfrzoo as lz
from lfrzoo.control._dynamics import Local
from lfrzoo.control._margins import margins
from lfrzoo.control._variants import VARIANTS, Variant, frequencies, peak_on
from lfrzoo.models._model import with_extras


def lags(gain=1.0, slowness=1.0, delay=6):
    """Two lags of 20 and 5 samples behind a dead time, sampled exactly."""
    flow = np.array([[-1 / 20, 0, gain / 20], [1 / 5, -1 / 5, 0], [0, 0, 0]]) / slowness
    M = scipy.linalg.expm(flow)
    return with_extras(lz.LinearStateSpace(M[:2, :2], M[:2, 2:], [[0, 1]], 0), delay=(delay,))


def ripple(controller, model):
    """What is left of a small step after 800 samples, on a NumPy copy of the model."""

    def step(x, u, d):
        return np.r_[model.A @ x[:2] + model.B[:, 0] * x[-1], u, x[2:-1]], x[1:2]

    loop = lz.close_loop(controller, np.full(900, 0.01), step, x0=np.zeros(model.nx))
    return np.abs(loop.y[800:] / 0.01 - 1).max()


@pytest.fixture(scope="module")
def log():
    rng = np.random.default_rng(0)
    u = np.repeat(rng.uniform(-1, 1, 30), 30)
    return lz.Dataset(u, np.asarray(lags().simulate(u).y)[:, 0] + 0.003 * rng.normal(size=900))


@pytest.mark.slow
def test_the_default_is_robust_and_says_so(log):
    controller = lz.design(lags(), log, horizon=40)
    assert (peak := margins(controller, 0).sensitivity.max()) <= 1.7
    text = " ".join(str(controller).split())
    assert f"peak sensitivity is {peak:.2f}, and the delay margin" in text
    for variant in VARIANTS:
        assert re.search(re.escape(variant.name) + r", \d", text)
        assert ripple(controller, lags(variant.gain, variant.slowness, 6 + variant.delay)) < 0.01


@pytest.mark.parametrize(("method", "peak"), [("mpc", 1.3), ("lpv", 2.2)])
@pytest.mark.slow
def test_sensitivity_sets_the_peak(log, method, peak):
    options = dict(horizon=40) if method == "mpc" else {}
    controller = lz.design(lags(), log, method, sensitivity=peak, **options)
    assert 1 + 0.7 * (peak - 1) < margins(controller, 0).sensitivity.max() <= peak


@pytest.mark.slow
def test_the_margins_tell_which_plants_are_unstable(log):
    quick = lz.Estimator(lags(), log, drift=0.3)
    controller = lz.design(lags(), log, effort=0.03, horizon=40, estimator=quick)
    found = margins(controller, 0)
    stable = [ripple(controller, lags(v.gain, v.slowness, 6 + v.delay)) < 0.3 for v in VARIANTS]
    assert stable == np.isfinite(found.variants).tolist() and len(set(stable)) == 2
    later = [ripple(controller, lags(delay=6 + int(found.delay) + more)) for more in (0, 1)]
    assert later[0] < 0.3 < later[1]


def test_a_variant_may_have_fewer_unstable_poles_than_the_model():
    """A slowly growing oscillation, which the parabola of a variant damps."""
    A = 1.002 * scipy.linalg.expm(0.4 * np.array([[0, 1], [-1, 0]]))
    local, omega = (
        Local(None, None, A, np.c_[[0, 0.3]], np.eye(2), np.zeros((2, 1))),
        frequencies(5, (0,)),
    )
    for variant, gain in itertools.product(VARIANTS[2:4], (0.1, 1, 6)):
        K = np.array([[0, -gain]])
        closed = (
            variant.advance(np.eye(2), A, A @ A)
            + variant.advance(0, local.B, A @ local.B + local.B) @ K
        )
        plants = (v.response(local, (0,), omega) for v in (variant, Variant()))
        peak = peak_on(K, *plants, variant.pole_shift(local, omega))
        assert np.isfinite(peak) == (np.abs(np.linalg.eigvals(closed)).max() < 1)


@pytest.mark.slow
def test_a_peak_out_of_reach_is_refused_with_one_that_is_not():
    model, u = lz.LinearStateSpace(1.2, 1, 1, 0), np.random.default_rng(0).normal(size=200)
    x = [0.0]
    for dither in u[:-1]:
        x.append(0.5 * x[-1] + dither)
    data = lz.Dataset(u - 0.7 * np.array(x), np.array(x))
    with pytest.raises(lz.LfrzooError, match="does not allow") as error:
        lz.design(model, data, "lpv", sensitivity=1.02)
    peak = float(re.findall(r"ask for ([\d.]+)", str(error.value))[0])
    assert margins(lz.design(model, data, "lpv", sensitivity=peak), 0).sensitivity.max() <= peak


def cart(x, u, d=None, bias=0.0):
    """A stick on a cart, from acceleration to position and tilt."""
    y = x[[0, 2]] + [0, bias]
    for _ in range(4):
        turn = (9.81 * np.sin(x[2]) - u[0] * np.cos(x[2])) / 0.5
        x = x + 0.005 * np.array([x[1], u[0], x[3], turn])
    return x, y


@pytest.mark.parametrize("method", ["mpc", "lpv"])
@pytest.mark.slow
def test_a_stick_stays_near_the_tilts_of_its_log_and_the_cart_has_no_offset(method):
    J = np.array([cart(1e-6 * e[:4], 1e-6 * e[4:])[0] for e in np.eye(5)]).T / 1e-6
    model = lz.LinearStateSpace(J[:, :4], J[:, 4:], np.eye(4)[[0, 2]], np.zeros((2, 1)))
    x, rows = np.zeros(4), []
    for aim in np.repeat([0.3, -0.3, 0.2, -0.35, 0.35], 200):
        u = np.array([x @ [1, 1.6, 25, 5] - aim])
        x, y = cart(x, u)
        rows.append((u, y))
    data = lz.Dataset(*map(np.array, zip(*rows, strict=True)))
    settings = dict(tracking=(1, 0), effort=2e-4, u_min=-30, u_max=30)
    controller = lz.design(model, data, method, **settings)
    assert "approached in ramps" in " ".join(str(controller).split())
    reference = np.repeat([[0.3, 0], [-0.3, 0]], 500, axis=0)
    loop = lz.close_loop(controller, reference, lambda *s: cart(*s, bias=0.001), x0=np.zeros(4))
    assert np.abs(loop.y[:, 1]).max() < 1.5 * np.abs(data.y[:, 1]).max()
    assert loop.offset[0] < 0.002
    with pytest.warns(lz.LfrzooWarning, match="a step across the region takes the model's"):
        lz.design(model, data, method, reference_rate=np.inf, **settings)


class Sticky(eqx.Module):
    """An axis as a learned model has it: with steep friction, and a spare state that creeps."""

    nx = 3

    def step(self, x, u, d):
        free = x[1] + (u[0] - 0.03 * x[1]) * 0.005 / 0.006
        speed = free - 0.058 * jnp.tanh(free / 0.0585)
        return jnp.stack([x[0] + 0.005 * speed, speed, x[2] + 1e-4 * speed**2]), x[:1]


def axis(x, u, d=None):
    free = x[1] + (u[0] - 0.03 * x[1]) * 0.005 / 0.006
    speed = np.sign(free) * max(abs(free) - 0.058, 0)
    return np.array([x[0] + 0.005 * speed, speed]), x[:1]


@pytest.mark.slow
def test_an_axis_that_sticks_is_held():
    x, rows = np.zeros(2), []
    for aim in np.repeat(np.random.default_rng(0).uniform(-1, 1, 20), 70):
        u = np.clip([aim - x[0] - 0.08 * x[1]], -1, 1)
        x, y = axis(x, u)
        rows.append((u, y))
    controller = lz.design(Sticky(), lz.Dataset(*map(np.array, zip(*rows, strict=True))), "lpv")
    assert "The model sticks" in str(controller)
    loop = lz.close_loop(controller, np.repeat([0.5, -0.5], 400), axis, x0=[-0.5, 0])
    assert loop.offset[0] < 0.01


@pytest.mark.parametrize(
    ("B", "C", "message"),
    [([[1], [0]], [[1, 1]], "no input moves"), ([[1], [1e-9]], [[1, 0]], "unstable mode")],
)
def test_a_growing_mode_that_feedback_cannot_hold_is_refused(B, C, message):
    model = lz.LinearStateSpace(np.diag([0.5, 1.05]), B, C, 0)
    u = np.random.default_rng(0).normal(size=100)
    with pytest.raises(lz.LfrzooError, match=message):
        lz.design(model, lz.Dataset(u, np.array(model.simulate(u).y)))


class Inlet(eqx.Module):
    """A user's vessel, which the inlet's temperature heats too. Its fields' names are its own."""

    noise: float = 0.1
    guard: str = "fitted"
    nx = 1

    def step(self, x, u, d):
        return x + 0.05 * (0.5 * u + d - x), x


@pytest.mark.parametrize("method", ["mpc", "lpv"])
@pytest.mark.slow
def test_a_measured_disturbance_is_fed_forward(method):
    rng, model, x = np.random.default_rng(0), Inlet(), [45.0]
    u, d = np.repeat(rng.uniform(20, 80, 20), 30), np.repeat(rng.uniform(15, 25, 12), 50)
    for now in zip(u[:-1], d[:-1], strict=True):
        x.append(model.step(x[-1], *now)[0])
    data = lz.Dataset(u, x + 0.05 * rng.normal(size=600), d)
    controller = lz.design(model, data, method, effort=0.01, d_valid=(10, 30))
    inlet, aim = np.repeat([20.0, 24.0], [20, 80]), np.full(100, 45.0)
    told = lz.close_loop(controller, aim, d=inlet)
    # To the plant the same step is a load of 8 on the valve, of which the controller is not told.
    untold = lz.close_loop(controller, aim, d=20.0, load=2 * (inlet - 20))
    assert np.abs(told.y - 45).max() < 0.25 * np.abs(untold.y - 45).max()
    broken = lz.close_loop(
        controller, aim, lambda x, u, d: model.step(x, u, 20), x0=45, d=np.r_[20, np.zeros(99)]
    )
    np.testing.assert_allclose(broken.u, 50, atol=1e-6)

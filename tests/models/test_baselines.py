import jax
import jax.random as jr
import numpy as np
import pytest
from helpers import numpy_network, numpy_schedule, random_scaling, random_signals, randomised

import lfrzoo as lz

KEY = jr.key(0)
NX, NU, NY, ND, N_P, LAG = 3, 2, 2, 1, 2, 4
SHAPES = [(NX, NX), (NX, NU), (NY, NX), (NY, NU)]


def linear():
    return lz.LinearStateSpace(*map(np.zeros, SHAPES), random_scaling(NU, NY, ND))


def lpv():
    scheduler = lz.ResNetScheduler(NX, NU, ND, N_P, (3,), key=KEY)
    matrices = (np.zeros((1 + N_P, *shape)) for shape in SHAPES)
    return lz.LPVStateSpace(*matrices, scheduler, random_scaling(NU, NY, ND))


def nonlinear():
    plant = lz.LFRPlant(NX, NU, NY, 2, key=KEY)
    return lz.NonlinearLFR(plant, (3,), random_scaling(NU, NY, ND), activation="relu", key=KEY)


def subnet():
    return lz.LPVSubnet(lpv(), LAG, (3,), key=KEY)


def linear_step(m, x, u, d):
    return m.A @ x + m.B @ u, m.C @ x + m.D @ u, []


def lpv_step(m, x, u, d):
    p = numpy_schedule(m.scheduler, x, u, d)
    A, B, C, D = (M[0] + np.tensordot(p, M[1:], 1) for M in (m.A, m.B, m.C, m.D))
    return A @ x + B @ u, C @ x + D @ u, p


def nonlinear_step(m, x, u, d):
    P = m.plant
    w = numpy_network(m.network, np.r_[P.Cz @ x + P.Dzu @ u, d])
    return P.Ax @ x + P.Bw @ w + P.Bu @ u, P.Cy @ x + P.Dyw @ w + P.Dyu @ u, []


def standardise(scaling, group, signal):
    return (signal - scaling.offsets(group)) / scaling.scales(group)


@pytest.mark.parametrize(
    ("build", "step"),
    [
        (linear, linear_step),
        (lpv, lpv_step),
        (nonlinear, nonlinear_step),
        (subnet, lambda m, *sample: lpv_step(m.model, *sample)),
    ],
)
def test_simulate_and_step_match_numpy(x64, build, step):
    model = randomised(jax.eval_shape(build))
    (u, d), s, x0 = random_signals(model), model.scaling, np.array([1.0, -0.5, 0.2])
    x, rows = x0, []
    for u_k, d_k in zip(standardise(s, "u", u) - s.u0, standardise(s, "d", d), strict=True):
        x_next, y, p = step(model, x, u_k, d_k)
        rows.append(((y + s.y0) * s.scales("y") + s.offsets("y"), x, p))
        x = x_next
    for found, wanted in zip(model.simulate(u, d, x0), zip(*rows, strict=True), strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-11)
    x1, y0 = jax.jit(lambda model: model.step(x0, u[0], d[0]))(model)
    np.testing.assert_allclose(np.r_[x1, y0], np.r_[rows[1][1], rows[0][0]], atol=1e-12)


def test_the_encoder_matches_numpy_and_takes_a_gap_as_average(x64):
    model = randomised(jax.eval_shape(subnet))
    (u, d), s = random_signals(model, LAG), model.scaling
    y = np.random.default_rng(1).normal(size=(LAG, NY))
    y[1, 0] = np.nan
    scaled = standardise(s, "u", u) - s.u0, standardise(s, "d", d)
    past = np.concatenate([*scaled, np.nan_to_num(standardise(s, "y", y)) - s.y0], axis=None)
    expected = numpy_network(model.encoder, past) + model.bypass @ past
    np.testing.assert_allclose(jax.jit(lambda m: m.encode(u, y, d))(model), expected, atol=1e-12)
    with pytest.raises(lz.LfrzooError, match=r"u has shape \(3, 2\)"):
        model.encode(u[1:], y, d)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: lz.LinearStateSpace(np.eye(2), [[1]], [[1, 0]], [[0]]), r"B has shape \(1, 1\)"),
        (lambda: lz.LPVStateSpace(*map(np.zeros, SHAPES), lpv().scheduler), "3 axes"),
        (lambda: lz.LPVSubnet(linear(), LAG, key=KEY), "give an LPVStateSpace"),
        (
            lambda: lz.NonlinearLFR(lz.LFRPlant(1, 1, 1, 1, lz.MatrixDzw(0), key=KEY), key=KEY),
            "dzw=None",
        ),
    ],
)
def test_parts_that_do_not_fit_are_refused(build, message):
    with pytest.raises(lz.LfrzooError, match=message):
        jax.eval_shape(build)

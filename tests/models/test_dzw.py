import functools
import itertools

import jax
import jax.random as jr
import numpy as np
import pytest
from helpers import numpy_dzw, randomised
from jax.flatten_util import ravel_pytree

import lfrzoo as lz

pytestmark = pytest.mark.usefixtures("x64")
each_map = pytest.mark.parametrize("kind", [lz.WellPosedDzw, lz.CayleyDzw])

NW = 4
VERTICES = np.array(list(itertools.product([-1, 1], repeat=NW)))


@functools.cache
def shapes(kind, nw=NW):
    return jax.eval_shape(lambda: kind(nw, key=jr.key(0)))


@jax.jit
def evaluate(dzw):
    return dzw(), dzw.diagonal_scaling(), dzw.scaled_norm()


@each_map
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_any_parameters_are_well_posed(kind, dtype):
    for size, seed in itertools.product([1e-8, 0.3, 3, 10, 30, 1e3, 1e8], range(30)):
        dzw = jax.tree.map(dtype, randomised(shapes(kind), seed, size))
        matrix, s, norm = (np.asarray(a, np.float64) for a in evaluate(dzw))
        # The scaling commutes with Δ, so the balanced matrix is singular where Dzw is.
        balanced = matrix * s[None] / s[:, None]
        assert np.linalg.norm(balanced, 2) < 1, (size, seed)
        assert norm == pytest.approx(np.linalg.norm(balanced, 2), abs=1e-5)
        assert np.all(np.linalg.det(np.eye(NW) - balanced * VERTICES[:, None]) > 0), (size, seed)


@each_map
def test_the_map_is_the_formula(kind):
    for size, seed in itertools.product([0.01, 0.5, 2], range(10)):
        dzw = randomised(shapes(kind), seed, size)
        matrix, s, _ = evaluate(dzw)
        np.testing.assert_allclose(matrix, numpy_dzw(dzw, NW), atol=1e-11)
        np.testing.assert_allclose(s, np.exp(dzw.Dd / 2))


@each_map
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-7), (np.float32, 1e-4)])
def test_the_gradient_is_that_of_the_formula(kind, dtype, tolerance):
    dzw, direction = randomised(shapes(kind), 0, 0.7), randomised(shapes(kind), 1, 1)
    gradient = jax.jit(jax.grad(lambda dzw: dzw().sum()))(jax.tree.map(dtype, dzw))
    found = sum(map(np.dot, jax.tree.leaves(gradient), jax.tree.leaves(direction)))
    ahead, behind = (
        numpy_dzw(jax.tree.map(lambda a, b, h=h: a + h * b, dzw, direction), NW).sum()
        for h in (1e-5, -1e-5)
    )
    assert found == pytest.approx((ahead - behind) / 2e-5, rel=tolerance)


@each_map
@pytest.mark.parametrize("nw", [1, 2, 7])
def test_only_the_free_numbers_are_stored(kind, nw):
    assert sum(leaf.size for leaf in jax.tree.leaves(shapes(kind, nw))) == nw**2 + nw


def test_the_plain_norm_may_be_far_above_one():
    draws = (randomised(shapes(lz.WellPosedDzw), seed, 4) for seed in range(200))
    assert max(np.linalg.norm(evaluate(dzw)[0], 2) for dzw in draws) > 3


def test_a_spectral_radius_below_one_does_not_make_it_well_posed():
    matrix = np.array([[1.0, 1.0], [-1.0, -1.0]])
    assert not np.any(matrix @ matrix)  # So every eigenvalue is zero.
    assert np.linalg.det(np.eye(2) - matrix @ np.diag([0.5, -0.5])) == 0
    assert lz.MatrixDzw(matrix).scaled_norm() == pytest.approx(2)
    for s in (0.01, 1, 100):
        with pytest.raises(lz.LfrzooError, match="not below 1"):
            lz.CayleyDzw.from_matrix(matrix, [1, s])


def test_from_matrix_gives_the_matrix_back():
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(NW, NW)))[0]
    spread = np.array([1e-3, 1, 10, 1e3])
    for matrix, scaling in [
        (np.zeros((NW, NW)), None),
        (0.5 * rotation * spread[:, None] / spread[None], spread),
        (np.diag([5.0, 5, 5], 1), [1e3, 1e2, 10, 1]),
        ((1 - 1e-9) * rotation, None),
        ((1 - 1e-9) * np.diag([1, -1, 0, 0.5]), None),
        (0.5 * rotation * spread[:, None] ** 2 / spread[None] ** 2, spread**2),
    ]:
        found, s, norm = evaluate(lz.CayleyDzw.from_matrix(matrix, scaling))
        assert norm < 1
        # Near the norm 1 the parameters are large, and their rounding shows.
        error = np.abs((found - matrix) * s[None] / s[:, None]).max()
        assert error < 3e-14 / (1 - np.linalg.norm(matrix * s[None] / s[:, None], 2))


@pytest.mark.parametrize(
    ("matrix", "scaling", "message"),
    [
        (np.zeros((2, 3)), None, "square"),
        (np.zeros((2, 2)), [1, 0], "2 positive numbers"),
        ([[np.nan]], None, "NaN"),
        ((1 - 2e-16) * np.eye(2)[::-1], None, "not below 1"),
    ],
)
def test_from_matrix_names_a_mistake(matrix, scaling, message):
    with pytest.raises(lz.LfrzooError, match=message):
        lz.CayleyDzw.from_matrix(matrix, scaling)


@pytest.mark.parametrize("nw", [1, 3])
def test_the_cayley_map_in_numpy_has_the_value_and_the_slope_that_jax_gives(nw):
    values, rebuild = ravel_pytree(lz.CayleyDzw(nw, key=jr.key(0)))
    values = np.random.default_rng(nw).normal(size=values.shape)
    entries = jax.jit(lambda v: rebuild(v)().ravel())
    slope = jax.jit(jax.jacfwd(entries))(values)
    np.testing.assert_allclose(rebuild(values)._matrix().ravel(), entries(values), atol=1e-12)
    np.testing.assert_allclose(rebuild(values)._slope(), slope, atol=1e-12)

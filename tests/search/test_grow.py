"""A grown model must simulate exactly as the model that it grew from."""

import dataclasses

import numpy as np
import pytest
from helpers import randomised

import lfrzoo as lz
from lfrzoo.families import family_of
from lfrzoo.families._constraints import Integrators
from lfrzoo.families._grow import freedoms, grow
from lfrzoo.families._structure import Structure, Wiring

LFR, LTI, LPV, NL = map(family_of, ("lfr", "lti", "lpv-ss", "nl-lfr"))
WIRING = Wiring(nu=2, nd=1, ny=2)
LINEAR = randomised(lz.LinearStateSpace(*np.zeros((4, 2, 2)), lz.Scaling(2, 2, 1)))
RNG = np.random.default_rng(0)
U, D = RNG.normal(size=(6, 2)), RNG.normal(size=(6, 1))


def grown(model, old, new):
    return grow(model, old, new, WIRING, np.random.default_rng(1), np.full(9, 2.0), 100.0)


@pytest.mark.parametrize(
    ("small", "changes"),
    [
        (Structure(LFR, 3, 1, 1), dict(nx=4, n_p=2, eta=2, dependency="rational", hidden=(3,))),
        (Structure(LFR, 2, 2, 1, "rational", (2,)), dict(eta=2, hidden=(3,))),
        (Structure(LPV, 2, 1), dict(nx=3, n_p=2, hidden=(2,))),
        (Structure(NL, 2, 1, hidden=(2,)), dict(nx=3, n_p=2, hidden=(3,))),
    ],
)
def test_growing_changes_no_output(x64, small, changes):
    first = grown(LINEAR, Structure(LTI, 2), small)
    np.testing.assert_allclose(first.simulate(U, D).y, LINEAR.simulate(U, D).y, atol=1e-12)
    trained = randomised(first)
    second = grown(trained, small, dataclasses.replace(small, **changes))
    np.testing.assert_allclose(second.simulate(U, D).y, trained.simulate(U, D).y, atol=1e-9)
    assert second.nx == changes.get("nx", small.nx)


@pytest.mark.parametrize("family", [LFR, LPV, NL])
def test_integrators_stay_exact_whatever_is_trained(x64, family):
    kind = (Integrators((0.5, 0.25)),)
    linear = lz.LinearStateSpace(*kind[0].complete(*LTI.matrices(LINEAR).values()), LINEAR.scaling)
    y0 = LINEAR.scaling.y0
    increments = kind[0].rates * (np.array(LINEAR.simulate(U, D).y) - y0)
    structure = Structure(family, 5, 2, hidden=(2,), constraints=kind)
    model = grown(linear, Structure(LTI, 4, constraints=kind), structure)
    expected = y0 + np.cumsum(increments, axis=0) - increments
    np.testing.assert_allclose(model.simulate(U, D).y, expected, atol=1e-12)

    free = freedoms(structure, WIRING)
    m = {n: a + free[n] * RNG.normal(size=a.shape) for n, a in family.matrices(model).items()}
    trained = family.build(m, structure, WIRING, model.scaling)
    moved = trained.simulate(U, D, [0, 0, 0, 7, -7]).y - trained.simulate(U, D).y
    np.testing.assert_allclose(moved, np.tile([7, -7], (6, 1)))

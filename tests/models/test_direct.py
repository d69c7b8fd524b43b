"""A measured signal d that acts on the plant directly, beside scheduling it."""

import shutil

import jax.random as jr
import numpy as np
import pytest
from exported import run
from helpers import random_lfr, random_scaling, random_signals, randomised

import lfrzoo as lz
from lfrzoo.models._model import with_extras

# The same plant twice: with d as its third input, and with d as d.
WIDE = random_lfr(nu=3, nd=0, dzw=None)
SCALING = lz.Scaling(WIDE.scaling.u[:2], WIDE.scaling.y, WIDE.scaling.u[2:], ts=0.1)
SCHEDULER = lz.LinearTanhScheduler(3, 2, 1, 2, key=jr.key(0))
WIDE = lz.SelfScheduledLFR(
    WIDE.plant,
    randomised(lz.LinearTanhScheduler(3, 3, 0, 2, key=jr.key(0))),
    lz.Scaling(WIDE.scaling.u, WIDE.scaling.y, ts=0.1),
)
MODEL = with_extras(lz.SelfScheduledLFR(WIDE.plant, randomised(SCHEDULER), SCALING), delay=(2, 0))
WIDE = with_extras(WIDE, delay=(2, 0, 0))
U, D = random_signals(MODEL)


def test_it_acts_as_a_further_input_would_in_every_form(x64):
    expected = WIDE.simulate(np.c_[U, D]).y
    data = lz.Dataset(U, None, D, ts=0.1, u_names=["u0", "u1"], d_names=["u2"])
    for model in (MODEL, lz.to_lfr(lz.to_lpvss(MODEL)), lz.shrink_box(MODEL, data)):
        np.testing.assert_allclose(model.simulate(U, D).y, expected, atol=1e-10)
    own, wide = (lz.frozen(model, [0.3, -0.5]) for model in (MODEL, WIDE))
    np.testing.assert_allclose(np.c_[own.B, own.Bd], wide.B)
    np.testing.assert_allclose(np.c_[own.D, own.Dd], wide.D)
    assert "d acts directly" in str(MODEL) and lz.certify(MODEL, lmi=False).well_posed


def test_a_linear_model_may_have_it_but_not_in_continuous_time():
    model = lz.LinearStateSpace(0.5, [[1, 2]], 1, [[0, 3]], lz.Scaling(1, 1, 1))
    np.testing.assert_allclose(model.simulate(np.zeros(3), np.ones(3)).y[:, 0], [3, 5, 6])
    with pytest.raises(lz.LfrzooError, match="continuous time"):
        lz.ContinuousModel(model)
    with pytest.raises(lz.LfrzooError, match="same channels"):
        lz.LinearStateSpace(0.5, [[1, 2]], 1, [[0, 3]], random_scaling(1, 1, 2))


@pytest.mark.skipif(not shutil.which("octave"), reason="Octave is not installed")
def test_the_mat_export_has_it(tmp_path, x64):
    lz.export(MODEL, tmp_path / "rig.mat")
    np.savetxt(tmp_path / "signals.txt", np.c_[U, D])
    script = "s = load('signals.txt'); printf('%.15g ', rig_simulate(s(:, 1:2), s(:, 3)).')"
    found = np.array(run("octave", "-qf", "--eval", script, cwd=tmp_path).split(), float)
    np.testing.assert_allclose(found, MODEL.simulate(U, D).y.ravel(), atol=1e-10)

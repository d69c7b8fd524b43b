import re
import sys

import equinox as eqx
import numpy as np
import pytest
from helpers import random_lfr

import lfrzoo as lz
from lfrzoo._precision import in_float64
from lfrzoo.cli import main
from lfrzoo.control._cover import covers
from lfrzoo.control._dynamics import linearise_at, unit_dynamics
from lfrzoo.report._loop import report_loop


def test_the_guarantee_holds_between_the_points_that_it_was_made_from(plant):
    controller = plant.design("lpv", guarantee=True)
    assert controller.guaranteed
    assert "not the plant" in str(controller)
    size, scaling = controller.estimator._filter.dynamics.size, controller.scaling
    # The stored matrix, in the model's states and the user's units and weights.
    unit = np.r_[size, scaling.scales("y")]
    P = controller.P[0] / np.outer(unit, unit) * scaling.scales("y") ** 2
    for y, d in np.random.default_rng(0).uniform([295, -0.8], [305, 0.8], (200, 2)):
        p = np.tanh(0.3 * (x := (y - 300) / 20) + 1.2 * d)
        slope = 0.36 * 0.3 * (1 - p**2) * x / (1 + 0.9 * p)
        A, B = (
            np.array([[0.85, 0.15, 0], [slope, 0.6, 0], [20, 0, 1]]),
            np.c_[[0, 0.2 + 0.18 * p, 0]],
        )
        K = B.T @ P @ A / (10 + B.T @ P @ B)
        fall = P - (A - B @ K).T @ P @ (A - B @ K) - np.diag([0, 0, 1]) - 10 * K.T @ K
        assert np.linalg.eigvalsh(fall)[0] > 0
    assert controller.bound == pytest.approx(P[2, 2] - 1)
    assert 60 * plant.loop(controller, np.full(60, 300.1), d=-0.8).cost < controller.bound * 0.1**2


@pytest.mark.parametrize("direct", [False, True])
@in_float64
def test_a_cover_holds_the_jacobians_of_a_rational_model(direct):
    model = random_lfr(nx=2, nu=1, ny=1, nd=1, eta=(2,))
    if direct:
        plant = random_lfr(nx=2, nu=2, ny=1, nd=1, eta=(2,)).plant
        model = lz.SelfScheduledLFR(plant, model.scheduler, model.scaling)
    dynamics = unit_dynamics(model, [], np.array([3.0, -2.0]))
    points = [np.random.default_rng(n).normal(size=(12, size)) for n, size in enumerate((2, 1, 1))]
    (cover,), local = covers(dynamics, points, [np.ones(12, bool)]), linearise_at(dynamics, *points)
    for J, *point in zip(np.block([[local.A, local.B], [local.C, local.D]]), *points, strict=True):
        # With p known, the full block enters linearly, and can be solved for.
        p = np.asarray(dynamics(*point)[2])
        delta = (2 * p - cover.low - cover.high) / (cover.high - cover.low)
        inner = delta * np.linalg.inv(np.eye(2) - delta * cover.loop[:2, :2])
        left = cover.left[:, 2:] + cover.left[:, :2] @ inner @ cover.loop[:2, 2:]
        rest = J - cover.centre - cover.left[:, :2] @ inner @ cover.right[:2]
        block = np.linalg.pinv(left) @ rest @ np.linalg.pinv(cover.right[2:])
        np.testing.assert_allclose(left @ block @ cover.right[2:], rest, atol=1e-10)
        assert abs(delta) <= 1 >= np.linalg.norm(block, 2) > 0


def test_sampled_points_say_what_they_are(plant):
    controller = plant.design("lpv", guarantee=False)
    assert not controller.guaranteed
    assert "Nothing is shown between them" in " ".join(str(controller).split())


def test_an_unreachable_set_point_names_a_range_that_will_do(plant):
    with pytest.raises(lz.LfrzooError, match=r"cannot reach the set point .* = 400") as error:
        plant.design("mpc", y_range=(300, 400))
    ends = re.search(r"y_range=\((.*), (.*)\) would do", str(error.value))
    with pytest.warns(lz.LfrzooWarning, match="extrapolates"):
        assert plant.design("mpc", y_range=tuple(map(float, ends.groups()))).region.high > 340


def test_a_gain_that_changes_sign_is_refused(plant):
    model = eqx.tree_at(lambda m: m.plant.Bu, plant.model, np.array([[0], [0.05]]))
    y = lz.predict(model, plant.data, x0=np.zeros(2))
    data = lz.Dataset(plant.data.u, y, plant.data.d, 0.5, u_names=["valve"], y_names=["heat <b>"])
    with pytest.raises(lz.LfrzooError, match=r"gain changes sign between .* d = "):
        lz.design(model, data)


@pytest.mark.slow
def test_spare_outputs_and_a_mode_that_no_input_moves():
    model = lz.LinearStateSpace(np.diag([0.5, 1]), [[1], [0]], [[1, 1], [2, 0]], np.zeros((2, 1)))
    u = np.random.default_rng(0).normal(size=100)
    data = lz.Dataset(u, np.array(model.simulate(u).y))
    with pytest.raises(lz.LfrzooError, match="more outputs than inputs"):
        lz.design(model, data)
    with pytest.raises(lz.LfrzooError, match="LMIs are infeasible"):
        lz.design(model, data, "lpv", tracking=[1, 0])
    assert lz.design(model, data, tracking=[1, 0]).horizon >= 15


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("fuzzy", {}, "choose one of"),
        ("lpv", dict(preview=3), "preview is no setting"),
        ("mpc", dict(u_min=11), "put u_min below u_max"),
        ("mpc", dict(effort=[1, 2]), "one for each of"),
        ("mpc", dict(effort=-1), "at least 0"),
        ("mpc", dict(u_max=np.nan), "u_max is nan"),
        ("mpc", dict(du_max=0), "above zero"),
        ("mpc", dict(tracking=0), "zero for every output"),
        ("mpc", dict(y_range=(305, 295)), "in that order"),
        ("mpc", dict(horizon=0), "horizon is 0"),
        ("mpc", dict(estimator=3), "not an Estimator of this model"),
    ],
)
def test_bad_settings_are_named(plant, controllers, method, options, message):
    with pytest.raises(lz.LfrzooError, match=message):
        plant.design(method, **{"estimator": controllers["mpc"].estimator} | options)


@pytest.mark.slow
def test_only_lpv_needs_a_solver(plant, monkeypatch):
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    controller = lz.design(plant.model, plant.data)
    assert controller.goal.u_max == plant.data.u.max()
    with pytest.raises(ImportError, match="certify"):
        plant.design("lpv")


def test_a_loop_that_diverges_says_so(plant, controllers):
    with pytest.warns(lz.LfrzooWarning, match="diverges at sample"):
        loop = lz.close_loop(
            controllers["lpv"], np.full(99, 300), lambda x, u, d: (3 * x, x), x0=1, d=0.0
        )
    assert loop.cost == np.inf


@pytest.mark.slow
def test_the_command_saves_a_controller_and_reports_on_it(plant, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lz.save(plant.model, "rig.json")
    columns = np.c_[plant.data.u, plant.data.y, plant.data.d]
    np.savetxt("rig.csv", columns, delimiter=",", header="valve,heat <b>,d", comments="")
    flags = "--ts 0.5 --method lpv --u-min -1e-3 --u-max 10 --effort 10 --y-range 295 305"
    words = f"design rig.json rig.csv {flags} --out loop.json --report loop.html".split()
    assert main([*words, "--y", "heat <b>"]) == 0
    assert "gain margin" in capsys.readouterr().out
    controller = lz.load("loop.json")
    assert (controller.goal.u_min, controller.region.high) == (-1e-3, 305)
    page = (tmp_path / "loop.html").read_text(encoding="utf-8")
    assert "The loop holds its model" in page
    assert "heat <b>" not in page
    # A plant that runs away under any input.
    wild = lz.LinearStateSpace([[3]], [[1]], [[1]], [[0]], plant.model.scaling)
    with pytest.warns(lz.LfrzooWarning, match="diverges"):
        report_loop(controller, plant.data, "loop.html", plants=[wild])
    assert "lost in 1 of 2 run(s)" in (tmp_path / "loop.html").read_text(encoding="utf-8")

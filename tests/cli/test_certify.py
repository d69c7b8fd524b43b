import json
import sys

import jax
import numpy as np
import pytest
from helpers import numpy_simulate, random_lfr

import lfrzoo as lz
from lfrzoo.cli import main


@pytest.fixture
def model(tmp_path, monkeypatch):
    """Its pole is 0.8 + 0.5 p, and its scheduler keeps p small."""
    monkeypatch.chdir(tmp_path)
    plant = lz.LFRPlant.from_matrices(Ax=0.8, Bw=0.5, Bu=1, Cz=1, Dzu=0, Cy=1, Dyw=0, Dyu=0, eta=1)
    scheduler = jax.tree.map(lambda a: 0 * a + 0.01, random_lfr(1, 1, 1, 0, (1,)).scheduler)
    lz.save(lz.SelfScheduledLFR(plant, scheduler), "model.json")
    return lz.load("model.json")


def test_the_findings_are_printed(model, capsys):
    assert main(["certify", "model.json"]) == 0
    out = capsys.readouterr().out
    assert "not shown" in out and "39%" in out and "modulus 1.3 at p = [1]" in out


@pytest.mark.parametrize(("columns", "x0"), [("u,y", 12.0), ("u", 0.0)])
def test_shrinking_starts_from_the_state_of_the_record(model, capsys, columns, x0):
    u = np.random.default_rng(0).normal(size=(80, 1))
    y, _, p = numpy_simulate(model, u, x0=np.array([x0]))
    table = np.hstack([u, y] if "y" in columns else [u])
    np.savetxt("rig.csv", table, delimiter=",", header=columns, comments="")
    flags = ["--shrink", "rig.csv", "--margin", "0", "--out", "shrunk.json", "--json"]
    assert main(["certify", "model.json", *flags]) == 0
    found, box = json.loads(capsys.readouterr().out), lz.load("shrunk.json").scheduler
    np.testing.assert_allclose(box.low + box.high, [p.min(), p.max()], atol=1e-4)
    assert found["stable"] is True
    assert found["gain"] == pytest.approx(1 / (0.2 - 0.5 * box.high[0]), rel=1e-4)


def test_shrinking_reads_only_the_rows_asked_for(model):
    u = np.random.default_rng(0).normal(size=(160, 1)) * np.repeat([1, 9], 80)[:, None]
    np.savetxt("rig.csv", u, header="u", comments="")
    flags = ["--shrink", "rig.csv", "--rows", ":80", "--margin", "0", "--out", "shrunk.json"]
    assert main(["certify", "model.json", "--no-lmi", *flags]) == 0
    box, p = lz.load("shrunk.json").scheduler, numpy_simulate(model, u[:80])[2]
    np.testing.assert_allclose(box.low + box.high, [p.min(), p.max()], atol=1e-4)


def test_without_the_extra(model, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    assert main(["certify", "model.json"]) == 2
    assert "--no-lmi" in capsys.readouterr().err
    assert main(["certify", "model.json", "--no-lmi"]) == 0
    assert "the LMIs were skipped" in capsys.readouterr().out


def test_a_budget_that_runs_out(model, capsys):
    assert main(["certify", "model.json", "--budget", "1e-9", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["timed_out"] is True
    assert main(["certify", "model.json", "--budget", "0"]) == 2


def test_out_needs_shrink(model, capsys):
    assert main(["certify", "model.json", "--out", "shrunk.json"]) == 2
    assert "add --shrink" in capsys.readouterr().err

"""Files of every format version open whole."""

import dataclasses
import json
import runpy
from pathlib import Path

import equinox as eqx
import numpy as np
import pytest

import lfrzoo as lz
from lfrzoo.io import _migrations

SAMPLES = Path(__file__).parents[1] / "samples"


def test_a_class_can_gain_and_rename_fields(tmp_path, monkeypatch):
    def define(**fields):
        namespace = {"__annotations__": fields, "__module__": __name__}
        return lz.register(type(eqx.Module)("Valve", (eqx.Module,), namespace))

    def add(migration):
        monkeypatch.setattr(_migrations, "MIGRATIONS", [*_migrations.MIGRATIONS, migration])

    oldest, older = tmp_path / "oldest.json", tmp_path / "older.json"
    lz.save(define(gain=float)(2.0), oldest)
    valve = define(gain=float, leak=float)
    with pytest.raises(lz.LfrzooError, match="has the fields"):
        lz.load(oldest)
    add(lambda cls, fields: fields | {"leak": 0.0})
    lz.save(valve(3.0, 0.5), older)
    define(slope=float, leak=float)
    add(lambda cls, fields: {"slope": fields["gain"], "leak": fields["leak"]})
    assert [dataclasses.asdict(lz.load(path)) for path in (oldest, older)] == [
        {"slope": 2.0, "leak": 0.0},
        {"slope": 3.0, "leak": 0.5},
    ]


@pytest.mark.parametrize("version", [0, -1, 1.0, True, "1", None])
def test_a_version_that_never_was_is_damage(tmp_path, version):
    lz.save(lz.LinearStateSpace(0.5, 1, 1, 0), path := tmp_path / "model.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | {"version": version}))
    with pytest.raises(lz.LfrzooError, match="damaged"):
        lz.load(path)


@pytest.mark.parametrize("name", ["scheduler", "subclass", "cascade"])
def test_a_users_own_modules_of_version_1_simulate_as_before(x64, name):
    folder = SAMPLES / "version-1-own"
    runpy.run_path(str(folder / "modules.py"))
    expected = json.loads((folder / "expected.json").read_text())
    model = lz.load(folder / f"{name}.json")
    np.testing.assert_allclose(model.simulate(expected["u"]).y, expected["y"][name], atol=1e-14)


def test_a_model_of_version_1_has_no_extras_and_is_saved_as_the_newest(tmp_path):
    model = lz.load(SAMPLES / "version-1" / "subnet.json")
    for each in (model, model.model):
        assert (each.delay, each.guard, each.noise) == ((0, 0), None, None)
    lz.save(model, path := tmp_path / "model.json")
    document = json.loads(path.read_text())
    assert document["version"] == 3 and eqx.tree_equal(lz.load(path), model)
    # Only an older file may lack them: a delay that is lost must not pass unseen.
    del document["model"]["fields"]["_extras"]
    path.write_text(json.dumps(document | {"sha256": None}))
    with pytest.raises(lz.LfrzooError, match="has the fields"):
        lz.load(path)

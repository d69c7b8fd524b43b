import pytest
from helpers import random_lfr

import lfrzoo as lz
from lfrzoo.cli import main


@pytest.mark.parametrize(("out", "precision"), [("rig.mat", "double"), ("rig.c", "single")])
def test_the_command_writes_what_the_function_does(tmp_path, monkeypatch, capsys, out, precision):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "api").mkdir()
    lz.save(model := random_lfr(), "model.json")
    expected = lz.export(model, f"api/{out}", precision=precision)
    assert main(["export", "model.json", out, "--precision", precision]) == 0
    assert capsys.readouterr().out.splitlines() == [path.name for path in expected]
    assert all((tmp_path / path.name).read_bytes() == path.read_bytes() for path in expected)


def test_an_unknown_format_is_a_plain_mistake(tmp_path, capsys):
    lz.save(random_lfr(), path := tmp_path / "model.json")
    assert main(["export", str(path), str(tmp_path / "rig.slx")]) == 2
    assert ".c or .mat" in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == [path]

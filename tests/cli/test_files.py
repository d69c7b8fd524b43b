"""No command loses a user's file, or its own result."""

import csv
import os
import re
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from helpers import random_lfr

import lfrzoo as lz
from lfrzoo._authorship import SIGNATURE, is_ours
from lfrzoo.cli import main
from lfrzoo.report._html import render

SIMULATE = ["simulate", "msd.json", "log.csv", "--out", "out.csv"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    for name in ("work", "home", "cache"):
        (tmp_path / name).mkdir()
    monkeypatch.chdir(tmp_path / "work")
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    lz.save(random_lfr(), "rig.json")
    lz.save(model := lz.zoo.load("msd"), "msd.json")
    np.savetxt("log.csv", np.sin(np.arange(80)), header=model.scaling.u[0].name, comments="")
    return tmp_path


def contents():
    return {path.name: path.read_bytes() for path in Path().iterdir()}


@pytest.mark.parametrize(
    ("line", "mine"),
    [
        ("export rig.json rig.mat", "rig.mat"),
        ("export rig.json rig.mat", "rig_simulate.m"),
        ("export rig.json rig.c", "rig.c"),
        ("export rig.json rig.c", "rig.h"),
        ("export rig.json rig.fmu", "rig.fmu"),
        ("zoo msd --out mine.json", "mine.json"),
        (" ".join(SIMULATE), "out.csv"),
    ],
)
def test_a_users_file_goes_only_with_force_and_ours_always(capsys, line, mine):
    if mine.endswith(".mat"):
        scipy.io.savemat(mine, {"u": np.ones(3)})
    else:
        Path(mine).write_text("/* By hand, around the model that lfrzoo exported. */\n")
    before = contents()
    assert main(line.split()) == 2
    assert re.search(f"{mine} exists.*--force", capsys.readouterr().err)
    assert contents() == before
    assert main([*line.split(), "--force"]) == 0
    assert contents()[mine] != before[mine]
    lz.save(random_lfr(nx=4), "rig.json")
    shutil.rmtree("../cache")
    assert main(line.split()) == 0


@pytest.mark.parametrize("flags", ["--out notes.txt", "--out m.json --report notes.txt"])
def test_a_fit_is_refused_before_it_begins(capsys, flags):
    Path("notes.txt").write_text("mine")
    assert main(f"fit absent.csv --u u --y y {flags}".split()) == 2
    assert "notes.txt exists" in capsys.readouterr().err


def test_force_does_not_replace_an_input(capsys):
    assert main([*SIMULATE[:-1], "log.csv", "--force"]) == 2
    assert "named twice" in capsys.readouterr().err


def test_python_replaces_what_is_named_and_guards_the_rest():
    for name in ("rig.c", "rig.h"):
        Path(name).write_text("mine")
    with pytest.raises(lz.LfrzooError, match=r"rig\.h exists.*force=True"):
        lz.export(random_lfr(), "rig.c")
    assert Path("rig.c").read_text() == "mine"
    lz.export(random_lfr(), "rig.c", force=True)
    Path("rig.c").write_text("mine")
    lz.export(random_lfr(nx=4), "rig.c")
    assert "rig_step" in Path("rig.c").read_text()


def test_a_table_is_known_by_its_digest_or_by_its_header_and_digits():
    name = lz.zoo.load("msd").scaling.y[0].name
    for header, value, code in (([name], 0.25, 2), (["u", name], np.pi, 2), ([name], np.pi, 0)):
        with open("out.csv", "w", newline="") as file:
            csv.writer(file).writerows([header, [value] * len(header)])
        assert main(SIMULATE) == code
    assert main(["zoo", "msd", "--out", "out.csv"]) == 0
    assert main(SIMULATE) == 0
    with open("out.csv", "a") as file:
        file.write("a remark of mine\n")
    assert main(["zoo", "msd", "--out", "out.csv"]) == 2


@pytest.mark.parametrize(
    "opening",
    [
        "",
        f"(* {SIGNATURE} *)",
        "model,bfr,nrmse_fit,rmse,parameters,nx,n_p,nw,seconds\r\n",
        '[\n  {\n    "model": "lfr",\n    "bfr": 9.5,\n    "nrmse_fit": null,',
        '<!doctype html><html lang="en"><head><meta charset="utf-8">\n'
        '<meta http-equiv="Content-Security-Policy" content="default-src \'none\'; script-src',
        render("base.html"),
    ],
    ids=range(6),
)
def test_pages_and_tables_of_every_release_are_known(opening):
    Path("old").write_bytes(opening.encode())
    assert is_ours(Path("old"), b"new", None)


@pytest.mark.parametrize("trouble", ["renamed", "taken", "full here", "full everywhere"])
def test_a_result_is_saved_elsewhere_if_its_path_fails(folder, monkeypatch, capsys, trouble):
    from lfrzoo.analysis import _discretise

    def fsync(_):
        if trouble == "full everywhere" or not os.listdir(folder / "home"):
            raise OSError(28, "No space left on device")

    def long_work(model, *_, **__):
        if trouble == "renamed":
            os.rename("results", "renamed")
        elif trouble == "taken":
            Path("results/out.json").write_text("mine")
        else:
            monkeypatch.setattr(os, "fsync", fsync)
        return model

    os.mkdir("results")
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    monkeypatch.setattr(_discretise, "discretise", long_work)
    assert main("discretise rig.json --ts 1 --out results/out.json".split()) == 2
    out, err = capsys.readouterr()
    if trouble != "full everywhere":
        spare = Path(re.search(r"saved as (\S+) instead", err)[1])
        assert spare.parent.name == ("home" if trouble == "full here" else "work")
        out = spare.read_text()
    assert out == Path("rig.json").read_text()

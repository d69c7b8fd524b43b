import csv
import json
import shlex
import socket

import numpy as np
import pytest
from scipy.signal import lfilter

import lfrzoo as lz
from lfrzoo.cli import main

CHANNELS = "--u valve --y =1+1 "
SMALL = "--nx 2 --np 1 --eta 1 --dependency affine --hidden 0 --starts 2 "


def run(line):
    return main(shlex.split(line))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("commands")
    for seed, name in enumerate(("train", "test")):
        u = np.random.default_rng(seed).uniform(-1, 1, 400)
        y = lfilter([0, 1, 0.5], [1, -0.9, 0.3], u + 0.5 * u * np.tanh(u))
        table = np.c_[0.5 * np.arange(400), u, y + 0.01 * np.sin(np.arange(400) ** 2)]
        np.savetxt(
            folder / f"{name}.csv", table, delimiter=",", header="time,valve,=1+1", comments=""
        )
    np.savetxt(folder / "inputs.csv", u, header="valve", comments="")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        assert run(f"fit train.csv {CHANNELS}{SMALL} --out model.json --report fit.html") == 0
        yield folder


def test_evaluate_needs_no_channels_and_agrees_with_python(folder, capsys):
    assert run("evaluate model.json test.csv --json") == 0
    out, err = capsys.readouterr()
    test = lz.read("test.csv", "valve", "=1+1")
    y_hat = lz.predict(lz.load("model.json"), test)
    assert json.loads(out)["bfr"] == lz.bfr(test.y[50:], y_hat[50:]) > 97
    assert err == ""
    assert "lfrzoo fit train.csv" in (folder / "fit.html").read_text()


def test_simulate_writes_every_bit_with_or_without_outputs(folder):
    for source, y in (("test.csv", "=1+1"), ("inputs.csv", None)):
        assert run(f"simulate model.json {source} --out predicted.csv") == 0
        header, *rows = csv.reader((folder / "predicted.csv").read_text().splitlines())
        assert header == ["'=1+1"]
        expected = lz.predict(lz.load("model.json"), lz.read(source, "valve", y))
        np.testing.assert_array_equal(np.array(rows, float), expected)


def test_compare_prints_and_saves(folder, capsys):
    flags = "--family lfr --family lti --out t.json --report c.html"
    assert run(f"compare train.csv {CHANNELS}{SMALL} {flags}") == 0
    lfr, lti = json.loads((folder / "t.json").read_text())
    assert lfr["bfr"] > 97 > lti["bfr"]
    assert f"{lti['bfr']:.2f}" in capsys.readouterr().out
    assert f"{lti['bfr']:.2f}" in (folder / "c.html").read_text()


def test_ctrl_c_saves_the_best_model_so_far(folder, monkeypatch):
    from lfrzoo.search import _pool

    wait, calls = _pool.futures.wait, []

    def interrupted(pending, *args):
        if len(pending) == 3 and not calls:  # The nonlinear round, with one start done.
            calls.append(None)
            raise KeyboardInterrupt
        return wait(pending, *args)

    monkeypatch.setattr(_pool.futures, "wait", interrupted)
    assert run(f"fit train.csv {CHANNELS}{SMALL} --starts 30 --out stopped.json") == 130
    assert lz.load("stopped.json").scaling.y[0].name == "=1+1"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit train.csv --u valv --y =1+1 --out m.json", "'valve'"),
        (f"fit absent.csv {CHANNELS} --out m.json", "absent.csv"),
        (f"fit train.csv {CHANNELS} --out nowhere/m.json", "folder does not exist"),
        (f"fit train.csv {CHANNELS} --out train.csv", "would be overwritten"),
        (f"fit train.csv {CHANNELS} --out m.json --report m.json", "named twice"),
        (f"fit train.csv {CHANNELS} --out m.json --rows 0:5", "too few samples"),
        (f"fit train.csv {CHANNELS} --out m.json --val-rows 300:", "give --rows"),
        (f"compare train.csv {CHANNELS} --out table.txt", "'.csv', '.json'"),
        ("evaluate train.csv test.csv", "not an lfrzoo model file"),
        ("evaluate model.json test.csv --no-time --ts 2", "sample time"),
        ("evaluate model.json test.csv --window 400", "lower --window"),
        ("zoo nothing", "'silverbox'"),
    ],
)
def test_a_mistake_exits_with_2_and_one_message(folder, capsys, line, message):
    assert run(line) == 2
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert message in err
    assert not (folder / "m.json").exists()


def test_a_scheduler_that_does_not_answer_is_named(folder, capsys):
    with socket.socket() as ours:  # Bound and not listening, so it refuses.
        ours.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        assert run(f"fit train.csv {CHANNELS} --out m.json --scheduler {address}") == 2
    assert "no Dask scheduler answers" in capsys.readouterr().err


@pytest.mark.slow
def test_the_demo_matches_the_true_system(capsys):
    assert run("demo") == 0
    rows = {line[:7]: line.split()[-1] for line in capsys.readouterr().out.splitlines() if line}
    assert float(rows["LPV-LFR"]) > float(rows["true sy"]) - 0.5 > 89


@pytest.mark.parametrize("command", ["fit", "simulate", "evaluate", "compare", "demo", "zoo"])
def test_help(capsys, command):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    assert f"usage: lfrzoo {command}" in capsys.readouterr().out

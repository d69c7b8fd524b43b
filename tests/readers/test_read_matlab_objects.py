"""MATLAB's `iddata`, and columns of text, in each way that a file can hold them."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from scipy.io.matlab import MatlabObject

import lfrzoo as lz
from lfrzoo.cli import main

RNG = np.random.default_rng(0)
U, Y = ([RNG.normal(size=(n, width)) for n in (9, 14)] for width in (2, 1))


def cell(*items):
    cells = np.empty((1, len(items)), object)
    for i, item in enumerate(items):
        cells[0, i] = item
    return cells


def iddata(**changes):
    fields = {"Domain": "Time", "OutputData": cell(*Y), "InputData": cell(*U)}
    fields |= {"OutputName": cell("level"), "OutputUnit": cell("cm"), "InputUnit": cell("V", "")}
    fields |= {"InputName": cell("speed", "valve").T, "Ts": cell(20.0, 20.0)}
    fields |= {"TimeUnit": "milliseconds", "SamplingInstants": cell([], [])} | changes
    record = np.empty((1, 1), [(key, object) for key in fields])
    record[0, 0] = tuple(fields.values())
    return MatlabObject(record, "iddata")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.mat"


def check(records, ts=0.02):
    for record, u, y in zip(records, U, Y, strict=True):
        np.testing.assert_array_equal(np.c_[record.u, record.y], np.c_[u, y])
        assert record.ts == ts


def test_one_experiment():
    path = Path(__file__).with_name("logs") / "iddata.mat"
    data, z = lz.read(path, "drive", "z.speed"), scipy.io.loadmat(path)["z"][0, 0]
    assert (data.u_names, data.y_names, len(data), data.ts) == (("drive",), ("speed",), 300, 0.01)
    np.testing.assert_array_equal(data.y, z["OutputData"][0, 0])


def test_several_experiments(path, capsys):
    scipy.io.savemat(path, {"z": iddata()}, do_compression=True)
    check(records := lz.read(path, "u", "y", split=True))
    assert records[0].units == {"speed": "V", "level": "cm"}
    with pytest.raises(lz.LfrzooError, match="split=True"):
        lz.read(path, "u", "y")
    assert main(["inspect", str(path)]) == 0
    out = capsys.readouterr().out
    assert "Experiments: 2" in out and "--u speed --u valve --y level --out" in out


def test_several_objects_rates_and_domains(path):
    instants = cell(*(100 + 5.0 * np.arange(len(u))[:, None] for u in U))
    objects = {"rates": iddata(Ts=cell(20.0, 40.0)), "spectrum": iddata(Domain="Frequency")}
    objects |= {"timed": iddata(Ts=cell([], []), SamplingInstants=instants)}
    scipy.io.savemat(path, objects | {"free": iddata(InputData=cell([], []), TimeUnit="")})
    check(lz.read(path, "timed.InputData", "timed.level", split=True), 0.005)
    assert [lz.read(path, None, f"rates[{i}].level").ts for i in (0, 1)] == [0.02, 0.04]
    assert [record.ts for record in lz.read(path, None, "free.level", split=True)] == [20, 20]
    with pytest.raises(lz.LfrzooError, match=r"left out.*'spectrum'"):
        lz.read(path, "spectrum.speed")


def test_version_7_3_and_the_newer_kind_of_class(path):
    scipy.io.savemat(path, {"z": iddata()})
    script = """
import matio
from matio.utils import MatlabOpaque
z = matio.load_from_mat("a.mat")["z"]
matio.save_to_mat("hdf5.mat", {"z": z}, version="v7.3")
new = MatlabOpaque({key: z[0, 0][key] for key in z.dtype.names}, "iddata")
matio.save_to_mat("class.mat", {"z": new}, version="v7")
"""
    subprocess.run([sys.executable, "-c", script], cwd=path.parent, check=True)
    for name in ("hdf5.mat", "class.mat"):
        check(lz.read(path.with_name(name), ["speed", "valve"], "level", split=True))


@pytest.mark.parametrize("kind", [object, str])
def test_a_column_of_texts_is_one_variable(path, monkeypatch, kind):
    monkeypatch.setattr("lfrzoo.readers._limits.MAX_VARIABLES", 10)
    stamps = np.array([f"2020-01-02 09:00:{2 * i:02}" for i in range(14)], kind)
    scipy.io.savemat(path, {"log": {"when": stamps, "y": Y[1]}})
    assert lz.read(path, None, "y").ts == 2
    scipy.io.savemat(path, {"log": {"when": stamps, "y": Y[1], "Ts": 1.9}})
    assert lz.read(path, None, "y").ts == 1.9
    scipy.io.savemat(path, {"many": cell(*[Y[1]] * 11)})
    with pytest.raises(lz.LfrzooError, match="limit of 10 variables"):
        lz.read(path, 0)

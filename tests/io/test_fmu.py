"""FMPy validates the exported units and runs them."""

import sys
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest
from exported import STRICT, needs_gcc, run, started, with_all_extras
from helpers import random_lfr, random_signals

import lfrzoo as lz
from lfrzoo.models._fields import replace

fmpy = pytest.importorskip("fmpy")
validate_fmu = pytest.importorskip("fmpy.validation").validate_fmu

pytestmark = needs_gcc

MODEL = with_all_extras(random_lfr(hidden=(4,)), delay=(2, 0))
(U, D), X0 = random_signals(MODEL, 30), np.linspace(-1, 1, MODEL.nx)
START = {f"x0[{i}]": value for i, value in enumerate(X0, 1)}
HELD = START | {"look_ahead": 0}
INPUTS, OUTPUTS = ["u0", "u1", "d0"], ["y0", "y1"]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    (path,) = lz.export(MODEL, tmp_path_factory.mktemp("fmu") / "rig.fmu")
    return str(path)


@pytest.fixture(scope="module")
def expected():
    with jax.enable_x64(True):
        return np.asarray(MODEL.simulate(U, D, X0).y)


def test_a_unit_is_valid_and_has_names_units_and_its_sample_time(path):
    assert validate_fmu(path) == []
    description = fmpy.read_model_description(path)
    found = [(v.name, v.causality, v.unit) for v in description.modelVariables]
    assert found == [
        *((name, "input", "V") for name in INPUTS),
        *((name, "parameter", None) for name in HELD),
        *((name, "output", "V") for name in OUTPUTS),
    ]
    assert float(description.defaultExperiment.stepSize) == 0.1


@pytest.mark.parametrize("start", [0, 1234.5])
def test_fmpy_simulates_it_as_we_do(path, expected, start):
    time = start + 0.1 * np.arange(len(U))
    signals = np.rec.fromarrays([time, *U.T, *D.T], names=["time", *INPUTS])
    result = fmpy.simulate_fmu(
        path, start_time=start, stop_time=time[-1] + 0.1, input=signals, start_values=HELD
    )
    # FMPy reads the outputs at the end of each step, where those of its start are still held.
    found = np.column_stack([result[name] for name in OUTPUTS])
    np.testing.assert_allclose(found, expected[[0, *range(len(U))]], rtol=0, atol=1e-9)


@pytest.mark.parametrize("parts", [1, 3])
def test_outputs_answer_to_the_inputs_of_their_sample_and_are_held(path, expected, tmp_path, parts):
    with started(path, tmp_path, START) as (unit, put, get):
        for k, part in np.ndindex(len(U), parts):
            put(INPUTS, np.r_[U[k], D[k]] + 100 * part)
            np.testing.assert_allclose(get(OUTPUTS), expected[k], rtol=0, atol=1e-9)
            unit.doStep(0.1 * (k + part / parts), 0.1 / parts)


def test_a_host_whose_step_is_slightly_off_never_slips_a_sample(path, expected, tmp_path):
    step = 0.1 * (1 + 5e-5)
    with started(path, tmp_path, HELD) as (unit, put, get):
        for k in range(len(U)):
            put(INPUTS, np.r_[U[k], D[k]])
            unit.doStep(k * step, step)
            np.testing.assert_allclose(get(OUTPUTS), expected[k], rtol=0, atol=1e-9)


def test_a_long_step_takes_every_sample_and_can_be_taken_back(x64, path, tmp_path):
    held = MODEL.simulate(U[[0] * 8], D[[0] * 8], X0).y
    with started(path, tmp_path, HELD) as (unit, put, get):
        put(INPUTS, np.r_[U[0], D[0]])
        unit.doStep(0, 0.25)
        snapshot = unit.getFMUstate()
        stored = unit.serializeFMUstate(snapshot)
        unit.doStep(0.25, 5)
        unit.setFMUstate(unit.deSerializeFMUstate(stored, snapshot))
        np.testing.assert_allclose(get(OUTPUTS), held[2], atol=1e-9)
        unit.doStep(0.25, 0.55)
        np.testing.assert_allclose(get(OUTPUTS), held[7], atol=1e-9)
        unit.freeFMUstate(snapshot)
        for mistake in (lambda: put(["x0[1]"], [0]), lambda: unit.doStep(0.8, np.inf)):
            with pytest.raises(Exception, match="status 3"):
                mistake()


@pytest.mark.parametrize("standard_header", [False, True])
def test_the_sources_build_cleanly_and_agree_with_the_standard(path, tmp_path, standard_header):
    zipfile.ZipFile(path).extractall(tmp_path)
    files = fmpy.read_model_description(path).buildConfigurations[0].sourceFileSets[0].sourceFiles
    include = [f"-I{Path(fmpy.__file__).parent / 'c-code'}"] * standard_header
    run("gcc", *STRICT.split(), "-O0", *include, "-c", *files, cwd=tmp_path / "sources")
    assert run("nm", "rig_fmi.o", cwd=tmp_path / "sources").count(" T fmi2") == 34


def test_the_sources_have_c_linkage_under_a_cpp_compiler(path, tmp_path):
    zipfile.ZipFile(path).extractall(tmp_path)
    run("g++", "-Wall", "-Werror", "-x", "c++", "-c", "rig_fmi.c", cwd=tmp_path / "sources")
    assert run("nm", "rig_fmi.o", cwd=tmp_path / "sources").count(" T fmi2") == 34


@pytest.mark.skipif(sys.platform != "linux", reason="the folders are those of Linux")
@pytest.mark.parametrize(
    ("machine", "folders"), [("x86_64", {"linux64"}), ("aarch64", {"aarch64-linux", "linux64"})]
)
def test_a_binary_is_filed_under_its_processor(tmp_path, monkeypatch, machine, folders):
    monkeypatch.setattr("platform.machine", lambda: machine)
    (path,) = lz.export(lz.LinearStateSpace(0.5, 1, 1, 0), tmp_path / "rig.fmu")
    files = [Path(name) for name in zipfile.ZipFile(path).namelist()]
    assert {file.parent.name for file in files if file.suffix == ".so"} == folders


@pytest.mark.slow
def test_after_a_step_the_outputs_are_those_of_its_end(x64, path, tmp_path):
    x = X0
    with started(path, tmp_path, START) as (unit, put, get):
        for k in range(10):
            put(INPUTS, np.r_[U[k], D[k]])
            unit.doStep(0.1 * k, 0.1)
            x = MODEL.step(x, U[k], D[k])[0]
            np.testing.assert_allclose(get(OUTPUTS), MODEL.step(x, U[k], D[k])[1], atol=1e-9)


def test_a_model_with_no_input_and_no_sample_time(tmp_path):
    model = lz.LinearStateSpace(0.5, np.zeros((1, 0)), 1, np.zeros((1, 0)))
    (path,) = lz.export(model, tmp_path / "string.fmu", precision="single")
    result = fmpy.simulate_fmu(str(path), stop_time=3, start_values={"x0[1]": 8})
    assert result.tolist() == [(0, 8), (1, 4), (2, 2), (3, 1)]


def test_names_stay_text_and_without_a_compiler_the_sources_are_still_written(
    tmp_path, monkeypatch
):
    names = ['a<"&\n\0*/ $n \ud800θ', "time", "y0", ""]
    channels = [lz.Channel(name, "°C") for name in names]
    model = replace(MODEL, scaling=lz.Scaling(channels[:2], channels[2:], channels[2:3]))
    monkeypatch.setenv("CC", str(tmp_path / "missing"))
    with pytest.warns(lz.LfrzooWarning, match="sources and no binary"):
        (path,) = lz.export(model, tmp_path / "2 rigs.fmu")
    assert validate_fmu(str(path)) == [] and fmpy.supported_platforms(str(path)) == ["c-code"]
    found = [
        v.name for v in fmpy.read_model_description(str(path)).modelVariables if v.unit == "°C"
    ]
    assert found == ['a<"&  */ $n  θ', "time_", "y0", "y0_", "y"]

"""Controllers and estimators in files, in C and as FMUs. The samples spare us a design."""

import contextlib
import ctypes
import functools
import itertools
import json
import re
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
from exported import STRICT, first_signals, fixed_signals, needs_gcc, outputs_of, run, started

import lfrzoo as lz
from lfrzoo.cli import main

FOLDER = Path(__file__).parents[1] / "samples" / "version-2"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
CONTROLLERS = ["lpv", "mpc"]


@functools.cache
def sample(name):
    return lz.load(FOLDER / f"{name}.json")


@pytest.mark.parametrize("name", EXPECTED)
def test_a_sample_of_version_2_gives_its_expected_output_and_is_saved_whole(x64, tmp_path, name):
    np.testing.assert_allclose(outputs_of(sample(name)), EXPECTED[name], rtol=0, atol=1e-7)
    lz.save(sample(name), tmp_path / "again.json")
    assert eqx.tree_equal(lz.load(tmp_path / "again.json"), sample(name))


def test_a_sample_keeps_its_noise_model():
    noise = sample("extras").noise
    assert (noise.gain.shape, noise.decay.shape) == ((3, 2), (2, 2)) and noise.variance.min() > 0


class Compiled:
    """The C of a sample. Arrays have the lengths that its header gives."""

    def __init__(self, name, folder, precision):
        source = str(FOLDER / f"{name}.json")
        assert main(["export", source, str(folder / "loop.c"), "--precision", precision]) == 0
        (folder / "size.c").write_text('#include "loop.h"\nint size = sizeof(loop_state);\n')
        flags = [*STRICT.split(), "-O0", "-Wstack-usage=4096", "-shared", "-fPIC"]
        run("gcc", *flags, "loop.c", "size.c", "-o", "loop.so", "-lm", cwd=folder)
        self.folder, self.dtype = folder, {"double": np.float64, "single": np.float32}[precision]
        self.library = ctypes.CDLL(str(folder / "loop.so"))
        sizes = dict(re.findall(r"#define LOOP_N(\w) (\d+)", (folder / "loop.h").read_text()))
        self.lengths = [int(sizes[group]) for group in ("XPYU" if name == "estimator" else "U")]

    def init(self, *signals):
        # Whatever the memory held must not matter, and these bytes are NaN.
        state = np.full(ctypes.c_int.in_dll(self.library, "size").value, 255, np.uint8)
        self.library.loop_init(state.ctypes, *self.pointers(signals))
        return state

    def step(self, state, *signals):
        outputs = [np.zeros(length, self.dtype) for length in self.lengths]
        self.library.loop_step(state.ctypes, *self.pointers(signals), *(a.ctypes for a in outputs))
        return state, np.hstack(outputs)

    def pointers(self, signals):
        return [np.array(signal, self.dtype, order="C").ctypes for signal in signals]


@pytest.fixture(scope="module")
def compiled(tmp_path_factory):
    return functools.cache(
        lambda name, precision: Compiled(name, tmp_path_factory.mktemp("c"), precision)
    )


@needs_gcc
@pytest.mark.parametrize("name", [*CONTROLLERS, "estimator"])
def test_c_gives_what_jax_gave_and_instances_do_not_meet(compiled, name):
    code, start = compiled(name, "double"), first_signals(sample(name))
    state, other, rows = code.init(*start), code.init(*start), []
    for signals in zip(*fixed_signals(sample(name)).values(), strict=True):
        rows.append(code.step(state, *signals)[1])
        assert np.isfinite(code.step(other, *(np.nan * a for a in signals))[1]).all()
    np.testing.assert_allclose(rows, EXPECTED[name], rtol=0, atol=1e-7)


def cost(controller, design):
    """The cost of a loop on the model, with noise, a load and steps of the set point."""
    model, signals, goal = design.model, fixed_signals(design), design.goal
    noise, step = 0.02 * np.random.default_rng(0).normal(size=(60, 2)), eqx.filter_jit(model.step)
    u, y, d = first_signals(design)
    x, state, total = np.zeros(model.nx), controller.init(u, y, d), 0
    for k in range(60):
        reference, y = signals["reference"][k // 3], np.asarray(step(x, u, d)[1])
        last, (state, u) = u, controller.step(state, reference, y + noise[k], d)
        u = np.asarray(u, np.float64)
        x = step(x, u + 0.2 * (k > 15), d)[0]
        total += (
            goal.tracking @ (y - reference.reshape(-1, 2)[0]) ** 2 + goal.effort @ (u - last) ** 2
        )
    return total


@needs_gcc
@pytest.mark.parametrize(
    ("name", "precision"), [("lpv", "double"), ("mpc", "double"), ("mpc", "single")]
)
def test_c_has_the_same_cost_in_the_same_loop(x64, compiled, name, precision):
    design, code = sample(name), compiled(name, precision)
    assert cost(code, design) == pytest.approx(cost(design, design), rel=1e-4)
    assert ("double" in (code.folder / "loop.c").read_text()) == (precision == "double")


@needs_gcc
def test_the_interface_is_fixed_and_needs_nothing_but_libm(compiled):
    folder = compiled("mpc", "double").folder
    (folder / "main.cpp").write_text(
        '#include "loop.h"\nextern "C" {\n'
        "void loop_init(loop_state *state, const double *u, const double *y, const double *d);\n"
        "void loop_step(loop_state *state, const double *reference, const double *y,"
        " const double *d, double *u);\n}\nint main() { return LOOP_PREVIEW - 2; }\n"
    )
    run("g++", "-Wall", "-Wextra", "-Werror", "main.cpp", "loop.c", "-o", "main", cwd=folder)
    run("./main", cwd=folder)
    assert re.findall("#include.*", source := (folder / "loop.c").read_text()) == [
        "#include <math.h>"
    ]
    assert not re.search(r"alloc|^static (?!const|\w+ \w+\()", source, re.M)


@needs_gcc
@pytest.mark.parametrize("name", ["mpc", "estimator"])
def test_as_an_fmu(tmp_path, monkeypatch, name):
    validation = pytest.importorskip("fmpy.validation")
    monkeypatch.setattr("lfrzoo.io._export._fmu._binary._OPTIMISATION", "-O0")
    (path,) = lz.export(sample(name), tmp_path / "loop.fmu")
    assert validation.validate_fmu(str(path)) == []
    u, y, d = (["u1", "u2"], ["y1", "y2"], ["d"])
    if name == "estimator":
        inputs, outputs = u + y + d, ["x[1]", "x[2]", "x[3]", "x[4]", "p[1]"]
        outputs += ["y1_estimate", "y2_estimate", "u1_load", "u2_load"]
    else:
        inputs = [f"{c}_reference{row}" for row in ("", "+1", "+2") for c in y] + y + d
        outputs = u
    signals = fixed_signals(sample(name))
    # A start reads the first sample's value of whatever is an input.
    given = dict(zip("uyd", first_signals(sample(name)), strict=True))
    start = [signals[g][0] if g in signals else given[g] for g in "uyd"]
    parameters = {} if "u" in signals else {"u1_start": start[0][0], "u2_start": start[0][1]}
    with jax.enable_x64(True), started(path, tmp_path, parameters) as (unit, put, get):
        state = sample(name).init(*start)
        for k, now in enumerate(zip(*signals.values(), strict=True)):
            state, expected = sample(name).step(state, *now)
            put(inputs, np.hstack([a.ravel() for a in now]))
            np.testing.assert_allclose(
                get(outputs), np.hstack(jax.tree.leaves(expected)), atol=1e-9
            )
            unit.doStep(0.1 * k, 0.1)


def commissioning(name):
    """A run with a spike, an override and new settings; and what Python makes of it."""
    controller, signals, rows = sample(name), fixed_signals(sample(name)), []
    settings = dict(u_max=[0.1, 2]) | (dict(effort=[5.0, 0.5]) if name == "mpc" else {})
    signals["y"][15, 1] += 40
    state = controller.init(first_signals(controller)[0], signals["y"][0], signals["d"][0])
    for k, now in enumerate(zip(*signals.values(), strict=True)):
        state = controller.retune(state, **settings) if k == 9 else state
        applied = np.array([0.5, -0.5]) if k in (4, 5) else None
        state, u = controller.step(state, *now, applied=applied)
        status = controller.status(state)
        rows.append((now, applied, settings if k == 9 else {}, np.hstack([u, *status])))
    assert [k for k, row in enumerate(rows) if row[3][-4]][:2] == [7, 15]
    return rows


@needs_gcc
@pytest.mark.parametrize("name", CONTROLLERS)
def test_c_is_overridden_retuned_and_asked_as_python_is(x64, compiled, name):
    code, rows = compiled(name, "double"), commissioning(name)
    members = re.findall(r"const double \*(\w+);", (code.folder / "loop.h").read_text())
    state = code.init(first_signals(sample(name))[0], *rows[0][0][1:])

    def retune(**settings):
        arrays = {key: np.array(value, float) for key, value in settings.items()}
        pointers = [arrays[key].ctypes.data if key in arrays else 0 for key in members]
        return code.library.loop_retune(state.ctypes, np.array(pointers, np.uintp).ctypes)

    for signals, applied, settings, expected in rows:
        assert retune(u_min=[3, 0], du_max=[0.01, 0.01]) == retune(du_max=[np.nan, 1]) == 1
        assert retune(**settings) == 0
        if applied is not None:
            code.library.loop_applied(state.ctypes, applied.ctypes)
        u, estimates = code.step(state, *signals)[1], [np.zeros(n) for n in (4, 2, 2)]
        flags = code.library.loop_status(state.ctypes, *(a.ctypes for a in estimates))
        assert flags == code.library.loop_status(state.ctypes, None, None, None)
        found = np.hstack([u, *estimates, [flags >> bit & 1 for bit in range(4)]])
        np.testing.assert_allclose(found, expected, atol=1e-7)


@needs_gcc
def test_an_fmu_is_overridden_retuned_and_asked_as_python_is(x64, tmp_path, monkeypatch):
    pytest.importorskip("fmpy")
    monkeypatch.setattr("lfrzoo.io._export._fmu._binary._OPTIMISATION", "-O0")
    (path,), u = lz.export(sample("lpv"), tmp_path / "loop.fmu"), first_signals(sample("lpv"))[0]
    outputs = "u1 u2 x[1] x[2] x[3] x[4] y1_estimate y2_estimate u1_load u2_load".split()
    outputs += ["rejected", "limited", "unfinished", "outside"]
    parameters = {"u1_start": u[0], "u2_start": u[1], "look_ahead": 0}
    with started(path, tmp_path, parameters) as (unit, put, get):
        for k, (signals, applied, settings, expected) in enumerate(commissioning("lpv")):
            put(["y1_reference", "y2_reference", "y1", "y2", "d"], np.hstack(signals))
            put(
                ["override", "u1_applied", "u2_applied"],
                [0, 9, 9] if applied is None else [1, *applied],
            )
            if settings:
                put(["u1_max", "u2_max"], settings["u_max"])
            unit.doStep(0.1 * k, 0.1)
            np.testing.assert_allclose(get(outputs), expected, atol=1e-7)


@needs_gcc
@pytest.mark.slow
def test_two_units_close_a_loop_in_the_order_that_fmi_allows(tmp_path, monkeypatch):
    pytest.importorskip("fmpy")
    monkeypatch.setattr("lfrzoo.io._export._fmu._binary._OPTIMISATION", "-O0")
    model, data = (
        lz.zoo.load("msd"),
        lz.systems.MassSpringDamper().generate(500, key=jax.random.key(0)),
    )
    controller = lz.design(model, data, "lpv", effort=0.002, u_min=-8, u_max=8, guarantee=False)
    reference, u, y = (
        np.repeat([0, 0.5], [30, 60]),
        *(c[0].name for c in (model.scaling.u, model.scaling.y)),
    )
    ideal = lz.close_loop(controller, reference).y[:, 0]
    paths = [
        lz.export(each, tmp_path / f"unit{i}.fmu")[0] for i, each in enumerate((model, controller))
    ]
    for parts, in_turn in itertools.product((1, 10), (False, True)):
        with (
            started(paths[0], tmp_path / "a", {}) as (plant, put_u, get_y),
            started(paths[1], tmp_path / "b", {}) as (loop, put_y, get_u),
        ):
            seen, h = [], 0.1 / parts
            for k in range(len(reference) * parts):
                # No unit is read between its setting and its step.
                (now,), sent = get_y([y]), get_u([u])
                put_y([f"{y}_reference", y], [reference[k // parts], now])
                loop.doStep(k * h, h)
                put_u([u], get_u([u]) if in_turn else sent)
                plant.doStep(k * h, h)
                seen.append(now)
        assert 0.5 < max(seen) < ideal.max() + 0.005 and abs(seen[-1] - 0.5) < 1e-3
        if not in_turn:  # The same loop, but that it learns of the new set point a sample later.
            np.testing.assert_allclose(seen[31 * parts :: parts], ideal[30:-1], atol=0.005)


def edits(node, path=()):
    """Each way to give one value in a controller's file another type, shape or sign."""
    for key, child in node.get("fields", {}).items():
        if key in ("model", "core", "scaling"):
            yield (*path, key), None
            continue
        if isinstance(child, dict) and "module" in child and key != "guard":
            yield from edits(child, (*path, key))
        changed = ["x", {"list": []}]
        if isinstance(child, dict) and "shape" in child:
            stored = "bits" if "bits" in child else "values"
            changed.append(child | {"shape": [1, *child["shape"]]})
            if child["shape"]:
                longer = [2 * child["shape"][0], *child["shape"][1:]]
                changed.append(child | {"shape": longer, stored: 2 * child[stored]})
            if key in "P size sensor process initial response tracking effort u_max du_max".split():
                changed.append(child | {"values": [-value - 9 for value in child["values"]]})
        elif type(child) is int:
            changed += [-1, 0.5, True, 10**12]
        elif key in ("delay", "knots", "tracked"):
            changed += [{"tuple": child["tuple"][1:]}, {"tuple": [-1, *child["tuple"][1:]]}]
        yield from (((*path, key), value) for value in changed)


@pytest.mark.parametrize("name", [*CONTROLLERS, "estimator"])
def test_an_edit_of_type_shape_or_sign_is_refused_on_loading(tmp_path, name):
    lz.save(sample(name), path := tmp_path / "loop.json")
    text, loaded = path.read_text(), []
    tried = list(edits(json.loads(text)["model"]))
    assert len(tried) > 80
    for keys, value in tried:
        node = (document := json.loads(text) | {"sha256": None})["model"]
        for key in keys[:-1]:
            node = node["fields"][key]
        node["fields"][keys[-1]] = value
        path.write_text(json.dumps(document))
        with contextlib.suppress(lz.LfrzooError):
            loaded.append((lz.load(path), keys, str(value)[:60])[1:])
    assert loaded == []


def test_what_cannot_be_exported_is_refused(tmp_path):
    controller = sample("mpc")
    cases = [
        ("MATLAB gets models", controller, "loop.mat"),
        ("holds NaN", jax.tree.map(lambda a: a * np.nan, controller), "loop.c"),
        ("an ensemble", jax.tree.map(lambda a: np.stack([a, a]), controller), "loop.c"),
    ]
    for message, subject, name in cases:
        with pytest.raises(lz.LfrzooError, match=message):
            lz.export(subject, tmp_path / name)
    assert list(tmp_path.iterdir()) == []

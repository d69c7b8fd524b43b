"""The exports are run by real Octave and gcc, and compared with `simulate`."""

import ctypes
import functools
import re
import shutil
from pathlib import Path

import jax
import jax.random as jr
import numpy as np
import pytest
import scipy.io
from exported import STRICT, needs_gcc, run, with_all_extras
from helpers import random_lfr, random_scaling, random_signals, randomised

import lfrzoo as lz
from lfrzoo.models._fields import replace
from lfrzoo.models._model import bare, with_extras
from lfrzoo.models._network import ACTIVATIONS

needs_octave = pytest.mark.skipif(not shutil.which("octave-cli"), reason="Octave is not installed")

AWKWARD = "*/ #error x\n%}\nerror('x') '\"\\\r??/ $n ${N} °C θ\0"


def pivoting():
    # Without pivoting, elimination divides by 1 − 2 p = 0, since this box holds p at 0.5.
    base = random_lfr(eta=(2,))
    plant = replace(base.plant, dzw=lz.MatrixDzw([[2.0, 1], [-5, -2]]))
    steady = jax.tree.map(np.zeros_like, base.scheduler)
    return replace(base, plant=plant, scheduler=lz.BoxScheduler(steady, -3, 1))


def shrunk():
    model = random_lfr(hidden=(4,))
    u, d = random_signals(model, 30, seed=1)
    # A quiet record, so that the test signals saturate the new scheduler.
    return lz.shrink_box(model, lz.Dataset(0.3 * u, None, 0.3 * d))


def linear():
    P = random_lfr().plant
    return lz.LinearStateSpace(P.Ax, P.Bu, P.Cy, P.Dyu, random_scaling(2, 2, 1))


def subnet():
    model = lz.to_lpvss(random_lfr(dzw=None))
    return randomised(jax.eval_shape(lambda: lz.LPVSubnet(model, 2, key=jr.key(0))), size=0.15)


MODELS = {
    "affine": lambda: random_lfr(dzw=None),
    "scalar": lambda: random_lfr(1, 1, 1, 0, (1,)),
    "expm_without_d": lambda: random_lfr(nu=3, nd=0, dzw=lz.WellPosedDzw),
    "external": lambda: random_lfr(nd=2, reads="d"),
    "no_hidden_layer": lambda: replace(
        random_lfr(dzw=None),
        scheduler=randomised(
            jax.eval_shape(lambda: lz.ResNetScheduler(3, 2, 1, 2, (), reads="ud", key=jr.key(0)))
        ),
    ),
    **{
        name: functools.partial(random_lfr, hidden=(5, 4), activation=name, reads=reads)
        for name, reads in zip(ACTIVATIONS, ["xud", "xd", "xu"], strict=True)
    },
    "pivoting": pivoting,
    "shrunk": shrunk,
    "two_boxes": lambda: lz.rescale_box(
        lz.rescale_box(random_lfr(dzw=None), [-0.2, 0], [0.4, 0.5]), [-2, -0.5], [0.5, 1]
    ),
    "linear": linear,
    "subnet": subnet,
    "stable": lambda: lz.load(Path(__file__).parents[1] / "samples" / "version-2" / "stable.json"),
    "delayed": lambda: with_extras(random_lfr(reads="ud"), delay=(0, 4)),
    "guarded": lambda: with_all_extras(random_lfr(), delay=(0, 0)),
    "all_extras": lambda: with_all_extras(random_lfr(nu=3), delay=(3, 0, 1)),
    "linear_extras": lambda: with_all_extras(linear(), delay=(1, 2)),
    "subnet_extras": lambda: with_all_extras(subnet(), delay=(2, 2)),
    "no_input": lambda: with_all_extras(random_lfr(nu=0, nd=0), delay=()),
    "linear_no_input": lambda: lz.LinearStateSpace(0.9, np.zeros((1, 0)), 2, np.zeros((1, 0))),
}


class Leaky(lz.SelfScheduledLFR):
    def _advance(self, x, u, d):
        return super()._advance(0.5 * x, u, d)


def nonlinear():
    plant, scaling = random_lfr(dzw=None).plant, random_scaling(2, 2, 1)
    return randomised(jax.eval_shape(lambda: lz.NonlinearLFR(plant, (5,), scaling, key=jr.key(0))))


def leaky(model):
    return Leaky(model.plant, model.scheduler, model.scaling)


# These have no LFR that MATLAB could take, and their C is compiled from their own `step`.
COMPILED = {
    "nonlinear": nonlinear,
    "nonlinear_extras": lambda: with_all_extras(nonlinear(), delay=(3, 1)),
    "subclass": lambda: leaky(random_lfr(hidden=(4,), dzw=lz.WellPosedDzw)),
    "subclass_pivoting": lambda: leaky(pivoting()),
}


@functools.cache
def case(name):
    model = (MODELS | COMPILED)[name]()
    (u, d), x0 = random_signals(model, 30), np.linspace(-1, 2, model.nx)
    with jax.enable_x64(True):
        return model, u, d, x0, [np.asarray(a) for a in model.simulate(u, d, x0)]


def octave(script, cwd):
    return run("octave-cli", "--quiet", "--no-init-file", "--no-history", "--eval", script, cwd=cwd)


def run_c(source, prefix, model, u, d, x0, dtype=np.float64):
    run(
        "gcc", *STRICT.split(), "-shared", "-fPIC", source, "-o", "rig.so", "-lm", cwd=source.parent
    )
    library, x, rows = ctypes.CDLL(str(source.parent / "rig.so")), x0.astype(dtype), []
    for k in range(len(u)):
        y, p = np.zeros(model.ny, dtype), np.zeros(getattr(model, "n_p", 0), dtype)
        signals = [x, u[k].astype(dtype), None if d is None else d[k].astype(dtype)]
        pointers, before = [None if a is None else a.ctypes for a in signals], x.copy()
        if len(p):
            reads = getattr(getattr(model, "scheduler", None), "reads", "xud")
            reads += "x" * any(model.delay)
            needed = [a if g in reads else None for g, a in zip("xud", pointers, strict=True)]
            getattr(library, f"{prefix}_schedule")(*needed, p.ctypes)
        getattr(library, f"{prefix}_step")(*pointers, y.ctypes)
        rows.append(np.r_[y, before, p])
    return np.array(rows)


@needs_gcc
@pytest.mark.parametrize("name", MODELS | COMPILED)
def test_c_matches_simulate(tmp_path, name):
    model, u, d, x0, expected = case(name)
    source, _ = lz.export(model, tmp_path / "rig.c")
    found = run_c(source, "rig", model, u, d, x0)
    np.testing.assert_allclose(found, np.hstack(expected), rtol=0, atol=1e-11)


@needs_gcc
@pytest.mark.parametrize(
    "name", ["shrunk", "relu", "log", "linear", "all_extras", "nonlinear_extras"]
)
def test_single_precision_c_uses_no_double(tmp_path, name):
    model, u, d, x0, expected = case(name)
    source, _ = lz.export(model, tmp_path / "rig.c", precision="single")
    assert "double" not in source.read_text()
    found = run_c(source, "rig", model, u, d, x0, np.float32)
    np.testing.assert_allclose(found, np.hstack(expected), rtol=0, atol=1e-4)


@needs_gcc
def test_single_precision_c_keeps_the_digits_of_a_slow_pole(tmp_path):
    # Rounded to a float, this pole would change the decay by 3e-5.
    model, u = lz.LinearStateSpace(0.99999, 1, 1, 0), np.zeros((2000, 1))
    source, _ = lz.export(model, tmp_path / "rig.c", precision="single")
    y = run_c(source, "rig", model, u, None, np.ones(1), np.float32)[:, 0]
    np.testing.assert_allclose(y, 0.99999 ** np.arange(2000), rtol=0, atol=1e-5)


@needs_gcc
def test_two_models_link_into_one_program_with_nothing_but_libm(tmp_path):
    lz.export(case("tanh")[0], tmp_path / "rig.c")
    lz.export(lz.LinearStateSpace(0.5, 1, 1, 3), tmp_path / "other.c")
    (tmp_path / "main.c").write_text(
        '#include <stdio.h>\n#include "rig.h"\n#include "rig.h"\n#include "other.h"\n'
        "int main(void) { double x[RIG_NX] = {0}, u[RIG_NU] = {1}, d[RIG_ND] = {0}, y[RIG_NY];\n"
        "rig_step(x, u, d, y); x[0] = 1; other_step(x, u, NULL, y);\n"
        'printf("%g %g %g", x[0], y[0], RIG_TS); return 0; }\n'
    )
    run("gcc", *STRICT.split(), "-c", "main.c", "rig.c", "other.c", cwd=tmp_path)
    run("gcc", "main.o", "rig.o", "other.o", "-lm", "-o", "main", cwd=tmp_path)
    assert run("./main", cwd=tmp_path) == "1.5 4 0.1"
    assert re.findall("#include.*", (tmp_path / "rig.c").read_text()) == ["#include <math.h>"]
    outside = run("nm", "-u", "rig.o", cwd=tmp_path)
    assert "tanh" in outside and "alloc" not in outside


@needs_gcc
@pytest.mark.skipif(not shutil.which("g++"), reason="g++ is not installed")
@pytest.mark.parametrize("compiler", ["gcc", "g++"])
def test_a_cpp_program_links_whichever_compiler_took_the_source(tmp_path, compiler):
    model, u, d, x0, (y, *_) = case("all_extras")
    lz.export(model, tmp_path / "rig.c")
    x0, u, d = (", ".join(map(repr, values.tolist())) for values in (x0, u[0], d[0]))
    (tmp_path / "main.cpp").write_text(
        '#include <stdio.h>\n#include "rig.h"\n'
        f"int main() {{ double x[] = {{{x0}}}, u[] = {{{u}}}, "
        f'd[] = {{{d}}}, y[RIG_NY]; rig_step(x, u, d, y); printf("%.17g", y[0]); }}\n'
    )
    run(compiler, "-Wall", "-Wextra", "-pedantic", "-Werror", "-c", "rig.c", cwd=tmp_path)
    run("g++", "main.cpp", "rig.o", "-o", "main", cwd=tmp_path)
    assert float(run("./main", cwd=tmp_path)) == pytest.approx(y[0, 0], abs=1e-12)


@needs_gcc
def test_external_names_differ_within_31_characters(tmp_path):
    stems = ["a" * 28, "b" * 29, "c" * 40 + "_left", "c" * 40 + "_right"]
    for stem in stems:
        lz.export(case("scalar")[0], tmp_path / f"{stem}.c")
    # A program that calls them by their whole names keeps working.
    calls = "".join(f"{stem}_step(x, u, 0, y); {stem}_schedule(x, u, 0, y);" for stem in stems)
    (tmp_path / "main.c").write_text(
        "".join(f'#include "{stem}.h"\n' for stem in stems)
        + f"int main(void) {{ double x[1] = {{0}}, u[1] = {{0}}, y[1]; {calls} return 0; }}\n"
    )
    run("gcc", "-c", "main.c", *(f"{stem}.c" for stem in stems), cwd=tmp_path)
    objects = [f"{stem}.o" for stem in stems]
    run("gcc", "main.o", *objects, "-lm", "-o", "main", cwd=tmp_path)
    names = re.findall(r" T _?(\w+)", run("nm", *objects, cwd=tmp_path))
    assert len({name[:31] for name in names}) == 8
    assert {f"{stems[0]}_step", f"{stems[0]}_schedule"} < set(names)


@pytest.fixture(scope="module")
def from_octave(tmp_path_factory):
    """Octave starts once: it simulates each export, and then closes each M with Δ(p)."""
    folder, simulate, close = tmp_path_factory.mktemp("octave"), "", "pkg load control;"
    for name in MODELS:
        model, u, d, x0, _ = case(name)
        lz.export(model, folder / f"{name}.mat")
        signals = {"u": u, "d": np.zeros((0, 0)) if d is None else d, "x0": x0}
        scipy.io.savemat(folder / f"{name}_in.mat", signals)
        simulate += f"load {name}_in.mat; [y, x, p] = {name}_simulate(u, d, x0);"
        simulate += f"out.{name}.run = [y, x, p];"
        close += f"""load {name}.mat; G = ss(M.A, M.B, M.C, M.D, Ts);
            if np > 0, G = lft(diag(repelem(0.7 - 0.4 * (1:np), eta)), G); end
            [A, B, C, D, ts] = ssdata(G); out.{name}.frozen = [A, B; C, D];
            out.{name}.rest = [ts; u_op; y_op];"""
    octave(f"{simulate} {close} save -v6 out.mat out", folder)
    return scipy.io.loadmat(folder / "out.mat")["out"][0, 0]


@needs_octave
@pytest.mark.parametrize("name", MODELS)
def test_octave_matches_simulate(from_octave, name):
    found = from_octave[name][0, 0]["run"]
    np.testing.assert_allclose(found, np.hstack(case(name)[-1]), rtol=0, atol=1e-11)


@needs_octave
@pytest.mark.parametrize("name", MODELS)
def test_closing_m_in_octave_gives_the_frozen_model(from_octave, name):
    model, found = case(name)[0], from_octave[name][0, 0]
    s = lz.frozen(model, 0.7 - 0.4 * np.arange(1, getattr(model, "n_p", 0) + 1))
    np.testing.assert_allclose(found["frozen"], np.block([[s.A, s.B], [s.C, s.D]]), atol=1e-12)
    np.testing.assert_allclose(found["rest"][:, 0], np.r_[model.ts or -1, s.u, s.y])


@needs_octave
def test_the_octave_function_has_defaults_and_checks_its_arguments(tmp_path):
    lz.export(lz.LinearStateSpace(0.5, 1, 1, 0), tmp_path / "rig.mat")
    calls = ["rig_simulate([1, 1])", "rig_simulate(1, 1)", "rig_simulate(1, [], [1, 2])"]
    script = "printf('%g ', rig_simulate([1; 0; 0])); load rig.mat; disp(Ts);"
    script += "".join(f"try, {call}; catch e, disp(e.message); end;" for call in calls)
    first, *errors = octave(script, tmp_path).splitlines()
    assert first == "0 1 0.5 -1"
    assert [error.split()[0] for error in errors] == ["u", "d", "x0"]


@pytest.mark.parametrize("name", ["shrunk", "external"])
def test_the_scheduler_in_the_mat_file_follows_the_documented_formula(tmp_path, name):
    model, u, d, _, (_, x, p) = case(name)
    s = scipy.io.loadmat(lz.export(model, tmp_path / "rig.mat")[0])["scheduler"][0, 0]
    signals = np.hstack([{"x": x, "u": u, "d": d}[group] for group in s["reads"][0]]).T
    h = v = (signals - s["offset"]) / s["scale"]
    for i, (weight, bias) in enumerate(zip(s["weights"][0], s["biases"][0], strict=True)):
        h = weight @ (np.tanh(h) if i else h) + bias
    found = np.tanh(s["W"] @ v + s["b"] + (h if s["weights"].size else 0))
    if s["centre"].size:
        found = np.clip((found - s["centre"]) / s["radius"], -1, 1)
        assert np.abs(found).max() == 1
    np.testing.assert_allclose(found.T, p, atol=1e-12)


@needs_gcc
@needs_octave
def test_a_long_delay_costs_next_to_nothing(x64, tmp_path):
    short = case("affine")[0]
    model, (u, d) = with_extras(short, delay=(700, 300)), random_signals(short, 720)
    expected, sizes = model.simulate(u, d), []
    for each in (short, model):
        paths = lz.export(each, tmp_path / "rig.c") + lz.export(each, tmp_path / "rig.mat")
        sizes.append(sum(path.stat().st_size for path in paths))
    assert sizes[1] < sizes[0] + 30_000
    found = run_c(paths[0], "rig", model, u, d, np.zeros(model.nx))
    np.testing.assert_allclose(found, np.hstack(expected), atol=1e-11)
    scipy.io.savemat(tmp_path / "in.mat", {"u": u, "d": d})
    script = "load in.mat; load rig.mat; y = rig_simulate(u, d); printf('%.17g ', rows(M.A), y');"
    nx, *y = map(float, octave(script, tmp_path).split())
    assert nx == 1003
    np.testing.assert_allclose(y, np.ravel(expected.y), atol=1e-11)


def test_the_noise_model_in_the_mat_file_is_in_the_users_units(x64, tmp_path):
    model, u, d, x0, (y, *_) = case("linear_extras")
    model, scales = with_extras(model, guard=None), model.scaling.scales("y")
    mat = scipy.io.loadmat(lz.export(model, tmp_path / "rig.mat")[0], simplify_cells=True)
    (A, B, C, D), noise, own = mat["M"].values(), mat["noise"], model.noise
    x, ours = x0, x0
    for k in range(len(u)):
        du = u[k] - mat["u_op"]
        x = A @ x + B @ du + noise["gain"] @ (y[k] - mat["y_op"] - C @ x - D @ du)
        ours, predicted = map(np.array, model.step(ours, u[k], d[k]))
        ours[: model.order] += own.gain @ ((y[k] - predicted) / scales)
    np.testing.assert_allclose(x, ours, atol=1e-11)
    np.testing.assert_allclose(noise["variance"], own.variance * scales**2)
    np.testing.assert_array_equal([noise["decay"], noise["drive"]], [own.decay, own.drive])
    plain = scipy.io.loadmat(lz.export(bare(model), tmp_path / "rig.mat")[0], simplify_cells=True)
    np.testing.assert_allclose(mat["M0"]["B"], plain["M"]["B"])
    assert (plain["noise"].size, mat["delay"].tolist()) == (0, [1, 2])


@pytest.mark.parametrize("name", ["guarded", "all_extras", "no_input"])
def test_the_guard_of_these_cases_both_acts_and_rests(name):
    model, *_, (_, x, _) = case(name)
    assert model.guard.radius(x).min() < 1 < model.guard.radius(x).max()


@needs_gcc
@needs_octave
@pytest.mark.parametrize(
    ("stem", "prefix"), [("2 a\"b');\n*$n", "model_2_a_b______n"), ("é" + "x" * 80, None)]
)
def test_names_stay_text(tmp_path, stem, prefix):
    model, u, d, x0, expected = case("affine")
    prefix = prefix or "model__" + "x" * 41
    channels = tuple(lz.Channel(AWKWARD, "°C", c.offset, c.scale) for c in model.scaling.u)
    model = replace(model, scaling=replace(model.scaling, u=channels))
    source, header = lz.export(model, tmp_path / f"{stem}.c")
    run("gcc", *STRICT.split(), "-fsyntax-only", header, cwd=tmp_path)
    alias = re.search(rf"#define {prefix}_step (\w+)_step", header.read_text())
    found = run_c(source, alias[1] if alias else prefix, model, u, d, x0)
    np.testing.assert_allclose(found, np.hstack(expected))
    mat, function = lz.export(model, tmp_path / f"{stem}.mat")
    assert function.name == f"{prefix}_simulate.m"
    assert scipy.io.loadmat(mat)["u_units"][0, 1][0] == "°C"
    mat.rename(tmp_path / "rig.mat")
    script = (
        f"disp(numel({prefix}_simulate([0, 0], 0))); load rig.mat; printf('%d ', +u_names{{1}})"
    )
    count, *codes = map(int, octave(script, tmp_path).split())
    assert count == 2 and bytes(code % 256 for code in codes).decode() == AWKWARD


def test_a_refusal_leaves_the_folder_as_it_was(tmp_path):
    class Own(lz.LinearTanhScheduler):
        def __call__(self, x, u, d=None):
            return -super().__call__(x, u, d)

    model = case("affine")[0]
    own = replace(model, scheduler=jax.eval_shape(lambda: Own(3, 2, 1, 2, key=jr.key(0))))
    (tmp_path / "rig.c").write_text("old")
    (tmp_path / "blocked.h").mkdir()
    cases = [
        ("the scheduler Own", randomised(own), "rig.mat", "double"),
        ("cannot export a LFRPlant", model.plant, "rig.mat", "double"),
        ("cannot export a NonlinearLFR", nonlinear(), "rig.mat", "double"),
        ("NaN", jax.tree.map(lambda a: a * np.nan, nonlinear()), "rig.c", "double"),
        ("too large", jax.tree.map(lambda a: a * 1e60, nonlinear()), "rig.c", "single"),
        ("NaN", jax.tree.map(lambda a: a * np.nan, model), "rig.c", "double"),
        ("too large", lz.LinearStateSpace(0, 1e60, 1, 0), "rig.c", "single"),
        ("only C code", model, "rig.mat", "single"),
        ("precision is 'half'", model, "rig.c", "half"),
        (r"\.c or \.mat", model, "rig.json", "double"),
        ("is a folder", model, "blocked.c", "double"),
    ]
    for message, value, name, precision in cases:
        with pytest.raises(lz.LfrzooError, match=message):
            lz.export(value, tmp_path / name, precision=precision)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["blocked.h", "rig.c"]
    assert (tmp_path / "rig.c").read_text() == "old"


def test_an_ill_posed_model_is_exported_with_a_warning(tmp_path):
    model = case("scalar")[0]
    model = replace(model, plant=replace(model.plant, dzw=lz.MatrixDzw(2)))
    with pytest.warns(lz.LfrzooWarning, match=r"ill-posed at p = \[0.5\]"):
        assert all(path.exists() for path in lz.export(model, tmp_path / "rig.c"))

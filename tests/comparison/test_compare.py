import csv
import dataclasses
import json
import pickle
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from scipy.signal import lfilter

import lfrzoo as lz
from lfrzoo._authorship import is_ours
from lfrzoo.cli import main
from lfrzoo.comparison import _compare, _variants
from lfrzoo.training._result import SEARCH, Candidate, StageStatus

SIZES = dict(nx=2, n_p=1, eta=1, dependency="affine", hidden=())


def bilinear(seed, n=400):
    rng, x, y = np.random.default_rng(seed), (0.0, 0.0), []
    for u_k in (u := rng.uniform(-1, 1, n)):
        y.append(x[0])
        x = 0.5 * x[0] + 0.4 * x[1] + 0.3 * np.tanh(x[1]) * x[0], -0.4 * x[0] + 0.6 * x[1] + u_k
    return lz.Dataset(u, y + 0.01 * rng.normal(size=n), ts=0.1)


def hammerstein(seed, n=400):
    u, noise = np.random.default_rng(seed).uniform(-1, 1, (2, n))
    return lz.Dataset(u, lfilter([0, 1, 0.5], [1, -0.9, 0.3], u + u * np.tanh(u) / 2) + noise / 50)


TRAIN, VAL, TEST = map(bilinear, range(3))
U = np.random.default_rng(0).normal(size=300)
LAG, OTHER = (lz.Dataset(u, lfilter([0, 1], [1, -0.5], u), ts=1) for u in (U, U[::-1]))
GAINS = (0.9, 1.0, 0.5, 0.8, 0.7)  # By seed. The true gain is 1, so the BFR is 100 times these.


class Softsign(lz.AbstractScheduler):
    W: jax.Array

    def __init__(self, nx, nu, nd, n_p, *, key):
        self.W = jr.normal(key, (n_p, nx))

    def __call__(self, x, u, d):
        return (a := self.W @ x) / (1 + jnp.abs(a))


class Lag(eqx.Module):
    pole: jax.Array
    nx = 1

    def step(self, x, u, d):
        return self.pole * x + u, x


class Stub(list):
    """Stands for `identify`, and lists its calls. `ends` has how the call of each number ends."""

    def __init__(self):
        self.ends = {}

    def __call__(self, train, val, **keywords):
        end = self.ends.get(len(self), "converged")
        self.append(keywords)
        if end == "raises":
            raise KeyboardInterrupt
        model = lz.LinearStateSpace(0.5, GAINS[keywords["seed"]], 1, 0)
        chosen = Candidate("lti" if end == "linear" else "lfr", {}, 4, "", 0.0, 0.0, chosen=True)
        return lz.FitResult(model, np.zeros(1), (), (StageStatus(SEARCH, end, 1),), 2.0, (chosen,))


@pytest.fixture
def calls(monkeypatch):
    monkeypatch.setattr(_variants, "identify", stub := Stub())
    return stub


def test_a_row_has_the_median_the_spread_and_the_worst(calls):
    comparison = lz.compare(LAG, OTHER, [dict(nx=1), "lti"], seeds=5)
    scores = [run["bfr"] for run in comparison.runs[:5]]
    np.testing.assert_allclose(scores, 100 * np.array(GAINS), atol=0.5)
    row, (worst, low, median, high, _) = comparison.rows[0], sorted(scores)
    assert (row["model"], row["seeds"], row["note"]) == ("nx=1", 5, "")
    assert (row["bfr"], row["bfr_spread"], row["bfr_worst"]) == (median, high - low, worst)
    assert row["rmse_worst"] == comparison.runs[2]["rmse"]
    assert comparison.results["nx=1"].model.B.item() == 1
    assert lz.plots.spread(comparison).data[1].x[:5] == tuple(scores)
    assert {(call["work"], call["budget"]) for call in calls} == {(1, None)}


def test_every_keyword_arrives_or_is_mentioned(calls):
    shared = dict(starts=3, closed_loop=False, loss="robust", drift=False, delay=2, seed=1)
    models = {"own": Lag(jnp.array(0.1)), "lfr": dict(starts=4, eta=2)}
    rows = lz.compare(LAG, OTHER, models, seeds=2, stable=True, nx=1, **shared).rows
    assert calls[0].items() >= (shared | {"model": models["own"]}).items()
    assert calls[3].items() >= (shared | dict(starts=4, eta=2, nx=1, stable=True, seed=2)).items()
    assert [row["note"] for row in rows] == ["without stable", ""]
    with pytest.warns(lz.LfrzooWarning, match="none of the models takes n_p"):
        lz.compare(LAG, OTHER, ["lti"], n_p=2)


@pytest.mark.parametrize(
    ("last", "options", "message"),
    [
        (dict(dependancy="affine"), {}, "for 'last', identify has no keyword 'dependancy'"),
        (dict(family="lti", n_p=2), {}, "has no n_p"),
        (dict(loss="cubic"), {}, "loss is 'cubic'"),
        (dict(model=Lag(jnp.array(0.1)), stable=True), {}, "stable"),
        (42, {}, "model is 42"),
        ("lti", dict(seeds=0), "seeds is 0"),
        ("lti", dict(seeds=[1, 1]), "distinct seeds"),
        ("lti", dict(seeds=[1, 2], seed=1), "no seed"),
        ("lti", dict(resume=__file__), "give resume a folder"),
    ],
)
def test_a_mistake_in_the_last_entry_costs_no_fit(calls, last, options, message):
    with pytest.raises(lz.LfrzooError, match=message):
        lz.compare(LAG, OTHER, {"first": "lfr", "last": last}, **options)
    assert not calls


def test_every_format_has_the_notes_and_keeps_names_as_text(calls, tmp_path):
    calls.ends = {0: "budget", 1: "linear", 3: "linear"}
    name = "=a|b_c _d_ <i>&\\input{x} $1$ 5%\n[d](http://e)"
    comparison = lz.compare(LAG, OTHER, {name: "lfr", "[b": "lfr"}, seeds=2)
    texts = {}
    for ending in ("csv", "json", "md", "tex"):
        comparison.save(path := tmp_path / f"table.{ending}")
        texts[ending] = path.read_text()
        assert is_ours(path, b"other", None)
    for text in (*texts.values(), repr(comparison), comparison._repr_html_()):
        assert "1 of 2 ran out of time" in text and "2 of 2 fell back to the linear model" in text
    assert json.loads(texts["json"]) == list(comparison.rows)
    assert [*csv.reader(texts["csv"].splitlines(True))][1][0] == "'" + name
    first, second = texts["tex"].splitlines()[5:7]
    assert first.startswith(
        r"=a\textbar{}b\_c \_d\_ \textless{}i\textgreater{}\&\textbackslash{}input\{x\} \$1\$ 5\%"
    )
    assert second.startswith("{[}b & ")
    page = pytest.importorskip("markdown").markdown(texts["md"], extensions=["tables"])
    assert (page.count("<td"), page.count("<tr")) == (2 * page.count("<th "), 3)
    assert not any(tag in page for tag in ("<i>", "<em>", "<a "))


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_a_table_with_any_names_compiles_in_latex(calls, tmp_path):
    names = [r"a_b & 5% {x} ~^ \end #1 $ <|>", "[first]", "*", "η = 3, Δ(p) ≤ 1 − ε, ±é"]
    lz.compare(LAG, OTHER, {name: dict(nx=1) for name in names}).save(tmp_path / "table.tex")
    page = r"\documentclass{article}\begin{document}\input{table}\end{document}"
    command = ["pdflatex", "-halt-on-error", page]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, stdin=subprocess.DEVNULL)
    assert done.returncode == 0, done.stdout


@pytest.mark.parametrize("end", ["raises", "interrupted"])
@pytest.mark.parametrize("in_folder", [False, True])
def test_an_interrupted_comparison_keeps_its_fits_and_resumes(calls, tmp_path, end, in_folder):
    def run(train=LAG, **options):
        return lz.compare(train, OTHER, ["lfr", "lpv-ss"], seeds=3, **options)

    calls.ends, folder = {3: end}, tmp_path / "fits" if in_folder else None
    part = run(resume=folder)
    assert part.interrupted and [row["seeds"] for row in part.rows] == [2, 1]
    assert part.rows[1]["note"] == "stopped after 1 of 3 seeds"
    whole = run(resume=folder or part)
    assert len(calls) == 4 + 3 and not whole.interrupted
    assert whole.rows == run().rows
    for changed in (dict(l2=0.1), dict(train=dataclasses.replace(LAG, y=LAG.y + 1e-9))):
        calls.clear(), calls.ends.clear()
        run(resume=folder or whole, **changed)
        assert len(calls) == 6


def test_a_changed_formula_or_value_is_another_fit():
    def physics(rate="b*u - x", guess=1):
        own = {"b": lz.Parameter(guess)}
        return lz.Physics(states={"x": rate}, outputs={"y": "x"}, inputs=["u"], parameters=own)

    models = physics(), physics(), physics("b*u - 2*x"), physics(guess=2)
    first, same, *others = (_compare.digest({"model": model}, [LAG]) for model in models)
    assert first == same and first not in others


def test_ctrl_c_while_scoring_loses_no_fit(calls, monkeypatch):
    def predict(*args):
        if len(calls) == 2:
            calls.append("once")
            raise KeyboardInterrupt
        return lz.predict(*args)

    monkeypatch.setattr(_compare, "predict", predict)
    assert list(lz.compare(LAG, OTHER, ["lfr", "lpv-ss", "lti"]).results) == ["lfr", "lpv-ss"]


@pytest.mark.parametrize("content", [b"cut sho", pickle.dumps(print)])
def test_a_kept_fit_that_is_damaged_or_names_other_code_is_run_again(calls, tmp_path, content):
    lz.compare(LAG, OTHER, ["lfr"], resume=tmp_path)
    next(tmp_path.iterdir()).write_bytes(content)
    with pytest.warns(lz.LfrzooWarning, match="run again"):
        lz.compare(LAG, OTHER, ["lfr"], resume=tmp_path)
    assert len(calls) == 2


def test_the_paper_command_writes_only_its_table(calls, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    calls.ends = {2: "raises"}
    assert main("paper --starts 7 --out tables.json".split()) == 130
    assert [path.name for path in tmp_path.iterdir()] == ["tables.json"]
    true, *fitted = json.loads((tmp_path / "tables.json").read_text())
    assert true["test"] == pytest.approx(true["paper_test"], abs=0.3) and len(fitted) == 2
    assert [(c["starts"], c["n_p"], c["eta"]) for c in calls] == [(7, 1, 1), (7, 2, 1), (7, 1, 3)]
    assert "44.90" in capsys.readouterr().out


@pytest.mark.slow
def test_constant_input_holds_in_every_family_that_can_keep_it():
    families, train, val = ["lfr", "lti", "lpv-ss"], hammerstein(0), hammerstein(1)
    results = lz.compare(train, val, families, constant_input=True, starts=1, **SIZES | {"nx": 3})
    assert not results.results["lfr"].model.plant.Dzu.any()
    assert lz.identify(train, val, starts=1, **SIZES).model.plant.Dzu.any()
    assert list(results.results) == families


@pytest.mark.slow
def test_own_modules_and_physics_repeat_exactly_and_resume(tmp_path, monkeypatch):
    physics = lz.Physics(
        states={"x": "b*u - x"}, outputs={"y": "x"}, inputs=["u"], parameters={"b": lz.Parameter(1)}
    )
    models = {
        "scheduler": dict(scheduler=Softsign),
        "module": Lag(jnp.array(0.1)),
        "physics": dict(model=physics, residual=False),
    }

    def run(**options):
        options |= dict(nx=2, n_p=1, eta=1, dependency="affine")
        options |= dict(val=VAL, seeds=2, starts=1, delay=0, guard=False)
        comparison = lz.compare(TRAIN, TEST, models, **options)
        return comparison, [run | {"seconds": 0} for run in comparison.runs]

    first, runs = run(resume=tmp_path)
    assert first.best == "scheduler" and first.rows[0]["bfr_worst"] > 90
    assert type(first.results["module"].model) is Lag
    with ThreadPoolExecutor(1) as executor:
        assert run(executor=executor)[1] == runs
    monkeypatch.setattr(_variants, "identify", None)
    again, same = run(resume=tmp_path)
    assert same == runs
    assert again.results["physics"].parameters == first.results["physics"].parameters


@pytest.mark.slow
def test_compare_fits_every_family_and_saves_its_table(tmp_path, monkeypatch):
    monkeypatch.setattr("lfrzoo.families.subnet._BATCHES", 200)
    models = {name: name for name in ("lfr", "lti", "lpv-ss", "subnet", "nl-lfr")}
    models["=mine"] = lz.identify(TRAIN, VAL, starts=3, **SIZES).model
    comparison = lz.compare(
        TRAIN, TEST, models, val=VAL, starts=2, **SIZES | dict(hidden=(3,), n_p=2)
    )
    kinds = (
        lz.SelfScheduledLFR,
        lz.LinearStateSpace,
        lz.LPVStateSpace,
        lz.LPVSubnet,
        lz.NonlinearLFR,
    )
    for row, kind in zip(comparison.rows, kinds, strict=False):
        model = comparison.results[row["model"]].model
        assert type(model) is kind
        assert row["bfr"] == lz.bfr(TEST.y[50:], lz.predict(model, TEST)[50:])
        assert (row["bfr"] > 94) == (kind is not lz.LinearStateSpace)
    assert [row["nw"] for row in comparison.rows] == [2, None, None, None, 2, 1]
    assert comparison.best != "lti"
    for name in ("table.csv", "table.json"):
        comparison.save(tmp_path / name)
    assert json.loads((tmp_path / "table.json").read_text()) == list(comparison.rows)
    assert "\n'=mine," in (tmp_path / "table.csv").read_text()
    assert "subnet" in repr(comparison)


@pytest.mark.slow
def test_a_model_that_identify_cannot_train_goes_to_fit_and_its_row_says_what_it_lacks():
    key = jr.key(0)
    scheduler = lz.LinearTanhScheduler(1, 1, 0, 1, key=key)
    inner = lz.to_lpvss(lz.SelfScheduledLFR(lz.LFRPlant(1, 1, 1, (1,), key=key), scheduler))
    models = [lz.LPVSubnet(inner, 2, key=key), dict(family="lti", nx=1)]
    comparison = lz.compare(LAG, OTHER, models, stages=[lz.Adam(2)], starts=1)
    assert type(comparison.results["LPVSubnet"].model) is lz.LPVSubnet
    assert [row["note"] for row in comparison.rows] == ["without starts", ""]


def test_the_paper_command_says_what_stands_in_for_the_gyroscope(calls, monkeypatch, capsys):
    monkeypatch.delenv("LFRZOO_DATA", raising=False)
    calls.ends = {0: "raises"}
    assert main("paper --system cmg".split()) == 130
    output = capsys.readouterr()
    assert "LFRZOO_DATA is not set" in output.err and "on our simulator's records" in output.out
    assert 90 < float(output.out.splitlines()[1].split()[3]) < 100

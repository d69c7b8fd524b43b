import re
import shutil
import subprocess
import sys

import equinox as eqx
import numpy as np
import pytest
from helpers import numpy_simulate, random_lfr, random_signals
from scipy.signal import freqz, lfilter

import lfrzoo as lz
from lfrzoo import plots
from lfrzoo._errors import MissingExtraError
from lfrzoo.diagnostics._judge import judge
from lfrzoo.models._model import with_extras
from lfrzoo.report._figure import check_available
from lfrzoo.report._page import report
from lfrzoo.report._steady import draw_steps
from lfrzoo.report._thin import thin
from lfrzoo.training._result import Candidate, Checkpoint, StageStatus

U_NAMES = ("</script><script>hacked=1</script>", "=1+1")
Y_NAMES = ("<img src=x onerror=hacked=1>", "<b>$a$</b> &lt;")
COMMAND = "lfrzoo fit '<!--<script>' > out & echo"


def lag(pole, ts=None):
    return lz.LinearStateSpace([[pole]], [[1.0]], [[1.0]], [[0.0]], lz.Scaling(1, 1, ts=ts))


def lag_record(n=200):
    u, noise = np.random.default_rng(0).normal(size=(2, n))
    return lz.Dataset(u, lfilter([0, 1], [1, -0.8], u) + 0.05 * noise)


def result_of(model, linear=None, **fields):
    history = (Checkpoint("start", 0, 0, 1.0, 2.0), Checkpoint("Adam", 9, 1, 0.1, np.inf))
    status = (StageStatus("Adam", "max_steps", 9),)
    return lz.FitResult(model, np.zeros(model.nx), history, status, 1.0, linear=linear, **fields)


def read(path):
    """The headings, and the text without scripts and tags."""
    page = re.sub(r"<script.*?</script>", "", path.read_text("utf-8"), flags=re.S)
    return re.findall("<h2>(.*?)</h2>", page), re.sub("<.*?>", " ", page)


@pytest.fixture(scope="module")
def mimo():
    model, records = random_lfr(), []
    for seed in (1, 2):
        u, d = random_signals(model, 120, seed)
        y = numpy_simulate(model, u, d)[0] + np.random.default_rng(0).normal(0, 0.05, (120, 2))
        y[60:80, 0] = np.nan
        names = {"u_names": U_NAMES, "y_names": Y_NAMES, "units": {"=1+1": "<i>V"}}
        records.append(lz.Dataset(u, y, d, 0.1, **names))
    scaling = lz.Scaling.from_data(records)
    linear = lz.LinearStateSpace([[0.5]], [[1.0, 0]], [[1.0], [0]], np.zeros((2, 2)), scaling)
    tried = (
        Candidate("lti", {"nx": 1}, 9, "subspace", 50.0, 1),
        Candidate("lfr", {"nx": 3}, 85, "<u>start", 95.0, 1, chosen=True),
        Candidate("lfr", {"nx": 4}, 0, "other", None, 1, "<script>hacked=1</script>"),
    )
    return result_of(model, linear, candidates=tried), records


@pytest.fixture
def no_lmis(monkeypatch):
    monkeypatch.setitem(sys.modules, "clarabel", None)


@pytest.mark.skipif(not shutil.which("chromium"), reason="chromium is not on PATH")
@pytest.mark.slow
def test_the_page_in_chromium(mimo, tmp_path, no_lmis):
    from playwright.sync_api import sync_playwright

    (result, records), path = mimo, tmp_path / "report.html"
    results = {"<s>lfr": result, "lti": result_of(result.linear)}
    comparison = lz.Comparison(tuple({"model": name} for name in results), results, "<s>lfr")
    report(comparison, records, path, command=COMMAND)
    quiet = "gpu quic background-networking component-update sync".split()
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=[f"--disable-{flag}" for flag in quiet]
        )
        page, problems, requests = browser.new_page(), [], []
        page.on("console", lambda message: problems.append(message.text))
        page.on("pageerror", problems.append)
        page.on("request", lambda request: requests.append(request.url))
        page.goto(path.as_uri())
        page.wait_for_selector("body.drawn", timeout=120_000)

        sections = "Comparison,Verdict,Simulation,Residuals,Scheduling,Frozen dynamics,Training"
        expected = [*sections.split(","), "Candidates", "Certificate", "Reproduction"]
        assert page.locator("h2").all_text_contents() == expected
        marks = page.locator(".plot").evaluate_all(
            """plots => plots.map(plot => [...plot.querySelectorAll('.js-line, .point')]
                .filter(mark => mark.getBBox().width > 0).length)"""
        )
        assert len(marks) == 10 and all(marks)

        # Long axis titles are wrapped, which drops spaces.
        drawn = "".join(page.locator("#simulation .plot text").all_text_contents()).replace(" ", "")
        for name in (*U_NAMES, *Y_NAMES):
            assert name in page.inner_text("h1") and name.replace(" ", "") in drawn
            assert name in page.text_content("#residuals .plot")
        assert "=1+1[<i>V]" in drawn and "<s>lfr" in page.text_content("#comparison .legend")
        assert page.inner_text("pre") == COMMAND
        assert page.evaluate("window.hacked") is None
        assert page.locator("main :is(img, b, i, s, u)").count() == 0

        # Zooming into one row zooms them all.
        area = page.locator("#simulation .nsewdrag").first
        area.scroll_into_view_if_needed()
        box = area.bounding_box()
        page.mouse.move(box["x"] + 200, box["y"] + 50)
        page.mouse.down()
        page.mouse.move(box["x"] + 400, box["y"] + 50, steps=3)
        page.mouse.up()
        low, high = page.locator("#simulation .plot").evaluate("plot => plot.layout.xaxis2.range")
        assert 0 < low < high < 12
        assert (problems, requests) == ([], [path.as_uri()])


def test_a_bare_model_with_its_own_linear_baseline_and_certificate(tmp_path):
    data, path = lag_record(), tmp_path / "report.html"
    report(lag(0.5), data, path, window=20)
    headings, text = read(path)
    assert headings == "Verdict Simulation Residuals Dynamics Certificate Reproduction".split()
    assert f"{lz.nrmse_fit(data.y[20:], lz.predict(lag(0.5), data, 20)[20:]):.1f}%" in text
    for phrase in ("A linear model does better", "Correlated residuals", "not known whether"):
        assert phrase in text
    assert "proved" in text and "l2-gain" in text and f"lfrzoo {lz.__version__}" in text


def test_the_certificate_of_a_poor_model_is_not_about_the_plant(tmp_path):
    for pole, doubted in ((0.8, False), (-0.5, True)):
        report(result_of(lag(pole), lag(pole)), lag_record(), tmp_path / "report.html")
        text = " ".join(read(tmp_path / "report.html")[1].split())
        assert ("proved stability of the model" in text) != doubted
        assert ("says nothing about the plant, since the model fits poorly" in text) == doubted


def test_a_model_without_input_gets_a_page(tmp_path, no_lmis):
    model = lz.LinearStateSpace([[0.9]], np.zeros((1, 0)), [[1.0]], np.zeros((1, 0)))
    data = lz.Dataset(None, 0.9 ** np.arange(80) + 1e-3 * lag_record(80).u[:, 0], y_names=["0"])
    report(result_of(model, model), data, tmp_path / "report.html", window=5)
    text = read(tmp_path / "report.html")[1]
    assert "Model of column 0, with no input" in text and "9.49 samples" in text
    with pytest.raises(lz.LfrzooError, match="no input"):
        plots.bode(model)


def test_a_diverged_simulation_without_the_lmis(tmp_path, no_lmis):
    report(result_of(lag(50.0), lag(3.0)), lag_record(), tmp_path / "report.html")
    text = read(tmp_path / "report.html")[1]
    assert "do not use this model" in text and "The linear model diverges" in text
    assert "the LMIs were skipped" in text and "lfrzoo[certify]" in text
    assert not re.search(r"\b(nan|inf)\b", text)
    with pytest.raises(lz.LfrzooError, match="the simulation diverges"):
        plots.residuals(lag(50.0), lag_record())


def test_a_model_of_ones_own_gets_the_sections_that_apply(tmp_path):
    class Own(eqx.Module):
        pole: np.ndarray
        noise: np.ndarray
        guard: str = "rail"
        scaling: int = 3
        order: int = 7
        delay: float = 0.5
        nx = 1

        def step(self, x, u, d):
            return self.pole * x + u, x

    model = Own(np.array([0.8]), np.ones(2))
    report(result_of(model, lag(0.5)), lag_record(), tmp_path / "report.html")
    headings, text = read(tmp_path / "report.html")
    assert headings == ["Verdict", "Simulation", "Residuals", "Training", "Reproduction"]
    assert "closely" in text and "Steady gains" in text and "4.48 samples" in text
    for plot, message in ((plots.bode, "cannot freeze"), (plots.scheduling, "no scheduling")):
        with pytest.raises(lz.LfrzooError, match=message):
            plot(model, lag_record())


@pytest.mark.filterwarnings("ignore:gain ended")
def test_physics_gets_its_parameters_and_their_warnings(tmp_path):
    parameters = {"gain": lz.Parameter(1.0, high=1.05), "rate": lz.Parameter(0.2)}
    physics = lz.Physics(
        states={"x": "gain*u - rate*x"}, outputs={"y": "x"}, inputs=["u"], parameters=parameters
    )
    data = lz.Dataset(lag_record().u, lag_record().y, ts=1.0)
    model = lz.fit(physics, data, stages=[lz.LevenbergMarquardt(10)]).model
    report(result_of(model, lag(0.5)), data, tmp_path / "report.html")
    text = read(tmp_path / "report.html")[1]
    assert "95 % interval" in text and "gain ended on its upper bound" in text


def test_a_million_samples_stay_under_ten_megabytes_and_keep_their_peaks(tmp_path, no_lmis):
    data = lag_record(1_000_000)
    y = data.y.copy()
    y[[123_457, 876_543], 0] = 40, -30
    data, path = lz.Dataset(data.u, y), tmp_path / "report.html"
    report(result_of(lag(0.8), lag(0.5)), data, path)
    assert path.stat().st_size < 10e6
    measured = plots.simulation(lag(0.8), data).data[0]
    assert (measured.x[measured.y.argmax()], measured.x[measured.y.argmin()]) == (123_457, 876_543)


def test_thinning_keeps_every_isolated_peak_and_breaks_only_at_real_gaps():
    y = np.random.default_rng(0).uniform(-1, 1, 100_003)
    peaks = np.arange(2, len(y), 1000)
    y[peaks] = 5 * (-1) ** np.arange(len(peaks))
    y[1::2] = y[40_100:40_900] = np.nan
    rows, values = thin(y, np.array([0, 70_000]), 1000)
    drawn = ~np.isnan(values)
    assert len(rows) < 1010 and set(peaks) <= set(rows[drawn]) and np.all(np.diff(rows) >= 0)
    np.testing.assert_array_equal(values[drawn], y[rows[drawn]])
    before, after = rows[np.flatnonzero(~drawn) - 1], rows[np.flatnonzero(~drawn) + 1]
    assert len(before) == 2 and np.all((before < [40_100, 70_000]) & (after >= [40_900, 70_000]))


def test_bode_matches_scipy_in_hertz():
    gain, phase = plots.bode(lag(0.8, ts=0.01)).data
    expected = freqz([0, 1], [1, -0.8], worN=gain.x.astype(float), fs=100)[1]
    np.testing.assert_allclose(gain.y, 20 * np.log10(abs(expected)), atol=1e-4)
    np.testing.assert_allclose(phase.y, np.degrees(np.unwrap(np.angle(expected))), atol=1e-3)
    assert 49 < gain.x[-1] <= 50


def test_bode_includes_the_delay():
    plain, delayed = (plots.bode(with_extras(lag(0.8), delay=[n])).data[1] for n in (0, 300))
    np.testing.assert_allclose(delayed.y, plain.y - np.degrees(300 * plain.x), rtol=1e-5)


def test_poles_cover_the_box_or_the_range_of_p_on_the_data():
    zero, one = [[0.0]], [[1.0]]
    blocks = dict(Ax=[[0.5]], Bw=[[0.3]], Bu=one, Cz=one, Dzu=zero, Cy=one, Dyw=zero, Dyu=zero)
    plant = lz.LFRPlant.from_matrices(**blocks, Dzw=None, eta=(1,))
    parts = random_lfr(nx=1, nu=1, ny=1, nd=0, eta=(1,), reads="u")
    model = lz.SelfScheduledLFR(plant, parts.scheduler, parts.scaling)
    p = numpy_simulate(parts, lag_record().u)[2]
    for data, ends in ((None, [-1, 1]), (lag_record(), [p.min(), p.max()])):
        poles = [t.x[0] for t in plots.poles(model, data).data if t.name.startswith("p =")]
        assert [min(poles), max(poles)] == pytest.approx(0.5 + 0.3 * np.array(ends))


def test_the_other_plots_hold_the_values_and_units(mimo):
    result, records = mimo
    figure, y_hat = plots.simulation(result, records[0]), lz.predict(result.model, records[0])
    np.testing.assert_array_equal(figure.data[1].y, y_hat[:, 0])
    np.testing.assert_allclose(figure.data[1].x, 0.1 * np.arange(120))
    assert [axis.title.text for axis in figure.select_xaxes()][-1] == "time [s]"
    p = numpy_simulate(result.model, records[0].u, records[0].d)[2]
    np.testing.assert_allclose(plots.scheduling(result, records[0], window=0).data[1].y, p[:, 1])
    errors = plots.comparison(lz.Comparison((), {"only": result}, "only"), records[0])
    np.testing.assert_array_equal(errors.data[1].y, records[0].y[:, 1] - y_hat[:, 1])
    assert len(plots.residuals(result, records).data) == 2 * (2 * 4)
    assert [list(trace.y) for trace in plots.history(result).data] == [[1, 0.1], [2]]
    assert [list(trace.y) for trace in plots.candidates(result).data] == [[50], [5], [5]]


def test_the_legend_of_the_steps_names_each_start_once(mimo):
    verdict = judge(*mimo, None, rival=False)
    figure = draw_steps(verdict.trial, verdict.behaviour, verdict.bars)
    listed = [trace.name for trace in figure.data if trace.showlegend]
    assert sorted(listed) == sorted({trace.name for trace in figure.data})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda path: report(lag(0.8), lag_record(), path / "no" / "r.html"), "folder does not"),
        (lambda path: report("model.json", lag_record(), path / "r.html"), "model is a str"),
        (lambda path: report(lag(0.8), lz.Dataset([1, 2], None), path / "r.html"), "no measured"),
        (lambda path: report(lag(0.8), lag_record(), path / "r.html", command=[]), "one string"),
        (lambda _: plots.history(lag(0.8)), "give the result of fit"),
        (lambda _: plots.candidates(result_of(lag(0.8))), "give the result of identify"),
        (lambda _: plots.comparison(lag(0.8), lag_record()), "give the result of compare"),
    ],
)
def test_mistakes_name_the_remedy_and_write_nothing(call, message, tmp_path):
    with pytest.raises(lz.LfrzooError, match=message):
        call(tmp_path)
    assert not list(tmp_path.iterdir())


def test_without_plotly_the_extra_is_named(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "plotly", None)
    calls = check_available, lambda: plots.poles(lag(0.8)), lambda: report(None, None, tmp_path)
    for call in calls:
        with pytest.raises(MissingExtraError, match=r"lfrzoo\[report\]"):
            call()


def test_importing_loads_no_plotly():
    code = "import sys, lfrzoo.plots, lfrzoo.report._page; sys.exit('plotly' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.slow
def test_a_controller_gets_the_page_of_its_loop(tmp_path):
    data = lag_record()
    report(lz.design(lag(0.8), data, horizon=3), data, tmp_path / "loop.html", command="a & b")
    headings, text = read(tmp_path / "loop.html")
    assert "Residuals" not in headings and "margin" in text.lower() and "a &amp; b" in text

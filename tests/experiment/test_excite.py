import shlex

import numpy as np
import pytest
from scipy.signal import lfilter

import lfrzoo as lz
from lfrzoo.cli import main
from lfrzoo.diagnostics._judge import judge


def runs(signal):
    return np.diff(np.flatnonzero(np.r_[True, np.diff(signal) != 0, True]))


def test_a_first_test_is_quiet_then_fills_the_range_with_mixed_uncorrelated_steps():
    u = lz.excite(3000, u_min=[0, -1, 5], u_max=[100, 1, 6], settling=50, ts=0.5, u0=[10, 0, 5])
    assert u.shape == (3000, 3) and (u[:100] == [10, 0, 5]).all()
    np.testing.assert_array_equal([u.min(axis=0), u.max(axis=0)], [[0, -1, 5], [100, 1, 6]])
    assert np.abs(np.corrcoef(u[100:].T) - np.eye(3)).max() < 0.05
    for signal in u[100:].T:
        assert runs(signal).min() <= 6 and 90 <= runs(signal).max() <= 110
        assert np.histogram(signal, 5)[0].min() > 200
    assert np.array_equal(lz.excite(99, u_min=0, u_max=1), lz.excite(99, u_min=0, u_max=1))
    assert not np.array_equal(*(lz.excite(99, u_min=0, u_max=1, seed=s) for s in (0, 1)))


@pytest.mark.parametrize("signal", ["steps", "prbs", "multisine", "chirp"])
def test_every_signal_keeps_every_limit(signal):
    rng = np.random.default_rng(0)
    for seed in range(12):
        n, hold, change = int(rng.integers(20, 900)), int(rng.integers(1, 6)), rng.uniform(0.02, 2)
        limits = dict(u_min=[-0.3, 0.1], u_max=0.7, du_max=change, hold=hold)
        u = lz.excite(n, signal=signal, settling=10 ** rng.uniform(-1, 3), seed=seed, **limits)
        assert u.shape == (n, 2) and np.all((u >= [-0.3, 0.1]) & (u <= 0.7)) and np.ptp(u, 0).all()
        assert np.abs(np.diff(u, axis=0)).max() <= change and runs(u[:, 0])[:-1].min() >= hold


def test_a_prbs_is_white_at_its_clock():
    u = lz.excite(1030, u_min=-1, u_max=1, signal="prbs", settling=7)[7:, 0]
    assert set(u) == {-1, 1}
    assert {u @ np.roll(u, lag) for lag in range(1, 50)} == {-1}


def lag_record(u, seed=0):
    noise = 0.05 * np.random.default_rng(seed).normal(size=len(u))
    return lz.Dataset(u, lfilter([0, 0.2], [1, -0.9], np.ravel(u)) + noise, ts=0.1)


def fitted(records):
    start = lz.LinearStateSpace(0.9, 0.2, 1.0, 0.0)
    return lz.fit(start, records, stages=[lz.LevenbergMarquardt(10)]).model


@pytest.fixture(scope="module")
def lag():
    data = lag_record(0.3 * lz.excite(400, u_min=-1, u_max=1, settling=40))
    return dict(model=fitted(data), data=data)


@pytest.mark.filterwarnings("ignore:.*extrapolates")
def test_the_bands_narrow_as_promised_and_a_linear_model_covers_the_range(lag):
    u = lz.excite(1000, u_min=-1, u_max=1, **lag)
    assert (u.min(), u.max()) == (-1, 1) and np.histogram(u, 5)[0].min() > 50
    np.testing.assert_allclose(u.plan.record.y, lfilter([0, 0.2], [1, -0.9], u, 0), atol=0.1)
    fresh = lz.Dataset(lz.excite(2000, u_min=-1, u_max=1, settling=40, seed=5), None)
    before, after = (
        np.linalg.norm(np.subtract(*lz.confidence(model, fresh)))
        for model in (lag["model"], fitted([lag["data"], lag_record(u, 1)]))
    )
    assert u.plan.narrowing == pytest.approx(after / before, rel=0.3) and after < before / 2
    assert (
        f"{100 * u.plan.narrowing:.2g}% as wide" in str(u.plan)
        and type(u[:5]) is type(2 * u) is np.ndarray
    )


@pytest.mark.filterwarnings("ignore:.*extrapolates")
def test_the_outputs_keep_their_limits_by_the_band(lag):
    u = lz.excite(600, u_min=-1, u_max=1, y_max=0.8, du_max=0.5, hold=0.2, **lag)
    high = lz.confidence(lag["model"], lz.Dataset(u, None))[1]
    assert 0.5 < high.max() <= 0.801 and u.plan.record.y.min() < -1
    assert np.abs(np.diff(u, axis=0)).max() <= 0.5 and runs(u[:, 0])[:-1].min() >= 2
    with pytest.raises(lz.LfrzooError, match="Give another u0"):
        lz.excite(100, u_min=-1, u_max=1, y_min=1, **lag)


def test_the_intervals_of_named_parameters_narrow_as_promised():
    physics = lz.Physics(
        states={"x": "(gain*u - x)/lag"},
        outputs={"y": "x"},
        inputs=["u"],
        parameters={"gain": lz.Parameter(2.0), "lag": lz.Parameter(1.0, low=0.1)},
    )
    data, stages = lag_record(0.2 * lz.excite(400, u_min=-1, u_max=1)), [lz.LevenbergMarquardt(10)]
    before = lz.fit(physics, data, stages=stages)
    u = lz.excite(800, u_min=-1, u_max=1, model=before.model, data=data)
    after = lz.fit(physics, [data, lag_record(u, 1)], stages=stages)
    for name in ("gain", "lag"):
        old, new = (r.parameters[name].high - r.parameters[name].low for r in (before, after))
        assert u.plan.parameters[name] == pytest.approx(new / old, rel=0.35) and new < old / 3
        assert name in str(u.plan)


@pytest.mark.slow
def test_an_unstable_plant_gets_set_points_and_dither():
    def loop(control, n, seed):
        y, u, noise = np.zeros(n + 1), np.zeros(n), np.random.default_rng(seed).normal(size=n)
        for k in range(n):
            u[k] = control(k, y[k])
            y[k + 1] = 1.1 * y[k] + 0.5 * u[k] + 0.002 * noise[k]
        return lz.Dataset(u, y[:-1])

    steps = lz.excite(500, u_min=-0.3, u_max=0.3)[:, 0]
    data = loop(lambda k, y: steps[k] - 0.8 * y, 500, 0)
    model = lz.identify(data, family="lti", nx=1, closed_loop=True, delay=0).model
    with pytest.raises(lz.LfrzooError, match="give a controller"):
        lz.excite(300, model=model, data=data)
    controller = lz.design(model, data, horizon=5, u_min=-1, u_max=1)
    dither = lz.excite(300, u_min=-1, u_max=1, model=model, data=data, controller=controller)
    plan = dither.plan
    assert np.abs(dither).max() <= 0.2 and np.ptp(plan.reference) > 0.5 and plan.narrowing < 0.9
    state = controller.init(plan.record.u[0], plan.record.y[0])

    def control(k, y):
        nonlocal state
        state, u = controller.step(state, plan.reference[k], y)
        return np.clip(u[0] + dither[k, 0], -1, 1)

    assert lz.nrmse_fit(loop(control, 300, 1).y[40:], plan.record.y[40:]) > 90


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(u_max=None), "u_min and u_max are needed"),
        (dict(u_min=1), "finite range"),
        (dict(u_min=[0, 0], u_max=[1, 1, 1]), "one for each"),
        (dict(u0=2), "between u_min and u_max"),
        (dict(du_max=0), "positive"),
        (dict(hold=50), "shorten it"),
        (dict(signal="noise"), "'prbs'"),
        (dict(y_max=3), "need both"),
    ],
)
def test_mistakes_name_the_remedy(options, message):
    with pytest.raises(lz.LfrzooError, match=message):
        lz.excite(100, **dict(u_min=0, u_max=1) | options)


def test_the_command_writes_what_the_reader_takes_and_designs_the_next_test(lag, tmp_path, capsys):
    first, log, model, following, page = (
        str(tmp_path / name) for name in ("first.csv", "log.csv", "m.json", "next.csv", "next.html")
    )
    flags = "excite 300 --u a --u b --u-min -1,0 --u-max 2 --ts 0.1 --out".split()
    assert main([*flags, first]) == 0
    record = lz.read(first, ["a", "b"], None)
    np.testing.assert_allclose(record.u, lz.excite(300, u_min=[-1, 0], u_max=2, ts=0.1))
    assert record.ts == pytest.approx(0.1)
    lz.save(lag["model"], model)
    np.savetxt(log, np.c_[lag["data"].u, lag["data"].y], delimiter=",", header="u,y", comments="")
    flags = ["--model", model, "--data", log, "--ts", "0.1", "--out", following, "--report", page]
    assert main(["excite", "200", *flags]) == 0 and "as wide as now" in capsys.readouterr().out
    np.testing.assert_allclose(lz.read(following, ["u"], None).u, u := lz.excite(200, **lag))
    drawn = {trace.name: trace.y for trace in lz.plots.experiment(u).data}
    np.testing.assert_allclose(drawn["predicted"], u.plan.record.y[:, 0])
    assert "95% interval" in drawn and "as wide as now" in (tmp_path / "next.html").read_text()


def test_a_warning_of_poor_excitation_gives_a_command_that_runs(tmp_path, monkeypatch):
    record = lag_record(np.repeat([-1.0, 2], 100))
    data = lz.Dataset(record.u, record.y, ts=0.1, u_names=["the valve"])
    findings = judge(lz.LinearStateSpace(0.9, 0.2, 1.0, 0.0), data, data, rival=False).findings
    (command,) = [f.text.partition("run: lfrzoo ")[2] for f in findings if "run: " in f.text]
    monkeypatch.chdir(tmp_path)
    assert main(shlex.split(command)) == 0
    test = lz.read("test.csv", ["the valve"], None)
    assert (test.u.min(), test.u.max(), test.ts) == pytest.approx((-1, 2, 0.1))

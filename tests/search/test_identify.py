import dataclasses
import multiprocessing
import os
import signal
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import equinox as eqx
import jax.random as jr
import numpy as np
import pytest
from scipy.signal import dlsim, lfilter

import lfrzoo as lz
from lfrzoo.search import _finish

SIZES = dict(nx=2, n_p=1, eta=1, dependency="affine", hidden=())


def bilinear(seed, n=400, noise=0.01, strength=0.3, x=(0.0, 0.0)):
    """A system that SIZES can represent, with its noise-free output."""
    rng, y = np.random.default_rng(seed), []
    u = rng.uniform(-1, 1, n)
    for u_k in u:
        y.append(x[0])
        x = (
            0.5 * x[0] + 0.4 * x[1] + strength * np.tanh(x[1]) * x[0],
            -0.4 * x[0] + 0.6 * x[1] + u_k,
        )
    return lz.Dataset(u, y + noise * rng.normal(size=n), ts=0.1), np.array(y)


TRAIN, VAL, (TEST, CLEAN) = bilinear(0)[0], bilinear(1)[0], bilinear(2)


def fit_on_test(model):
    return lz.nrmse_fit(CLEAN, lz.predict(model, TEST))


@pytest.fixture(scope="module")
def reference():
    return lz.identify(TRAIN, VAL, starts=3, **SIZES)


def test_it_recovers_a_system_and_lists_its_candidates(reference):
    assert fit_on_test(reference.model) > 99 > 90 > fit_on_test(reference.linear)
    starts = [(c.family, c.start) for c in reference.candidates]
    assert starts[:2] == [("lti", "estimate")] * 2 and ("lti", "estimate, drift") in starts
    assert [family for family, _ in starts].count("lfr") == 3
    (chosen,) = (c for c in reference.candidates if c.chosen)
    assert (chosen.sizes, chosen.parameters) == (SIZES, 21)
    assert f"{chosen.score:.3f}" in repr(reference)
    assert "<table>" in reference._repr_html_()
    assert lz.nrmse_fit(TRAIN.y, lz.predict(reference.model, TRAIN, x0=reference.x0)) > 97
    assert (reference.model.ts, reference.model.scaling.u[0].high) == (0.1, TRAIN.u.max())


def test_the_paper_example_reaches_the_noise_floor():
    system = lz.systems.MassSpringDamper()
    train, test = (system.generate(6000, key=jr.key(i)) for i in (0, 1))
    result = lz.identify(train, nx=2, n_p=1, eta=3, dependency="rational", hidden=(), starts=2)
    true = lz.bfr(test.y, system.generate(6000, key=jr.key(1), noise=False).y)
    assert lz.bfr(test.y, lz.predict(result.model, test)) > true - 0.5


def test_the_search_prefers_the_smaller_of_equal_models():
    result = lz.identify(TRAIN, VAL, starts=2, **SIZES | dict(nx=None))
    assert result.model.nx == 2
    assert {c.sizes["nx"] for c in result.candidates if c.family == "lfr"} > {2}


def test_it_says_so_when_nothing_beats_the_linear_model():
    train, val = (bilinear(seed, strength=0)[0] for seed in (0, 1))
    with pytest.warns(lz.LfrzooWarning, match="No nonlinear model beat the linear one"):
        result = lz.identify(train, val, starts=2, **SIZES)
    assert isinstance(result.model, lz.SelfScheduledLFR)
    np.testing.assert_allclose(
        lz.predict(result.model, val), lz.predict(result.linear, val), atol=1e-6
    )
    poles = np.sort_complex(np.linalg.eigvals(result.linear.A))
    np.testing.assert_allclose(poles, np.sort_complex(np.roots([1, -1.1, 0.46])), atol=0.01)


def test_experiments_with_gaps_that_do_not_start_at_rest():
    records = []
    for seed, n in enumerate((300, 170, 90, 12)):
        record = bilinear(seed + 5, n, x=(1.0, -2.0))[0]
        gaps = np.random.default_rng(seed).random((n, 1)) < 0.3
        records.append(dataclasses.replace(record, y=np.where(gaps, np.nan, record.y)))
    result = lz.identify(records, starts=3, **SIZES)
    assert result.x0.shape == (4, 2)
    assert fit_on_test(result.model) > 99


def test_channels_in_very_different_units():
    rng = np.random.default_rng(0)
    u, A = rng.normal(size=(900, 2)), np.array([[0.9, 0.1], [0, 0.7]])
    y = dlsim((A, np.eye(2), np.eye(2), np.zeros((2, 2)), 1), u)[1] + 0.01 * rng.normal(
        size=(900, 2)
    )
    data = lz.Dataset(np.c_[u * [1e-6, 1e4] + [1, -1e7], [5] * 900], y * [1e5, 1e-4] + [1e8, 300])
    y_hat = lz.predict(lz.identify(data[:700], family="lti", nx=2).model, data[700:])
    assert min(lz.nrmse_fit(data.y[700:, i], y_hat[:, i]) for i in (0, 1)) > 98


def test_an_integrating_plant_gets_an_exact_integrator():
    def record(seed, start):
        u = np.random.default_rng(seed).normal(size=1500)
        noise = 0.02 * np.random.default_rng(seed + 9).normal(size=1500)
        return lz.Dataset(u, start + np.cumsum(lfilter([0, 0, 0.2], [1, -0.8], u)) + noise)

    model = lz.identify(record(0, 0), family="lti", nx=2, integrating=True).model
    np.testing.assert_allclose(np.sort(np.linalg.eigvals(model.A)), [0.8, 1], atol=0.02)
    assert model.A[1, 1] == 1
    with pytest.warns(lz.LfrzooWarning, match="outside the range"):
        assert lz.nrmse_fit(record(1, 200).y, lz.predict(model, record(1, 200))) > 97


def test_the_last_training_is_judged_as_predict_would_meet_the_record(monkeypatch):
    runs, train = [], _finish.train

    def watched(*arguments, **keywords):
        runs.append(train(*arguments, **keywords))
        return runs[-1]

    monkeypatch.setattr(_finish, "train", watched)
    with ThreadPoolExecutor(1) as one:
        plain = dict(guard=False, drift=False, at_rest=False, starts=1, executor=one)
        result = lz.identify(TRAIN, **plain, **SIZES)
    error = np.mean((TRAIN.y - lz.predict(result.model, TRAIN)) ** 2) / TRAIN.y.var()
    assert min(c.val for c in runs[1].history) == pytest.approx(error, rel=0.01)
    assert result.history[-1].val is None


def test_a_spent_budget_still_gives_a_model():
    with pytest.warns(lz.LfrzooWarning, match="in the time given"):
        result = lz.identify(TRAIN, VAL, budget=1e-6, **SIZES)
    assert result.status[-1].reason == "budget"
    assert fit_on_test(result.model) > 60


def test_ctrl_c_returns_the_best_so_far():
    # A shell makes its background jobs ignore the signal.
    signal.signal(signal.SIGINT, signal.default_int_handler)

    class Interrupting(ThreadPoolExecutor):
        def submit(self, start, task):
            future = super().submit(start, task)
            if getattr(start, "seed", None) == (0, 1):
                future.add_done_callback(lambda _: os.kill(os.getpid(), signal.SIGINT))
            return future

    with Interrupting(1) as executor:
        result = lz.identify(TRAIN, VAL, starts=40, executor=executor, **SIZES)
    assert result.interrupted
    assert len(result.candidates) < 40
    assert fit_on_test(result.model) > 99


class Inline(Executor):
    """Runs each start at once, and loses the one that `reference` did not choose."""

    def __init__(self, lost):
        self.lost = lost

    def submit(self, start, task):
        future = Future()
        if getattr(start, "seed", None) == (0, self.lost):
            future.set_exception(MemoryError("no room"))
        else:
            future.set_result(start(task))
        return future


def loser(reference):
    return next(i for i, c in enumerate(reference.candidates[-3:]) if not c.chosen)


def test_a_failed_start_costs_only_itself(reference):
    with pytest.warns(lz.LfrzooWarning, match=r"1 start\(s\) failed.*no room"):
        result = lz.identify(TRAIN, VAL, starts=3, executor=Inline(loser(reference)), **SIZES)
    assert eqx.tree_equal(result.model, reference.model)
    assert [c.score is None for c in result.candidates].count(True) == 1


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_bits_and_survives_a_dead_worker(reference, tmp_path):
    import dask
    import distributed

    from lfrzoo.cli import main

    lost = (0, loser(reference))

    class Deadly(Executor):
        def submit(self, start, task):
            deadly = getattr(start, "seed", None) == lost
            return inner.submit(os._exit, 1) if deadly else inner.submit(start, task)

    options = dict(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        distributed.LocalCluster(**options, silence_logs=50) as cluster,
        distributed.Client(cluster) as client,
    ):
        inner = client.get_executor(pure=False)
        with pytest.warns(lz.LfrzooWarning, match="1 start.* failed.*KilledWorker"):
            result = lz.identify(TRAIN, VAL, starts=3, executor=Deadly(), **SIZES)
        assert eqx.tree_equal(result.model, reference.model)

        for name, record in (("train", TRAIN), ("val", VAL)):
            np.savez(tmp_path / name, u=record.u, y=record.y)
        flags = (
            "--u u --y y --ts 0.1 --nx 2 --np 1 --eta 1 --dependency affine --hidden 0 --starts 3"
        )
        files = [
            tmp_path / "train.npz",
            "--val",
            tmp_path / "val.npz",
            "--out",
            tmp_path / "m.json",
        ]
        before = len(cluster.scheduler.transition_log)
        assert (
            main(
                ["fit", *map(str, files), *flags.split(), "--scheduler", cluster.scheduler_address]
            )
            == 0
        )
        assert len(cluster.scheduler.transition_log) > before
    assert eqx.tree_equal(lz.load(tmp_path / "m.json"), reference.model)


@pytest.mark.parametrize(("method", "message"), [("fork", "forks"), ("spawn", "a worker died")])
def test_threads_take_over_from_a_process_pool_that_cannot_work(reference, method, message):
    pool = ProcessPoolExecutor(1, multiprocessing.get_context(method), os._exit, (1,))
    with pool, pytest.warns(lz.LfrzooWarning, match=message):
        result = lz.identify(TRAIN, VAL, starts=3, executor=pool, **SIZES)
    assert eqx.tree_equal(result.model, reference.model)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(family="narx"), "choose one of 'lfr'"),
        (dict(family="lti", n_p=2), "has no n_p"),
        (dict(n_p=2, eta=(1, 1, 1)), "eta has 3 entries"),
        (dict(dependency="cubic"), "dependency is 'cubic'"),
        (dict(nx=0), "nx is 0"),
        (dict(nx=1, integrating=True), "at least 2"),
        (dict(reads="d"), "there is no d"),
        (dict(budget=0), "budget is 0"),
        (dict(starts=0), "starts is 0"),
        (dict(executor=4), "executor is a int"),
        (dict(train=TRAIN[:20]), "too few samples"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(lz.LfrzooError, match=message):
        lz.identify(**dict(train=TRAIN) | options)


@pytest.mark.parametrize(
    "train",
    [
        lz.Dataset(TRAIN.u, np.full(400, 3.0)),
        lz.Dataset(TRAIN.u, np.where(np.arange(400) % 5, np.nan, bilinear(0, strength=0)[1])),
        [lz.Dataset(TRAIN.u, bilinear(0, strength=0)[1])[i : i + 20] for i in range(0, 380, 20)],
    ],
    ids=["a constant output", "every fifth output", "many short records"],
)
def test_unusual_exact_records_are_fitted_exactly(train):
    model = lz.identify(train, family="lti", nx=2).model
    record = train if isinstance(train, lz.Dataset) else train[0]
    assert lz.rmse(record.y, lz.predict(model, record)) < 1e-6

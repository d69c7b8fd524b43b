"""A real Dask cluster on this machine, which loses its workers or its scheduler."""

import dask
import distributed
import equinox as eqx
import numpy as np
import pytest
from scipy.signal import lfilter

import lfrzoo as lz
from lfrzoo.search import _cluster

U, E = np.random.default_rng(0).uniform(-1, 1, (2, 400))
DATA = lz.Dataset(U, lfilter([0, 1, 0.5], [1, -0.9, 0.3], U + U * np.tanh(U) / 2) + E / 50)
OPTIONS = dict(nx=2, n_p=1, eta=1, dependency="affine", hidden=(), starts=3, drift=False)


@pytest.fixture(scope="module")
def reference():
    return lz.identify(DATA, **OPTIONS)


@pytest.fixture
def client():
    options = dict(processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None)
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "2s"}),
        distributed.LocalCluster(n_workers=1, silence_logs=50, **options) as cluster,
        distributed.Client(cluster, set_as_default=False, timeout=1) as client,
    ):
        yield client


def test_the_records_are_sent_once_for_the_search_and_once_for_the_finish(client, reference):
    assert eqx.tree_equal(lz.identify(DATA, executor=client, **OPTIONS).model, reference.model)
    keys = {entry[0] for entry in client.cluster.scheduler.transition_log}
    assert sum("keep" in str(key) for key in keys) == 2 < len(keys) - 5


def test_with_no_worker_the_starts_run_here(client, reference, monkeypatch):
    monkeypatch.setattr(_cluster, "_PATIENCE", 0.3)
    client.cluster.scale(0)
    client.cluster.sync(client.cluster._correct_state)
    with pytest.warns(lz.LfrzooWarning, match="no worker.*threads run"):
        result = lz.identify(DATA, executor=client, **OPTIONS)
    assert eqx.tree_equal(result.model, reference.model)


def test_a_lost_scheduler_loses_no_model(client, reference, monkeypatch):
    submit, calls = _cluster.Cluster.submit, []

    def losing(self, *args):
        calls.append(submit(self, *args))
        if len(calls) == 4:  # The linear models are done, and nonlinear ones are under way.
            client.cluster.sync(client.cluster.scheduler.close)
        return calls[-1]

    monkeypatch.setattr(_cluster.Cluster, "submit", losing)
    with pytest.warns(lz.LfrzooWarning, match="Dask.*threads run"):
        result = lz.identify(DATA, executor=client, **OPTIONS)
    assert eqx.tree_equal(result.model, reference.model)
    assert [c.score for c in result.candidates] == [c.score for c in reference.candidates]

"""What `identify` leaves out when time is up. The clock is moved, so nothing here is timed."""

import dataclasses
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.signal import lfilter

import lfrzoo as lz
from lfrzoo.search import _policy, _split
from lfrzoo.search._start import Start

RNG = np.random.default_rng(0)
U = RNG.normal(size=(12, 400))
RECORDS = [lz.Dataset(u, lfilter([0, 1], [1, -0.7], u) + 0.01 * RNG.normal(size=400)) for u in U]
PLAIN = dict(family="lti", nx=1, delay=0, drift=False, at_rest=False)


def test_a_late_result_goes_without_its_covariance_and_says_how_to_get_it(monkeypatch):
    monkeypatch.setattr(_policy, "latest", lambda budget: 0.0)
    model = lz.identify(RECORDS[0], **PLAIN).model
    with pytest.raises(lz.LfrzooError, match=r"no time.*stages=\[\]"):
        lz.confidence(model, RECORDS[1])
    low, high = lz.confidence(lz.fit(model, RECORDS[0], stages=[]).model, RECORDS[1])
    assert np.all(high[60:] > low[60:])


@pytest.mark.parametrize("late", [False, True])
def test_with_no_time_for_all_the_data_the_model_of_the_search_is_returned(monkeypatch, late):
    monkeypatch.setattr(_split, "_TRAINING_SAMPLES", 1500)
    monkeypatch.setattr(_policy, "RUNS_TO_CONCLUDE", 1e12)
    monkeypatch.setattr(_policy, "latest", lambda budget: 0.0 if late else np.inf)
    result = lz.identify(RECORDS, **PLAIN)
    assert result.model.A[0, 0] == pytest.approx(0.7, abs=0.01)
    assert result.x0.shape == (12, 1) and result.x0.all() != late
    assert any("first state" in note for note in result.notes) == late


@pytest.mark.filterwarnings("ignore:No nonlinear model beat")
@pytest.mark.parametrize("thinned", [False, True])
def test_a_start_on_a_sample_of_the_data_may_end_later_than_it_may_begin(monkeypatch, thinned):
    seen = []

    class Watched(ThreadPoolExecutor):
        def submit(self, job, task):
            seen.extend([(job, task)] * isinstance(job, Start))
            return super().submit(job, task)

    monkeypatch.setattr(_split, "_TRAINING_SAMPLES", 1500 if thinned else 20_000)
    sizes = dict(family="lfr", n_p=1, eta=1, dependency="affine", hidden=(), starts=1)
    with Watched(1) as executor:
        lz.identify(RECORDS, budget=1000, executor=executor, **PLAIN | sizes)
    [(start, task)] = seen
    assert task.stop.deadline - start.latest == pytest.approx(300 * thinned, abs=1e-3)
    assert dataclasses.replace(start, latest=0.0)(task) is None

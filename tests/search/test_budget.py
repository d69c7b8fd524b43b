"""What `identify` leaves out when time is up. The clock is moved, so nothing here is timed."""

import time

import equinox as eqx
import numpy as np
import pytest
from scipy.signal import lfilter

import lfrzoo as lz
from lfrzoo.search import _identify, _split

RNG = np.random.default_rng(0)
U = RNG.normal(size=(12, 400))
RECORDS = [lz.Dataset(u, lfilter([0, 1], [1, -0.7], u) + 0.01 * RNG.normal(size=400)) for u in U]
PLAIN = dict(family="lti", nx=1, delay=0, drift=False, at_rest=False)


def late(monkeypatch):
    """The clock jumps past the budget as the race ends."""
    result, now = _identify._result, time.time

    def delayed(*arguments):
        monkeypatch.setattr(time, "time", lambda: now() + 1000)
        return result(*arguments)

    monkeypatch.setattr(_identify, "_result", delayed)


def test_a_late_result_goes_without_its_covariance_and_says_how_to_get_it(monkeypatch):
    late(monkeypatch)
    result = lz.identify(RECORDS[0], **PLAIN)
    assert result.status[-1].reason == "budget" and "cut the search short" in result.notes[-1]
    with pytest.raises(lz.LfrzooError, match=r"no time.*stages=\[\]"):
        lz.confidence(result.model, RECORDS[1])
    low, high = lz.confidence(lz.fit(result.model, RECORDS[0], stages=[]).model, RECORDS[1])
    assert np.all(high[60:] > low[60:])


def test_with_no_time_for_all_the_data_the_model_of_the_race_is_returned(monkeypatch):
    monkeypatch.setattr(_split, "_SAMPLES", 1500)
    late(monkeypatch)
    result = lz.identify(RECORDS, **PLAIN)
    assert result.model.A[0, 0] == pytest.approx(0.7, abs=0.01)
    assert result.x0.shape == (12, 1) and not result.x0.all()
    assert any("first state" in note for note in result.notes)


def test_work_gives_the_same_model_whatever_the_clock_does(monkeypatch):
    data = lz.Dataset(U[0], np.tanh(RECORDS[0].y))
    options = dict(nx=1, n_p=1, eta=1, dependency="affine", hidden=(), work=0.05)
    first = lz.identify(data, **options)
    for name, clock in (("time", time.time), ("perf_counter", time.perf_counter)):
        monkeypatch.setattr(time, name, lambda clock=clock: 1000 * clock())
    second = lz.identify(data, **options)
    assert eqx.tree_equal(first.model, second.model)
    assert [c.score for c in first.candidates] == [c.score for c in second.candidates]
    assert second.status[-1].reason == "max_steps"

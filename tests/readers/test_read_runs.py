"""Records without an input, and several experiments in one table."""

import dataclasses

import numpy as np
import pytest

import lfrzoo as lz

Y = np.arange(12.0) ** 2
RUN = np.repeat([7, 2, 5], [3, 5, 4])


def lengths(source, split=True):
    return [len(record) for record in lz.read(source, None, "y", split=split)]


def test_a_record_may_have_no_input():
    data = lz.read({"t": np.arange(12) / 2, "y": Y}, None, "y")
    for record in (data, data[2:], dataclasses.replace(data, y=-Y)):
        assert (record.u.shape, record.u_names, record.ts) == ((len(record), 0), (), 0.5)
    assert data.y[:, 0].tolist() == list(Y)
    with pytest.raises(lz.LfrzooError, match="no input is named"):
        lz.read({"y": Y}, None)
    with pytest.raises(lz.LfrzooError, match="d has 3 samples but y has 12"):
        lz.Dataset(None, Y, d=Y[:3])


def test_split_cuts_where_the_run_changes():
    assert lengths({"Run": RUN, "y": Y}) == [3, 5, 4]
    assert lengths({"trial_id": ["a", *[None] * 5, "b", *[None] * 5], "y": Y}) == [6, 6]
    assert lengths({"cell": RUN, "t": np.arange(12), "y": Y}, "cell") == [3, 5, 4]
    assert len(lz.read({"run": RUN, "y": Y}, None, "y", rows=slice(4, None), split=True)[0]) == 4


def test_a_switch_a_counter_and_a_phase_are_no_runs():
    assert lengths({"run": np.repeat([0, 1, 0], 4), "y": Y}) == [12]
    assert lengths({"run": np.arange(12), "y": Y}) == [12]
    assert lengths({"run": RUN, "t": np.arange(12), "y": Y}) == [12]


def test_runs_that_are_read_as_one_get_a_warning():
    with pytest.warns(lz.LfrzooWarning, match="'run' numbers 3 experiments.*--split"):
        assert len(lz.read({"run": RUN, "y": Y}, None, "y")) == 12


def test_runs_are_resampled_by_a_stated_sample_time():
    source = {"run": RUN, "y": Y, "Ts": 0.5}
    records = lz.read(source, None, "y", split=True, resample=True, ts=0.25)
    assert [(len(record), record.ts) for record in records] == [(5, 0.25), (9, 0.25), (7, 0.25)]
    np.testing.assert_array_equal(records[1].y[::2, 0], Y[3:8])
    with pytest.warns(lz.LfrzooWarning, match="'run' numbers 3 experiments"):
        assert lz.read(source, None, "y", resample=True).ts == 0.5
    with pytest.raises(lz.LfrzooError, match="no time channel to resample by"):
        lz.read({"y": Y}, None, "y", resample=True)

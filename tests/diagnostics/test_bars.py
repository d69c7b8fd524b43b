import numpy as np
import pytest
from scipy.optimize import curve_fit
from scipy.signal import lfilter

import lfrzoo as lz
from lfrzoo.cli._outputs import summary
from lfrzoo.diagnostics._judge import judge
from lfrzoo.diagnostics._tables import step_responses, tables
from lfrzoo.diagnostics._wording import with_bar
from lfrzoo.models._model import bare


def lag(u, gain, tau, direct, offset):
    pole = np.exp(-1 / tau)
    return lfilter([0, (gain - direct) * (1 - pole)], [1, -pole], u) + direct * u + offset


def test_the_bars_are_those_of_a_fit_of_the_gain_and_the_time_constant():
    rng = np.random.default_rng(0)
    u = np.repeat(rng.normal(size=1000), 4)
    data = lz.Dataset(u, lag(u, 3, 5, 0, 0) + 0.2 * rng.normal(size=4000), ts=2.0)
    start = lz.LinearStateSpace(0.8, 0.6, 1.0, 0.0)
    model = lz.fit(start, data, stages=[lz.LevenbergMarquardt(10)]).model
    values, covariance = curve_fit(lag, u, data.y[:, 0], [3, 5, 0, 0])
    gain, tau = 1.96 * np.sqrt(np.diag(covariance))[:2]

    verdict = judge(model, data, data, rival=False)
    gains, modes = tables(verdict)
    for cell, wanted in (
        (gains.rows[0][3], (values[0], gain)),
        (modes.rows[0][1], (2 * values[1], 2 * tau)),
    ):
        value, _, bar = cell.split()[:3]
        assert float(value) == pytest.approx(wanted[0], rel=2e-3)
        assert float(bar) == pytest.approx(wanted[1], rel=0.15)
    assert "not a wrong structure" in " ".join(summary(verdict).split())
    ((_, _, bars),) = step_responses(verdict.trial, verdict.behaviour, verdict.bars, 0).values()
    decibels = verdict.bars.of_bode(np.array([1e-6]), verdict.behaviour.centre)[0].item()
    np.testing.assert_allclose([bars[-1, 0], 3 * decibels / 8.686], gain, rtol=0.15)
    assert "±" not in summary(judge(bare(model), data, data, rival=False))


def test_a_value_has_the_digits_that_its_bar_calls_for():
    assert with_bar(1.234567, 0.00123, " s") == "1.2346 ± 0.0012 s"
    assert with_bar(1234.5, 123) == "1230 ± 120"
    assert with_bar(0.0123, 50) == "0.0123 ± 50"
    assert with_bar(1.234567, np.nan, " s") == "1.23 s"


def test_a_mode_within_its_error_bar_is_not_printed_and_two_equal_lags_are_told_as_a_pair():
    rng = np.random.default_rng(3)
    u = np.repeat(rng.normal(size=40), 25)
    noise, poles = 0.05 * rng.normal(size=1000), np.exp(-1 / np.array([10, 9.5, 200]))

    def rows(start, y):
        data = lz.Dataset(u, y + noise)
        model = lz.fit(start, data, stages=[]).model
        return tables(judge(model, data, None, 0, rival=False))[1].rows

    chain = [[poles[0], 0], [1 - poles[1], poles[1]]], [[1 - poles[0]], [0]], [[0, 1]], [[0]]
    y = lag(lag(u, 1, 10, 0, 0), 1, 9.5, 0, 0)
    ((kind, value),) = rows(lz.LinearStateSpace(*chain), y)
    assert kind == "two time constants near" and value.startswith("9.7")
    slow = np.diag(poles[::2]), (1 - poles[::2, None]) * [[1], [0.03]], [[1, 1]], [[0]]
    ((kind, value),) = rows(
        lz.LinearStateSpace(*slow), lag(u, 1, 10, 0, 0) + lag(u, 0.03, 200, 0, 0)
    )
    assert kind == "time constant" and value.startswith("10 ")

"""What the search minimises, what it ranks by, and how it is extended."""

import dataclasses

import numpy as np
import pytest
from scipy.signal import lfilter

import lfrzoo as lz
from lfrzoo.data._sensor import Sensor
from lfrzoo.families._structure import Structure
from lfrzoo.families.lfr import LFR
from lfrzoo.search._hypothesis import Hypothesis
from lfrzoo.search._split import Records
from lfrzoo.simulation._stream import Track, pieces
from lfrzoo.training._loss import AbstractLoss
from lfrzoo.training._objective import Objective

SIZES = dict(nx=2, n_p=1, eta=1, dependency="affine", hidden=())


def hammerstein(seed, n=400):
    u, noise = np.random.default_rng(seed).uniform(-1, 1, (2, n))
    return lz.Dataset(u, lfilter([0, 1, 0.5], [1, -0.9, 0.3], u + u * np.tanh(u) / 2) + noise / 50)


def levitated(seed, n=1500):
    """A double integrator with the poles 1.16 and 1 / 1.16, under PD control."""
    r, w, e = np.random.default_rng(seed).normal(size=(3, n + 2))
    x, y, u = np.zeros((3, n + 2))
    for k in range(1, n + 1):
        y[k] = x[k] + 0.01 * e[k]
        u[k] = r[k] - 4 * y[k] - 14 * (y[k] - y[k - 1])
        x[k + 1] = (1.16 + 1 / 1.16) * x[k] - x[k - 1] + 0.025 * (u[k] + 0.2 * w[k])
    return lz.Dataset(u[1:-1], y[1:-1])


def drive(seed, n=3000):
    """The position of a loaded mass with dry friction, finely sampled and nearly exact."""
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.normal(size=n // 30), 30)
    u, y, speed = u - u.mean() + 0.3, np.zeros(n), 0.0
    for k in range(n - 1):
        y[k + 1] = y[k] + 0.02 * speed
        speed += 0.02 * (2 * u[k] - 2 * speed - 0.3 * np.tanh(20 * speed) - 0.6)
    return lz.Dataset(u, y + 1e-6 * rng.normal(size=n))


def servo(seed, n=6000, h=0.004):
    """A stable drive with friction and a soft limit, under PD control, with next to no noise."""
    rng = np.random.default_rng(seed)
    speeds = np.repeat(rng.choice([-1, -0.4, 0.4, 1], n // 300), 300)
    reference = h * np.cumsum(lfilter([0.03], [1, -0.97], speeds))
    (u, y), q, v = np.zeros((2, n)), 0.0, 0.0
    for k in range(n):
        y[k] = q + 2e-6 * rng.normal()
        u[k] = 60 * (reference[k] - y[k]) - 8 * (y[k] - y[k - 1]) / h * (k > 0)
        q, v = q + h * v, v + h * (10 * np.tanh(u[k] / 5) - 3 * v - 0.5 * np.tanh(30 * v) - 0.1)
    return lz.Dataset(u, y)


TRAIN, VAL = hammerstein(0), hammerstein(1)


@pytest.mark.parametrize("val", [None, levitated(1)])
def test_closed_loop_finds_an_unstable_pole(val):
    result = lz.identify(levitated(0), val, family="lti", nx=2, closed_loop=True)
    assert np.abs(np.linalg.eigvals(result.model.A)).max() == pytest.approx(1.16, abs=0.01)
    assert result.status[-2].stage == "PredictionError"
    assert result.candidates[0].score > 80  # No free run could score at all.


@pytest.mark.filterwarnings("ignore:.*the model extrapolates")
def test_a_noise_model_does_not_take_the_load_of_an_integrating_plant():
    result, test = lz.identify(drive(8), family="lti", nx=2), drive(18)
    assert not any("drift" in note for note in result.notes)
    assert lz.bfr(test.y, lz.predict(result.model, test)) > 85


def test_a_stable_plant_in_a_nearly_exact_loop_is_trained_by_its_free_run():
    notes = " ".join(lz.identify(servo(0), family="lti", nx=2).notes)
    assert "a free run leaves so little error" in notes and "unstable" not in notes


def test_stages_train_a_linear_model_that_has_validation_data():
    result = lz.identify(TRAIN, VAL, family="lti", nx=2, stages=[lz.Adam(3)])
    assert [(status.stage, status.steps) for status in result.status[:-1]] == [("Adam", 3)]


def test_the_search_says_when_its_work_is_spent():
    with pytest.warns(lz.LfrzooWarning, match="with the work given"):
        status = lz.identify(TRAIN, VAL, work=0.01, **SIZES).status[-1]
    assert status.reason == "max_steps" and "took all its" in str(status)


def test_long_records_are_thinned_evenly():
    time = np.arange(200_000.0)[:, None]
    split = split_of(Track(np.sin(time), time[:, :0], time))
    assert split.train.length == pytest.approx(20_000, rel=0.01)
    firsts = [track.y[0, 0] for track in split.train.tracks]
    assert firsts == [row for _, row in split.origins] and np.diff(firsts).min() > 50_000
    assert pieces([Track(time, time, time).part(0, 24_000)], 20_000) == [(0, 0, 24_000)]


def test_validation_data_that_repeat_the_training_input_are_noticed():
    def repeats(u):
        return split_of(Track(u, u[:, :0], u)).repeats

    assert repeats(np.tile(TRAIN.u[:130], (4, 1))) and not repeats(TRAIN.u)


def split_of(track):
    records = Records([track], 1, [np.isnan(track.y)], Sensor.perfect(1), np.zeros(1), 50)
    return records.split(Hypothesis(Structure(LFR(), 1), Objective()))


class Hammerstein(LFR):
    """A new family: only the input is scheduled."""

    name = "hammerstein"

    def build(self, m, structure, wiring, scaling):
        return super().build(m | {"Cz": 0 * m["Cz"]}, structure, wiring, scaling)


class Absolute(AbstractLoss):
    """A new loss: the square of the mean absolute error."""

    def __call__(self, squares, measured):
        sizes = (squares + 1e-8) ** 0.5
        mean = (sizes * measured).sum(axis=0) / measured.sum(axis=0)
        return mean**2 * measured.sum(axis=0), mean[None] / sizes


def test_a_new_family_and_a_new_loss_are_one_class_each():
    spoilt = dataclasses.replace(TRAIN, y=TRAIN.y + 3.0 * (np.arange(400) % 10 == 0)[:, None])
    result = lz.identify(spoilt, family=Hammerstein(), loss=Absolute(), starts=2, **SIZES)
    assert [c.family for c in result.candidates if c.chosen] == ["hammerstein"]
    assert not result.model.plant.Cz.any()
    # Least squares would be off by 0.3, a third of the output's deviation.
    assert lz.nrmse_fit(VAL.y, lz.predict(result.model, VAL)) > 95

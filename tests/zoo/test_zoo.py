import equinox as eqx
import numpy as np
import pytest

import lfrzoo as lz
from lfrzoo.cli import main

NAMES = ["msd", "cmg", "silverbox", "wiener-hammerstein", "cascaded-tanks", "emps", "mirror"]
LATER = ["cascaded-tanks-physics", "emps-physics"]


@pytest.mark.parametrize("name", NAMES)
def test_each_model_loads_and_is_what_its_card_says(name):
    model, card = lz.zoo.load(name), lz.zoo.card(name)
    assert isinstance(model, lz.SelfScheduledLFR)
    assert str(model).startswith(card.structure)
    channels = [c for group in "uyd" for c in getattr(model.scaling, group)]
    assert {c.name: c.unit for c in channels if c.unit} == card.units
    assert lz.certify(model, lmi=False).well_posed


@pytest.mark.parametrize("name", LATER)
def test_a_later_model_is_what_its_card_says_and_beats_the_first(name):
    card, first = lz.zoo.card(name), lz.zoo.card(name.rpartition("-")[0])
    assert str(lz.zoo.load(name)).startswith(card.structure)
    assert card.scores["test"] < first.scores["test"] and name in str(first)


@pytest.mark.parametrize("name", NAMES + LATER)
def test_each_card_has_the_true_scores(request, name):
    if name != "msd":
        request.getfixturevalue("data_dir")
    system = name.rpartition("-")[0] if name in LATER else name
    scores = lz.zoo.benchmark(system).score(lz.zoo.load(name))
    assert scores == pytest.approx(lz.zoo.card(name).scores, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "train", "tests"),
    [
        ("cmg", 10_000, [30_000]),
        ("silverbox", 65_062, [21_688, 40_475, 32_000]),
        ("wiener-hammerstein", 100_000, [78_800]),
        ("cascaded-tanks", 1024, [1024]),
        ("emps", 24_841, [24_841]),
        ("dryer", 700, [300]),
        ("glass-furnace", 872, [375]),
        ("cd-player-arm", 1433, [615]),
        ("winding", 1750, [750]),
        ("wall", 1176, [504]),
    ],
)
def test_the_standard_splits(data_dir, name, train, tests):
    data = lz.zoo.benchmark(name)
    assert (len(data.train), [len(record) for record in data.tests.values()]) == (train, tests)


def test_a_missing_record_says_where_to_get_it_and_where_to_put_it(monkeypatch, tmp_path):
    monkeypatch.setenv("LFRZOO_DATA", str(tmp_path))
    with pytest.raises(FileNotFoundError, match=r"SNLS80mV.*nonlinearbenchmark\.org.*LFRZOO_DATA"):
        lz.zoo.benchmark("silverbox")


def test_the_command_lists_shows_and_saves(capsys, tmp_path):
    assert main(["zoo"]) == 0
    listed = [line.split()[0] for line in capsys.readouterr().out.splitlines()[1:]]
    assert listed == NAMES + LATER
    assert main(["zoo", "emps", "--out", str(tmp_path / "emps.json")]) == 0
    assert "Janot" in capsys.readouterr().out
    assert eqx.tree_equal(lz.load(tmp_path / "emps.json"), lz.zoo.load("emps"))


def test_the_mirror_joins_the_periods_of_each_realisation(data_dir):
    data, one = lz.zoo.benchmark("mirror"), lz.zoo.benchmark("mirror-300mV")
    assert [len(record) for record in data.train] == [16_384] * 18
    assert {name: len(r) for name, r in one.tests.items()} == {"300mV": 3}
    raw = np.load(data_dir / "mirror" / "y_300mV_train.npy")
    np.testing.assert_array_equal(one.train[4].y[8192:], raw[:, :, 4, 1])
    silent = lz.LinearStateSpace(
        np.zeros((1, 1)), np.zeros((1, 3)), np.zeros((3, 1)), np.zeros((3, 3))
    )
    assert one.score(silent) == pytest.approx({"300mV": 100}, rel=0.01)


def test_the_winder_is_scored_after_the_window_on_scaled_outputs(data_dir):
    y = np.loadtxt(data_dir / "daisy" / "winding.dat")[:, 5:]
    u = np.loadtxt(data_dir / "daisy" / "winding.dat")[1800:, :5]
    D = np.linalg.lstsq(u, y[1800:], rcond=None)[0].T
    static = lz.LinearStateSpace(np.zeros((1, 1)), np.zeros((1, 5)), np.zeros((2, 1)), D)
    error, spread = (
        np.linalg.norm((y[1800:] - other) / y.std(axis=0), axis=1).sum()
        for other in (u @ D.T, y[1800:].mean(axis=0))
    )
    expected = {"test": 100 * (1 - error / spread)}
    assert lz.zoo.benchmark("winding").score(static) == pytest.approx(expected, rel=1e-4)

"""Files that released versions saved must open whole. Never write these samples again."""

import json
from pathlib import Path

import equinox as eqx
import numpy as np
import pytest
from exported import outputs_of

import lfrzoo as lz

FOLDER = Path(__file__).with_name("samples") / "version-1"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())


@pytest.mark.parametrize("name", EXPECTED["y"])
def test_a_saved_model_gives_its_expected_output(x64, name):
    model = lz.load(FOLDER / f"{name}.json")
    y = model.simulate(EXPECTED["u"], EXPECTED["d"]).y
    np.testing.assert_allclose(y, EXPECTED["y"][name], atol=1e-12)
    assert (model.ts, model.scaling.d[0].name, model.scaling.y[1].unit) == (0.1, "d0", "V")


def test_a_saved_encoder_gives_its_expected_state(x64):
    u, y, d = (np.array(s)[:2] for s in (EXPECTED["u"], EXPECTED["y"]["subnet"], EXPECTED["d"]))
    state = lz.load(FOLDER / "subnet.json").encode(u, y, d)
    np.testing.assert_allclose(state, EXPECTED["encoded"], atol=1e-12)


THIRD = FOLDER.with_name("version-3")


@pytest.mark.parametrize("name", json.loads((THIRD / "expected.json").read_text()))
def test_a_sample_of_version_3_gives_its_expected_output_and_is_saved_whole(x64, tmp_path, name):
    subject = lz.load(THIRD / f"{name}.json")
    expected = json.loads((THIRD / "expected.json").read_text())[name]
    np.testing.assert_allclose(outputs_of(subject), expected, rtol=0, atol=1e-7)
    lz.save(subject, tmp_path / "again.json")
    assert eqx.tree_equal(lz.load(tmp_path / "again.json"), subject)

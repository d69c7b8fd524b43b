import numpy as np
import pytest

import lfrzoo as lz
from lfrzoo.cli import main
from lfrzoo.report._loop import members


@pytest.mark.slow
def test_the_loop_is_shown_across_an_ensemble(x64, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    true, rng = lz.LinearStateSpace(0.8, 0.2, 1.0, 0.0), np.random.default_rng(0)
    u = np.repeat(rng.normal(size=(50, 1)), 4, axis=0)
    y = np.asarray(true.simulate(u).y) + 0.1 * rng.normal(size=u.shape)
    model = lz.fit(true, lz.Dataset(u, y, ts=1.0), stages=[lz.LevenbergMarquardt(5)]).model
    assert len({member.A.item() for member in members(model)}) == 8 and not members(true)
    lz.save(model, "rig.json")
    np.savetxt("rig.csv", np.c_[u, y], delimiter=",", header="u,y", comments="")
    assert main("design rig.json rig.csv --ts 1 --method lpv --report loop.html".split()) == 0
    page = (tmp_path / "loop.html").read_text(encoding="utf-8")
    assert "the loop on 8 other plants" in page and '"name":"on other plants"' in page

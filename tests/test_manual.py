"""The code of the README, the manual and the examples runs."""

import re
import runpy
import shlex
import shutil
import sys
from pathlib import Path

import jax
import pytest

from lfrzoo.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

pytestmark = pytest.mark.filterwarnings("ignore::lfrzoo.LfrzooWarning")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.fixture(autouse=True)
def as_a_user(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield
    jax.config.update("jax_enable_x64", False)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
@pytest.mark.slow
def test_the_code_of_a_page_runs(page, tmp_path):
    (tmp_path / "page.py").write_text("\n".join(blocks(page, "python")), encoding="utf-8")
    assert "lz" in runpy.run_path("page.py")


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.name)
@pytest.mark.slow
def test_an_example_runs_and_has_its_picture(script, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [str(script), "--quick"])
    runpy.run_path(str(script), run_name="__main__")
    output = capsys.readouterr().out
    assert re.search(r"\d\.\d", output)
    assert not re.search(r"\bnan\b|BFR 0\.00", output)
    assert (ROOT / "docs" / "pictures" / f"{script.stem}.png").exists()
    assert f'--8<-- "examples/{script.name}"\n' in blocks(ROOT / "docs" / "examples.md", "py")


@pytest.mark.slow
def test_the_hair_dryer_goes_from_inspect_to_export_by_commands(data_dir, tmp_path, capsys):
    shutil.copy(data_dir / "daisy" / "dryer.dat", tmp_path)
    for line in blocks(ROOT / "docs" / "index.md", "console")[0].splitlines():
        words = shlex.split(line)[1:]
        small = "--nx 3 --np 1 --eta 1 --dependency affine --hidden 0 --starts 1".split()
        assert main(words + small * (words[0] == "fit")) == 0
        output = capsys.readouterr().out
        if words[0] == "evaluate":
            assert float(output.splitlines()[1].split()[2]) > 80
    assert {"dryer.html", "dryer.mat", "dryer_simulate.m"} < {p.name for p in tmp_path.iterdir()}

import ast
import graphlib
import importlib.util
import subprocess
import sys
from pathlib import Path

import pytest

import lfrzoo as lz

PACKAGE = Path(lz.__file__).parent
ROOMS = """models flax data readers systems simulation analysis training linear families search
    comparison diagnostics control experiment io zoo report plots cli __init__ __main__""".split()
LEVELS = {room: i for i, room in enumerate(ROOMS, 1)}


def rooms_imported_by(path):
    package = ".".join(path.relative_to(PACKAGE.parent).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            source = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            if source.split(".")[0] == "lfrzoo":
                yield from (f"{source}.{name.name}".split(".")[1] for name in node.names)


def test_imports_point_one_way():
    pairs = {
        (path.relative_to(PACKAGE).parts[0].removesuffix(".py"), other)
        for path in PACKAGE.rglob("*.py")
        for other in rooms_imported_by(path)
    }
    assert ("training", "models") in pairs
    crossing = [(a, b) for a, b in pairs if a != b and b in LEVELS]
    assert [(a, b) for a, b in crossing if LEVELS.get(a, 0) <= LEVELS[b]] == []


def test_importing_changes_nothing_and_loads_nothing_heavy():
    program = """
import os, sys, jax
before = dict(os.environ), dict(jax.config.values)
import lfrzoo
from lfrzoo import *
from jax._src import xla_bridge
assert dict(os.environ) == before[0]
assert all(jax.config.values[key] == value for key, value in before[1].items())
assert not xla_bridge.backends_are_initialized()
heavy = '''pandas polars pyarrow openpyxl h5py matplotlib plotly cvxpy control flax distributed
    optax optimistix diffrax scipy.io scipy.optimize tqdm'''.split()
assert not (loaded := [name for name in heavy if name in sys.modules]), loaded
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_the_help_of_the_command_loads_no_jax():
    program = "import sys; from lfrzoo.cli._main import _parser; _parser()"
    subprocess.run(
        [sys.executable, "-c", program + "; assert 'jax' not in sys.modules"], check=True
    )


def test_a_missing_extra_names_the_command_that_installs_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "control", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[control\]"'):
        lz.to_control(lz.zoo.load("msd"))


def modules_imported_by(path):
    package = ".".join(path.relative_to(PACKAGE.parent).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            source = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            for name in node.names:
                inner = PACKAGE.parent.joinpath(*source.split("."), f"{name.name}.py")
                yield f"{source}.{name.name}" if inner.exists() else source


@pytest.mark.parametrize("room", ["search", "control"])
def test_a_room_has_no_import_cycle(room):
    def name(path):
        parts = path.relative_to(PACKAGE.parent).with_suffix("").parts
        return ".".join(parts).removesuffix(".__init__")

    graph = {name(path): set(modules_imported_by(path)) for path in (PACKAGE / room).rglob("*.py")}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) > len(graph) > 10

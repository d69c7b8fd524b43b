"""The public interface is a promise. After adding to it, run this file to pin the addition."""

import dataclasses
import inspect
from pathlib import Path

import lfrzoo as lz
from lfrzoo.cli._main import _parser
from lfrzoo.control._closed_loop import ClosedLoop
from lfrzoo.control._controller import Status
from lfrzoo.control._estimator import Estimate
from lfrzoo.control._lpv import ScheduledController
from lfrzoo.control._mpc import PredictiveController
from lfrzoo.control._pid import PIDController
from lfrzoo.models._extras import Guard, NoiseModel

PINNED = Path(__file__).with_name("interface.txt")
# Defaults that have become None, which stands for them unless other arguments say otherwise.
DECIDED = {"lfrzoo.identify(budget=120.0)", "lfrzoo.compare(budget=60.0)"}
# No caller can see the place of `**options`, which moves with each new keyword.
MOVED = {"lfrzoo.compare(6: options)"}


# Of classes that only functions make, these members are promised, and no others.
RETURNED = {
    PredictiveController: "init step retune status model estimator preview horizon",
    ScheduledController: "init step retune status model estimator guaranteed bound",
    PIDController: "init step retune status",
    Status: "x y load rejected limited unfinished outside",
    ClosedLoop: "reference y u cost offset",
    Estimate: "x p y load",
    Guard: "centre shape radius",
    NoiseModel: "gain decay drive variance trained",
}


def parameters(name, function):
    yield name
    for i, p in enumerate(inspect.signature(function).parameters.values()):
        place = "" if p.kind is p.KEYWORD_ONLY else f"{i}: "
        default = "" if p.default is p.empty else f"={p.default!r}"
        yield f"{name}({place}{p.name}{default})"


def members(name, cls):
    ours = [base for base in cls.__mro__ if base.__module__.startswith("lfrzoo")]
    fields = [f.name for f in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    for key in {*fields, *(key for base in ours for key in vars(base))}:
        if not key.startswith("_") or key in ("__init__", "__call__"):
            member = inspect.unwrap(getattr(cls, key, None) or 0)
            method = inspect.isfunction(member) or inspect.ismethod(member)
            yield from parameters(f"{name}.{key}", member) if method else [f"{name}.{key}"]


def interface():
    for module in (lz, lz.systems, lz.zoo, lz.plots, lz.flax):
        for key in module.__all__:
            name, item = f"{module.__name__}.{key}", getattr(module, key)
            yield name
            if inspect.isclass(item):
                yield from members(name, item)
            elif callable(item):
                yield from parameters(name, item)
    for cls, keys in RETURNED.items():
        for line in members(f"returned {cls.__name__}", cls):
            if line.partition(".")[2].partition("(")[0] in keys.split():
                yield line
    for command, parser in _parser()._subparsers._group_actions[0].choices.items():
        for action in parser._actions:
            yield from (f"lfrzoo {command} {f}" for f in action.option_strings or [action.metavar])


def test_the_interface_is_the_pinned_one():
    pinned, found = set(PINNED.read_text(encoding="utf-8").splitlines()), set(interface())
    assert pinned - found - DECIDED - MOVED == set(), "a promise is broken"
    assert found - pinned == set(), "pin this with: python tests/test_interface.py"


def test_the_manual_lists_every_public_name():
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in lz.__all__ if f".{name}\n" not in page] == []


if __name__ == "__main__":
    before = PINNED.read_text(encoding="utf-8").splitlines() if PINNED.exists() else []
    PINNED.write_text("\n".join(sorted({*before, *interface()})) + "\n", encoding="utf-8")

"""The function block, parsed by blark and run by a small interpreter, against Python."""

import functools
import operator
import re
from pathlib import Path

import numpy as np
import pytest

import lfrzoo as lz
from lfrzoo.cli import main
from lfrzoo.control._pid import PIDController, PIDGains
from lfrzoo.control._sensors import Sensors
from lfrzoo.io._export._formats.st import _identifiers
from lfrzoo.models._fields import replace

blark = pytest.importorskip("blark")

SAMPLE = Path(__file__).parents[1] / "samples" / "version-2" / "lpv.json"
ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
LOGIC = {"AND": operator.and_, "OR": operator.or_}
FUNCTIONS = {
    "ABS": abs,
    "MIN": min,
    "MAX": max,
    "LIMIT": lambda low, x, high: min(max(x, low), high),
}


class Block:
    """Runs a parsed function block. Every name must be declared once, and every type must fit."""

    def __init__(self, text, real):
        (self.unit,), self.real = blark.parse_source_code(text).transform().items, real
        self.values, kind = {}, "REAL" if real is np.float32 else "LREAL"
        for item in (item for section in self.unit.declarations for item in section.items):
            zero = {"BOOL": np.False_, kind: real(0)}[str(item.init.spec)]
            for name in (str(variable).upper() for variable in item.variables):
                assert name not in self.values and re.fullmatch(r"[A-Z](_?[A-Z0-9]){0,31}", name)
                self.values[name] = zero if item.init.value is None else self.value(item.init.value)

    def __call__(self, **inputs):
        for name, value in inputs.items():
            self.values[name.upper()] = type(self.values[name.upper()])(value)
        self.run(self.unit.body)
        return self.values

    def run(self, statements):
        """Whether they ended in RETURN."""
        for node in statements.statements:
            match type(node).__name__:
                case "AssignmentStatement":
                    name, value = str(node.variables[0].name).upper(), self.value(node.expression)
                    assert type(value) is type(self.values[name])
                    self.values[name] = value
                case "IfStatement":
                    taken = (b for b in (node, *node.else_ifs) if self.value(b.if_expression))
                    if (branch := next(taken, node.else_clause)) and self.run(branch.statements):
                        return True
                case kind:
                    assert kind == "ReturnStatement"
                    return True
        return False

    def value(self, node):
        match type(node).__name__:
            case "Real":
                assert re.fullmatch(r"-?\d+\.\d+(E[-+]\d+)?", node.value)
                return self.real(str(node.value))
            case "Boolean":
                return np.bool_(node.value == "TRUE")
            case "SimpleVariable":
                return self.values[str(node.name).upper()]
            case "ParenthesizedExpression":
                return self.value(node.expr)
            case "UnaryOperation":
                return {"NOT": operator.invert, "-": operator.neg}[node.op](self.value(node.expr))
            case "FunctionCall":
                return FUNCTIONS[node.name.name](*(self.value(p.value) for p in node.parameters))
        left, right = self.value(node.left), self.value(node.right)
        assert type(left) is type(right) is (np.bool_ if node.op in LOGIC else self.real)
        return (ARITHMETIC | COMPARISONS | LOGIC | {"=": operator.eq})[node.op](left, right)


@functools.cache
def controller(rows, schedule, rate):
    """Two loops and a d, with every gain in use, and sensors that may jump and freeze."""
    base, rng = lz.load(SAMPLE), np.random.default_rng(0)
    sensors = {
        f"{g}_sensors": Sensors(*np.outer([-50, 50, 1.5, 5.0], np.ones(n)))
        for g, n in (("y", 2), ("d", 1))
    }
    estimator = replace(base.estimator, _filter=replace(base.estimator._filter, **sensors))
    sizes = [size * rng.uniform(0.7, 1.3, (rows, 2)) for size in (0.6, 0.1, 0.3, 1, 0.7)]
    ends, recovery = np.array([[-0.5, -0.3], [0.6, 0.4]]), np.array([0.1, 0.4])
    gains = PIDGains(*sizes, 0.2 * rng.normal(size=(rows, 2, 1)), ends, recovery, (0, 1))
    goal = replace(
        base.goal, reference_rate=np.array([rate, np.inf]), du_max=np.array([0.5, np.inf])
    )
    return PIDController(estimator, goal, base.region, gains, schedule)


@pytest.mark.parametrize(
    ("rows", "schedule", "rate", "precision"),
    [
        (5, 0, 0.2, "double"),
        pytest.param(5, 1, np.inf, "single", marks=pytest.mark.slow),
        pytest.param(1, 0, np.inf, "double", marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_the_parsed_block_matches_python(x64, tmp_path, rows, schedule, rate, precision):
    pid, real = (
        controller(rows, schedule, rate),
        np.float32 if precision == "single" else np.float64,
    )
    lz.save(pid, tmp_path / "pid.json")
    paths = [str(tmp_path / name) for name in ("pid.json", "loop.st")]
    assert main(["export", *paths, "--precision", precision]) == 0
    block = Block((tmp_path / "loop.st").read_text(encoding="ascii"), real)
    names = {g: [c.name for c in getattr(pid.scaling, g)] for g in "uyd"}

    def ports(prefix, group, values):
        return {f"{prefix}_{n}": value for n, value in zip(names[group], values, strict=True)}

    rng, x, hand, flags = np.random.default_rng(0), np.zeros(2), np.array([0.3, -0.2]), []
    state, acted, y = pid.init(hand, x, 0.0), hand, x
    for k in range(260):
        reference = np.array([[0.5, -0.4], [30, -30], [-0.3, 0.2], [np.nan, 0.5]][k // 25 % 4])
        if not 200 <= k < 212:  # A frozen sensor.
            y = x + (k > 0) * 0.01 * rng.normal(size=2) + 4 * (k >= 230)
        seen, d = y + {10: 9, 15: np.nan, 20: 80}.get(k, 0), np.array([np.sin(k / 9)])
        manual, selector, reset = 140 <= k < 155, 105 <= k < 120, k in (180, 181)
        inputs = ports("SP", "y", reference) | ports("PV", "y", seen) | ports("DV", "d", d)
        inputs |= ports("MAN", "u", hand) | ports("TRK", "u", acted)
        out = block(**inputs, MANUAL=manual, TRACK=105 < k <= 120, RESET=reset)
        if reset:
            state = pid.init(hand, seen, d)
        else:
            state, u = pid.step(state, reference, seen, d, applied=acted)
            flags.append((bool(out["LIMITED"]), bool(out["REJECTED"])))
            assert flags[-1] == (pid.status(state).limited, pid.status(state).rejected)
        u = hand if manual or reset else np.asarray(u)
        found = [out[f"OUT_{name}".upper()] for name in names["u"]]
        np.testing.assert_allclose(found, u, rtol=0, atol=1e-10 if real is np.float64 else 2e-4)
        acted = np.minimum(u, 0.1) if selector else u
        x = 0.8 * x + 0.3 * acted
    assert np.all(np.sum(flags, axis=0) > 8) and not np.all(flags, axis=0).any()


@pytest.mark.slow
def test_any_names_become_legal_identifiers_or_comments(tmp_path):
    assert _identifiers(["a b", "A_b", "温度", "_x__y_"]) == ["a_b_1", "A_b_2", "3", "x_y_4"]
    pid, text = controller(1, 0, np.inf), "*) END_VAR (* {x} $'\n" + 40 * "é"
    filter = pid.estimator._filter
    groups = {
        g: tuple(lz.Channel(f"{text}{i}", text, c.offset, c.scale) for i, c in enumerate(channels))
        for g, channels in vars(filter.dynamics.scaling).items()
        if g in ("u", "y", "d")
    }
    dynamics = replace(filter.dynamics, scaling=replace(filter.dynamics.scaling, **groups))
    named = replace(
        pid, estimator=replace(pid.estimator, _filter=replace(filter, dynamics=dynamics))
    )
    (path,) = lz.export(named, tmp_path / "3 (* time.st")
    block = Block(path.read_text(encoding="ascii"), np.float64)
    assert block.unit.name == "FB_3_time" and "OUT_END_VAR_X_1" in block()


def test_only_a_pid_is_written(tmp_path):
    with pytest.raises(lz.LfrzooError, match="method='pid'"):
        lz.export(lz.load(SAMPLE), tmp_path / "loop.st")
    assert not any(tmp_path.iterdir())

import json
import math
import re

import jax.numpy as jnp
import numpy as np
import pytest
from equations import pendulum, swings

import lfrzoo as lz
from lfrzoo.models._grammar import evaluator

VALUES = {"a": 0.5, "b": -2.0, "speed": 3.0}


def value_of(formula):
    values = {name: jnp.asarray(value) for name, value in VALUES.items()}
    return float(evaluator("it", formula, frozenset(values))(values))


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("-b^2 + 2*a**-1 / 8", -3.5),
        ("\n  speed^a\n  - sqrt(b) + b^a", math.sqrt(3)),
        ("(a < 1) + 2*(b >= 0) + 4*(a > 0 and not b > 0) + 8*(a == 1 or b != 0)", 13),
        ("a if b > 0 else where(speed, min(a, b), 7)", -2),
        ("clip(speed, b, 1) * sign(b) * abs(b) + max(a, 1e-3)", -1.5),
        ("sin(pi/2) + atan2(a, a) + log(exp(b)) + log10(100)", 1 + math.pi / 4),
        (lambda b, speed: jnp.tanh(b) * speed, 3 * math.tanh(-2)),
    ],
)
def test_formulas_mean_what_they_say(formula, expected):
    assert value_of(formula) == pytest.approx(expected, 1e-6)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("a + sped", "unknown name 'sped' at character 5, in 'a + sped'; did you mean 'speed'?"),
        ("sine(a)", "did you mean 'sin'?"),
        ("min(a)", "1 argument(s) for min"),
        ("2 a", "syntax error"),
        ("(a", "syntax error"),
        ("", "syntax error"),
        ("a # + b", "the sign '#'"),
        ("open('file')", 'the sign "\'"'),
        ("a.real", "another kind"),
        ("0 < a < 1", "single comparisons"),
        ("1e999", "another kind"),
        ("a+" * 1000 + "a", "characters long"),
        ("-" * 150 + "a", "nested"),
        ("(" * 900 + "a" + ")" * 900, "syntax error"),
        (lambda sped: sped, "did you mean 'speed'?"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_what_is_not_in_the_grammar_is_refused_with_its_place(formula, message):
    with pytest.raises(lz.LfrzooError, match=re.escape(message)):
        value_of(formula)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"initial": {"angel": 1}}, "did you mean 'angle'"),
        ({"limits": {"angle": (3, -3)}}, "low < high"),
        ({"terms": {"gain": "1"}}, "given twice"),
        ({"terms": {"lambda": "1"}}, "cannot stand in a formula"),
        ({"terms": {"a": "b", "b": "1"}}, "the term 'a' has the unknown name 'b'"),
        ({"residual": {"speed": ["volt"]}}, "did you mean 'volts'"),
        ({"damping": 6}, "outside its bounds"),
        ({"gain": math.nan}, "finite number"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(lz.LfrzooError, match=message):
        pendulum(**options)


TOML = """
inputs = ["volts"]
states = {angle = "speed", speed = "gain*volts - damping*speed - g/length*sin(angle)"}
outputs = {theta = "angle"}
limits = {angle = [-inf, 3]}

[parameters]
gain = {value = 4.0, low = 0}
damping = {value = 0.8, low = 0, high = 5}
length = {value = 0.4, low = 0}
g = 9.81
"""


def test_a_toml_file_says_what_the_arguments_do(tmp_path):
    (path := tmp_path / "rig.toml").write_text(TOML)
    assert repr(lz.Physics.from_toml(path)) == repr(pendulum(limits={"angle": (None, 3)}))
    for old, new, message in [
        ("outputs", "output", "did you mean 'outputs'"),
        ("high", "hihg", "did you mean 'high'"),
        ("value = 4.0,", "", "the value of gain"),
        ("9.81", "", "cannot read .* line 11"),
    ]:
        path.write_text(TOML.replace(old, new))
        with pytest.raises(lz.LfrzooError, match=message):
            lz.Physics.from_toml(path)


def test_a_file_holds_the_equations_as_text_and_checks_them_again(tmp_path):
    data, path = swings(), tmp_path / "rig.json"
    model = lz.fit(pendulum(), data, stages=[]).model
    lz.save(model, path)
    assert lz.load(path).parameters == model.parameters
    np.testing.assert_array_equal(lz.load(path).simulate(data.u).y, model.simulate(data.u).y)
    document = json.loads(path.read_text().replace("sin(angle)", "print(angle)"))
    path.write_text(json.dumps(document | {"sha256": None}))
    with pytest.raises(lz.LfrzooError, match="unknown function 'print'"):
        lz.load(path)

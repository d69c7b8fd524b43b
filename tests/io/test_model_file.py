"""Saving and loading: every bit comes back, and a bad file gets our own error."""

import json
import os
import random
import tracemalloc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from helpers import random_lfr, random_scaling, random_signals, randomised

import lfrzoo as lz


@lz.register
class Holder(eqx.Module):
    value: Any
    label: Any = eqx.field(static=True, default="")


@lz.register
class NetworkScheduler(lz.AbstractScheduler):
    network: eqx.nn.MLP

    def __call__(self, x, u, d):
        return jnp.tanh(self.network(x))


def built(make):
    return randomised(jax.eval_shape(lambda: make(jr.key(0))))


def lpv_state_space():
    rng = np.random.default_rng(0)
    matrices = [rng.normal(size=(3, *shape)) for shape in [(3, 3), (3, 2), (2, 3), (2, 2)]]
    return lz.LPVStateSpace(*matrices, random_lfr().scheduler, random_scaling(2, 2, 1))


FAMILIES = {
    "affine": lambda: random_lfr(dzw=None),
    "rational": lambda: random_lfr(dzw=lz.WellPosedDzw),
    "cayley with a network": lambda: random_lfr(hidden=(4, 4)),
    "matrix": lambda: random_lfr(dzw=lambda n, key: lz.MatrixDzw(np.eye(n) / 2)),
    "linear": lambda: lz.LinearStateSpace(0.1, 1 / 3, 1e-300, -0.0, random_scaling(1, 1, 0)),
    "lpv": lpv_state_space,
    "subnet": lambda: built(lambda key: lz.LPVSubnet(lpv_state_space(), 2, (4,), key=key)),
    "nonlinear": lambda: built(lambda key: lz.NonlinearLFR(random_lfr(dzw=None).plant, key=key)),
}


def bits(tree):
    leaves, structure = jax.tree.flatten(tree)
    arrays = map(np.asarray, leaves)
    return structure, [(array.dtype, array.shape, array.tobytes()) for array in arrays]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.json"


@pytest.fixture(scope="module")
def model():
    return random_lfr(nx=2, nu=1, ny=1, nd=0, eta=(1,))


@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_comes_back_bit_for_bit(path, family):
    lz.save(model := FAMILIES[family](), path)
    assert bits(lz.load(path)) == bits(model)


@pytest.mark.parametrize("dtype", ["float64", "float32", "float16", "bfloat16", "int64", "uint8"])
def test_any_bit_pattern_comes_back(path, dtype):
    values = np.frombuffer(np.random.default_rng(0).bytes(40_000), jnp.dtype(dtype))
    with np.errstate(invalid="ignore"):
        finite = values[np.isfinite(values)]
    lz.save(holder := Holder({"all": values, "finite": finite, "none": values[:0]}), path)
    assert bits(lz.load(path)) == bits(holder)


def test_plain_values_keep_their_types(path):
    value = [None, True, 2**70, -0.0, float("inf"), ("é\ud800", [{"a": 1.0}]), jax.nn.relu]
    value += [np.int32(3), lz.Channel("u", scale=np.float64(0.1))]
    lz.save(Holder(value), path)
    assert repr(lz.load(path).value) == repr(value)


def test_a_registered_scheduler_simulates_as_before(path, model):
    scheduler = NetworkScheduler(eqx.nn.MLP(2, 1, 3, 1, key=jr.key(0)))
    lz.save(model := lz.SelfScheduledLFR(model.plant, scheduler), path)
    u, _ = random_signals(model, 5)
    np.testing.assert_array_equal(lz.load(path).simulate(u).y, model.simulate(u).y)


def test_what_is_not_registered_is_named(path):
    class Stranger(eqx.Module):
        pass

    with pytest.raises(lz.LfrzooError, match=r"register\(Stranger\)"):
        lz.save(Stranger(), path)
    with pytest.raises(lz.LfrzooError, match="already stands for"):
        lz.register(Stranger, "Holder")
    assert not path.exists()


@pytest.mark.parametrize("failing", ["fsync", "replace"])
def test_a_failed_write_keeps_the_old_file(path, model, monkeypatch, failing):
    def fail(*_):
        raise OSError(28, "No space left on device")

    path.write_text("old")
    monkeypatch.setattr(os, failing, fail)
    with pytest.raises(lz.LfrzooError, match="No space left"):
        lz.save(model, path)
    assert (path.read_text(), list(path.parent.iterdir())) == ("old", [path])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[: len(text) // 2], "cut short"),
        (lambda text: text[:5], "cut short"),
        (lambda text: "", "cut short"),
        (lambda text: "u,y\n1,2\n", "not an lfrzoo model file"),
        (lambda text: '{"weights": []}', "not an lfrzoo model file"),
        (lambda text: text.replace('"version": 3', '"version": 4'), "newer.*upgrade"),
        (lambda text: text.replace('"ts": 0.1', '"ts": 0.2'), "checksum"),
    ],
)
def test_a_bad_file_says_what_it_is(path, model, change, message):
    lz.save(model, path)
    path.write_text(change(path.read_text()))
    with pytest.raises(lz.LfrzooError, match=message):
        lz.load(path)


def test_a_bad_path(path):
    with pytest.raises(FileNotFoundError, match="no such file"):
        lz.load(path)
    for bad in (path.parent, "a\0b", 0):
        with pytest.raises(lz.LfrzooError, match="path"):
            lz.load(bad)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_an_editor_may_lay_the_file_out_again(path, model, encoding):
    lz.save(model, path)
    text = json.dumps(json.loads(path.read_text()), indent=2, sort_keys=True)
    path.write_text(text, encoding=encoding, newline="\r\n")
    assert bits(lz.load(path)) == bits(model)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ({"function": "os.system"}, "not registered"),
        ({"module": "subprocess.Popen", "fields": {}}, "not registered"),
        ({"module": "\x1b[2J" * 10_000, "fields": {}}, "not registered"),
        ({"module": "jax.nn.relu", "fields": {}}, "damaged"),
        ({"dtype": "object", "shape": [1], "values": [1]}, "damaged"),
        ({"dtype": "int8", "shape": [1], "values": [1.5]}, "damaged"),
        ({"dtype": "int8", "shape": [1], "values": [300]}, "damaged"),
        ({"dtype": "float32", "shape": [1], "values": [1e99]}, "damaged"),
        ({"dtype": "float64", "shape": [10**9, 10**9], "values": []}, "damaged"),
    ],
)
def test_values_are_checked_without_the_checksum(path, value, message):
    body = {"module": "Holder", "fields": {"value": value, "label": ""}}
    document = {"format": "lfrzoo-model", "version": 1, "sha256": None, "model": body}
    path.write_text(json.dumps(document))
    with pytest.raises(lz.LfrzooError, match=message) as caught:
        lz.load(path)
    assert str(caught.value).isprintable() and len(str(caught.value)) < 1000


def test_any_damage_gives_the_model_or_our_error(path, model):
    lz.save(model, path)
    content, rng, refused = path.read_bytes(), random.Random(0), 0
    for _ in range(1000):
        at, size = rng.randrange(len(content)), rng.choice([0, 1, 1, 1, 20, 10**6])
        new = rng.choice([b"", rng.randbytes(1), bytes([rng.choice(content)])])
        path.write_bytes(content[:at] + new + content[at + size :])
        try:
            assert bits(lz.load(path)) == bits(model)
        except lz.LfrzooError:
            refused += 1
    assert refused > 700


def places(node):
    for key, child in node.items() if isinstance(node, dict) else enumerate(node):
        yield node, key
        if isinstance(child, dict | list):
            yield from places(child)


def test_any_edit_gives_a_model_that_runs_or_our_error(path, model):
    lz.save(model, path)
    text, rng, refused = path.read_text(), random.Random(0), 0
    u = jax.ShapeDtypeStruct((1,), jnp.float32)
    for _ in range(400):
        document = json.loads(text) | {"sha256": None}
        spots = list(places(document["model"]))
        (node, key), (other, other_key) = rng.choice(spots), rng.choice(spots)
        choices = [None, -1, 0, 10**12, 0.5, "x", [], {}, {"tuple": []}, other[other_key]]
        node[key] = json.loads(json.dumps(rng.choice(choices)))
        path.write_text(json.dumps(document))
        try:
            loaded = lz.load(path)
        except lz.LfrzooError:
            refused += 1
        else:
            _, y = jax.eval_shape(lambda u, m=loaded: m.step(jnp.zeros(2), u), u)
            assert y.shape == (1,)
    assert refused > 250


@pytest.mark.parametrize(
    ("unit", "count", "limit"),
    [
        (b" ", 33 * 2**20, "32 MiB"),
        (b"0.5,", 3 * 10**6, "values"),
        (b"[],", 10**6, "brackets"),
        (b"[", 10**4, "nesting"),
    ],
)
def test_a_file_past_a_limit_is_refused_before_it_is_parsed(path, unit, count, limit):
    path.write_bytes(b'{"format": "lfrzoo-model", "model": [' + unit * count)
    tracemalloc.start()
    try:
        with pytest.raises(lz.LfrzooError, match=f"past the limit of .*{limit}"):
            lz.load(path)
        assert tracemalloc.get_traced_memory()[1] < 40e6
    finally:
        tracemalloc.stop()


def test_save_writes_only_what_load_admits(path):
    value = np.zeros(1)
    for _ in range(63):
        value = [value]
    lz.save(Holder(value), path)
    assert bits(lz.load(path)) == bits(Holder(value))
    for past in ([value], np.zeros(2_000_001, bool)):
        with pytest.raises(lz.LfrzooError, match=r"nested more than 64|past the limit"):
            lz.save(Holder(past), path)

"""Compiled loops on disk. Each run is a process of its own, as a user's second command is."""

import os
import subprocess
import sys

import numpy as np
import pytest
from scipy.signal import lfilter

from lfrzoo._lag import lag

PROGRAM = """
import sys, equinox as eqx, jax, numpy as np, lfrzoo as lz

class Mine(eqx.Module):
    pole: np.ndarray
    nx = 1

    def step(self, x, u, d):
        return self.pole * x + float(sys.argv[1]) * u, x

data, lowered = lz.Dataset(np.sin(np.arange(60.0)), np.zeros(60), ts=0.1), []
ours = lz.zoo.load("msd")
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, fun_name="": lowered.append("mlir" in event and "lfrzoo" in fun_name)
)
print(lz.predict(ours, data, 0)[-1, 0], lz.predict(Mine(np.full(1, 0.5)), data, 0)[-1, 0])
print(sum(lowered))
"""


@pytest.mark.slow
def test_our_loops_are_found_again_a_damaged_one_is_harmless_and_a_users_is_never_kept(tmp_path):
    def run(gain):
        cache = {
            "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        command = [sys.executable, "-c", PROGRAM, str(gain)]
        return [*map(float, subprocess.check_output(command, env=os.environ | cache).split())]

    (ours, mine, lowered), second = run(1), run(2)
    assert lowered > 0 and second == [ours, pytest.approx(2 * mine), 0]
    for entry in tmp_path.glob("lfrzoo-*"):
        entry.write_bytes(entry.read_bytes()[:-9])
    # The second of these runs meets entries that were saved from JAX's own cache.
    assert run(1)[:2] == run(1)[:2] == [ours, mine]


@pytest.mark.parametrize("pole", [0.9, 1.0, 0.5 + 0.6j])
@pytest.mark.parametrize("shape", [(1,), (40,), (40, 2, 3)])
def test_the_lag_is_scipys(pole, shape):
    signal = np.random.default_rng(0).normal(size=shape)
    np.testing.assert_allclose(lag(signal, pole), lfilter([1], [1, -pole], signal, 0))
    delayed = lfilter([0, 1], [1, -pole], signal, 0)
    np.testing.assert_allclose(lag(signal, pole, delayed=True), delayed)

"""The RAM and the bound on operations that an export prints, against gcc and counts by hand."""

import math
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exported import needs_gcc, run

import lfrzoo as lz
from lfrzoo.io._export._compiler import Compiler
from lfrzoo.models._fields import replace

SAMPLES = Path(__file__).parents[1] / "samples" / "version-2"


def work(function, *shape):
    (compiler := Compiler()).statements(
        lambda x: [function(x)], [("x", jax.ShapeDtypeStruct(shape, np.float32))], ["y"]
    )
    return compiler.latest


def test_a_loop_counts_as_often_as_it_may_run():
    def looped(test):
        body, first = lambda c: (c[0] + 1, jnp.tanh(c[1])), np.int32(2)
        return lambda x: jax.lax.while_loop(test, body, (first, x))[1]

    assert work(looped(lambda c: (c[1][0] > 0.1) & (c[0] < 9)), 5).calls == 7 * 5
    assert work(looped(lambda c: c[1][0] > 0.1), 5).calls == math.inf


def test_a_cholesky_factor_takes_a_third_of_the_cube():
    assert 1 < work(jnp.linalg.cholesky, 60, 60).operations / (60**3 / 3) < 1.5


def printed(controller, folder, capsys, precision="single"):
    lz.export(controller, folder / "loop.c", precision=precision)
    line = capsys.readouterr().err
    assert line.strip() in (folder / "loop.h").read_text()
    return [int(number.replace(",", "")) for number in re.findall(r"\d[\d,]*", line)]


@needs_gcc
def test_the_printed_ram_is_the_size_of_the_state(tmp_path, capsys):
    ram = printed(lz.load(SAMPLES / "lpv.json"), tmp_path, capsys, "double")[0]
    (tmp_path / "size.c").write_text(
        f'#include "loop.h"\nint main(void) {{ return sizeof(loop_state) != {ram}; }}\n'
    )
    run("gcc", "size.c", "-o", "size", cwd=tmp_path)
    run("./size", cwd=tmp_path)


@pytest.mark.slow
def test_the_iterations_cap_the_work_of_a_step(tmp_path, capsys):
    free = lz.load(SAMPLES / "mpc.json")
    capped = replace(free, iterations=1, qp_iterations=3)
    assert printed(capped, tmp_path, capsys)[1] < printed(free, tmp_path, capsys)[1] / 10

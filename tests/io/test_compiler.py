"""JAX functions of every supported kind are compiled to C, run, and compared with JAX."""

import ctypes
from string import Template

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exported import STRICT, needs_gcc, run
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import mlir

import lfrzoo as lz
from lfrzoo.io._export._compiler import Compiler

A = np.random.default_rng(0).normal(size=(6, 6))
V = np.array([0.3, -1.2, 2.5, 0.7, -0.4, 1.5])

# A primitive that no version of our compiler knows, and that only its lowering rule defines.
TWICE = Primitive("twice")
TWICE.def_abstract_eval(lambda x, n: x)
mlir.register_lowering(TWICE, mlir.lower_fun(lambda x, n: 2 * x**n, multiple_results=False))


def whole(v):
    return jnp.floor(3 * v).astype(int)


def elementwise(A, v):
    unary = (
        "abs arctan ceil cos erf exp expm1 floor log log1p round sigmoid sign sin sqrt square tanh"
    )
    homes = (jnp, jax.nn, lax)
    out = [next(getattr(h, f) for h in homes if hasattr(h, f))(v) for f in unary.split()]
    out += [
        v**3,
        v**-2,
        jnp.abs(v) ** v,
        v % 0.7,
        lax.rsqrt(v),
        lax.clamp(-0.5, v, 1.0),
        jnp.negative(-v),
    ]
    return *out, jax.nn.gelu(v), jax.nn.softplus(v), jax.nn.relu(v), A * v[None] / v[:, None]


def not_finite(A, v):
    gap = jnp.log(v)
    out = jnp.maximum(gap, 0), jnp.minimum(0, gap), gap.max(), gap.argmin(), jnp.nan_to_num(gap)
    return *out, jnp.isfinite(1 / (v - 0.7)), jnp.clip(v, np.r_[-np.inf, np.zeros(5)], np.inf)


def long_and_sparse_products(A, v):
    sparse, tall = np.eye(6, k=1) - 2.5 * np.eye(6, k=-2), jnp.tile(A, (7, 1))[:41]
    wide, cube = np.arange(123.0).reshape(3, 41) * [[0], [1], [0]], np.stack([sparse, sparse.T])
    out = sparse @ A, A @ sparse, v @ sparse, cube @ v, jnp.dot(A, cube), sparse[0] @ v, wide @ tall
    return *out, tall.T @ tall, tall.T @ tall[::-1], tall[:, 0] @ tall, A @ A.T, jnp.sin(v) @ v


def integers(A, v):
    i, up = whole(v), v > 0
    out = i // 3, i % 3, abs(i), i**2, i.sum(), i.max(), up.any(), up.all(), ~up ^ (v < 1)
    return *out, lax.select_n(i % 3, v, 2 * v, A[0]), jnp.sum(up), i.astype(bool)


def layouts(A, v):
    out = A.T.ravel(), A[::-1, 1:5:2].reshape(3, 4), jnp.tile(A[:2, :3], (2, 2)), jnp.diag(A)
    out += (*jnp.split(2 * A, [1, 4], 1), *jnp.unstack(A[:, :2], axis=1), jnp.stack([v, -v], 1))
    out += jnp.diag(v), jnp.tril(A), jnp.roll(v, 2), jnp.block([[A, A.T], [v[None], A[:1]]])
    empty = jnp.concatenate([v[:0], v]) + A[:, :0] @ v[:0]
    return *out, lax.pad(A, v[0], [(1, -2, 1), (-1, 2, 0)]), empty, jnp.kron(A[:2, :2], A[3:, 4:])


def reductions(A, v):
    T = A.reshape(2, 3, 6)
    out = A @ v, v @ A, A @ A.T, A[:, :2] @ A[:2], jnp.einsum("bij,bkj->ibk", T, T), jnp.outer(v, v)
    out += T.sum((0, 2)), T.prod(2), T.min(0), T.max(2), A.argmax(0), A.argmin(1), A.cumsum(1)
    return *out, lax.cummax(v, reverse=True), jnp.einsum("abc,cba", T, T.T), jnp.linalg.norm(A)


def indexing(A, v):
    i = whole(v)
    out = (
        v[i],
        A[i[0]],
        A[:, i[1:3]],
        A[i, i[::-1]],
        v.at[i].get(mode="fill"),
        A[np.tril_indices(6)],
    )
    out += v.at[i].add(v), A.at[i[0], 1:].set(A[:5, 2]), A.at[:, i].max(A), v.at[i[2]].set(9)
    out += lax.dynamic_slice(A, i[1:3], (2, 3)), lax.dynamic_update_slice(A, A[:2, :2], i[2:4])
    return *out, jax.vmap(lambda row, j: row.at[j].mul(row[j - 1]))(A, i % 6)


def tables(A, v):
    knots = np.array([-1, 0, 0.7, 2])
    return jnp.interp(v, knots, A[0, :4]), jnp.searchsorted(knots, jnp.log(v)), jnp.polyval(v, A)


def lowered_by_jax(A, v):
    @jax.custom_jvp
    def own(x):
        return x * x

    own.defjvp(lambda x, dx: (own(*x), 2 * x[0] * dx[0]))
    out = jnp.sinc(v), jnp.sinc(0 * v), jnp.polyval(A.ravel()[:12], v), own(v), TWICE.bind(v, n=3)
    return *out, jax.grad(lambda v: jnp.sinc(v).sum() + jnp.interp(v, np.arange(6.0), A[0]).sum())(
        v
    )


def updates_leave_what_is_still_read(A, v):
    B = A @ A
    row, C = B[0], B.at[0, 1].set(5.0)
    D = lax.dynamic_update_slice(E := A @ C, E[:4, :4], (1, 1))

    def body(k, carried):
        M, before = carried
        return M.at[k].set(M[k - 1] + before[k] + C.at[k].set(0).sum(0)), M.T

    return row, C, D, *lax.fori_loop(0, 6, body, (B, B))


def factorisations(A, v):
    S = jnp.stack([A @ A.T + jnp.eye(6), A + A.T])
    cases = [dict(left_side=i & 1 > 0, lower=i & 2 > 0, transpose_a=i & 4 > 0) for i in range(8)]
    out = [lax.linalg.triangular_solve(S[0], A, **case) for case in cases]
    out += [jnp.linalg.cholesky(S), jnp.linalg.solve(A.at[0, 0].set(0), v), jnp.linalg.inv(S)]
    return *out, jax.jacfwd(lambda v: jnp.linalg.solve(A * v[None], v))(v), jnp.linalg.det(A)


def flow(A, v):
    def step(carried, row):
        a, b, unread = carried
        return (b, jnp.tanh(A @ a) + row[::-1], unread + 1), (
            a,
            lax.cond(row[0] > 0, jnp.sin, jnp.cos, b),
        )

    (a, b, _), stacked = lax.scan(step, (v, v, 0), A, reverse=True)
    halved = lax.while_loop(lambda s: s[1].max() > v[0], lambda s: (s[0] + 1, s[1] / 2), (0, v))
    chosen = [lax.switch(i, [lambda x: x, lambda x: A @ x, jnp.flip], v) for i in whole(v)[:3]]

    def last(v):
        return lax.scan(lambda x, row: (jnp.sin(x * row + v), None), v, A)[0]

    return (
        a,
        b,
        *stacked,
        halved[0],
        *chosen,
        jax.jacfwd(last)(v),
        jax.grad(lambda v: last(v)[0])(v),
    )


CASES = [
    elementwise,
    not_finite,
    long_and_sparse_products,
    integers,
    layouts,
    reductions,
    indexing,
    tables,
    lowered_by_jax,
    updates_leave_what_is_still_read,
    factorisations,
    flow,
]


def flat(case):
    return lambda A, v: [jnp.concatenate([jnp.ravel(a).astype(float) for a in case(A, v)])]


def statements(compiler, function):
    kinds = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in (A, V)]
    with jax.enable_x64(True):
        return "\n".join(compiler.statements(function, [*zip("Av", kinds, strict=True)], ["out"]))


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    folder, compiler = tmp_path_factory.mktemp("compiled"), Compiler()
    head = "void {}(const double *A, const double *v, double *out)\n{{ (void)A, (void)v;\n{}\n}}"
    functions = [head.format(f"f_{f.__name__}", statements(compiler, flat(f))) for f in CASES]
    work = "".join("static {} {}[{}];".format(*array) for array in compiler.work())
    text = "\n".join(["#include <math.h>", work, *compiler.definitions(), *functions])
    (folder / "cases.c").write_text(Template(text).substitute(n="t", real="double", f=""))
    run(
        "gcc",
        *STRICT.split(),
        "-O0",
        "-shared",
        "-fPIC",
        "cases.c",
        "-o",
        "cases.so",
        "-lm",
        cwd=folder,
    )
    return ctypes.CDLL(str(folder / "cases.so"))


@needs_gcc
@pytest.mark.parametrize("case", CASES)
def test_c_gives_what_jax_gives(x64, library, case):
    function = jax.jit(flat(case))
    # The second call also finds the work arrays as the first has left them.
    for matrix, vector in ((A, V), (A.T.copy(), np.abs(V[::-1]))):
        expected = np.asarray(function(matrix, vector)[0])
        found = np.zeros_like(expected)
        getattr(library, f"f_{case.__name__}")(matrix.ctypes, vector.ctypes, found.ctypes)
        np.testing.assert_allclose(found, expected, rtol=1e-11, atol=1e-12)


@needs_gcc
def test_our_tanh_in_single_precision_is_right_to_a_few_roundings(tmp_path):
    a = np.r_[np.geomspace(1e-30, 1e30, 3000), np.linspace(0, 12, 100_000), np.inf, np.nan]
    a, compiler = np.r_[a, -a].astype(np.float32), Compiler()
    lines = compiler.statements(lambda a: [jnp.tanh(a)], [("a", a)], ["out"])
    work = ["static {} {}[{}];".format(*array) for array in compiler.work()]
    parts = ["#include <math.h>", *work, *compiler.definitions(), "void f(float *a, float *out) {"]
    text = Template("\n".join([*parts, *lines, "}"])).substitute(n="t", real="float", f="f")
    (tmp_path / "t.c").write_text(text)
    run("gcc", *STRICT.split(), "-shared", "-fPIC", "t.c", "-o", "t.so", "-lm", cwd=tmp_path)
    ctypes.CDLL(str(tmp_path / "t.so")).f(a.ctypes, (found := np.zeros_like(a)).ctypes)
    np.testing.assert_allclose(found, np.tanh(a.astype(float)), rtol=6e-7)
    assert np.nanmax(abs(found)) == 1


def test_loops_stay_loops_and_constants_and_dead_code_leave_no_trace():
    def function(X, v, steps):
        gain = jnp.linalg.eigvalsh(jnp.exp(A + A.T))
        carried = lax.fori_loop(
            0, steps, lambda _, c: (gain * jnp.tanh(c[0]), jnp.sort(c[1])), (v, v)
        )
        return [carried[0]]

    short, long = (statements(Compiler(), lambda X, v, n=n: function(X, v, n)) for n in (10, 9999))
    assert long == short.replace("< 10;", "< 9999;") != short
    assert long.count("tanh") == 1 and "exp" not in long


def test_memory_is_used_again():
    def function(X, v):
        for _ in range(30):
            X = X @ X
        return [X]

    statements(compiler := Compiler(), function)
    assert compiler.work() == [("$real", "w", 2 * A.size)]


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda X, v: [jnp.linalg.eigvalsh(X)], "primitive 'eigh'"),
        (lambda X, v: [jnp.fft.fft(v).real], "type complex128"),
        (lambda X, v: [jax.pure_callback(np.sin, v, v)], "primitive 'pure_callback'"),
    ],
)
def test_what_has_no_c_is_refused_by_name(function, message):
    with pytest.raises(lz.LfrzooError, match=message):
        statements(Compiler(), function)

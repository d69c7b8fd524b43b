"""Seeded random models, and a NumPy simulation that shares no code with the library."""

import jax
import jax.random as jr
import numpy as np
from scipy.linalg import expm

import lfrzoo as lz


def randomised(tree, seed=0, size=0.25):
    rng = np.random.default_rng(seed)
    return jax.tree.map(lambda a: size * rng.normal(size=a.shape), tree)


def random_scaling(nu, ny, nd, seed=0):
    rng = np.random.default_rng(seed)

    def channels(group, n):
        return [lz.Channel(f"{group}{i}", "V", rng.normal(), rng.uniform(0.5, 2)) for i in range(n)]

    return lz.Scaling(channels("u", nu), channels("y", ny), channels("d", nd), ts=0.1)


def random_lfr(nx=3, nu=2, ny=2, nd=1, eta=(2, 1), dzw=lz.CayleyDzw, hidden=(), seed=0, **options):
    def build():
        key = jr.key(0)
        plant = lz.LFRPlant(nx, nu, ny, eta, dzw and dzw(sum(eta), key=key), key=key)
        kind = lz.ResNetScheduler if hidden else lz.LinearTanhScheduler
        scheduler = kind(nx, nu, nd, len(eta), *[hidden][: bool(hidden)], key=key, **options)
        return lz.SelfScheduledLFR(plant, scheduler, random_scaling(nu, ny, nd, seed))

    # Only shapes are traced, which spares compiling a random draw for each of them.
    return randomised(jax.eval_shape(build), seed)


def random_signals(model, length=40, seed=0):
    rng = np.random.default_rng(seed)
    d = rng.normal(size=(length, model.nd)) if model.nd else None
    return rng.normal(size=(length, model.nu)), d


def numpy_dzw(dzw, nw):
    if dzw is None:
        return np.zeros((nw, nw))
    if isinstance(dzw, lz.MatrixDzw):
        return dzw.matrix
    DA, DB, identity = np.zeros((nw, nw)), np.zeros((nw, nw)), np.eye(nw)
    DA[np.tril_indices(nw)], DB[np.triu_indices(nw, 1)] = dzw.DA, dzw.DB
    N = np.diag(np.exp(dzw.Dd)) @ (DA.T @ DA + DB - DB.T + dzw.epsilon * identity)
    if isinstance(dzw, lz.WellPosedDzw):
        return expm(-N)
    return np.linalg.solve(identity + N, identity - N)


def numpy_network(network, v):
    for weight, bias in zip(network.weights[:-1], network.biases[:-1], strict=True):
        v = weight @ v + bias
        v = {"tanh": np.tanh(v), "relu": v * (v > 0), "log": np.log(1 + v**2)}[network.activation]
    return network.weights[-1] @ v + network.biases[-1]


def numpy_schedule(scheduler, x, u, d):
    v = np.concatenate([{"x": x, "u": u, "d": d}[name] for name in scheduler.reads])
    if isinstance(scheduler, lz.ResNetScheduler):
        return np.tanh(numpy_network(scheduler.network, v) + scheduler.W @ v)
    return np.tanh(scheduler.W @ v + scheduler.b)


def numpy_simulate(model, u, d=None, x0=None):
    """y, x and p of a SelfScheduledLFR."""
    P, s = model.plant, model.scaling
    u = (u - s.offsets("u")) / s.scales("u") - s.u0
    d = np.zeros((len(u), 0)) if d is None else (d - s.offsets("d")) / s.scales("d")
    x, Dzw, rows = np.zeros(P.nx) if x0 is None else x0, numpy_dzw(P.dzw, P.nw), []
    for u_k, d_k in zip(u, d, strict=True):
        p = numpy_schedule(model.scheduler, x, u_k, d_k)
        Delta = np.diag(np.repeat(p, P.eta))
        w = Delta @ np.linalg.solve(np.eye(P.nw) - Dzw @ Delta, P.Cz @ x + P.Dzu @ u_k)
        y = P.Cy @ x + P.Dyw @ w + P.Dyu @ u_k
        rows.append(((y + s.y0) * s.scales("y") + s.offsets("y"), x, p))
        x = P.Ax @ x + P.Bw @ w + P.Bu @ u_k
    return tuple(map(np.array, zip(*rows, strict=True)))

"""Any smooth model as an LPV-LFR, after Olucha and others (arXiv 2502.13082).

With v = (x, u, d) measured from an equilibrium, (x⁺, y) = M(v) v exactly, where M is the mean of
the Jacobian along a path to v. The principal components of M become the scheduling variables.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from .._errors import LfrzooError, check_count, check_positive
from .._precision import in_float64, to_numpy
from ..analysis._convert import factorised
from ..analysis._matrices import RANK_TOLERANCE, SCHEDULED
from ..data._dataset import Dataset, Records, as_records
from ..models._continuous import ContinuousModel, sampled
from ..models._fields import replace
from ..models._lfr import SelfScheduledLFR
from ..models._lpvss import LPVStateSpace
from ..models._model import Model, bare, extras_of, with_extras
from ..models._own import adopt
from ..models._scaling import Scaling
from ..models._scheduler import ResNetScheduler
from ..models._subnet import LPVSubnet
from ..simulation._layout import lay_out
from ..simulation._limits import WINDOW, diverged_at
from ..simulation._predict import replay
from ..simulation._stream import Matrix, Vector
from ..simulation._timing import at_rate
from ._fit import fit
from .stages._levenberg_marquardt import LevenbergMarquardt, ObserverContinuation

_SAMPLES, _NODES = 500, 8  # At which M is found; and of the Gauss-Legendre rule for it.
_LEAST_TOLERANCE = 0.03  # Of a term's singular values. Training mends what is cut.
_FILLED = 0.8  # Of the box, so that the scheduler's tanh is not saturated.
_SECTION = 32  # Samples of each run of a model that cannot run freely for long.
_EQUILIBRIUM = 1e3  # Its weight, against that of staying near the data's mean.


@in_float64
def to_lfr(
    model: Model,
    data: Records | None = None,
    *,
    n_p: int | None = None,
    tolerance: float = RANK_TOLERANCE,
) -> SelfScheduledLFR:
    """An affine LFR: exactly that of an LPV state-space model, or one close to any smooth model.

    The exact one has the least `eta`, and keeps state, scheduler, scaling, delay, guard and noise
    model; an LFR is returned unchanged. The other is trained on the model's response to `data`, and
    its `conversion_error` is what is left there. It keeps the delay, and has a state of its own.

    Args:
        model: Any model. Without `data`, an `LPVStateSpace` or an `LPVSubnet`, less its encoder.
        data: Records whose inputs take the model through the range that matters.
        n_p: The number of scheduling variables: 1 by default, or as many as an LPV model has.
        tolerance: Singular values below this share of a term's largest count as zero, once its
            rows and columns are scaled to one size. Raise it to trade accuracy for a smaller `eta`.
    """
    tolerance = check_positive("tolerance", tolerance, or_zero=True)
    n_p = None if n_p is None else check_count("n_p", n_p)
    if type(model) in (*SCHEDULED, LPVSubnet) and n_p is None:
        return factorised(model, tolerance)
    source: Any = to_numpy(adopt(model))
    if data is None:
        raise LfrzooError(
            f"cannot convert a {type(model).__name__} without data, which show the range that "
            "matters; call to_lfr(model, train, n_p=1)"
        )
    records = as_records("data", data)
    if isinstance(source, ContinuousModel):
        source = sampled(source, None if any(source.delay) else records[0].ts)
        records = [at_rate(record, source.ts or 1.0) for record in records]
    runs, states = _responses(source, records)
    lpv, x0 = _embedding(bare(source), runs, states, n_p or 1, max(tolerance, _LEAST_TOLERANCE))
    stages = [ObserverContinuation(10, shrinkage=1.0), LevenbergMarquardt(100, 1e-3, 1.0)]
    result = fit(factorised(lpv, 1e-9), runs, stages=stages, x0=x0, l2=0, progress=False)
    found = replay(result.model, runs, 0, result.x0)
    errors = np.concatenate([run.y - y for run, (_, _, y) in zip(runs, found, strict=True)])
    error = float(np.max(np.sqrt(np.mean(errors**2, axis=0)) / lpv.scaling.scales("y")))
    return with_extras(bare(result.model), delay=extras_of(source).delay, conversion_error=error)


def _responses(model: Any, records: list[Dataset]) -> tuple[list[Dataset], list[Matrix]]:
    """Runs of the model from its delayed inputs on, as records; and their states."""
    replays, delay = replay(model, records, WINDOW), model.delay
    unstable = any(_strays(record, y) for record, (*_, y) in zip(records, replays, strict=True))
    if unstable:  # An observer knows its states along the data.
        observed = (noise := extras_of(model).noise) and noise.gain.any()
        replays = replay(
            model if observed else with_extras(model, noise=None), records, WINDOW, None, 1
        )
    pieces, starts, skipped = [], [], max(delay, default=0)
    for record, (_, x, y) in zip(records, replays, strict=True):
        u = np.array([np.roll(*pair) for pair in zip(record.u.T, delay, strict=True)]).T
        names = {"y_names": record.y_names or tuple(c.name for c in model.scaling.y)}
        whole = dataclasses.replace(record, u=u.reshape(record.u.shape), y=y, **names)
        size = _SECTION if unstable else len(record)
        for first in range(skipped, len(record) - 1, size):
            pieces.append(whole[first : first + size])
            starts.append(x[first, : model._order])
    runs = replay(bare(model), pieces, 0, np.nan_to_num(starts))
    if any(diverged_at(model, piece, y) for piece, (*_, y) in zip(pieces, runs, strict=True)):
        raise LfrzooError("the model diverges on these data; give records that it follows")
    responses = [dataclasses.replace(p, y=y) for p, (*_, y) in zip(pieces, runs, strict=True)]
    return responses, [x for _, x, _ in runs]


@np.errstate(all="ignore")
def _strays(record: Dataset, y_hat: Matrix) -> bool:
    """Whether a free run is on average further from an output than that one's span."""
    if not record.ny:
        return False
    distance = np.nanmean(np.abs(np.nan_to_num(y_hat, nan=np.inf) - record.y), axis=0)
    return bool(np.any(distance > np.nanmax(record.y, axis=0) - np.nanmin(record.y, axis=0)))


def _embedding(
    model: Any, runs: list[Dataset], states: list[Matrix], n_p: int, tolerance: float
) -> tuple[LPVStateSpace, Matrix]:
    """The LPV model before training, and its initial state on each run."""
    scaling, x, nx = Scaling.from_data(runs), np.concatenate(states), model.nx
    scaling = scaling if model.nd else replace(scaling, d=())
    signals = np.concatenate([np.c_[r.u, r.d] if model.nd else r.u for r in runs])
    mean = np.r_[x.mean(axis=0), scaling.offsets("u"), scaling.offsets("d")]
    size = np.r_[np.where(x.std(axis=0) > 0, x.std(axis=0), 1), *map(scaling.scales, "ud")]
    rows, nv = np.linspace(0, len(x) - 1, _SAMPLES).astype(int), nx + model.nu
    points = (np.c_[x, signals][rows] - mean[None]) / size[None]

    def change(point: Any) -> Any:
        """x⁺ − x and y of (x, u, d), all scaled."""
        x, u, d = jnp.split(mean + size * point, [nx, nv])
        x_next, y = model.step(x, u, d)
        return jnp.r_[(x_next - x) / size[:nx], (y - scaling.offsets("y")) / scaling.scales("y")]

    both = jax.jit(jax.vmap(lambda point: (change(point), jax.jacfwd(change)(point))))

    def at(points: Matrix) -> list[np.ndarray]:
        return [*map(np.asarray, both(np.resize(points, (_SAMPLES, len(mean)))))]

    # A state's error counts against how far it moves in a sample, and an output's against its size.
    weights = np.r_[
        1 / (np.sqrt(np.mean(at(points)[0][:, :nx] ** 2, axis=0)) + 1e-9), [1] * model.ny
    ]

    def imbalance(v: Vector) -> Vector:
        """Least at the (x, u) near the data's mean at which the state does not change."""
        drift = (weights * at(np.r_[v, [0] * model.nd])[0][0])[:nx]
        return np.r_[_EQUILIBRIUM * drift, v]

    origin = np.pad(scipy.optimize.least_squares(imbalance, np.zeros(nv)).x, (0, model.nd))
    nodes, shares = np.polynomial.legendre.leggauss(_NODES)

    def mean_slope(start: Matrix, end: Matrix) -> np.ndarray:
        slopes = [at(start + (node + 1) / 2 * (end - start))[1] for node in nodes]
        return np.tensordot(shares / 2, slopes, 1) * weights[:, None]

    # The path goes along d first, so that a d which only schedules gets no columns that vary.
    corner = np.where(np.arange(len(mean)) < nv, origin, points)
    M = np.dstack([mean_slope(corner, points)[..., :nv], mean_slope(origin, corner)[..., nv:]])
    if not np.isfinite(M).all():
        raise LfrzooError("the model has no finite slope on these data; give a smooth model")
    terms, p = _components(M, n_p, tolerance)
    terms = terms / weights[:, None]
    terms[0, :nx, :nx] += np.eye(nx)
    (A, B), (C, D) = (np.split(part, [nx], axis=2) for part in np.split(terms, [nx], axis=1))
    y0 = at(origin)[0][0, nx:]
    scheduler = _scheduler(points - origin, p, nx, model.nu)
    x0 = (np.array([x[0] for x in states]) - mean[:nx]) / size[:nx] - origin[:nx]
    return LPVStateSpace(A, B, C, D, scheduler, replace(scaling, u0=origin[nx:nv], y0=y0)), x0


def _components(M: np.ndarray, n_p: int, tolerance: float) -> tuple[np.ndarray, Matrix]:
    """M ≈ terms[0] + Σ pᵢ terms[i], with terms of low rank and p within the box."""
    if n_p > M[0].size:
        raise LfrzooError(f"n_p is {n_p}, but the model has {M[0].size} slopes; give at most that")
    mean = M.mean(axis=0)
    axes = np.linalg.svd((M - mean).reshape(len(M), -1), full_matrices=False).Vh[:n_p]
    p = (M - mean).reshape(len(M), -1) @ axes.T
    middle, radius = (p.max(axis=0) + p.min(axis=0)) / 2, np.ptp(p, axis=0) / 2 / _FILLED + 1e-9
    U, sigma, Vh = np.linalg.svd(axes.reshape(n_p, *mean.shape), full_matrices=False)
    terms = U * np.where(sigma > tolerance * sigma[:, :1], sigma, 0)[:, None] @ Vh
    constant = mean + np.tensordot(middle, terms, 1)
    return np.r_[constant[None], radius[:, None, None] * terms], (p - middle) / radius


def _scheduler(v: Matrix, p: Matrix, nx: int, nu: int) -> ResNetScheduler:
    """One that gives about `p` for the rows of v = (x, u, d)."""
    sizes = nx, nu, v.shape[1] - nx - nu, p.shape[1], 4 + 2 * p.shape[1]
    scheduler = ResNetScheduler(*sizes, key=jax.random.key(0))
    layout, arrays, _ = lay_out(scheduler, [True] * len(jax.tree.leaves(scheduler)))

    def errors(values: np.ndarray) -> np.ndarray:
        W, inner, outer, inner_bias, bias = layout.split(values)
        found = np.tanh(v @ W.T + np.tanh(v @ inner.T + inner_bias) @ outer.T + bias)
        return np.r_[(found - p).ravel(), 0.01 * values]

    start = np.random.default_rng(0).normal(size=sum(array.size for array in arrays))
    found = scipy.optimize.least_squares(errors, start / np.sqrt(v.shape[1] + 1), max_nfev=60)
    return layout.build(layout.split(found.x), [])

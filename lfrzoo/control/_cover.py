"""An LFR that holds every Jacobian of a model on a set of points.

Increments follow a model's Jacobians, not its frozen matrices. Differentiating w = Δ(p) z gives

    δw = Δ(p) δz + Θ δv,      Θ = diag(z) ∂p/∂v,      v = (x, u),

so the Jacobians are the model's own LFR with Θ as one more perturbation. Here p is held in a
box, and the rows of Θ that belong to one pᵢ in a ball Θ₀ + L Δ R, ‖Δ‖₂ ≤ 1. A model that is
scheduled by d alone has Θ = 0.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from .._precision import to_numpy
from ..analysis._matrices import MODELS, check_model, operating_point, own_matrices, whole_matrices
from ..analysis._proof import blocks
from ..models._subnet import LPVSubnet
from ._dynamics import UnitDynamics

# The sets are this much wider than the points, for the sake of what lies between them.
_WIDENING = 1.02


class Block(NamedTuple):
    """A perturbation of norm at most 1: a scalar times the identity, or else any matrix."""

    rows: int
    columns: int
    scalar: bool


class Cover(NamedTuple):
    """[A B; C D] = centre + left Δ (I − loop Δ)⁻¹ right, for a block-diagonal Δ."""

    centre: Float[np.ndarray, "order+ny order+nu"]
    left: Float[np.ndarray, "order+ny rows"]
    loop: Float[np.ndarray, "columns rows"]
    right: Float[np.ndarray, "columns order+nu"]
    blocks: tuple[Block, ...]
    low: Float[np.ndarray, " n_p"]
    high: Float[np.ndarray, " n_p"]


def has_lfr(dynamics: UnitDynamics) -> bool:
    """Whether the model is linear or LPV."""
    return type(dynamics.core) in (*MODELS, LPVSubnet)


def covers(dynamics: UnitDynamics, points: Any, cells: list[np.ndarray]) -> list[Cover]:
    """The Jacobians around the `points` (x, v, d) that each of `cells` picks, in unit scales."""
    columns: Any = *points, *to_numpy(_schedule(dynamics, *points))
    return [_cover(dynamics, *(a[cell] for a in columns)) for cell in cells if cell.any()]


def _cover(
    dynamics: UnitDynamics,
    x: np.ndarray,
    v: np.ndarray,
    d: np.ndarray,
    p: np.ndarray,
    slopes: np.ndarray,
) -> Cover:
    model = check_model(dynamics.core, "design for", MODELS)
    lfr, own, unit = own_matrices(model), model.scaling, dynamics.scaling
    inner, u = lfr.parts[1], dynamics.unscale("u", v) - operating_point(own, "u")
    rows = np.delete(lfr.M, inner, axis=0)
    rows *= np.r_[1 / dynamics.size, own.scales("y") / unit.scales("y")][:, None]
    into = np.r_[dynamics.size, unit.scales("u") / own.scales("u")]
    direct, from_w = np.delete(rows, inner, axis=1) * into, rows[:, inner]
    to_z = np.delete(lfr.M[inner], inner, axis=1)
    signals = np.c_[x * dynamics.size + dynamics.centre, u / own.scales("u")]
    loops = np.eye(lfr.nw) - lfr.Dzw * np.repeat(p, lfr.eta, axis=1)[:, None]
    # A d that acts directly adds to z, and so to Θ.
    from_d = whole_matrices(model).M[inner, lfr.M.shape[1] :]
    d = ((dynamics.unscale("d", d) - own.offsets("d")) / own.scales("d"))[:, : from_d.shape[1]]
    z = np.linalg.solve(loops, (signals @ to_z.T + d @ from_d.T)[..., None])
    theta, to_z = z * np.repeat(slopes, lfr.eta, axis=1), to_z * into
    middle, radius = (p.max(axis=0) + p.min(axis=0)) / 2, _WIDENING * np.ptp(p, axis=0) / 2
    delta = np.repeat(middle, lfr.eta)[:, None]
    typical = (theta.max(axis=0) + theta.min(axis=0)) / 2
    balls = [_ball(theta[:, at] - typical[at]) for at in blocks(lfr.eta)]
    lefts = scipy.linalg.block_diag(np.zeros((0, 0)), *(L for L, _ in balls))
    enters = np.c_[np.diag(np.repeat(radius, lfr.eta)), lefts]
    # w, once the middle of each set has been absorbed.
    of_v, of_delta = (
        np.linalg.solve(np.eye(lfr.nw) - delta * lfr.Dzw, part)
        for part in (delta * to_z + typical, enters)
    )
    right = np.vstack([to_z + lfr.Dzw @ of_v, *(R for _, R in balls)])
    loop = np.pad(lfr.Dzw @ of_delta, ((0, len(right) - lfr.nw), (0, 0)))
    kinds = [Block(size, size, True) for size in lfr.eta]
    kinds += [Block(L.shape[1], len(R), False) for L, R in balls if len(R)]
    ends = middle - radius, middle + radius
    return Cover(direct + from_w @ of_v, from_w @ of_delta, loop, right, tuple(kinds), *ends)


def _ball(samples: Float[np.ndarray, "points rows columns"]) -> tuple[np.ndarray, np.ndarray]:
    """L and R with each sample equal to L Δ R for some ‖Δ‖₂ ≤ 1, shaped like the samples."""

    def shape(matrices: np.ndarray) -> np.ndarray:
        stacked = matrices.reshape(-1, matrices.shape[-1]) / np.sqrt(len(matrices))
        _, sizes, directions = np.linalg.svd(stacked, full_matrices=False)
        return (sizes[:, None] * directions)[sizes > 1e-12 * max(sizes[0], 1)]

    L, R = shape(samples.mT).T, shape(samples)
    if not (L.size and R.size):
        return L[:, :0], R[:0]
    norms = np.linalg.norm(np.linalg.pinv(L) @ samples @ np.linalg.pinv(R), 2, axis=(1, 2))
    return _WIDENING * norms.max() * L, R


@eqx.filter_jit
def _schedule(dynamics: UnitDynamics, x: Any, v: Any, d: Any) -> tuple[Array, Array]:
    """p and ∂p/∂(x, v) at each point."""

    def p(point: Array, d: Array) -> Array:
        return dynamics(point[: dynamics.order], point[dynamics.order :], d)[2]

    points = jnp.concatenate([x, v], axis=1)
    return jax.vmap(p)(points, d), jax.vmap(jax.jacfwd(p))(points, d)

"""The LMIs of gain-scheduled control, solved by CVXPY and checked again in NumPy.

V = ξᵀ P ξ is to fall by the cost of each sample under the best gain for the present A and B.
That gain can be eliminated. With X = P⁻¹ the condition is that for all a and b

    aᵀ X a + |b|² + |Bᵀ a|²/R − |Aᵀ a + Hᵀ b|²_X > 0,

which is linear in X and quadratic in [A B]. For a whole LFR of such matrices, multipliers on its
perturbation make it one LMI.
"""

import warnings
from typing import Any

import numpy as np
from jaxtyping import Float

from .._errors import require
from ..analysis._proof import _is_positive, total
from ._cover import Block, Cover
from ._dynamics import Local
from ._velocity import Increments, increments

Matrices = Float[np.ndarray, "points n n"]
Terms = list[tuple[np.ndarray, Any, np.ndarray]]

# In coordinates where X is near I. The wider margin is for a solver that was inexact.
_MARGINS = (1e-6, 1e-4)
_LARGEST_X = 1e3
# The objective is the cost of a step of the set points, with this much regard for other states.
_OTHER_STATES = 0.1


def solver() -> Any:
    """CVXPY, once it is known that Clarabel is there too."""
    require("clarabel", "certify", 'design with method="lpv"')
    return require("cvxpy", "certify", 'design with method="lpv"')


def prove(covers: list[Cover], Q: np.ndarray, R: np.ndarray, guess: np.ndarray) -> Matrices | None:
    """One P that holds for every matrix of all `covers`, if any. `guess` is of its size."""
    cp, T, n = solver(), np.linalg.cholesky(guess).T, len(covers[0].centre) - len(Q)
    S, halves = np.array([cover.centre for cover in covers]), (slice(n), slice(n, None))
    centres = Local(None, None, *(S[:, i, j] for i in halves for j in halves))
    system, X = _conditioned(increments(centres, Q, R), T), cp.Variable(T.shape, symmetric=True)
    channels = [_channels(cover, Q > 0, T) for cover in covers]
    unknowns = [[_multiplier(block) for block in cover.blocks] for cover in covers]

    def forms(X: Any, multipliers: list[list[Any]]) -> list[Terms]:
        sides = [X, *(D for each in multipliers for D, _ in each)]
        return [[(np.eye(a.shape[0]), a, np.eye(a.shape[0]))] for a in sides] + [
            _decrease(system, k, X, X, channels[k], zip(cover.blocks, multipliers[k], strict=True))
            for k, cover in enumerate(covers)
        ]

    for margin in _MARGINS:
        if not _solve([X], [guess], T, len(system.H), forms(X, unknowns), margin):
            return None
        found = _symmetric(X.value)
        values = [[(_symmetric(D.value), G.value) for D, G in each] for each in unknowns]
        if all(map(_is_positive, forms(found, values))):
            return _symmetric(T.T @ np.linalg.solve(found, T))[None]
    return None


def sample(
    system: Increments, guesses: Matrices, pairs: list[tuple[int, int]], share: float
) -> Matrices | None:
    """A P for each point, if they hold while X moves `share` of the way within each pair."""
    cp, T = solver(), np.linalg.cholesky(guesses.mean(axis=0)).T
    scaled, X = _conditioned(system, T), [cp.Variable(T.shape, symmetric=True) for _ in guesses]
    strict = [_decrease(scaled, k, X[k], X[k] + share * (X[j] - X[k])) for j, k in pairs]
    strict += [[(np.eye(len(T)), each, np.eye(len(T)))] for each in X]
    if not _solve(X, list(guesses), T, len(system.H), strict, _MARGINS[0]):
        return None
    found, (j, k) = np.array([_symmetric(each.value) for each in X]), np.transpose(pairs)
    before = found[k] + share * (found[j] - found[k])
    P, before = (_symmetric(T.T @ np.linalg.solve(a, T)) for a in (found, before))
    return P if falls(system.at(k), before, P[k]).all() else None


def falls(system: Increments, before: Matrices, after: Matrices) -> np.ndarray:
    """At each point, whether V falls by more than the cost under the controller's own gain."""

    def holds(before: np.ndarray, after: np.ndarray, closed: np.ndarray, K: np.ndarray) -> bool:
        identity = np.eye(len(after))
        costs = [(closed, -after, closed), (K, -np.diag(system.R), K)]
        costs += [(system.H, -np.eye(len(system.H)), system.H)]
        forms = [[(identity, after, identity)], [(identity, before, identity), *costs]]
        return all(map(_is_positive, forms))

    return np.array(list(map(holds, before, after, system.closed(after), system.gain(after))))


def _decrease(
    system: Increments,
    k: int,
    X: Any,
    X_before: Any,
    channels: tuple[np.ndarray, ...] | None = None,
    multipliers: Any = (),
) -> Terms:
    """The inequality at point k as a sum of terms Lᵀ W R, a form in (a, b, ω).

    The transposed perturbation gives ω = Δᵀ ζ, on which each multiplier's term is at most zero.
    """
    (n, nu), tracked = system.B[k].shape, len(system.H)
    left, loop, right = channels or (np.zeros((n, 0)), np.zeros((0, 0)), np.zeros((0, n + nu)))
    a, b, omega = np.split(np.eye(n + tracked + len(right)), [n, n + tracked])
    state = system.A[k].T @ a + system.H.T @ b + right[:, :n].T @ omega
    move, zeta = system.B[k].T @ a + right[:, n:].T @ omega, left.T @ a + loop.T @ omega
    terms: Terms = [(a, X, a), (b, np.eye(tracked), b), (move, np.diag(1 / system.R), move)]
    terms.append((-state, X_before, state))
    for block, (D, G) in multipliers:
        enters, zeta = np.split(zeta, [block.rows])
        leaves, omega = np.split(omega, [block.columns])
        if block.scalar:
            terms += [(leaves, D, leaves), (-enters, D, enters), (enters, G, leaves)]
        else:
            terms += [(leaves, D[0, 0] * np.eye(block.columns), leaves)]
            terms += [(-enters, D[0, 0] * np.eye(block.rows), enters)]
    return terms


def _multiplier(block: Block) -> tuple[Any, Any]:
    """D ≻ 0 and a skew G for a repeated scalar; one positive number for a full block."""
    cp, size = solver(), block.rows if block.scalar else 1
    free = cp.Variable((size, size))
    skew = free - free.T if size > 1 else cp.Constant(np.zeros((1, 1)))
    return cp.Variable((size, size), symmetric=True), skew


def _solve(
    X: list[Any],
    guesses: list[Any],
    T: np.ndarray,
    tracked: int,
    strict: list[Terms],
    margin: float,
) -> bool:
    cp, identity, inverse, cost = solver(), np.eye(len(T)), np.linalg.inv(T), 0
    constraints = [form >> margin * np.eye(form.shape[0]) for form in map(total, strict)]
    for unknown, guess in zip(X, guesses, strict=True):
        steps = T[:, -tracked:] / np.sqrt(np.trace(guess[-tracked:, -tracked:]))
        bound = cp.Variable((tracked, tracked), symmetric=True)
        constraints += [cp.bmat([[bound, steps.T], [steps, unknown]]) >> 0]
        constraints += [cp.trace(unknown) <= _LARGEST_X * len(identity)]
        nearness = cp.trace(inverse.T @ guess @ inverse @ unknown) / len(identity)
        cost += cp.trace(bound) - _OTHER_STATES * cp.minimum(nearness, 1)
    problem = cp.Problem(cp.Minimize(cost), constraints)
    with warnings.catch_warnings():
        # An inexact solution is welcome, since the check in NumPy decides.
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        try:
            problem.solve(solver=cp.CLARABEL, accept_unknown=True, max_iter=60)
        except cp.SolverError:
            return False
    return all(unknown.value is not None for unknown in X)


def _conditioned(system: Increments, T: np.ndarray) -> Increments:
    """In the state T ξ. An effort near zero is raised: what holds for more holds for less."""
    inverse, B = np.linalg.inv(T), T @ system.B
    R = np.maximum(system.R, 1e-3 * np.sum(B**2, axis=1).min(axis=0))
    return Increments(T @ system.A @ inverse, B, system.H @ inverse, R)


def _channels(cover: Cover, tracked: np.ndarray, T: np.ndarray) -> tuple[np.ndarray, ...]:
    """The cover's left, loop and right in the state T ξ, with as much entering Δ as leaving it."""
    n, blocks = len(cover.centre) - len(tracked), cover.blocks
    left = T @ cover.left[np.r_[np.ones(n, bool), tracked]]
    right = np.c_[cover.right[:, :n] @ np.linalg.inv(T)[:n], cover.right[:, n:]]
    rows = np.repeat(np.arange(len(blocks)), [block.rows for block in blocks])
    columns = np.repeat(np.arange(len(blocks)), [block.columns for block in blocks])
    outflow = np.bincount(rows, np.sum(left**2, 0))
    inflow = np.bincount(columns, np.sum(right**2, 1))
    s = ((inflow + 1e-12) / (outflow + 1e-12)) ** 0.25
    return left * s[rows], cover.loop * s[rows] / s[columns, None], right / s[columns, None]


def _symmetric(matrices: Any) -> np.ndarray:
    return (matrices + matrices.mT) / 2

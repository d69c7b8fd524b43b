"""Coordinates in which a plant is a contraction, found with no LMI solver.

The matrix is square, and acts on the states, the channels from w to z, and any outer signals.
The states may be mixed, each channel may be scaled, and the outer signals stay as they are.
"""

import itertools
from collections.abc import Iterator

import numpy as np
import scipy
from jaxtyping import Bool, Float

from ._contraction import cholesky

Square = Float[np.ndarray, "n n"]

# A coupling takes this share of the slack, and leaves as much to the way back. The loop through
# both can then be the strongest.
_SHARE = 0.5**0.5
# A part that was trained up to the boundary counts as having this much slack.
SLACK = 1e-10


def find_coordinates(M: Square, nx: int, hint: Float[np.ndarray, " nw"]) -> Square | None:
    """S with ‖S M S⁻¹‖₂ ≤ 1 up to `SLACK`, or `None`. `hint` is the Dzw map's diagonal scaling.

    Each loop in M is made a contraction on its own. What couples one loop to a later one can then
    be made as weak as needed, by scaling the later one.
    """
    n, outer = len(M), nx + len(hint)
    fed = M[:nx, nx:outer].any()
    if fed and np.linalg.norm(M, 2) < 1:
        return np.eye(n)
    reads = M != 0
    reads[:nx, :nx] |= not fed
    reads[outer:, outer:] = True
    S, done = np.eye(n), np.zeros(n, bool)
    for loops in _levels(reads):
        for loop in loops:
            at = np.ix_(loop, loop)
            if (own := _for_loop(M[at], loop[:nx].sum(), hint[loop[nx:outer]])) is None:
                return None
            S[at] = own
        level, now = loops.any(axis=0), _similar(M, S)
        if (coupling := now[np.ix_(level, done)]).any():
            old, new = now[np.ix_(done, done)], now[np.ix_(level, level)]
            coupling = np.linalg.solve(_slack(old.T), np.linalg.solve(_slack(new), coupling).T)
            S[level] *= _SHARE / np.linalg.norm(coupling, 2)
        done |= level
    return S / S[-1, -1] if n > outer else S


def _levels(reads: Bool[np.ndarray, "n n"]) -> Iterator[Bool[np.ndarray, "loops n"]]:
    """The strongly connected parts, in groups that read only from earlier groups."""
    _, part = scipy.sparse.csgraph.connected_components(reads, connection="strong")
    together, left = part == part[:, None], np.ones(len(reads), bool)
    while left.any():
        waits = (reads & ~together & left).any(axis=1)
        level = left & ~np.isin(part, part[waits])
        yield np.unique(together[level], axis=0)
        left &= ~level


def _for_loop(M: Square, nx: int, hint: Float[np.ndarray, " nw"]) -> Square | None:
    if nx and np.abs(np.linalg.eigvals(M[:nx, :nx])).max() >= 1:
        return None
    if nx == len(M):
        return _nearly_normal(M)
    w, rest = slice(nx, nx + len(hint)), np.ones(len(M) - nx - len(hint))
    scalings = [np.ones(len(hint))]
    if len(hint):
        scalings += [hint, scipy.linalg.matrix_balance(M[w, w], permute=False, separate=True)[1][0]]
    sizes = (1, 4, 1 / 4, 16, 1 / 16, 256, 1 / 256) if len(hint) and len(rest) else (1,)
    for size, s in itertools.product(sizes, scalings):
        S = np.diag(np.r_[np.ones(nx), size / s, rest])
        if (len(hint) or not nx) and np.linalg.norm(_similar(M, S), 2) < 1:
            return S
        if nx and (T := _bounded_real(_similar(M, S), nx)) is not None:
            S[:nx, :nx] = T
            return S
    return None


def _nearly_normal(A: Square) -> Square:
    """A change of state that makes a stable A a contraction, and is small where A is nearly one.

    It balances the Gramians of (A, I, I). A normal matrix has the most slack that its poles allow.
    """
    T = identity = np.eye(len(A))
    for sweep in range(8):
        now = _similar(A, T)
        if sweep >= 2 and np.linalg.norm(now, 2) < 1:
            break
        gramians = (scipy.linalg.solve_discrete_lyapunov(a, identity) for a in (now.T, now))
        left, right = (cholesky(gramian, 1) for gramian in gramians)
        U, hankel, _ = np.linalg.svd(left.T @ right)
        # Of the changes that differ by a rotation, the symmetric one moves the states least.
        _, sigma, Vt = np.linalg.svd((left @ U / np.sqrt(hankel)).T @ T)
        T = Vt.T * sigma @ Vt
    return T


def _bounded_real(M: Square, nx: int) -> Square | None:
    """A change of state that makes M a contraction. There is one if its H∞ norm is below 1."""
    A, B, C, D = M[:nx, :nx], M[:nx, nx:], M[nx:, :nx], M[nx:, nx:]

    def attempt(slack: float) -> Square | None:
        Q, R, S = C.T @ C + slack * np.eye(nx), D.T @ D - np.eye(len(D)), np.eye(len(M))
        try:
            P = scipy.linalg.solve_discrete_are(A, B, Q, R, s=C.T @ D)
            S[:nx, :nx] = np.linalg.cholesky(P).T
        except (np.linalg.LinAlgError, ValueError):
            return None
        return S[:nx, :nx] if np.linalg.norm(_similar(M, S), 2) < 1 else None

    # The states get about half of the most slack that they can have, and the signals the rest.
    for slack in 0.25 ** np.arange(30) / (np.linalg.norm(B, 2) ** 2 or 1):
        if attempt(slack) is not None:
            return attempt(slack / 2)
    return None


def _slack(M: Square) -> Square:
    return cholesky(np.eye(len(M)) - M @ M.T, SLACK)


def _similar(M: Square, S: Square) -> Square:
    return np.linalg.solve(S.T, (S @ M).T).T

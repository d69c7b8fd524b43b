"""A first estimate of each input's dead time, from ARX models with a short window of that input."""

from collections.abc import Sequence

import numpy as np

from ..simulation._stream import Matrix, Track
from ._arx import filled

_LONGEST = 600
_MOST_ROWS = 4000
_OUTPUT_LAGS = 10
_WIDTH = 6  # Lags of one input in its window.
_CONVINCING = 30.0  # χ² of a window, of which chance gives up to about 25 over all delays.
_PER_LAG = 4.0  # χ² that an earlier lag must add. Chance gives 1.
# A delay of a sample or two costs a model no more than a state or two, and is mostly a slow rise.
SHORTEST = 3


def dead_times(tracks: Sequence[Track]) -> tuple[int, ...]:
    """For each input, the samples in which no output shows any trace of it."""
    nu, ny = tracks[0].u.shape[1], tracks[0].y.shape[1]
    longest = min(int(np.median([track.length for track in tracks])) // 3, _LONGEST)
    if not nu or longest < SHORTEST:
        return (0,) * nu
    lengths = np.array([track.length for track in tracks])
    first = np.repeat(np.cumsum(lengths) - lengths, lengths)
    u, y = np.concatenate([t.u for t in tracks]), np.concatenate([filled(t) for t in tracks])
    known = np.concatenate([~np.isnan(t.y).all(axis=1) for t in tracks])
    rows = np.flatnonzero(known & (np.arange(len(u)) >= first + _OUTPUT_LAGS))
    rows = rows[:: len(rows) // _MOST_ROWS + 1]
    lags = min(_OUTPUT_LAGS, (len(rows) // 4 - nu * _WIDTH) // ny)
    if lags < 1:
        return (0,) * nu

    def lagged(i: int, start: int, stop: int) -> Matrix:
        return u[np.maximum(rows[:, None] - np.arange(start, stop), first[rows, None]), i]

    past = np.hstack([np.ones((len(rows), 1)), *(y[rows - k] for k in range(1, lags + 1))])
    found: dict[int, tuple[int, int]] = {}
    for i in [*range(nu)] * min(nu, 2):  # The second time, the others are known.
        others = [lagged(j, *span) for j, span in found.items() if j != i]
        found[i] = _window(np.hstack([past, *others]), lagged(i, 0, longest + _WIDTH), y[rows])
    # With one sample less, the input enters as it does without a delay: through the state.
    delay = [max(found[i][0] - 1, 0) for i in range(nu)]
    return tuple(samples * (samples >= SHORTEST) for samples in delay)


def _window(known: Matrix, lagged: Matrix, y: Matrix) -> tuple[int, int]:
    """The lags that explain most of what `known` does not, back to the first that matters."""
    U, s, _ = np.linalg.svd(known, full_matrices=False)
    basis = U[:, s > 1e-10 * s[0]]
    lagged, y = (a - basis @ (basis.T @ a) for a in (lagged, y))
    gram, cross, total = lagged.T @ lagged, lagged.T @ y, y.T @ y
    gram += (1e-10 * np.trace(gram) / len(gram) + 1e-300) * np.eye(len(gram))
    total += (1e-9 * np.trace(total) + 1e-20) * np.eye(len(total))

    def evidence(start: int, stop: int) -> float:
        own = slice(start, stop)
        left = total - cross[own].T @ np.linalg.solve(gram[own, own], cross[own])
        gain = np.linalg.slogdet(total)[1] - np.linalg.slogdet(left)[1]
        return (len(y) - basis.shape[1] - _WIDTH) * gain

    scores = [evidence(start, start + _WIDTH) for start in range(len(gram) - _WIDTH + 1)]
    start, ny = int(np.argmax(scores)), len(total)
    # Under a slow or periodic input, a late window may do nearly as well as the first.
    if scores[start] - scores[0] < _CONVINCING + _WIDTH * (ny - 1):
        return 0, _WIDTH
    stop, earliest = start + _WIDTH, max(start - 10 * _WIDTH, 0)
    firsts = range(earliest, stop)
    return max(firsts, key=lambda k: evidence(k, stop) + (_PER_LAG + 2 * (ny - 1)) * k), stop

"""Choosing the samples of a long signal that are worth drawing."""

import numpy as np
from jaxtyping import Float, Int


def thin(
    y: Float[np.ndarray, " time"], starts: Int[np.ndarray, " records"], most: int
) -> tuple[Int[np.ndarray, " point"], Float[np.ndarray, " point"]]:
    """About `most` rows and their values, with the least and the greatest of every stretch.

    A NaN is put where the line must break: between records, and in a long run of missing samples.
    """
    rows = known = np.flatnonzero(~np.isnan(y))
    if not known.size:
        return rows, y[rows]
    if len(known) > most:
        width = -(-2 * len(known) // most)
        stretches = np.pad(known, (0, -len(known) % width), mode="edge").reshape(-1, width)
        extremes = np.stack([y[stretches].argmin(axis=1), y[stretches].argmax(axis=1)], axis=1)
        rows = np.union1d(np.take_along_axis(stretches, extremes, axis=1), known[[0, -1]])
    # An output that is measured at a lower rate is still one line, and a gap narrower than a
    # stretch cannot be seen.
    steps = np.diff(known)
    longest = max(5 * np.median(steps) if steps.size else 0, 4 * len(y) / most)
    edges = np.union1d(known[1:][steps > longest], starts[1:])
    breaks = np.unique(np.searchsorted(rows, edges))
    breaks = breaks[(breaks > 0) & (breaks < len(rows))]
    return np.insert(rows, breaks, rows[breaks]), np.insert(y[rows], breaks, np.nan)

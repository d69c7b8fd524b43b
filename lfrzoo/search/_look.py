"""The first look at the data: cheap, linear, and before any model is trained."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..simulation._stream import Track
from ._arx import Arx
from ._delay import dead_times
from ._feedback import feeds_back
from ._split import thinned

_SAMPLES = 20_000
_LAGS = (6, 16)
# A pole counts as unstable if it grows by this much in a sample, and by the second figure over a
# record. A trend or a drift gives poles nearer to 1.
LEAST_GROWTH = 1.01
_GROWTH_OVER_A_RECORD = 1e3


class Look(NamedTuple):
    """What the data suggest. The search tests the delay and the start from rest on real models.

    Attributes:
        delay: The dead time of each input, in samples.
        feedback: Whether the input answers the output.
        unstable: Whether ARX models have a pole well outside the unit circle.
        changes: How often the input changes that does so least, of those that change at all.
    """

    delay: tuple[int, ...]
    feedback: bool
    unstable: bool
    changes: float


def first_look(tracks: Sequence[Track], delay: tuple[int, ...] | None) -> Look:
    """Of scaled tracks whose glitches are set aside. A `delay` that is given is taken as it is."""
    tracks = thinned(tracks, _SAMPLES)[1]
    feedback = feeds_back(tracks)
    delay = dead_times(tracks) if delay is None else delay
    shifted, length = [t.delayed(delay) for t in tracks], max(t.length for t in tracks)
    least = max(LEAST_GROWTH, _GROWTH_OVER_A_RECORD ** (1 / length))
    models = (Arx(shifted, lags, direct=not feedback) for lags in _LAGS)
    unstable = all(np.abs(model.poles()).max() > least for model in models)
    steps = np.abs(np.concatenate([np.diff(track.u, axis=0) for track in tracks]))
    changes = np.sum(steps > steps.max(axis=0, initial=0) / 10, axis=0)
    return Look(delay, feedback, unstable, float(min(changes[changes > 0], default=np.inf)))

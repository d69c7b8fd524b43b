"""A first-order lag. Importing `scipy.signal` for it would take as long as a small fit."""

import numpy as np
from jaxtyping import Inexact
from scipy.linalg import get_lapack_funcs


def lag(
    signal: Inexact[np.ndarray, "time *rest"], pole: complex, *, delayed: bool = False
) -> Inexact[np.ndarray, "time *rest"]:
    """x[k] = pole · x[k − 1] + signal[k] from x = 0; if `delayed`, with signal[k − 1]."""
    signal = np.concatenate([np.zeros_like(signal[:1]), signal[:-1]]) if delayed else signal
    if not signal.size:
        return signal
    # The recursion is a triangular system of equations with one band beside the diagonal.
    bands, right = np.full((len(signal), 2), -pole).T, signal.reshape(len(signal), -1)
    [solve] = get_lapack_funcs(["tbtrs"], [bands, right])
    return solve(bands, right, uplo="L", diag="U")[0].reshape(signal.shape)

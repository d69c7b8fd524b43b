"""Input signals for experiments. Each is a float64 NumPy vector, whatever JAX's precision."""

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from .._errors import LfrzooError, check_count, check_positive

Signal = Float[np.ndarray, " time"]


def generator(key: PRNGKeyArray) -> np.random.Generator:
    """A NumPy generator seeded by a JAX key. JAX's own draws change with its precision."""
    try:
        return np.random.default_rng(np.asarray(jax.random.key_data(key)).tolist())
    except TypeError:
        raise LfrzooError(f"key is {key!r}; give a key such as jax.random.key(0)") from None


def multisine(
    n: int,
    ts: float,
    *,
    band: tuple[float, float] | None = None,
    std: float = 1.0,
    key: PRNGKeyArray,
) -> Signal:
    """One period of a multisine with equal amplitudes and random phases.

    Args:
        n: The number of samples.
        ts: The sample time in seconds.
        band: The lowest and highest frequency in Hz. By default every line up to Nyquist.
        std: The signal's standard deviation.
        key: Draws the phases.
    """
    frequencies = np.fft.rfftfreq(check_count("n", n, 2), check_positive("ts", ts))
    low, high = (0, np.inf) if band is None else band
    lines = (
        (frequencies > 0) & (frequencies >= low * (1 - 1e-9)) & (frequencies <= high * (1 + 1e-9))
    )
    if not lines.any():
        raise LfrzooError(f"band is {band} Hz and holds no line; widen it, or raise n")
    signal = np.fft.irfft(lines * np.exp(2j * np.pi * generator(key).random(len(lines))), n)
    return signal * (std / signal.std())


def noisy_sine(
    n: int, ts: float, *, omega: float, amplitude: float = 1.0, std: float = 1.0, key: PRNGKeyArray
) -> Signal:
    """`amplitude · sin(omega · t)`, with `omega` in rad/s, plus white noise of deviation `std`."""
    time = np.arange(check_count("n", n)) * check_positive("ts", ts)
    return amplitude * np.sin(omega * time) + std * generator(key).standard_normal(n)


def multilevel(
    n: int,
    ts: float,
    *,
    levels: tuple[float, float],
    dwell: tuple[float, float],
    key: PRNGKeyArray,
) -> Signal:
    """Steps to values drawn uniformly from `levels`, each held for seconds drawn from `dwell`."""
    n, ts, rng = check_count("n", n), check_positive("ts", ts), generator(key)
    steps = int(n / max(check_positive("dwell", min(dwell)) / ts - 1, 1)) + 1
    lengths = np.maximum(np.rint(rng.uniform(min(dwell), max(dwell), steps) / ts), 1)
    values = rng.uniform(min(levels), max(levels), steps)
    return values[np.searchsorted(np.cumsum(lengths), np.arange(n), side="right")]

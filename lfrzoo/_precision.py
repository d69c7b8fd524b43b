"""Moving PyTrees between the caller's precision and float64."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

_P = ParamSpec("_P")
_T = TypeVar("_T")


def in_float64(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Run `function` with JAX in float64, whatever the calling thread's setting."""

    @functools.wraps(function)
    def wrapper(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return wrapper


def to_numpy(tree: _T) -> _T:
    """Copy every floating array of `tree` to NumPy float64.

    Results leave the library in this form: a JAX float64 array warns, or loses digits, in a
    program that runs in float32, and a NumPy array does neither.
    """
    return jax.tree.map(lambda a: np.array(a, np.float64) if eqx.is_inexact_array(a) else a, tree)


def cast(tree: _T, dtype: Any) -> _T:
    """Turn every floating array of `tree` into a JAX array of `dtype`."""
    return jax.tree.map(lambda a: jnp.asarray(a, dtype) if eqx.is_inexact_array(a) else a, tree)


def working_dtype(*signals: Any) -> Any:
    """The precision of the caller: that of the widest floating signal, else JAX's default."""
    widths = [a.dtype.itemsize for a in signals if eqx.is_inexact_array(a) and a.size]
    return jnp.dtype(jnp.float32) if widths and max(widths) <= 4 else jnp.result_type(float)

"""Compiled functions that threads share, and that later processes find on disk.

JAX's own cache is looked up by the lowered code, so it saves only XLA's half of a compilation.
Where that cache is on, our entries stand beside its own, under a name that needs no tracing.
"""

import contextlib
import functools
import hashlib
import io
import os
import pickle
import threading
import types
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox
import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from .._processor import processor
from ..models._inline import kernels_allowed

# The name of an entry covers the code of these packages, and no other.
_PACKAGES = {"lfrzoo", "equinox", "jax", "jaxlib", "numpy", "builtins"}


class Compiled:
    """A jitted function of fixed shapes that several threads share, and only one compiles.

    Args:
        function: Of arrays.
        identity: All that its code depends on, beside the types of its arguments.
        optimise: Whether it runs long enough for XLA's optimisation to pay.
    """

    def __init__(self, function: Callable[..., Any], identity: Any, *, optimise: bool = True):
        self._function, self._identity, self._lock = function, identity, threading.Lock()
        optimise = optimise and not jax.config.values["jax_disable_most_optimizations"]
        # Beyond the first level our loops run no faster, and take half as long again to compile.
        self._options: Any = {"xla_backend_optimization_level": int(optimise)}
        self._compiled: Any = None

    def prepare(self, *args: Any, wait: bool) -> None:
        """Compile for these arguments. Without `wait`, leave it to a thread that is at it."""
        if self._compiled is None and self._lock.acquire(wait):
            try:
                self._compiled = self._compiled or self._found_or_made(args)
            finally:
                self._lock.release()

    def __call__(self, *args: Any) -> list[np.ndarray]:
        self.prepare(*args, wait=True)
        return [np.asarray(out) for out in self._compiled(*args)]

    def _found_or_made(self, args: Any) -> Any:
        if (path := _entry(self._identity, args)) is None:
            return jax.jit(self._function).lower(*args).compile(self._options)
        with contextlib.suppress(Exception):  # A missing or damaged entry costs a compilation.
            jax.block_until_ready((compiled := _load(path))(*args))
            return compiled

        def function(*args: Any) -> Any:
            return self._function(*args)

        # Code that comes from JAX's cache cannot be saved again, so its name must be new there.
        function.__name__ = path.name
        lowered = jax.jit(function).lower(*args)
        compiled = lowered.compile(self._options)
        with contextlib.suppress(Exception):  # A full disk costs one too, next time.
            _store(path, compiled, calls_lapack="lapack" in lowered.as_text())
        return compiled


def _store(path: Path, compiled: Any, *, calls_lapack: bool) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    part = path.with_name(f"{os.getpid()}-{path.name}")
    part.write_bytes(zlib.compress(pickle.dumps((calls_lapack, serialize(compiled))), 1))
    part.replace(path)


def _load(path: Path) -> Any:
    calls_lapack, parts = pickle.loads(zlib.decompress(path.read_bytes()))
    if calls_lapack:  # JAX links LAPACK when it first lowers a call to it.
        jax.jit(functools.partial(jnp.linalg.cholesky, symmetrize_input=False)).lower(np.eye(1))
    return deserialize_and_load(*parts, execution_devices=jax.devices()[:1])


def _entry(identity: Any, args: Any) -> Path | None:
    """The file of this code; or `None` if there is no local cache, or some code is a user's."""
    settings = jax.config.values
    folder = settings["jax_enable_compilation_cache"] and settings["jax_compilation_cache_dir"]
    if not folder or "://" in folder or settings["jax_compilation_cache_max_size"] >= 0:
        return None  # With a largest size, JAX expects to have written every file there.
    if jax.default_backend() != "cpu" or settings["jax_default_device"]:
        return None
    shapes = [str(jax.typeof(leaf)) for leaf in jax.tree.leaves(args)]
    flags = os.environ.get("XLA_FLAGS"), kernels_allowed(), repr(settings)
    try:
        _KnownCodeOnly(buffer := io.BytesIO()).dump((identity, shapes, flags, _installation()))
    except Exception:
        return None
    return Path(folder, f"lfrzoo-{hashlib.sha256(buffer.getvalue()).hexdigest()}-cache")


class _KnownCodeOnly(pickle.Pickler):
    """Refuses a user's classes and functions, whose code may change under the same name."""

    def __init__(self, file: io.BytesIO):
        super().__init__(file)
        self.fast = True  # Equal values then give equal bytes, whether or not they are one object.

    def reducer_override(self, obj: Any) -> Any:
        is_code = isinstance(obj, type | types.FunctionType)
        if is_code and obj.__module__.partition(".")[0] not in _PACKAGES:
            raise pickle.PicklingError
        return NotImplemented


@functools.cache
def _installation() -> str:
    """A digest of our source, of the libraries' versions, and of the kind of processor."""
    digest = hashlib.sha256(processor().encode())
    digest.update(repr([each.__version__ for each in (equinox, jax, jaxlib, np)]).encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()

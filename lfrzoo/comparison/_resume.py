"""Finished fits, kept in a folder under a digest of all that they depend on."""

import contextlib
import dataclasses
import hashlib
import inspect
import pickle
import sys
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .. import __version__
from .._errors import LfrzooError, warn
from .._files import PathLike, check_writable, write_files
from ..data._dataset import Dataset
from ..training._result import FitResult

_ARRAY_PARTS = ("_reconstruct", "_reconstruct_array", "ndarray", "dtype", "scalar")
_ACTIVATIONS = ("jax.nn", "jax._src.nn.functions", "jax.numpy", "equinox.nn._mlp")


def digest(keywords: dict[str, Any], *groups: list[Dataset]) -> str:
    """A name for the fit with these keywords on these records. Where it runs does not count."""
    own = {key: keywords[key] for key in sorted(keywords.keys() - {"executor", "progress"})}
    tree = __version__, own, [[vars(record) for record in group] for group in groups]
    total = hashlib.sha256(eqx.tree_pformat(tree).encode())
    for leaf in jax.tree.leaves(tree):
        if eqx.is_array(leaf):
            total.update(np.asarray(leaf).tobytes())
    for part in own.values():
        with contextlib.suppress(OSError, TypeError):  # Only classes and functions have a source.
            total.update(inspect.getsource(getattr(part, "func", part)).encode())
    return total.hexdigest()[:32]


class Folder:
    def __init__(self, path: PathLike):
        try:
            self._path = Path(path)
            self._path.mkdir(parents=True, exist_ok=True)
        except (OSError, TypeError) as error:
            raise LfrzooError(
                f"cannot keep fits in {path} ({error}); give resume a folder, or a Comparison"
            ) from None
        check_writable(self._path / "new.fit")

    def get(self, name: str) -> FitResult | None:
        if (path := self._path / f"{name}.fit").exists():
            try:
                with path.open("rb") as file:
                    return _Unpickler(file).load()
            except Exception as error:
                warn(f"cannot read {path} ({error}), so that fit is run again")
        return None

    def keep(self, name: str, result: FitResult) -> None:
        try:
            write_files({self._path / f"{name}.fit": pickle.dumps(result, 4)})
        except (LfrzooError, pickle.PickleError, AttributeError, TypeError) as error:
            warn(f"a fit is not kept in {self._path}, and would be run again: {error}")


class _Unpickler(pickle.Unpickler):
    """It imports nothing, and makes only arrays, activations, dataclasses and named tuples."""

    def find_class(self, module: str, name: str) -> Any:
        found = getattr(sys.modules.get(module), name, None)
        if module.partition(".")[0] in ("numpy", "jax") and name in _ARRAY_PARTS:
            return found
        if dataclasses.is_dataclass(found) or tuple in getattr(found, "__bases__", ()):
            return found
        if module in _ACTIVATIONS and hasattr(jax.nn, name.lstrip("_")):
            return found
        raise pickle.UnpicklingError(f"{module}.{name} is no part of a model")

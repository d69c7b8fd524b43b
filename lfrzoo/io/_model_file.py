"""The model file: versioned JSON with a checksum. docs/file-format.md describes it."""

import hashlib
import json
from typing import Any

from .._errors import LfrzooError, MissingFileError
from .._files import PathLike, write_files
from .._precision import in_float64
from ._codec import decode, encode

_FORMAT = "lfrzoo-model"
_VERSION = 1
_MAX_BYTES = 32 * 2**20


def save(model: Any, path: PathLike) -> None:
    """Write `model` to one JSON file, with every bit of every value.

    The file is replaced only once the new one is complete.
    """
    if hasattr(model, "model") and hasattr(model, "history"):
        raise LfrzooError("this is the result of a fit, not a model; save result.model")
    body = encode(model)
    if not (isinstance(body, dict) and "module" in body):
        raise LfrzooError(f"model is a {type(model).__name__}; call save(model, path)")
    document = {"format": _FORMAT, "version": _VERSION, "sha256": _digest(body), "model": body}
    text = json.dumps(document, allow_nan=False) + "\n"
    if len(text) > _MAX_BYTES:
        raise LfrzooError(
            f"the model needs more than the {_MAX_BYTES >> 20} MiB that a model file may have; "
            "use equinox.tree_serialise_leaves for a model of this size"
        )
    write_files({path: text})


@in_float64
def load(path: PathLike) -> Any:
    """Read a model that `save` wrote. Its values are NumPy arrays; no code in the file is run."""
    try:
        with open(path, "rb") as file:
            content = file.read(_MAX_BYTES + 1)
    except FileNotFoundError:
        raise MissingFileError(
            f"cannot load {path}: there is no such file; check the path"
        ) from None
    except OSError as error:
        raise LfrzooError(f"cannot load {path}: {error.strerror}; check the path") from error
    try:
        return decode(_unwrap(content))
    except LfrzooError as error:
        raise LfrzooError(f"cannot load {path}: {error}") from None
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        raise LfrzooError(
            f"cannot load {path}: it is damaged ({error}); restore it from a copy"
        ) from error


def _unwrap(content: bytes) -> dict[str, Any]:
    foreign = LfrzooError("it is not an lfrzoo model file; give a file that lfrzoo saved")
    if len(content) > _MAX_BYTES:
        raise LfrzooError(f"it is past the limit of {_MAX_BYTES >> 20} MiB for a model file")
    try:
        document = json.loads(content)
    except RecursionError:
        raise LfrzooError("it is nested too deep to be an lfrzoo model file") from None
    except ValueError:
        opening = json.dumps({"format": _FORMAT}).encode()
        if _FORMAT.encode() in content[:200] or opening.startswith(content):
            raise LfrzooError("it is cut short or damaged; restore it from a copy") from None
        raise foreign from None
    if not isinstance(document, dict) or document.get("format") != _FORMAT:
        raise foreign
    version = document["version"]
    if type(version) is int and version > _VERSION:
        raise LfrzooError(
            f"it has format version {version}, newer than the version {_VERSION} that this lfrzoo "
            "reads; upgrade lfrzoo"
        )
    if version != _VERSION or "module" not in document["model"]:
        raise ValueError("no model of a known format version")
    if document["sha256"] is not None and document["sha256"] != _digest(document["model"]):
        raise LfrzooError(
            "it is damaged or was edited, for its checksum does not match; restore it from a "
            'copy, or set "sha256" to null if the edit is yours'
        )
    return document["model"]


def _digest(body: Any) -> str:
    canonical = json.dumps(body, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(canonical.encode()).hexdigest()

"""From the entries of a comparison to the keywords of `identify`, checked before any fit."""

import dataclasses
import inspect
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._errors import LfrzooError, check_count, warn
from ..data._dataset import Dataset, Records
from ..families import family_of
from ..families._family import LADDERS
from ..families._own import with_own
from ..models._continuous import ContinuousModel
from ..models._model import AbstractScaledModel, with_extras
from ..models._own import OwnModel, release
from ..models._physics import Physics, physics_of
from ..search._defaults import FAMILIES
from ..search._identify import identify
from ..search._request import Request
from ..simulation._initial_state import has_encoder
from ..simulation._prepare import Frame
from ..training._fit import fit
from ..training._result import FitResult
from ..training.stages._levenberg_marquardt import LevenbergMarquardt, ObserverContinuation

_DEFAULTS = {
    name: parameter.default
    for name, parameter in inspect.signature(identify).parameters.items()
    if parameter.kind is parameter.KEYWORD_ONLY
}
# The keywords that build a model of a family, and so have no say in one that is supplied.
_OF_SCHEDULER = ("hidden", "reads", "activation")
_OF_FAMILY = (
    *(*LADDERS, *_OF_SCHEDULER, "family", "scheduler", "dzw", "integrating", "at_rest"),
    *("constant_input", "feedforward", "stable"),
)
_OF_FIT = ("model", "stages", "loss", "l2", "budget", "window", "progress")


class Variant(NamedTuple):
    keywords: dict[str, Any]
    seeds: list[int]
    without: list[str]  # The shared keywords that it cannot take.

    def fit(self, train: Records, val: Records | None, seed: int) -> FitResult:
        keywords: dict[str, Any] = self.keywords | {"seed": seed}
        if _needs_fit(given := keywords.get("model")):
            keywords = {key: keywords[key] for key in _OF_FIT if keywords.get(key) is not None}
            if not has_encoder(given):
                keywords.setdefault("stages", [ObserverContinuation(), LevenbergMarquardt()])
            return fit(train=train, val=val, **keywords)
        result = identify(train, val, **keywords)
        # A supplied module comes back in its own class, unless it needs a delay or a guard.
        wrapped = isinstance(model := result.model, OwnModel) and type(model.module) is type(given)
        if not wrapped or any(model.delay) or model.guard:
            return result
        if isinstance(own := release(model), AbstractScaledModel):
            own = with_extras(own, noise=None, covariance=None)  # They were of its old values.
        return dataclasses.replace(result, model=own)


def variants_of(
    models: Any, shared: dict[str, Any], seeds: Any, train: list[Dataset], val: list[Dataset]
) -> dict[str, Variant]:
    entries, variants = _named(models), {}
    if shared.get("continuous") and len(entries) > 1:  # An encoder has no continuous form.
        entries = {n: m for n, m in entries.items() if not (isinstance(m, str) and m == "subnet")}
    for name, entry in entries.items():
        try:
            variants[name] = _variant(entry, shared, seeds)
            keywords = _DEFAULTS | variants[name].keywords
            if hasattr(model := keywords["model"], "step") and not isinstance(model, Physics):
                Frame(model, "train", train)
            if not _needs_fit(model):
                Request.of(train[0], with_own(keywords, train, val)[0])
        except LfrzooError as error:
            raise LfrzooError(f"for {name!r}, {error}") from None
    if unused := [key for key in shared if all(key in v.without for v in variants.values())]:
        warn(f"none of the models takes {', '.join(unused)}; leave that out")
    return variants


def _variant(entry: Any, shared: dict[str, Any], seeds: Any) -> Variant:
    if not isinstance(entry, Mapping):
        entry = {"family" if isinstance(entry, str) else "model": entry}
    keywords = shared | dict(entry)
    if unknown := [key for key in keywords if key not in _DEFAULTS]:
        raise LfrzooError(f"identify has no keyword {unknown[0]!r}; it has {', '.join(_DEFAULTS)}")
    lacking = [key for key in keywords if key in _lacking(keywords)]
    listed = _seeds(seeds, keywords)
    if own := [key for key in lacking if key in entry and _needs_fit(keywords.get("model"))]:
        raise LfrzooError(f"this model is trained by fit, which has no {own[0]}; leave that out")
    keywords = {key: value for key, value in keywords.items() if key in entry or key not in lacking}
    without = [key for key in lacking if key not in entry and shared[key] is not _DEFAULTS[key]]
    if keywords.get("work") is None:  # Else `identify` would also stop by the clock.
        own_effort = any(keywords.get(key) is not None for key in ("starts", "stages"))
        keywords["work"] = np.inf if own_effort else 1.0
    return Variant(keywords, listed, without)


def _needs_fit(model: Any) -> bool:
    """`identify` trains neither an encoder nor a given continuous model."""
    return has_encoder(model) or (isinstance(model, ContinuousModel) and not physics_of(model))


def _lacking(keywords: dict[str, Any]) -> list[str]:
    if _needs_fit(model := keywords.get("model")):
        return [key for key in _DEFAULTS if key not in _OF_FIT]
    if isinstance(model, Physics) or physics_of(model):
        return list(_OF_FAMILY)
    if model is not None:
        return [*_OF_FAMILY, "residual", "continuous", "hold"]
    family = family_of(keywords.get("family", "lfr"))
    lacking = ["residual", *(size for size in LADDERS if size not in family.sizes)]
    if family.name != "lfr":
        lacking += ["scheduler", "dzw"]
    elif keywords.get("scheduler"):
        lacking += _OF_SCHEDULER
    return lacking if family.holds_input else [*lacking, "constant_input"]


def _seeds(seeds: Any, keywords: dict[str, Any]) -> list[int]:
    if not np.ndim(seeds):
        first = check_count("seed", keywords.get("seed", 0), 0)
        return list(range(first, first + check_count("seeds", seeds)))
    listed = [check_count("each of seeds", seed, 0) for seed in seeds]
    if "seed" in keywords or not 0 < len(set(listed)) == len(listed):
        raise LfrzooError(f"seeds is {seeds}; give a count, or distinct seeds and no seed")
    return listed


def _named(models: Any) -> dict[str, Any]:
    if isinstance(models, Mapping):
        named = {str(name): model for name, model in models.items()}
    else:
        named = {}
        for model in models if isinstance(models, list | tuple) else [models]:
            name = _name(model)
            named[f"{name} {len(named) + 1}" if name in named else name] = model
    if not named:
        raise LfrzooError(f"models is empty; name some of {', '.join(FAMILIES)}")
    return named


def _name(entry: Any) -> str:
    if isinstance(entry, Mapping):
        return ", ".join(f"{key}={_name(value)}" for key, value in entry.items()) or "lfr"
    if isinstance(entry, str | int | float | tuple | list):
        return str(entry)
    return getattr(entry, "__name__", type(entry).__name__)

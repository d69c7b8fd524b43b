"""The classes and functions that a model file may name."""

import dataclasses
import inspect
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp

from .._errors import LfrzooError
from ..control import SAVED
from ..models._box_scheduler import BoxScheduler
from ..models._continuous import ContinuousModel
from ..models._covariance import Covariance
from ..models._dzw import CayleyDzw, MatrixDzw, WellPosedDzw
from ..models._extras import Extras, Guard, NoiseModel
from ..models._flow import SampledModel
from ..models._lfr import SelfScheduledLFR
from ..models._lpvss import LPVStateSpace
from ..models._lti import LinearStateSpace
from ..models._network import Network
from ..models._nllfr import NonlinearLFR
from ..models._own import OwnModel
from ..models._physics import Parameter, Physics, Rates
from ..models._plant import LFRPlant
from ..models._rest import Rest
from ..models._scaling import Channel, Scaling
from ..models._scheduler import LinearTanhScheduler, ResNetScheduler
from ..models._stable import StablePlant
from ..models._subnet import LPVSubnet

_T = TypeVar("_T")

# A class of ours is saved, as "lfrzoo.<its name>", once it has a line here.
_OURS = (
    BoxScheduler,
    CayleyDzw,
    Channel,
    ContinuousModel,
    Covariance,
    Extras,
    Guard,
    LFRPlant,
    LPVStateSpace,
    LPVSubnet,
    LinearStateSpace,
    LinearTanhScheduler,
    MatrixDzw,
    Network,
    NoiseModel,
    NonlinearLFR,
    OwnModel,
    Parameter,
    Physics,
    Rates,
    ResNetScheduler,
    Rest,
    SampledModel,
    Scaling,
    SelfScheduledLFR,
    StablePlant,
    WellPosedDzw,
    *SAVED,
)
_ACTIVATIONS = ("elu", "gelu", "leaky_relu", "relu", "sigmoid", "silu", "softplus")
_LAYERS = ("Identity", "Lambda", "LayerNorm", "Linear", "MLP", "Sequential")

# These names stand in users' files, and so never change.
_BUILT_IN: dict[str, Any] = {
    **{f"lfrzoo.{cls.__name__}": cls for cls in _OURS},
    **{f"equinox.nn.{name}": getattr(eqx.nn, name) for name in _LAYERS},
    **{f"jax.nn.{name}": getattr(jax.nn, name) for name in _ACTIVATIONS},
    "jax.nn.tanh": jnp.tanh,
    "identity": inspect.signature(eqx.nn.MLP.__init__).parameters["final_activation"].default,
}
_by_name: dict[str, Any] = dict(_BUILT_IN)


def register(item: _T, name: str | None = None) -> _T:
    """Let `save` and `load` handle a module class, or a function, of your own.

    Use it as a decorator or call it, in every program that saves or loads the model. `load` sets
    the module's fields without calling its `__init__`.

    Args:
        item: An Equinox module class, or a function that a module holds in a field.
        name: What the file calls it. By default its `__name__`.
    """
    if not (dataclasses.is_dataclass(item) if isinstance(item, type) else callable(item)):
        raise LfrzooError(f"cannot register {item!r}; give an Equinox module class or a function")
    name = name or getattr(item, "__name__", None)
    if not isinstance(name, str) or name == "<lambda>":
        raise LfrzooError(f"{item!r} has no name of its own; give register a name")
    # A notebook cell that runs twice defines the same class again, which is no conflict.
    if (taken := _by_name.get(name, item)) is not item and (
        name in _BUILT_IN or _origin(taken) != _origin(item)
    ):
        raise LfrzooError(f"the name {name!r} already stands for {taken!r}; give another name")
    _by_name[name] = item
    return item


def name_of(item: Any) -> str:
    for name, known in _by_name.items():
        if known is item:
            return name
    label = getattr(item, "__name__", type(item).__name__)
    if str(_origin(item)[0]).startswith("lfrzoo.flax"):
        raise LfrzooError(
            f"cannot save {label}: a model file holds no Flax network; save the model's arrays "
            "with Orbax or equinox.tree_serialise_leaves"
        )
    raise LfrzooError(
        f"cannot save {label}: it is not registered; call lfrzoo.register({label}) before saving "
        "and before loading"
    )


def look_up(name: str) -> Any:
    if name not in _by_name:
        raise LfrzooError(
            f"it holds a {name!r}, which is not registered; import the code that defines it and "
            "call lfrzoo.register on it before loading"
        )
    return _by_name[name]


def _origin(item: Any) -> tuple[Any, Any]:
    return getattr(item, "__module__", None), getattr(item, "__qualname__", id(item))

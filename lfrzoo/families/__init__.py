"""The families that `identify` fits. Each is one file, whose `FAMILY` is an `AbstractFamily`."""

import importlib
import pkgutil
from typing import Any

from .._errors import check_choice
from ._family import AbstractFamily


def family_of(name: Any) -> AbstractFamily:
    """The family of this name. A family stands for itself."""
    if isinstance(name, AbstractFamily):
        return name
    files = [module.name for module in pkgutil.iter_modules(__path__) if module.name[0] != "_"]
    check_choice("family", name, [file.replace("_", "-") for file in files])
    return importlib.import_module("." + name.replace("-", "_"), __name__).FAMILY

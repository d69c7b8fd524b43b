"""Learn control-ready LPV models in linear fractional representation from input-output data."""

import sys
from types import ModuleType
from typing import Any

import lazy_loader

__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
# Flax is an extra, which `from lfrzoo import *` must not need.
__all__ = [name for name in _names if name != "flax"]  # pyright: ignore
__version__: str


class _Package(ModuleType):
    @property
    def __version__(self) -> str:
        import importlib.metadata  # It would be most of the time that importing lfrzoo takes.

        return importlib.metadata.version("lfrzoo")

    def __setattr__(self, name: str, value: Any) -> None:
        # Importing the room `report` would put it in the place of the function `report`.
        if not (name == "report" and isinstance(value, ModuleType)):
            super().__setattr__(name, value)


sys.modules[__name__].__class__ = _Package

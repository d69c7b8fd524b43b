"""Simulators that make benchmark data, and their input signals."""

from typing import TYPE_CHECKING, Any

from ._gyroscope import Gyroscope as Gyroscope
from ._mass_spring_damper import MassSpringDamper as MassSpringDamper
from ._signals import multilevel as multilevel
from ._signals import multisine as multisine
from ._signals import noisy_sine as noisy_sine
from ._system import AbstractSystem as AbstractSystem
from ._system import System as System

if TYPE_CHECKING:
    from ._rk4 import RK4 as RK4


def __getattr__(name: str) -> Any:
    # RK4 subclasses a Diffrax solver, and `import lfrzoo` loads no solver library.
    if name == "RK4":
        from ._rk4 import RK4

        return RK4
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

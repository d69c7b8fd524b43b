"""Certificates, frozen models and changes of representation."""

from ..models._box_scheduler import BoxScheduler
from ._box import rescale_box, scheduling_range, shrink_box
from ._certificate import Certificate
from ._certify import certify
from ._convert import to_lfr, to_lpvss
from ._local import LocalModel, frozen, linearise
from ._python_control import to_control

__all__ = [
    "BoxScheduler",
    "Certificate",
    "LocalModel",
    "certify",
    "frozen",
    "linearise",
    "rescale_box",
    "scheduling_range",
    "shrink_box",
    "to_control",
    "to_lfr",
    "to_lpvss",
]

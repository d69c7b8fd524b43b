"""The plots of the report, as functions that return Plotly figures (extra `report`)."""

from .report._experiment import experiment
from .report._frozen import bode, poles
from .report._residuals import residuals
from .report._signals import comparison, scheduling, simulation
from .report._spread import spread
from .report._training import candidates, history

__all__ = [
    "bode",
    "candidates",
    "comparison",
    "experiment",
    "history",
    "poles",
    "residuals",
    "scheduling",
    "simulation",
    "spread",
]

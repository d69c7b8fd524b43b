"""Trained LPV-LFR models with their cards, and the public records that they were trained on."""

from ._records import Benchmark, benchmark
from ._shelf import Card, card, load, names

__all__ = ["Benchmark", "Card", "benchmark", "card", "load", "names"]

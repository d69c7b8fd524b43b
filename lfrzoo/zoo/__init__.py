"""Trained LPV-LFR models with their cards, and the public records that they were trained on."""

from ._records import Benchmark as Benchmark
from ._records import benchmark as benchmark
from ._shelf import Card as Card
from ._shelf import card as card
from ._shelf import load as load
from ._shelf import names as names

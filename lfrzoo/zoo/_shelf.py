"""The trained models that ship in the wheel: NAME.json, and its card in cards.json."""

import dataclasses
import json
from pathlib import Path
from typing import Any

from .._errors import check_choice
from .._text import html_table
from ..io._model_file import load as load_file

FOLDER = Path(__file__).parent / "models"


@dataclasses.dataclass(frozen=True)
class Card:
    """What a trained model is, and how good.

    Attributes:
        name: Its name in the zoo, which is also that of its benchmark, but for a suffix such as
            `-physics`.
        system: What it models.
        credit: Whose data trained it.
        units: The unit of each channel whose records give one.
        structure: Its sizes.
        metric: What `scores` measure.
        scores: Its score on each test record.
        command: The call that trained it.
        note: What else to know before using it, if anything.
    """

    name: str
    system: str
    credit: str
    units: dict[str, str]
    structure: str
    metric: str
    scores: dict[str, float]
    command: str
    note: str = ""

    def _rows(self) -> list[list[str]]:
        return [
            ["data", self.credit],
            ["units", ", ".join(f"{n} in {unit}" for n, unit in self.units.items()) or "not given"],
            ["structure", self.structure],
            [self.metric, ", ".join(f"{v:.4g} ({name})" for name, v in self.scores.items())],
            ["trained by", self.command],
            *([["note", self.note]] if self.note else []),
        ]

    def __str__(self) -> str:
        return "\n".join(
            [f"{self.name}: {self.system}", *(f"  {k:<10}  {v}" for k, v in self._rows())]
        )

    def _repr_html_(self) -> str:
        return html_table([self.name, self.system], self._rows())


def names() -> list[str]:
    """The names of the trained models."""
    return list(_cards())


def load(name: str) -> Any:
    """A trained model, by name."""
    return load_file(FOLDER / f"{check_choice('name', name, names())}.json")


def card(name: str) -> Card:
    """The card of a trained model."""
    return Card(name, **_cards()[check_choice("name", name, names())])


def _cards() -> dict[str, Any]:
    return json.loads((FOLDER / "cards.json").read_text(encoding="utf-8"))

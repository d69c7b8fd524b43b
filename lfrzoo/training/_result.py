"""What `fit` and `identify` return."""

import dataclasses
import html
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._text import html_table, text_table
from ..models._parameters import Estimate, Parameters
from .stages._stage import Reason

SEARCH = "The search"

_SENTENCES: dict[str, str] = {
    "max_steps": "took all its steps",
    "converged": "converged",
    "stalled": "stalled: no step lowered the cost",
    "diverged": "diverged: the simulation or its derivative was not finite",
    "validation": "was stopped by the validation data",
    "interrupted": "was interrupted",
    "budget": "ran out of time",
}


class Checkpoint(NamedTuple):
    """One entry of the training history.

    Attributes:
        stage: The stage's name; `"start"` for the model before training.
        step: The steps taken so far, over all stages.
        seconds: The time since training began.
        cost: The training cost: the scaled mean square error of free simulation, and the penalty.
        val: The same error on the validation data, or `None` without any.
    """

    stage: str
    step: int
    seconds: float
    cost: float
    val: float | None


class StageStatus(NamedTuple):
    """Why a stage stopped.

    `reason` is `"max_steps"`, `"converged"`, `"stalled"`, `"diverged"`, `"validation"`,
    `"interrupted"` or `"budget"`.
    """

    stage: str
    reason: Reason
    steps: int

    def __str__(self) -> str:
        if self.stage != SEARCH:
            return f"{self.stage} {_SENTENCES[self.reason]} (steps: {self.steps})"
        sentence = _SENTENCES[self.reason].replace("steps", "rounds")
        return f"{SEARCH} {sentence} (starts: {self.steps})"


@dataclasses.dataclass(frozen=True)
class Candidate:
    """One start of one structure that `identify` tried.

    Attributes:
        family: `"lti"` for a linear model, else the family asked for.
        sizes: The keywords of `identify` that select this structure.
        parameters: The number of trainable values.
        start: How it was started and trained.
        score: The NRMSE fit on validation data in percent, with every output scaled to unit
            deviation. It is that of the one-step prediction where a noise model was trained with
            the plant. `None` if it failed.
        seconds: The time that it took.
        failure: Why it failed, or `None`.
        chosen: Whether it is the one that became the result.
    """

    family: str
    sizes: dict[str, Any]
    parameters: int
    start: str
    score: float | None
    seconds: float
    failure: str | None = None
    chosen: bool = False


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class FitResult:
    """A trained model, and how training went.

    Attributes:
        model: The iterate that was best on validation, or else of least cost. Its values are
            NumPy float64.
        x0: The trained initial state: a vector, or a row for each record of a list.
        history: The cost as training went on.
        status: Why each stage stopped.
        seconds: The time that the call took.
        candidates: Every start that `identify` tried. Empty after `fit`.
        linear: The best linear model that `identify` found. `None` after `fit`.
        notes: What else the user should know, in sentences.
        set_aside: For each training record, which outputs were taken for glitches. Empty if none.
    """

    model: Any
    x0: Float[np.ndarray, "*records nx"]
    history: tuple[Checkpoint, ...]
    status: tuple[StageStatus, ...]
    seconds: float
    candidates: tuple[Candidate, ...] = ()
    linear: Any = None
    notes: tuple[str, ...] = ()
    set_aside: tuple[Bool[np.ndarray, "time ny"], ...] = ()

    @property
    def interrupted(self) -> bool:
        """Whether Ctrl-C ended the training."""
        return any(status.reason == "interrupted" for status in self.status)

    @property
    def parameters(self) -> dict[str, Estimate]:
        """`(value, low, high)` for each `Parameter` of `Physics`, with its 95 % interval.

        A module of your own has an entry for each of its arrays that is a single number.
        """
        return Parameters(self.model).estimates

    def summary(self) -> list[str]:
        """The model, how training ended and the notes, as lines."""
        title = self.model._summary()[0] if hasattr(self.model, "_summary") else None
        lines = [title or type(self.model).__name__, *map(str, self.status), *self.notes]
        return [*lines, *Parameters(self.model).lines(), f"{self.seconds:.1f} s in all"]

    def __repr__(self) -> str:
        table = [text_table(*candidate_table(self.candidates)), ""] if self.candidates else []
        return "\n".join(table + self.summary())

    def _repr_html_(self) -> str:
        table = html_table(*candidate_table(self.candidates)) if self.candidates else ""
        return "<p>" + "<br>".join(map(html.escape, self.summary())) + "</p>" + table


def candidate_table(candidates: tuple[Candidate, ...]) -> tuple[list[str], list[list[str]]]:
    names = list(dict.fromkeys(name for candidate in candidates for name in candidate.sizes))
    rows = [
        [
            f"{c.family} *" if c.chosen else c.family,
            *(str(c.sizes.get(name, "")).replace(" ", "") for name in names),
            str(c.parameters),
            c.start,
            "failed" if c.score is None else f"{c.score:.3f}",
            f"{c.seconds:.1f}",
        ]
        for c in candidates
    ]
    return ["model (* chosen)", *names, "parameters", "start", "val fit %", "seconds"], rows

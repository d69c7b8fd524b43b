"""What races: a structure, an objective to train it by, and a reading of the sensors."""

import dataclasses
from typing import Any

from ..families._constraints import Constraint, PoleAtOne
from ..families._structure import Structure
from ..training._objective import Objective

# What a sensor may have done to the outputs. A hypothesis that names one trains without it.
GLITCHES, CLIPPING, WRAPS = "glitches", "clipping", "wraps"


@dataclasses.dataclass(frozen=True)
class Hypothesis:
    """A value that says how to train a model, and nothing of how it will be judged."""

    structure: Structure
    objective: Objective
    faults: frozenset[str] = frozenset()

    @property
    def kind(self) -> tuple[Any, ...]:
        """All but the family and its sizes: what linear and nonlinear models can share."""
        own = self.structure
        return frozenset(own.constraints), own.delay, own.direct, self.objective, self.faults

    @property
    def assumptions(self) -> frozenset[str]:
        """What it takes to be true of the rig, beyond the plain hypothesis."""
        holds = {
            "delay": any(self.structure.delay),
            "feedforward": self.structure.direct,
            "closed_loop": self.objective.gain,
            "drift": self.objective.lags > 0 and not self.objective.gain,
        }
        return self.faults | {name for name, held in holds.items() if held}

    @property
    def may_escape(self) -> bool:
        """Whether its free run is meant to stay bounded, though nothing in its form says so."""
        return not (self.structure.family.linear or self.objective.gain)

    @property
    def integrates(self) -> bool:
        """Whether its outputs, or one of its states, are exact integrals."""
        return self.structure.integrates or self.has(PoleAtOne)

    def but(self, **changes: Any) -> "Hypothesis":
        """With other fields of its structure."""
        return dataclasses.replace(self, structure=dataclasses.replace(self.structure, **changes))

    def trained_by(self, **changes: Any) -> "Hypothesis":
        """With other fields of its objective."""
        return dataclasses.replace(self, objective=dataclasses.replace(self.objective, **changes))

    def has(self, kind: type[Constraint]) -> bool:
        return any(isinstance(constraint, kind) for constraint in self.structure.constraints)

    def constrained(self, constraint: Constraint) -> "Hypothesis":
        """With one more constraint. One that brings states comes first, and adds them to nx."""
        constraints = sorted((*self.structure.constraints, constraint), key=lambda c: -c.states)
        return self.but(constraints=tuple(constraints), nx=self.structure.nx + constraint.states)

    def without(self, kind: type[Constraint]) -> "Hypothesis":
        kept = tuple(c for c in self.structure.constraints if not isinstance(c, kind))
        return self.but(constraints=kept)

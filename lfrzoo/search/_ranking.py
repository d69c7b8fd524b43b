"""The standings of a race: each candidate's score, and what it pays for not being simple."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..simulation._stream import Vector
from ._hypothesis import GLITCHES, Hypothesis
from ._outcome import WHITE, Outcome
from ._request import Request
from ._score import EXACT
from ._task import Task

_T = TypeVar("_T")

LEAST_UNCERTAINTY = 0.01  # No difference below 1 % of the error is worth a larger model.
# In uncertainties. Chance gives a false assumption a lead of two in under 5 % of the records.
_DOUBT = 2.0


class Charges(NamedTuple):
    """What a candidate pays, in the units of the score, so that the simplest of equals wins.

    Attributes:
        weights: Those of the horizons, each inverse to the uncertainty of its error.
        uncertainty: That of the weighted score.
        parameter: The charge for each parameter, where the scored data cannot show overfitting.
        luck: In uncertainties, the lead that the luckiest nonlinear candidate has by chance, if
            the plant is linear. It is zero where the data show that it is not.
        bias: The error that feedback hides in a model that was trained by its free run.
        step_test: Whether the input changes only a few times.
        proven: The assumptions that the data themselves bear out.
        drift: How far they speak for a drift, where 1 would lift the doubt in it.
        check: The least charge for a failed check, however long the record. If there is just
            one, only the checks speak of other records, so they count as a free run does.
        oversized: The linear models with a drift that have more states than their data support.
    """

    weights: Vector
    uncertainty: float
    parameter: float
    luck: float
    bias: float
    step_test: bool
    proven: frozenset[str]
    drift: float = 0.0
    check: float = 0.0
    oversized: frozenset[Hypothesis] = frozenset()

    @classmethod
    def of(cls, standings: "Standings") -> "Charges":
        outcomes, task = standings.outcomes(), standings.task
        # What a free run learns of the disturbances lowers its score, and is wrong besides.
        bias = 2 * task.records.loop.hidden
        errors = np.array([_errors(o, bias) for o in outcomes])
        leader = outcomes[int(np.argmin(np.log(errors).mean(axis=1)))]
        data = task.data(leader.hypothesis)
        if in_sample := data.val is None or data.repeats:
            # The errors of one step are white, so they can pick the model whose errors tell how
            # many samples are independent at the other horizons.
            each = np.log(data.train.samples) / data.train.samples
            leader = min(outcomes, key=lambda o: np.log(o.score.errors[0]) + each * o.parameters)
        precisions = np.sqrt(leader.score.independent)
        counts = leader.score.independent * task.wiring.ny
        weights = precisions / precisions.sum()
        # Schwarz's criterion; or Akaike's, where the noise at least is new.
        prices = (2 if data.val else np.log(np.maximum(counts, np.e))) / counts
        # A horizon at which every model is useless scores them alike, and adds no chance.
        uncertainty = float(LEAST_UNCERTAINTY + weights @ ((errors.min(axis=0) < 1) / precisions))
        distorted, drift = _distortion_and_drift(standings)
        rivals = 0 if distorted else len(standings.outcomes(False))
        return cls(
            weights,
            uncertainty,
            float(weights @ prices) if in_sample else 0.0,
            float(np.sqrt(2 * np.log(1 + rivals))),
            bias,
            task.records.few_changes,
            _proven(outcomes, task),
            drift,
            float(weights[-1]) if len(task.records.tracks) == 1 else 0.0,
            _oversized(standings),
        )

    def rank(self, o: Outcome) -> float:
        """The score with all charges. An e-fold number of parameters costs one uncertainty."""
        doubts = len(o.hypothesis.assumptions - self.proven) + o.score.unstable
        # In a proven loop, it is the free run that assumes something: that no disturbance acts.
        doubts += "closed_loop" in self.proven - o.hypothesis.assumptions
        if "drift" in o.hypothesis.assumptions:  # If that were all, its errors would be white.
            doubts -= np.log(o.independent) + self.drift - (o.hypothesis in self.oversized)
        # Under a few steps, a free initial state can stand in for the response to them.
        doubts += self.step_test and o.structure.rest is None
        units = np.log(o.parameters) + _DOUBT * doubts + (0 if o.linear else self.luck)
        charge = self.uncertainty * units + self.parameter * o.parameters
        charge += bool(o.fragile) * max(_DOUBT * self.uncertainty, self.check)
        charge += o.score.unsettled * max(self.uncertainty, self.check)
        return self.weights @ np.log(_errors(o, self.bias)) + charge

    def clearly_ahead(self, one: Outcome, other: Outcome) -> bool:
        return not self.rank(other) < self.rank(one) + _DOUBT * self.uncertainty


def _errors(o: Outcome, bias: float) -> np.ndarray:
    return o.score.errors + (0 if o.hypothesis.objective.gain else bias)


def _proven(outcomes: Sequence[Outcome], task: Task) -> frozenset[str]:
    """A controller that is seen to answer, and glitches that even the best model cannot follow."""
    as_logged = [o for o in outcomes if GLITCHES not in o.hypothesis.faults]
    spiky = bool(as_logged) and min(as_logged, key=lambda o: o.score.value).spiky
    found = {
        "closed_loop": bool(task.records.loop.joint),
        GLITCHES: spiky and task.records.suspected,
    }
    return frozenset(name for name, proven in found.items() if proven)


def _distortion_and_drift(standings: "Standings") -> tuple[bool, float]:
    """Whether the linear models' errors show a nonlinearity; and `Charges.drift`."""
    linear = [o for o in standings.outcomes(True) if not o.hypothesis.objective.gain]
    white = [o for o in linear if o.independent > WHITE and not o.structure.large]
    distorted = bool(white) and standings.is_distorted(min(white, key=lambda o: o.score.value))
    if any(o.score.wanders for o in linear):  # It is then the rivals that assume something.
        return distorted, 2.0
    # What a noise model whitens, and no nonlinearity explains, is a disturbance if not a slow one.
    return distorted, 0.5 if white and not distorted else 0.0


def _oversized(standings: "Standings") -> frozenset[Hypothesis]:
    """A slow mode may forecast a held-out drift by luck. Schwarz's criterion is then the surer."""
    found = [o for o in standings.outcomes(True) if "drift" in o.hypothesis.assumptions]
    found = [o for o in found if o.independent > WHITE]

    def schwarz(o: Outcome) -> float:
        count = standings.task.data(o.hypothesis).train.samples * standings.task.wiring.ny
        return count * np.log(o.best.cost + EXACT) + o.parameters * np.log(count)

    least = {o.hypothesis.kind: o.parameters for o in sorted(found, key=schwarz, reverse=True)}
    return frozenset(o.hypothesis for o in found if o.parameters > least[o.hypothesis.kind])


class Standings:
    """All that a move may read: the request, the data, and every start so far with its outcome."""

    def __init__(self, request: Request, task: Task):
        self.request, self.task = request, task
        self.tried: list[tuple[Any, Outcome | BaseException]] = []
        self._found: dict[Any, Any] = {}

    def outcomes(self, linear: bool | None = None, like: Hypothesis | None = None) -> list[Outcome]:
        """Those that are linear or are not, and of the kind of `like`."""
        return [
            o
            for _, o in self.tried
            if isinstance(o, Outcome)
            and linear in (None, o.linear)
            and (like is None or like.kind == o.hypothesis.kind)
        ]

    @property
    def charges(self) -> Charges:
        return self._kept((Charges, len(self.tried)), lambda: Charges.of(self))

    def ranked(self, outcomes: Sequence[Outcome]) -> list[Outcome]:
        return sorted(outcomes, key=self.charges.rank)

    def best(self, linear: bool | None = None, like: Hypothesis | None = None) -> Outcome:
        if linear is None and not self.request.space.family.extends_linear:
            linear = False
        return self.ranked(self.outcomes(linear, like))[0]

    def winner(self) -> Outcome:
        """The best; or of the nonlinear models within an uncertainty of it, the smallest.

        The held-out data have also picked their iterates, which flatters a larger model more.
        """
        if (best := self.best()).linear:
            return best
        charges, ranked = self.charges, self.ranked(self.outcomes(False))
        limit = charges.rank(best) + charges.uncertainty
        level = [o for o in ranked if charges.rank(o) <= limit]
        return min(level or [best], key=lambda o: o.parameters)

    def once(self, look: Callable[[Task], _T]) -> _T:
        """What a look at the data finds. It is taken only once."""
        return self._kept(look, lambda: look(self.task))

    def is_distorted(self, outcome: Outcome) -> bool:
        return self._kept(id(outcome), lambda: outcome.is_distorted(self.task))

    def _kept(self, key: Any, find: Callable[[], _T]) -> _T:
        if key not in self._found:
            self._found[key] = find()
        return self._found[key]

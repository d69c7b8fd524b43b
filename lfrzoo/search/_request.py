"""What the user asked of `identify`, checked."""

import dataclasses
from typing import Any

import numpy as np

from .._errors import LfrzooError, check_choice, check_count, check_positive
from ..data._dataset import Dataset
from ..families import family_of
from ..families._family import LADDERS
from ..families._stable import stable_variant
from ..families._structure import Space, Wiring
from ..models._network import ACTIVATIONS
from ..models._scheduler import check_reads
from ..training._fit import check_stages
from ..training._loss import AbstractLoss, loss_of
from ..training.stages._prediction_error import PredictionError
from ..training.stages._stage import AbstractStage
from ._defaults import BUDGET


@dataclasses.dataclass(frozen=True)
class Request:
    """The keywords of `identify`. What is `None` is decided from the data."""

    space: Space
    wiring: Wiring
    integrating: bool | None
    constant_input: bool
    feedforward: bool | None
    stable: bool
    closed_loop: bool | None
    delay: tuple[int, ...] | None
    at_rest: bool | None
    drift: bool | None
    loss: AbstractLoss | None
    guard: bool | None
    starts: int | None
    seed: int
    work: float
    budget: float
    stages: tuple[AbstractStage, ...] | None
    l2: float
    window: int

    @classmethod
    def of(cls, record: Dataset, given: dict[str, Any]) -> "Request":
        def unless_none(name: str, check: Any) -> Any:
            return None if given[name] is None else check(given[name])

        family, stable = family_of(given["family"]), bool(_switch("stable", given["stable"]))
        if stable:
            family = stable_variant(family, given["integrating"], given["guard"])
            given = given | {"integrating": False, "guard": False}
        space = Space(family, **{name: given[name] for name in LADDERS})
        reads = check_reads(given["reads"], record.nd)
        activation = check_choice("activation", given["activation"], ACTIVATIONS)
        switches = ("integrating", "closed_loop", "at_rest", "drift", "guard", "feedforward")
        if not record.nd and given["feedforward"]:
            raise LfrzooError("there is no d to feed forward; give d, or leave feedforward out")
        if given["continuous"] and given["feedforward"]:
            raise LfrzooError("in continuous time d only schedules; give it as an input instead")
        if given["continuous"] or not record.nd:
            given = given | {"feedforward": False}
        work, budget = given["work"], given["budget"]
        if work is None:  # Starts and stages set the effort in their own way.
            work = 1 if given["starts"] is None and given["stages"] is None else np.inf
            budget = BUDGET if budget is None else budget
        request = cls(
            space,
            Wiring(record.nu, record.nd, record.ny, reads, activation),
            **{name: _switch(name, given[name]) for name in switches},
            constant_input=bool(given["constant_input"]),
            stable=stable,
            delay=unless_none("delay", lambda delay: _delay(delay, record.nu)),
            loss=unless_none("loss", loss_of),
            starts=unless_none("starts", lambda starts: check_count("starts", starts)),
            seed=check_count("seed", given["seed"], 0),
            work=np.inf if work == np.inf else check_positive("work", work),
            budget=np.inf if budget is None else check_positive("budget", budget),
            stages=unless_none("stages", check_stages),
            l2=check_positive("l2", given["l2"], or_zero=True),
            window=check_count("window", given["window"], 0),
        )
        request._check()
        if any(isinstance(stage, PredictionError) for stage in request.stages or ()):
            return dataclasses.replace(request, closed_loop=True)
        return request

    @property
    def once(self) -> bool:
        """Whether the user has left nothing to a second round."""
        return self.starts is not None and not self.space.free

    def _check(self) -> None:
        family, nx, ny = self.space.family, self.space.fixed.get("nx", np.inf), self.wiring.ny
        if self.constant_input and not family.holds_input:
            raise LfrzooError(
                f"the family {family.name!r} has no Dzu to keep zero; leave constant_input out"
            )
        if self.closed_loop and self.stages is not None:
            raise LfrzooError(
                "closed_loop sets the stages; leave one of closed_loop and stages out"
            )
        if self.integrating and nx <= ny:
            raise LfrzooError(f"nx is {nx}, all taken by the integrators; give at least {ny + 1}")
        if self.at_rest and not self.wiring.nu:
            raise LfrzooError("a system without input stays at rest for ever; leave at_rest out")
        if self.wiring.reads == "u" and not self.wiring.nu:
            raise LfrzooError("reads is 'u' but there is no input; let the scheduler read x")


def _switch(name: str, value: Any) -> bool | None:
    if np.ndim(value) or value not in (None, True, False):
        raise LfrzooError(f"{name} is {value!r}; give True, False or None")
    return None if value is None else bool(value)


def _delay(delay: Any, nu: int) -> tuple[int, ...]:
    values = list(delay) if np.ndim(delay) else [0 if delay is False else delay] * nu
    if len(values) != nu:
        raise LfrzooError(
            f"delay has {len(values)} entries but there are {nu} input(s); give one number of "
            "samples, or one for each input"
        )
    return tuple(check_count("delay", samples, 0) for samples in values)

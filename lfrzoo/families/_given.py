"""A model that the user gives: a module with `nx` and `step`, or `Physics`."""

import dataclasses
import math
from typing import Any, ClassVar

import jax.random as jr
import numpy as np

from .._errors import LfrzooError
from .._precision import to_numpy
from ..data._dataset import Dataset
from ..models._fields import replace
from ..models._flow import Clocked, SampledModel
from ..models._model import count_parameters, first_state
from ..models._own import OwnModel, check_step, natural_sizes
from ..models._physics import Physics, Placement, Rates
from ..models._scaling import Scaling
from ..simulation._prepare import unscaled, with_scaling
from ..simulation._stream import Matrix, Stream, Track, Vector
from ..training import _physics as physics
from ..training._problem import Iterate, Problem
from ._family import AbstractFamily
from ._structure import Structure, Wiring

_OFF = 3.0  # The factor by which a guess may be wrong.


@dataclasses.dataclass(frozen=True)
class Given(AbstractFamily):
    """`source` is a module, or a function from a key to one. `model` is it on scaled signals."""

    source: Any = dataclasses.field(compare=False)
    model: Any = dataclasses.field(default=None, compare=False)
    name, sizes = "own", {}
    extends_linear, holds_input, resamples, growable = False, False, False, False
    # Its equations are meant to hold beyond the data, so only a true escape calls for a guard.
    far: ClassVar[float] = 1e3
    equilibration = 1.0

    def on(self, scaling: Scaling, stream: Stream) -> "Given":
        """For data of this scaling."""
        check_step(module := self._drawn(0), len(scaling.u), len(scaling.d), len(scaling.y))
        model = to_numpy(with_scaling(OwnModel(module, scaling), unscaled(scaling)))
        return dataclasses.replace(self, model=model)

    def _drawn(self, seed: int) -> Any:
        made = self.source if hasattr(self.source, "step") else self.source(jr.key(seed))
        if not hasattr(made, "step") or isinstance(made, Physics):
            raise LfrzooError(
                f"model returns a {type(made).__name__}; give a function from a key to a module "
                "with nx and step, or give Physics itself"
            )
        return to_numpy(made)

    def fresh(self, rng: np.random.Generator, scattered: bool) -> Any:
        """A function draws its own starts. A module is its first, and is scattered for the rest."""
        if not hasattr(self.source, "step"):
            return replace(self.model, module=self._drawn(int(rng.integers(2**31))))
        return physics.scattered(self.model, rng, 1.25) if scattered else self.model

    def parameters(self, structure: Structure, wiring: Wiring) -> int:
        return max(count_parameters(self.model), 1) + int(np.count_nonzero(structure.delay))

    def freedom(self, model: Any, structure: Structure, wiring: Wiring) -> Vector:
        return natural_sizes(self.model)

    def axes(self, *_: Any, **__: Any) -> Any:
        raise TypeError("a given model has no matrices that the search could grow")

    matrices = build = axes


@dataclasses.dataclass(frozen=True)
class Equations(Given):
    """`Physics`, alone or with a rest.

    Attributes:
        placement: Where a rest may act, and what it reads there.
        needs_rest: Whether the user insists on one.
        clock: The continuous family whose time it shares, if the result is to be continuous.
    """

    placement: Placement = ()
    needs_rest: bool = False
    clock: Any = None
    name, sizes = "physics", {"residual": (), "n_p": (), "ridge": ()}
    effort, stops_early = 2.0, False

    def on(self, scaling: Scaling, stream: Stream) -> "Equations":
        ts = self.clock.ts if self.clock else scaling.ts
        rates = Rates(self.source, scaling, ts or 1.0)
        model = (
            Clocked(rates, 1, self.clock.hold) if self.clock else SampledModel(rates, ts or 1, 1)
        )
        model = to_numpy(with_scaling(model, unscaled(scaling)))
        x0 = np.tile(first_state(model), (len(stream.tracks), 1))
        return dataclasses.replace(self, model=physics.prepared(model, x0, stream)[0])

    @property
    def substeps(self) -> int:
        return self.model.substeps

    def fresh(self, rng: np.random.Generator, scattered: bool) -> Any:
        return physics.scattered(self.model, rng, _OFF) if scattered else self.model

    def reads(self, structure: Structure) -> Placement:
        return tuple(entry for entry in self.placement if entry[0] in structure.residual)

    def parameters(self, structure: Structure, wiring: Wiring) -> int:
        weights = sum(2 * structure.n_p * (len(reads) + 1) for _, reads in self.reads(structure))
        # A stronger penalty leaves the data fewer of them to determine, so it wins among equals.
        free = weights / (1 + math.log10(1 + structure.ridge))
        return super().parameters(structure, wiring) + math.ceil(free)

    def freedom(self, model: Any, structure: Structure, wiring: Wiring) -> Vector:
        return physics.freedom(model)

    def restricted(self, problem: Problem, start: Iterate, structure: Structure) -> Problem:
        return physics.restricted(problem, start, structure.ridge)

    def alike(self, family: AbstractFamily) -> AbstractFamily:
        return self.clock.alike(family) if self.clock else family

    def track(self, track: Track, record: Dataset) -> Track:
        return self.clock.track(track, record) if self.clock else track

    def accurate(self, problem: Problem, iterate: Iterate) -> Any:
        return physics.finer_physics(problem, iterate) or super().accurate(problem, iterate)

    def present(self, model: Any) -> Any:
        model = physics.with_state_sizes(model, np.zeros((1, model.nx)))[0]
        return self.clock.present(model) if self.clock else model

    def present_states(self, model: Any, x: Matrix) -> Matrix:
        return physics.with_state_sizes(model, x)[1]

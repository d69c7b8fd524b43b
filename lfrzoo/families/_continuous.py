"""Any family in continuous time.

Time is counted in typical steps. Towards the search the matrices are those of an Euler step,
Ax = I + Ac, so that growth, constraints and whitening need not know the difference.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._errors import LfrzooError, check_choice
from ..data._dataset import Dataset, check_even
from ..linear._estimates import Estimate
from ..models._continuous import ContinuousModel
from ..models._fields import replace
from ..models._flow import HOLDS, Clocked
from ..models._scaling import Scaling
from ..simulation._observer import Observer
from ..simulation._stream import Matrix, Track
from ..simulation._timing import finer, resampled, steps_of, typical_step, with_clock
from ..training._problem import Iterate, Problem
from . import family_of
from ._family import AbstractFamily
from ._structure import LARGEST_DENSE, Axes, Structure, Wiring

# |pole| times the length of a substep: up to these RK4 is stable, and moves a pole by under 0.1 %.
_STABLE, _EXACT = 2.6, 0.58
_FASTEST = 3.0  # A first guess decays by at most e to this power in a typical step.
_LONGEST = 30  # Typical steps. Every sample pays for the substeps of the longest one.


@dataclasses.dataclass(frozen=True)
class Continuous(AbstractFamily):
    """`family` with ẋ in place of x⁺.

    Attributes:
        family: The discrete family.
        hold: How the inputs go on between samples.
        ts: The typical step in seconds, if known.
        longest: The longest step, in typical ones.
        is_even: Whether all steps are the typical one.
    """

    family: AbstractFamily
    hold: str
    ts: float | None
    longest: float
    is_even: bool

    def __post_init__(self) -> None:
        shared = "name", "sizes", "linear", "holds_input", "growable", "equilibration"
        own = {key: getattr(self.family, key) for key in shared}
        # Its last training waits for an adaptive solve, and may have more substeps.
        vars(self).update(own, search_share=0.7, effort=3.0, resamples=False)

    @classmethod
    def of(cls, family: AbstractFamily, records: Sequence[Dataset], hold: str) -> "Continuous":
        if not family.refits:
            raise LfrzooError(
                f"the family {family.name!r} reads a fixed number of samples, so it has no "
                "continuous form; choose another, such as 'lpv-ss'"
            )
        ts = typical_step(records)
        steps = np.concatenate([steps_of(record, ts or 1.0) for record in records])
        if steps.max() > _LONGEST * np.median(steps):
            raise LfrzooError(
                f"a record has a gap of {steps.max():.4g} s, where half of the steps are within "
                f"{np.median(steps):.4g} s; cut it there, and give the parts as a list"
            )
        spans = steps / (ts or 1.0)
        return cls(family, hold, ts, float(spans.max()), bool(np.allclose(spans, 1, 1e-3)))

    def alike(self, family: AbstractFamily) -> "Continuous":
        return dataclasses.replace(self, family=family)

    def track(self, track: Track, record: Dataset) -> Track:
        return with_clock(track, steps_of(record, self.ts or 1.0) / (self.ts or 1.0), self.hold)

    def even(self, tracks: Sequence[Track], wiring: Wiring) -> Sequence[Track]:
        if self.is_even:
            return tracks
        return [resampled(np.r_[0, np.cumsum(t.d[:-1, wiring.nd])], t, 1.0) for t in tracks]

    def guess(self, estimate: Estimate) -> Estimate:
        """By a matrix logarithm, with each pole that has none, or is too fast, made a real one."""
        from scipy.linalg import expm

        poles, modes = np.linalg.eig(estimate.A)
        if np.linalg.cond(modes) > 1e8:
            return estimate
        decay = np.log(np.maximum(np.abs(poles), np.exp(-_FASTEST)))
        turn = np.angle(poles) * (np.imag(poles) != 0)
        decay = np.where((np.imag(poles) == 0) & (np.real(poles) < 0), -_FASTEST, decay)
        A, n = np.real(modes * (decay + 1j * turn) @ np.linalg.inv(modes)), len(poles)
        held = np.asarray(expm(np.block([[A, np.eye(n)], [np.zeros((n, 2 * n))]])))[:n, n:]
        return estimate._replace(A=np.eye(n) + A, B=np.linalg.solve(held, estimate.B))

    def axes(self, structure: Structure, wiring: Wiring) -> Axes:
        return self.family.axes(structure, wiring)

    def draw(self, name: str, shape: tuple[int, int], rng: np.random.Generator) -> Matrix:
        return self.family.draw(name, shape, rng)

    def check(self, sizes: Mapping[str, Any]) -> None:
        if sizes.get("nx", 0) > LARGEST_DENSE:
            raise LfrzooError(
                f"nx is {sizes['nx']}, and the search for a continuous model ends at "
                f"{LARGEST_DENSE} states; give fewer, or fit a discrete model"
            )
        self.family.check(sizes)

    def matrices(self, model: Any) -> dict[str, Matrix]:
        m = self.family.matrices(model.model)
        return m | {"Ax": m["Ax"] + np.eye(model.order)}

    def arrange(
        self, m: dict[str, Matrix], structure: Structure, wiring: Wiring, scaling: Scaling
    ) -> Any:
        return self.family.arrange(m, structure, wiring, scaling)

    def build(
        self, m: dict[str, Matrix], structure: Structure, wiring: Wiring, scaling: Scaling
    ) -> Clocked:
        A = m["Ax"] - np.eye(len(m["Ax"]))
        # Linear models are cheap, and must be free to find how fast the plant is.
        fastest = np.pi if self.linear else np.abs(np.linalg.eigvals(A)).max()
        substeps = math.ceil(np.clip(fastest, 0.1, 2 * np.pi) * self.longest / (0.6 * _STABLE))
        model = self.family.build(m | {"Ax": A}, structure, wiring, scaling)
        return Clocked(model, substeps, self.hold)

    def admits(self, observer: Observer) -> bool:
        if not self.linear:
            return True
        if not np.isfinite(A := observer.model.model.A).all():
            return False
        poles = np.linalg.eigvals(A)
        followed = np.abs(poles).max() * self.longest <= _STABLE * observer.model.substeps
        # Even samples cannot tell a pole beyond Nyquist from its alias.
        aliased = self.is_even and np.imag(poles).max() > np.pi
        return bool(np.real(poles).max() <= 1e-9 and followed and not aliased)

    def accurate(self, problem: Problem, iterate: Iterate) -> Clocked:
        model = problem.simulator.observer(iterate.theta).model
        if not self.linear:
            return finer(problem.simulator, *iterate, problem.train) or model
        # Its poles tell the error, which spares compiling an adaptive solver.
        fastest = np.abs(np.linalg.eigvals(model.model.A)).max() * self.longest
        return replace(model, substeps=max(model.substeps, math.ceil(fastest / _EXACT)))

    def present(self, model: Any) -> ContinuousModel:
        unit = self.ts or 1.0
        own = replace(model.model, scaling=replace(model.scaling, ts=self.ts))
        shell = ContinuousModel(own, hold=self.hold, time_unit=unit)
        return shell._trained(replace(model, model=own), self.longest * unit)


def timed(keywords: dict[str, Any], train: list[Dataset], val: list[Dataset]) -> dict[str, Any]:
    """The keywords of `identify`, with the family and the delay that `continuous` calls for."""
    hold = check_choice("hold", keywords["hold"], HOLDS)
    if keywords["continuous"] not in (None, True, False):
        raise LfrzooError(f"continuous is {keywords['continuous']!r}; give True or False")
    if not keywords["continuous"]:
        if hold != "zero":
            raise LfrzooError("only a continuous model has a hold; give continuous=True as well")
        check_even("train", train)
        check_even("val", val)
        return keywords
    if keywords.get("stable"):
        raise LfrzooError(
            "stable models are made for discrete time; leave stable or continuous out"
        )
    family = Continuous.of(family_of(keywords["family"]), train + val, hold)
    if family.is_even and hold == "zero":
        return keywords | {"family": family}
    if np.any(keywords["delay"]):
        raise LfrzooError(
            "a delay counts samples, so it needs even steps and hold='zero'; leave delay out, or "
            "read the record with resample=True (--resample)"
        )
    return keywords | {"family": family, "delay": 0}

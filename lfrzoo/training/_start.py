"""One start: build an initial model and train it. This is what a worker runs."""

import dataclasses
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from .._precision import in_float64
from ..models._fields import replace
from ..models._lti import LinearStateSpace
from ._gradient_stages import LBFGS, Adam
from ._grow import Wiring, grow
from ._initial_state import initial_state
from ._integrator import Integrated
from ._levenberg_marquardt import LevenbergMarquardt, ObserverContinuation
from ._problem import Iterate, Problem
from ._result import Checkpoint, StageStatus
from ._simulator import Matrix, Track, Vector
from ._stage import AbstractStage
from ._structure import Structure
from ._train import Run, Stop, one_blas_thread, train

MOST_FOR_NEWTON = 2500
_PATIENCE = 30
_SHORT = 4000


@dataclasses.dataclass(frozen=True)
class Task:
    """The data, scaled, and the settings that all starts of one search share."""

    train: list[Track]
    val: list[Track]
    wiring: Wiring
    window: int
    l2: float
    stages: tuple[AbstractStage, ...] | None
    stop: Stop

    @property
    def samples(self) -> int:
        return sum(track.length for track in self.train)

    @property
    def short(self) -> bool:
        """Whether the data are so few that luck plays a part in every validation score."""
        return self.samples < _SHORT

    def problem(self, model: Any, *, validated: bool = True) -> Problem:
        paths = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(model)]
        flags = [not (self.wiring.constant_input and path.endswith(".Dzu")) for path in paths]
        val = self.val if validated else []
        linear = isinstance(getattr(model, "inner", model), LinearStateSpace)
        kind = _StableProblem if linear else Problem
        return kind(model, flags, model.nx, self.train, val, l2=self.l2, window=self.window)


class _StableProblem(Problem):
    """A slightly unstable pole can fit a short record's drift, and then ruins every longer one."""

    def error(self, iterate: Iterate, gain: Matrix | None = None) -> float:
        A = self.simulator.layout.split(iterate.theta)[0]
        stable = np.isfinite(A).all() and np.abs(np.linalg.eigvals(A)).max() <= 1 + 1e-9
        return super().error(iterate, gain) if stable else np.inf


class Outcome(NamedTuple):
    """A trained candidate. See `_independent`, `_is_fragile` and `_drift` for those fields."""

    structure: Structure
    start: str
    model: Any
    x0: Matrix
    state_rms: Vector
    best: Checkpoint
    independent: float
    fragile: bool
    drift: float
    history: tuple[Checkpoint, ...]
    status: tuple[StageStatus, ...]
    seconds: float

    @property
    def val(self) -> float:
        """The validation error; infinity for a model that diverges on either kind of data."""
        return self.best.val if self.best.val is not None and self.best.cost < np.inf else np.inf


@dataclasses.dataclass(frozen=True)
class Start:
    """Grow `parent` to `structure`, which may be its own, and train that."""

    structure: Structure
    parent: Outcome
    seed: tuple[int, ...]
    observer: bool = False
    shrinkage: float = 1.0
    steps: int = 120

    @property
    def label(self) -> str:
        if self.structure == self.parent.structure:
            return "continued"
        origin = self.parent.structure
        source = f"linear {origin.nx}" if origin.family == "lti" else "grown"
        return source + ", observer" * self.observer

    @in_float64
    def __call__(self, task: Task) -> Outcome | None:
        if task.stop.reason():
            return None
        began = time.perf_counter()
        with one_blas_thread(), jax.numpy_dtype_promotion("standard"):
            model, x0 = self.initial(task)
            problem = task.problem(model)
            start, patience = Iterate(problem.simulator.theta, x0), _PATIENCE * self.steps / 120
            stages = task.stages or self._stages(task, model.nx, len(start.theta))
            run = train(
                problem, start, stages, task.stop, patience=np.inf if task.stages else patience
            )
            return conclude(task, problem, run, self.structure, self.label, began, self.parent)

    def initial(self, task: Task) -> tuple[Any, Matrix]:
        """A model that simulates as the parent does, and its initial states."""
        parent, old, new = self.parent, self.parent.structure, self.structure
        if new == old:
            return parent.model, parent.x0
        kept, added = old.nx - task.wiring.ny * old.integrating, new.nx - old.nx
        x0 = np.insert(parent.x0, [kept] * added, 0.0, axis=1)
        rms = np.r_[parent.state_rms[:kept], np.ones(added)]
        slowest = float(np.clip(task.samples / len(task.train) / 10, 2, 1000))

        def draw() -> Any:
            rng = np.random.default_rng(self.seed)
            return grow(parent.model, old, new, task.wiring, rng, rms, slowest)

        if added:  # The first draw only measures the new states, so that they get unit size.
            problem = task.problem(draw())
            rms[kept:] = _state_rms(problem, Iterate(problem.simulator.theta, x0))[kept : len(rms)]
        return draw(), x0

    def _stages(self, task: Task, nx: int, parameters: int) -> list[AbstractStage]:
        if parameters > MOST_FOR_NEWTON:
            return [Adam(5 * self.steps, 1e-4), LBFGS(20 * self.steps)]
        last = LevenbergMarquardt(self.steps, 0.1 / self.steps, self.shrinkage)
        if self.structure.integrating and self.structure != self.parent.structure:
            return [_along_slopes(task, nx, 40, self.shrinkage), last]
        return [ObserverContinuation(10, shrinkage=self.shrinkage)] * self.observer + [last]


@dataclasses.dataclass(frozen=True)
class LinearStart:
    """Refine subspace estimates of one order, padded to `size` states to share compiled code."""

    structure: Structure
    estimates: Sequence[LinearStateSpace]
    size: int
    thorough: bool
    required: bool
    label = "subspace"

    @in_float64
    def __call__(self, task: Task) -> Outcome | None:
        if task.stop.reason() and not self.required:
            return None
        began, order = time.perf_counter(), self.estimates[0].nx
        with one_blas_thread():
            starts = []
            for estimate in self.estimates:
                problem = task.problem(self._wrapped(task, estimate, np.eye(self.size, order)))
                simulator, theta = problem.simulator, problem.simulator.theta
                x0 = [initial_state(simulator, simulator.point(theta), t, 50) for t in task.train]
                starts.append((problem, Iterate(theta, np.array(x0))))
            gain = (
                _along_slopes(task, problem.simulator.nx).gain
                if self.structure.integrating
                else None
            )
            starts.sort(key=lambda pair: pair[0].error(pair[1], gain))
            last = LevenbergMarquardt(30, 3e-3, 1.0)
            if self.structure.integrating:
                plans = [[_along_slopes(task, problem.simulator.nx, 10), last]]
            else:
                plans = [[last]] + [[ObserverContinuation(10, shrinkage=1.0), last]] * self.thorough
            runs = [
                train(*start, plan, task.stop, patience=12)
                for start in starts[: 2 if self.thorough else 1]
                for plan in plans
            ]
            run = min(runs, key=lambda run: (run.best.cost == np.inf, run.best.val))
            return self._whitened(task, problem, run, began)

    def _wrapped(self, task: Task, model: Any, T: Matrix) -> Any:
        """`model` in the states T x."""
        inverse = np.linalg.pinv(T)
        model = replace(model, A=T @ model.A @ inverse, B=T @ model.B, C=model.C @ inverse)
        return Integrated(model, task.wiring.rates) if self.structure.integrating else model

    def _whitened(self, task: Task, problem: Problem, run: Run, began: float) -> Outcome:
        """Drop the padding, and give the states unit covariance, as random new parts expect."""
        outcome, order = (
            conclude(task, problem, run, self.structure, self.label, began),
            self.estimates[0].nx,
        )
        x = _states(problem, run.iterate)[:, :order]
        variances, axes = np.linalg.eigh(x.T @ x / len(x))
        T = (axes / np.sqrt(np.maximum(variances, 1e-8 * variances.max() + 1e-12))).T
        T = T @ np.eye(order, self.size)
        model = self._wrapped(task, getattr(outcome.model, "inner", outcome.model), T)
        x0 = np.c_[outcome.x0[:, : self.size] @ T.T, outcome.x0[:, self.size :]]
        return outcome._replace(model=model, x0=x0, state_rms=np.ones(model.nx))


def conclude(
    task: Task,
    problem: Problem,
    run: Run,
    structure: Structure,
    label: str,
    began: float,
    parent: Outcome | None = None,
) -> Outcome:
    """The outcome of `run`, with a history that goes on from the parent's."""
    past = () if parent is None else tuple(c for c in parent.history if c.step <= parent.best.step)
    step, seconds = (past[-1].step, past[-1].seconds) if past else (0, 0.0)
    *history, best = (
        c._replace(step=c.step + step, seconds=c.seconds + seconds)
        for c in (*run.history, run.best)
    )
    return Outcome(
        structure,
        label,
        problem.simulator.model(run.iterate.theta),
        run.iterate.x0,
        _state_rms(problem, run.iterate),
        best,
        _independent(problem.residuals(run.iterate.theta)) if problem.val else 1.0,
        _is_fragile(task, problem, run.iterate),
        _drift(problem, run.iterate) if task.short and structure.may_drift else 0.0,
        (*past, *history[bool(past) :]),
        run.status,
        time.perf_counter() - began,
    )


def _along_slopes(task: Task, nx: int, steps: int = 0, shrinkage: float = 1.0) -> Any:
    # An observer of gain 1 on the integrators alone leaves the error of the outputs' increments.
    gain = np.eye(nx)[:, nx - task.wiring.ny :]
    return ObserverContinuation(steps, 1e-3, shrinkage, (1.0, 0.03, 0.001), gain)


def _states(problem: Problem, iterate: Iterate) -> Matrix:
    simulator, point = problem.simulator, problem.simulator.point(iterate.theta)
    pairs = zip(iterate.x0, problem.train, strict=True)
    x = np.concatenate([simulator.run(point, x0, track, 20_000)[0] for x0, track in pairs])
    return np.clip(np.nan_to_num(x), -1e12, 1e12)


def _state_rms(problem: Problem, iterate: Iterate) -> Vector:
    rms = np.sqrt(np.mean(_states(problem, iterate) ** 2, axis=0))
    return np.where(rms > 1e-9, rms, 1.0)


def _is_fragile(task: Task, problem: Problem, iterate: Iterate) -> bool:
    """Whether it diverges on the inputs played backwards: new data of the same range and spectrum."""
    simulator, point = problem.simulator, problem.simulator.point(iterate.theta)
    for track in (*task.train[:4], *task.val[:4]):
        u, d, y = (signal[:20_000][::-1] for signal in (track.u, track.d, track.y))
        y_hat = simulator.run(point, iterate.x0[0], Track(u, d, y, np.ones(y.shape[1])))[1]
        if not np.all(np.abs(y_hat) < 100):
            return True
    return False


def _drift(problem: Problem, iterate: Iterate) -> float:
    """The mean square change of the output when the training input is repeated once more.

    On a short record a state can serve as a clock that fits the drift of the data, which goes
    wrong on any longer record. A model with fading memory repeats itself instead.
    """
    track, simulator = problem.train[0], problem.simulator
    u, d, y = (np.tile(signal, (3, 1)) for signal in (track.u, track.d, track.y))
    repeated = Track(u, d, y, np.ones(y.shape[1]))
    y_hat = simulator.run(simulator.point(iterate.theta), iterate.x0[0], repeated)[1]
    _, second, third = np.split(np.clip(np.nan_to_num(y_hat, nan=1e6), -1e6, 1e6), 3)
    return (
        float(np.sum((third - second) ** 2) / track.length) if np.all(np.abs(third) < 1e6) else 1e12
    )


def _independent(residuals: list[Matrix]) -> float:
    """1 / Σ ρ², by Bartlett's formula for the variance of a mean square. It is 1 for white noise."""
    error = np.clip(np.nan_to_num(np.concatenate(residuals)), -1e6, 1e6)
    n, lags = len(error), min(len(error) // 4, 300)
    spectrum = np.sum(np.abs(np.fft.rfft(error, 2 * n, axis=0)) ** 2, axis=1)
    correlation = np.fft.irfft(spectrum)[: lags + 1]
    if not correlation[0] > 0:
        return 1.0
    # White noise alone adds 1/n to each squared correlation.
    excess = np.sum((correlation[1:] / correlation[0]) ** 2) - lags / n
    return float(1 / (1 + 2 * max(excess, 0)))

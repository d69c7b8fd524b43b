"""Running a list of stages, and keeping the best iterate."""

import contextlib
import dataclasses
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ._problem import Iterate, Problem
from ._result import Checkpoint, StageStatus
from .stages._stage import AbstractStage, Reason

_FAILED = 10.0  # Times the cost before training.


class Stop:
    """A deadline and a stop button. A copy sent to another process keeps only the deadline."""

    def __init__(self, deadline: float = np.inf, pressed: threading.Event | None = None):
        self.deadline, self.pressed = deadline, pressed or threading.Event()

    def __reduce__(self) -> Any:
        return Stop, (-np.inf if self.pressed.is_set() else self.deadline,)

    def reason(self) -> Reason | None:
        if self.pressed.is_set():
            return "interrupted"
        return "budget" if time.time() > self.deadline else None


class StoppedError(Exception):
    """A `watched` problem has met its stop."""


class _Watched:
    """A simulator that gives up before a run, and between two blocks of a Jacobian."""

    def __init__(self, simulator: Any, stop: Stop):
        self._simulator, self._stop = simulator, stop

    def __getattr__(self, name: str) -> Any:
        return getattr(self._simulator, name)

    def _check(self) -> None:
        if self._stop.reason():
            raise StoppedError

    def point(self, theta: Any) -> Any:
        self._check()
        return self._simulator.point(theta)

    def jacobian(self, *arguments: Any) -> Iterator[Any]:
        for block in self._simulator.jacobian(*arguments):
            self._check()
            yield block


def watched(problem: Problem, stop: Stop) -> Problem:
    """`problem`, for work whose steps are too long to end first. It raises `StoppedError`."""
    return dataclasses.replace(problem, simulator=_Watched(problem.simulator, stop))


class Run(NamedTuple):
    """The best iterate with its checkpoint, and the record of all stages."""

    iterate: Iterate
    best: Checkpoint
    history: tuple[Checkpoint, ...]
    status: tuple[StageStatus, ...]

    def after(self, first: "Run") -> "Run":
        """This run, with a record that goes on from that of `first`."""
        end = first.history[-1]
        best, *history = (
            c._replace(step=c.step + end.step, seconds=c.seconds + end.seconds)
            for c in (self.best, *self.history)
        )
        return Run(self.iterate, best, (*first.history, *history), first.status + self.status)


def train(
    problem: Problem,
    start: Iterate,
    stages: Sequence[AbstractStage],
    stop: Stop,
    on_checkpoint: Callable[[Checkpoint, int], None] = lambda *_: None,
    patience: float | None = np.inf,
) -> Run:
    """Each stage goes on from the last iterate of the one before; from the best, if it diverged.

    The last stage also ends after `patience` steps that do not improve on validation. With
    `None`, the validation data are only shown: they neither pick an iterate nor stop a stage.
    """
    began, history, status = time.perf_counter(), [], []

    def record(name: str, step: int, iterate: Iterate, cost: float) -> Checkpoint:
        return Checkpoint(name, step, time.perf_counter() - began, cost, judge.validate(iterate))

    def rank(entry: tuple[Iterate, Checkpoint]) -> tuple[bool, float, float]:
        """An iterate that fails its own training data has met the validation data by luck."""
        cost, val = entry[1].cost, entry[1].val
        return not cost < _FAILED * first + 1e-300, (patience and val) or 0.0, cost

    def shown(iterate: Iterate, checkpoint: Checkpoint) -> Checkpoint:
        """The history keeps to `problem`, whatever a stage minimises."""
        if judge is problem:
            return checkpoint
        alone = problem.with_gain(iterate, start.theta[problem.gain])
        return checkpoint._replace(cost=problem.cost(alone), val=problem.validate(alone))

    judge = problem
    best = last = start, record("start", 0, start, first := problem.cost(start))
    history.append(best[1])
    for i, stage in enumerate(stages):
        name, before, taken = type(stage).__name__, history[-1].step, 0
        if (own := stage._problem(problem)).objective != judge.objective:
            # Earlier scores are of another objective, and no longer count.
            judge, iterate = own, problem.with_gain(last[0], start.theta[problem.gain])
            first = judge.cost(iterate)
            best = last = iterate, record(last[1].stage, before, iterate, first)
        steps, reason = stage._run(judge, last[0]), stop.reason()
        try:
            while reason is None:
                taken, iterate, cost = next(steps)
                entry = iterate, record(name, before + taken, iterate, cost)
                last = entry if np.isfinite(cost) else last
                best = min(best, entry, key=rank)
                history.append(shown(*entry))
                on_checkpoint(history[-1], sum(done.steps for done in stages[:i]) + taken)
                idle = entry[1].step - max(best[1].step, before)
                if stage is stages[-1] and patience and idle > patience:
                    reason = "validation"
                reason = stop.reason() or reason
        except StopIteration as end:
            reason = end.value
        except KeyboardInterrupt:
            reason = "interrupted"
        status.append(StageStatus(name, reason, taken))
        last = best if reason == "diverged" else last
        if reason in ("interrupted", "budget"):
            break
    return Run(*best, tuple(history), tuple(status))


class _OneThread:
    """Holds BLAS to one thread while any training runs.

    Our matrices are small, starts share the cores, and the number of threads would change the
    rounding, and so the result. The setting is the whole process's, hence the count.
    """

    def __init__(self) -> None:
        self._lock, self._users, self._limit = threading.Lock(), 0, contextlib.ExitStack()

    @contextlib.contextmanager
    def __call__(self) -> Iterator[None]:
        import scipy.linalg  # noqa: F401  (SciPy's own BLAS must be loaded to be limited.)
        from threadpoolctl import threadpool_limits

        with self._lock:
            if not self._users:
                self._limit.enter_context(threadpool_limits(1, "blas"))
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._limit.close()


one_blas_thread = _OneThread()


@contextlib.contextmanager
def training_settings() -> Iterator[None]:
    """Float64, one BLAS thread, and the promotion that Optax's step counters need."""
    with jax.enable_x64(True), jax.numpy_dtype_promotion("standard"), one_blas_thread():
        yield


def progress_bar(wanted: bool | None, **options: Any) -> Any:
    """A bar on standard error. With `wanted=None` it shows on a terminal and not in a pipe."""
    from tqdm import tqdm

    disable = None if wanted is None else not wanted
    return tqdm(disable=disable, leave=False, miniters=0, dynamic_ncols=True, **options)

"""`identify`: from records to a model, with no structure to pick."""

import contextlib
import dataclasses
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np

from .._errors import warn
from .._precision import in_float64
from ..data._dataset import Dataset, Records
from ..families._given import Given
from ..families._own import with_own
from ..families._stable import doubts
from ..simulation._limits import WINDOW
from ..simulation._prepare import unscaled
from ..simulation._stream import Stream
from ..training._fit import check_data
from ..training._result import SEARCH, FitResult, StageStatus
from ..training._train import Stop, progress_bar, training_settings
from ..training.stages._stage import AbstractStage, Reason
from . import _present as present
from ._finish import finish
from ._notes import decisions
from ._outcome import Outcome
from ._pool import Pool
from ._prepared import Prepared, prepare
from ._race import Race, plain
from ._ranking import Standings
from ._request import Request
from ._task import Task
from .moves import given as given_move
from .moves.feedback import looks_unstable


@in_float64
def identify(
    train: Records,
    val: Records | None = None,
    *,
    family: str = "lfr",
    model: Any = None,
    residual: bool | Sequence[str] | Mapping[str, Sequence[str]] | None = None,
    scheduler: Callable[..., Any] | None = None,
    dzw: Callable[..., Any] | None = None,
    nx: int | None = None,
    n_p: int | None = None,
    eta: int | Sequence[int] | None = None,
    dependency: str | None = None,
    hidden: Sequence[int] | None = None,
    reads: Sequence[str] = "xud",
    activation: str = "tanh",
    integrating: bool | None = None,
    constant_input: bool = False,
    feedforward: bool | None = None,
    stable: bool = False,
    continuous: bool = False,
    hold: str = "zero",
    closed_loop: bool | None = None,
    delay: int | Sequence[int] | None = None,
    at_rest: bool | None = None,
    drift: bool | None = None,
    loss: str | Callable[[Any], Any] | None = None,
    guard: bool | None = None,
    starts: int | None = None,
    seed: int = 0,
    work: float | None = None,
    budget: float | None = None,
    executor: Executor | None = None,
    stages: Sequence[AbstractStage] | None = None,
    l2: float = 0.0,
    window: int = WINDOW,
    progress: bool | None = None,
) -> FitResult:
    """Let models race, linear and nonlinear, and return the simplest that predicts best.

    Every size that is left out is searched. Every other keyword that is `None` is tried both ways
    where the data suggest it, always against the plain fit, and `result.notes` says what won.
    Ctrl-C returns the best model so far. The same seed and `work` give the same result on any
    executor, unless the budget ends the search.

    Args:
        train: A `Dataset` or a list of them.
        val: The data that choose the model. Without them a quarter of `train` does, and
            the chosen model is then trained on all of it.
        family: `"lfr"`, or a baseline: `"lti"`, `"lpv-ss"`, `"subnet"` or `"nl-lfr"`.
        model: In place of a family: `Physics`, any module with `nx` and `step`, or a function from
            a key to such a module. The trained one is `result.model.module`.
        residual: Whether `Physics` gets a learned rest; or where it may, as for `Physics` itself.
        scheduler: A scheduler of your own for the LFR, built as `scheduler(nx, nu, nd, n_p, key=)`.
        dzw: A Dzw map of your own, built as `dzw(nw, key=)`.
        nx: The number of states.
        n_p: The number of scheduling variables; for `"nl-lfr"`, of channels into the network.
        eta: How often each variable is repeated: one number, or one for each.
        dependency: `"affine"` or `"rational"`.
        hidden: The widths of the scheduler's hidden layers. `()` is the linear-tanh scheduler.
        reads: Which of x, u and d the scheduler reads. `"d"` gives external scheduling.
        activation: That of the hidden layers: `"tanh"`, `"relu"` or `"log"`.
        integrating: Whether each output is an exact integral, like a position. The integrators
            count in `nx`. By default this is tried where linear models point to it.
        constant_input: Keep Dzu = 0, so that B and D do not depend on p. Much of LPV synthesis
            needs that, and data from a closed loop cannot tell how the input's gain varies.
        feedforward: Let d drive the plant as u does, beside scheduling it. With `False`, d only
            schedules, as in the paper.
        stable: Fit only models that are stable for every sequence of p, and bring their proof
            for `certify`. For the families `"lfr"` and `"lti"`.
        continuous: Fit a `ContinuousModel` of the family. The records may then have uneven steps.
        hold: Its inputs between samples: `"zero"` holds them, and `"linear"` joins their samples.
        closed_loop: Train on the one-step prediction error, as data that were measured
            under feedback and unstable plants need.
        delay: The dead time in samples: one number, or one for each input. It adds to `model.nx`.
        at_rest: Whether the plant is in equilibrium as the records begin.
        drift: Train a noise model with the plant, so that slow disturbances do not bend it.
        loss: `"robust"`, or `"squared"`, which also takes every sample as it was logged: with no
            glitch, clipping or wrap.
        guard: Hold the state near the region seen in training. By default only a model that fails
            a stress test gets a guard.
        starts: The fresh starts of each structure in a round. With all sizes given, there is then
            only one round. By default rounds go on for as long as they help.
        seed: Draws the starts.
        work: The most effort, counted in steps of training and never in seconds. 1 is about a
            minute of one core, and is the default unless `starts` or `stages` set the effort.
        budget: Cuts the search short after so many seconds, and the result then says so. From 5 s
            on, it holds to within a tenth. Without `work`, it is 120 by default.
        executor: Runs the starts: any `concurrent.futures.Executor`, or a Dask client. By default
            they share this machine's cores.
        stages: How to train each start, in place of Levenberg-Marquardt and its observer.
        l2: The weight of the squared norm of all trained values in the cost.
        window: The samples of each validation record that give its initial state.
        progress: Show a progress bar. By default only on a terminal.
    """
    began, keywords = time.time(), locals()
    records, given = check_data(train, val)
    keywords, records, given = with_own(keywords, records, given)
    request = Request.of(records[0], keywords)
    with (
        training_settings(),
        _progress(progress) as show,
        Pool(executor, show, max(0.4, 0.03 * min(request.budget, 1e6))) as pool,
    ):
        data, stop = prepare(records, given, request), Stop(began + _search_seconds(request))
        if isinstance(own := request.space.family, Given):
            request.space.family = own.on(data.scaling, Stream(data.records.sample))
        task = Task(data.records, unscaled(data.scaling), request.wiring, request.stages, stop)
        standings = Standings(request, task)
        try:
            ended = Race(standings, pool).run()
            result = _result(standings, ended, data, pool, began)
        except KeyboardInterrupt:
            stop.pressed.set()
            if not standings.outcomes():
                raise
            result = _result(standings, "interrupted", data, pool, began)
    x0 = result.x0[0] if isinstance(train, Dataset) else result.x0
    return dataclasses.replace(result, x0=x0, seconds=time.time() - began)


def _search_seconds(request: Request) -> float:
    """The budget, less the family's share for the last training, and at least 1.7 s if it can."""
    seconds = request.budget * request.space.family.search_share
    return min(seconds, max(request.budget - 1.7, seconds / 2))


def _result(
    standings: Standings, ended: Reason, data: Prepared, pool: Pool, began: float
) -> FitResult:
    request, budget = standings.request, standings.request.budget
    # However short the time, the result is the user's model. If that fails, this raises the cause.
    for start in given_move.required(standings, lambda: plain(standings)):
        if outcome := start(dataclasses.replace(standings.task, stop=Stop())):
            standings.tried.append((start, outcome))
    winner, (final, task), linear = finish(standings, pool, began + budget - 0.7)
    ended = task.stop.reason() or ended
    # After this, the result goes without what can be had later, such as a covariance.
    deadline = began + max(min(1.04 * budget, 1.1 * budget - 0.6), 4.9)
    model = present.user_model(final, task, data, request.guard, deadline)
    same = final is linear.outcome and not request.guard
    linear_model = model if same else present.user_model(*linear, data, False, deadline)
    x0, skipped = present.first_states(model, final, task, data, deadline)
    aside = present.set_aside(final, task)
    notes = _faults(standings, winner, ended)
    for note in notes:
        warn(note)
    chosen = winner._replace(
        hypothesis=dataclasses.replace(final.hypothesis, structure=winner.structure)
    )
    notes += decisions(standings, chosen, model, data.sensor, aside)
    if ended == "budget":
        notes.append(f"The budget of {budget:g} s cut the search short, so another run may differ.")
    if skipped:
        notes.append(
            f"The budget left no time for the first state of {skipped} record(s), so x0 has zeros "
            "there; estimate_x0 finds them."
        )
    return FitResult(
        model,
        x0,
        final.history,
        (*final.status, StageStatus(SEARCH, ended, len(standings.tried))),
        0.0,
        tuple(present.candidate(*entry, winner, standings.task) for entry in standings.tried),
        linear_model,
        tuple(notes),
        aside,
    )


def _faults(standings: Standings, winner: Outcome, ended: Reason) -> list[str]:
    """The notes that are also warnings."""
    request, notes = standings.request, []
    if winner.structure.family != request.space.family:
        cause = {"budget": " in the time given", "max_steps": " with the work given"}.get(ended, "")
        notes.append(
            f"No nonlinear model beat the linear one on the validation data{cause}, so the result "
            "equals that linear model."
        )
    if failures := [error for _, error in standings.tried if not isinstance(error, Outcome)]:
        notes.append(f"{len(failures)} start(s) failed, the first with {failures[0]!r}.")
    if winner.score.value == np.inf:
        notes.append("Every model diverges on the validation data.")
    if request.stable:
        longest = max(track.length for track in standings.task.records.sample)
        models = [outcome.model for outcome in standings.outcomes(True)]
        notes += doubts(models, longest, unstable=standings.once(looks_unstable))
    return notes


@contextlib.contextmanager
def _progress(wanted: bool | None) -> Iterator[Callable[..., None]]:
    fits: list[float] = []

    def show(outcome: Any, task: Task) -> None:
        if isinstance(outcome, Outcome) and not bar.disable and not task.records.whole:
            fits.append(present.fit_of(outcome, task))
            bar.set_description(f"{len(fits)} models, best fit {max(fits):.2f} %", False)
        bar.update()

    with progress_bar(wanted, bar_format="{desc} after {elapsed}") as bar:
        yield show

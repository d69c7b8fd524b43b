"""`identify`: from records to a model, with no structure to pick."""

import contextlib
import dataclasses
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np

from .._errors import warn
from .._precision import in_float64
from ..data._dataset import Dataset, Records
from ..simulation._limits import WINDOW
from ..simulation._prepare import unscaled
from ..training._fit import check_data
from ..training._result import SEARCH, FitResult, StageStatus
from ..training._train import Stop, progress_bar, training_settings
from ..training.stages._stage import AbstractStage, Reason
from . import _policy as policy
from . import _present as present
from . import _split
from ._defaults import BUDGET
from ._explore import Exploration, first_objective
from ._finish import Finished, finish
from ._look import Look, first_look
from ._outcome import Outcome
from ._pool import Pool
from ._prepared import Prepared, prepare
from ._request import Request
from ._search import Search
from ._task import Task
from .families._continuous import timed
from .families._stable import doubts

_BAR = "{desc} |{bar}| {elapsed} of at most {total:.0f} s"


@in_float64
def identify(
    train: Records,
    val: Records | None = None,
    *,
    family: str = "lfr",
    nx: int | None = None,
    n_p: int | None = None,
    eta: int | Sequence[int] | None = None,
    dependency: str | None = None,
    hidden: Sequence[int] | None = None,
    reads: Sequence[str] = "xud",
    activation: str = "tanh",
    integrating: bool | None = None,
    constant_input: bool = False,
    stable: bool = False,
    continuous: bool = False,
    hold: str = "zero",
    closed_loop: bool | None = None,
    delay: int | Sequence[int] | None = None,
    at_rest: bool | None = None,
    drift: bool | None = None,
    loss: str | None = None,
    guard: bool | None = None,
    starts: int | None = None,
    seed: int = 0,
    budget: float = BUDGET,
    executor: Executor | None = None,
    stages: Sequence[AbstractStage] | None = None,
    l2: float = 0.0,
    window: int = WINDOW,
    progress: bool | None = None,
) -> FitResult:
    """Build, start and train models, and return the one that is best on validation data.

    Every size that is left out is searched, and the smaller model wins a tie. Every other keyword
    that is `None` is decided from the data, and `result.notes` says how. Each start begins as a
    linear model, so the result is never worse on validation than `result.linear`. Ctrl-C returns
    the best model so far. The same seed gives the same result on any executor, unless the budget
    ends the search.

    Args:
        train: A `Dataset` or a list of them.
        val: The data that choose the model. Without them a quarter of `train` does, and
            the chosen model is then trained on all of it.
        family: `"lfr"`, or a baseline: `"lti"`, `"lpv-ss"`, `"subnet"` or `"nl-lfr"`.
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
        stable: Fit only models that are stable for every sequence of p, and bring their proof
            for `certify`. For the families `"lfr"` and `"lti"`.
        continuous: Fit a `ContinuousModel` of the family. The records may then have uneven steps.
        hold: Its inputs between samples: `"zero"` holds them, and `"linear"` joins their samples.
        closed_loop: Train and choose by the one-step prediction error, as data that were measured
            under feedback and unstable plants need.
        delay: The dead time in samples: one number, or one for each input. It adds to `model.nx`.
        at_rest: Whether the plant is in equilibrium as the records begin.
        drift: Train a noise model with the plant, so that slow disturbances do not bend it.
        loss: `"robust"`, or `"squared"`, which also sets no glitch aside.
        guard: Hold the state near the region seen in training. By default only a model that fails
            a stress test gets a guard.
        starts: The fresh starts of each structure in a round. With all sizes given, there is then
            only one round. By default rounds go on for as long as they help.
        seed: Draws the starts.
        budget: The most seconds to take. From 5 s on, it holds to within a tenth.
        executor: Runs the starts: any `concurrent.futures.Executor`, or a Dask client. By default
            they share this machine's cores.
        stages: How to train each start, in place of Levenberg-Marquardt and its observer.
        l2: The weight of the squared norm of all trained values in the cost.
        window: The samples of each validation record that give its initial state.
        progress: Show a progress bar. By default only on a terminal.
    """
    began, keywords = time.time(), locals()
    records, given = check_data(train, val)
    request = Request.of(records[0], timed(keywords, records, given))
    with (
        training_settings(),
        _progress(progress, began, budget) as show,
        Pool(executor, show, policy.grace(budget)) as pool,
    ):
        data = prepare(records, given, request)
        look = first_look(data.tracks, request.delay)
        search, look, ended = _search(data, look, request, pool, began)
        finished = finish(search, pool, request.seed, began + budget - policy.PRESENT_SECONDS)
        result = _result(finished, search, ended, data, look, request, began)
    x0 = result.x0[0] if isinstance(train, Dataset) else result.x0
    return dataclasses.replace(result, x0=x0, seconds=time.time() - began)


def _search(
    data: Prepared, look: Look, request: Request, pool: Pool, began: float
) -> tuple[Search, Look, Reason]:
    """Ctrl-C ends it, and is passed on only if there is no model yet."""
    records = _split.Records(data.tracks, data.given, request.window)
    most = policy.search_seconds(request.budget, request.space.family.search_share)
    seconds = min(most, policy.SEARCH_SHARE_IF_THINNED * request.budget) if records.thin else most
    stop, scaling = Stop(began + seconds), unscaled(data.scaling)
    glitches = np.concatenate(data.set_aside)
    objective = first_objective(request, look, glitches, request.wiring.ny)
    task = Task(records, scaling, request.wiring, objective, request.stages, stop, most - seconds)
    task = dataclasses.replace(task, steered=look.feedback and request.closed_loop is None)
    exploration = Exploration(request, look, task, pool)
    try:
        ended = exploration.run()
    except KeyboardInterrupt:
        stop.pressed.set()
        if not exploration.search.outcomes():
            raise
        ended = "interrupted"
    return exploration.search, exploration.look, ended


def _result(
    finished: Finished,
    search: Search,
    ended: Reason,
    data: Prepared,
    look: Look,
    request: Request,
    began: float,
) -> FitResult:
    winner, (final, task), linear = finished
    deadline = began + policy.latest(request.budget)
    failures = [repr(error) for _, error in search.tried if not isinstance(error, Outcome)]
    notes = []
    if winner.structure.family != request.space.family:
        notes.append(
            "No nonlinear model beat the linear one on the validation data"
            f"{' in the time given' * (ended == 'budget')}, so the result equals that linear model."
        )
    notes += [f"{len(failures)} start(s) failed, the first with {failures[0]}."] if failures else []
    notes += ["Every model diverges on the validation data."] * (final.val == np.inf)
    if request.stable:
        longest = max(track.length for track in search.task.plain.train.tracks)
        notes += doubts([o.model for o in search.outcomes(True)], longest, unstable=look.unstable)
    for note in notes:
        warn(note)
    model = present.user_model(final, task, data, request.guard, deadline)
    same = final is linear.outcome and not request.guard
    linear_model = model if same else present.user_model(*linear, data, False, deadline)
    x0, skipped = present.first_states(model, final, task, data, deadline)
    aside = present.set_aside(final, task, data)
    notes += present.decisions(model, final, task, look, request, aside)
    notes += skipped
    notes += ["A quarter of the training data was held out to choose the model."] * (not data.given)
    ended = "interrupted" if task.stop.pressed.is_set() else ended
    return FitResult(
        model,
        x0,
        final.history,
        (*final.status, StageStatus(SEARCH, ended, len(search.tried))),
        0.0,
        tuple(present.candidate(*entry, winner, search.task) for entry in search.tried),
        linear_model,
        tuple(notes),
        aside,
    )


@contextlib.contextmanager
def _progress(wanted: bool | None, began: float, budget: float) -> Iterator[Callable[..., None]]:
    scores: list[float] = []

    def show(outcome: Any, task: Task) -> None:
        if isinstance(outcome, Outcome) and not bar.disable and task.plain.val:
            scores.append(present.score(outcome, task))
            bar.set_description(f"{len(scores)} models, best fit {max(scores):.2f} %", False)
        bar.update(min(time.time() - began, budget) - bar.n)

    with progress_bar(wanted, total=budget, bar_format=_BAR) as bar:
        yield show

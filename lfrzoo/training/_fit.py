"""`fit`: train the model that the user gives."""

import dataclasses
import functools
import time
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._errors import LfrzooError, check_count, check_positive, warn
from .._precision import in_float64
from ..data._dataset import Dataset, Records, as_records, check_alike
from ..models._continuous import check_discrete
from ..models._model import Model, extras_of, first_state, with_extras
from ..models._own import OwnModel, natural_sizes, release
from ..models._physics import Physics, physics_of
from ..models._scaling import Scaling, remember
from ..simulation._initial_state import has_encoder, initial_state
from ..simulation._limits import WINDOW
from ..simulation._observer import Observer
from ..simulation._predict import estimate_x0
from ..simulation._prepare import Frame, initial_states, with_scaling
from ..simulation._simulator import Simulator
from ..simulation._stream import Stream, Track
from ..simulation._timing import finer
from ._bounds import Bounds, Named, check_bounds, name_of, with_exact_integrators
from ._covariance import places, with_covariance
from ._loss import loss_of
from ._noise import noise_model
from ._objective import Objective
from ._physics import (
    bind,
    finer_physics,
    prepared,
    stages_from_guesses,
    with_parameter_bounds,
    with_state_sizes,
)
from ._problem import Iterate, Problem
from ._result import Checkpoint, FitResult
from ._sparsity import Sparsity, describe
from ._train import Stop, progress_bar, training_settings
from ._train import train as run_stages
from ._validation import Separate
from .stages._gradient import LBFGS, Adam
from .stages._sections import Sections
from .stages._stage import AbstractStage

_FEWEST_SAMPLES = 10
_PENALISED_SHARE = 0.8  # Of the budget.


@in_float64
def fit(
    model: Model,
    train: Records,
    val: Records | None = None,
    *,
    stages: Sequence[AbstractStage] | None = None,
    loss: str | Callable[[Any], Any] = "squared",
    l2: float = 1e-8,
    freeze: Callable[[Any], Any] | None = None,
    lower: Any = None,
    upper: Any = None,
    sparsity: float = 0.0,
    x0: Any = None,
    window: int = WINDOW,
    budget: float | None = None,
    progress: bool | None = None,
) -> FitResult:
    """Train `model` and one initial state for each record, on the error of free simulation.

    Each output's error is divided by its scale in `model.scaling`, or by its deviation for a model
    of your own. Ctrl-C ends the training and returns the best model so far.

    Args:
        model: Any PyTree with a method `step(x, u, d) -> (x_next, y)` and an attribute `nx`. All
            its floating arrays are trained. Or `Physics`.
        train: A `Dataset` or a list of them.
        val: With it, the result is the iterate that is best on these data.
        stages: The optimisers, run one after the other. By default the paper's `Adam(1000)` and
            `LBFGS(4000)`; `Sections()` for an `LPVSubnet`; and `ObserverContinuation()` and
            `LevenbergMarquardt()` for `Physics`. With `[]` the model keeps its values
            and its noise model, and gets a covariance.
        loss: `"squared"`, `"robust"`, or a JAX function of one scaled error, such as `jnp.abs`.
        l2: The weight of the squared norm of all trained values in the cost.
        freeze: Selects the parts not to train, as in `lambda m: (m.plant, m.scaling)`.
        lower: The least that each trained value may be, at every iterate: a PyTree like the model
            or a prefix of it, with `None` for no bound. A dict names some of a part's fields, as
            in `{"physics": {"mass": 0.1}}`. A first value outside is moved onto its bound.
        upper: The same for the largest.
        sparsity: The weight of a penalty that removes whole states, scheduling variables and
            scheduler inputs. One stays only if it lowers the cost by this much, so give a few
            percent of a good fit's cost. The last stage then trains the smaller model.
        x0: The first guess of the initial states. Zero by default.
        window: The samples of each validation record that give its initial state.
        budget: Stop after this many seconds.
        progress: Show a progress bar. By default only on a terminal.
    """
    began = time.time()
    records, held_out = check_data(train, val)
    model = bind(model, records) if isinstance(model, Physics) else model
    physics, by_default = physics_of(model), stages is None
    if stages is None:
        stages = [Sections()] if has_encoder(model) else [Adam(), LBFGS()]
    stages, l2 = check_stages(stages), check_positive("l2", l2, or_zero=True)
    stop = Stop(np.inf if budget is None else began + check_positive("budget", budget))
    frame, window = Frame(model, "train", records), check_count("window", window, 0)
    if frame.scaling is not None:
        _warn_of_scaling(frame.scaling, Scaling.from_data(records))
    states = initial_states(first_state(model) if x0 is None else x0, len(records), model.nx)
    # Dead time costs nothing if the inputs are shifted instead. Until it is over, they are unknown.
    own, delay = frame.model, extras_of(frame.model).delay
    own = with_extras(own, delay=()) if any(delay) else own
    tracks, others = ([after_delay(frame.track(r), delay) for r in g] for g in (records, held_out))
    stream = Stream(tracks, frame.weights)
    validation = Separate(others, window, frame.weights) if others else None
    objective = Objective(loss=loss_of(loss), l2=l2)

    def pose(own: Any, box: Sequence[Named]) -> Problem:
        flags = _trainable(own, freeze)
        simulator = Simulator(Observer.free(own, frame.sizes[2]), frame.sizes, flags)
        bounds = Bounds.of(box, _names(own, flags))
        return Problem(simulator, objective, stream, validation, window=window, bounds=bounds)

    if physics:
        own, states = prepared(own, states[:, : own.nx], stream)
    box = with_parameter_bounds(own, with_exact_integrators(own, check_bounds(own, lower, upper)))
    problem, notes = pose(own, box), []
    if any(delay):
        simulator, theta = problem.simulator, problem.start(states).theta
        states = np.array([initial_state(simulator, theta, track, window) for track in tracks])
    if physics and by_default:
        stages = stages_from_guesses(problem, problem.start(states))
    if physics and physics.residual and not physics.rest:
        notes.append("fit has trained the equations alone; identify adds the learned rest.")

    sparsity = check_positive("sparsity", sparsity, or_zero=True)
    if sparsity:
        check_discrete(model, "prune")
    total = sum(stage.steps for stage in (stages + stages[-1:] if sparsity else stages))
    with training_settings(), progress_bar(progress, total=total, unit="step") as bar:

        def show(checkpoint: Checkpoint, done: int, before: int = 0) -> None:
            bar.set_description(f"{checkpoint.stage}, cost {checkpoint.cost:.3g}", refresh=False)
            bar.update(before + done - bar.n)

        if not sparsity:
            run = run_stages(problem, problem.start(states), stages, stop, show)
        else:
            sparse = Sparsity(sparsity, own, _names(own, _trainable(own, freeze)), box)
            early = Stop(began + _PENALISED_SHARE * (stop.deadline - began), stop.pressed)
            first, pruned = sparse.train(problem, problem.start(states), stages, early, show)
            # The penalty has also shrunk what is left, so the last stage runs again without it.
            problem, again = pose(pruned.model, pruned.box), stages[-1:]
            later = functools.partial(show, before=sum(stage.steps for stage in stages))
            run = run_stages(problem, problem.start(pruned.x0), again, stop, later).after(first)
            notes.append(describe(pruned.gone, model))
        while own := _finer(problem, run.iterate):
            problem = pose(own, box)
            run = run_stages(problem, problem.start(run.iterate.x0), stages[-1:], stop).after(run)

    faults = []
    if not np.isfinite(run.best.cost):
        faults.append(
            "The model diverges on the training data, so nothing was learned; start from a stable "
            "model, or begin with the stage ObserverContinuation."
        )
    elif run.best.val == np.inf:
        faults.append(
            "Every iterate diverges on the validation data; train on data that cover them."
        )
    for fault in faults:
        warn(fault)
    iterate, states = run.iterate, run.iterate.x0
    if not stages:
        problem, iterate = _as_trained(problem, iterate, known=x0 is not None)
    trained = _with_uncertainty(problem, iterate, frame, records, changed=bool(stages))
    if physics:
        trained, states = with_state_sizes(trained, states)
    if frame.scaling is None:
        trained = release(trained)
    else:
        trained = frame.restore(with_extras(trained, delay=delay))
    states = estimate_x0(trained, records, max(delay) + window) if any(delay) else states
    states = states[0] if isinstance(train, Dataset) else states
    return FitResult(
        trained, states, run.history, run.status, time.time() - began, notes=(*notes, *faults)
    )


def _finer(problem: Problem, iterate: Iterate) -> Any:
    """The model with more substeps, if it integrates equations and needs them."""
    if physics_of(problem.simulator.observer(iterate.theta).model):
        return finer_physics(problem, iterate)
    return finer(problem.simulator, *iterate, problem.train)


def _as_trained(problem: Problem, iterate: Iterate, *, known: bool) -> tuple[Problem, Iterate]:
    """The predictor that trained the model, and initial states for it unless they are `known`."""
    simulator, stream = problem.simulator, problem.train
    model, objective = simulator.observer(iterate.theta).model, problem.objective
    if (noise := extras_of(model).noise) and noise.trained:
        objective = dataclasses.replace(objective, gain=noise.gain.any(), lags=len(noise.decay))
        flags = [kind == "live" for kind, _ in simulator.layout.leaves]
        observer = Observer(model, noise.gain, noise.decay, noise.drive)
        simulator = Simulator(observer, stream.sizes, flags)
        problem = dataclasses.replace(problem, simulator=simulator, objective=objective, val=None)
        iterate = problem.start(np.pad(iterate.x0, ((0, 0), (0, noise.decay.size))))
    if known:
        return problem, iterate
    guess = functools.partial(initial_state, simulator, iterate.theta, weights=stream.weights)
    x0 = np.array([guess(track, problem.window) for track in stream.tracks])
    return problem, min(iterate, Iterate(iterate.theta, x0), key=problem.cost)


def _with_uncertainty(
    problem: Problem, iterate: Iterate, frame: Frame, records: list[Dataset], *, changed: bool
) -> Any:
    """The model of `iterate` with its scaling, noise model and covariance."""
    observer = problem.simulator.observer(iterate.theta)
    if frame.scaling is None:
        try:
            scaling = Scaling.from_data(records)
        except LfrzooError:  # An output that was never measured does not hinder the training.
            scaling = Scaling(frame.sizes[0], frame.sizes[2], frame.sizes[1], ts=records[0].ts)
        model = OwnModel(observer.model, scaling)
    else:
        model = with_scaling(observer.model, remember(frame.scaling, records))
    if changed or not extras_of(model).noise:
        noise = noise_model(observer, problem.errors(iterate), problem.train)
        model = with_extras(model, noise=noise)
    if changed:
        model = with_extras(model, sampling_error=None, conversion_error=None)
    if hasattr(model, "module"):  # Its values are in the user's units, and so of any size.
        sizes = natural_sizes(frame.model)[places(problem)]
        problem = dataclasses.replace(problem, freedom=sizes)
    return with_covariance(model, problem.inside(iterate), iterate)


def after_delay(track: Track, delay: Sequence[int]) -> Track:
    """The samples whose delayed inputs are all in the record, with those inputs."""
    if (longest := max(delay, default=0)) >= track.length:
        raise LfrzooError(
            f"a record has {track.length} samples, all within the delay of {longest}; leave it "
            "out, or give a shorter delay"
        )
    return track.delayed(delay).part(longest)


def check_data(train: Any, val: Any) -> tuple[list[Dataset], list[Dataset]]:
    """The training and the validation records, if they can be trained on together."""
    records, held_out = as_records("train", train), [] if val is None else as_records("val", val)
    if held_out:
        check_alike("val", held_out[0], "train", records[0])
    for name, group in (("train", records), ("val", held_out)):
        measured = sum(int((~np.isnan(record.y)).any(axis=1).sum()) for record in group)
        if group and measured < _FEWEST_SAMPLES:
            raise LfrzooError(
                f"{name} has too few samples with a measured output: {measured}; "
                f"give at least {_FEWEST_SAMPLES}"
            )
    return records, held_out


def check_stages(stages: Any) -> tuple[AbstractStage, ...]:
    stages = tuple(stages) if type(stages) in (list, tuple) else (stages,)
    for stage in stages:
        if not isinstance(stage, AbstractStage):
            raise LfrzooError(
                f"stages holds a {type(stage).__name__}; give stages such as Adam(1000), and wrap "
                "an optimiser of your own in OptaxStage(steps, ...) or OptimistixStage(steps, ...)"
            )
    return stages


def _trainable(model: Any, freeze: Callable[[Any], Any] | None) -> list[bool]:
    leaves, treedef = jax.tree.flatten(model)
    frozen: set[int] = set()
    if freeze is not None:
        marks = [object() for _ in leaves]
        try:
            chosen = jax.tree.leaves(freeze(jax.tree.unflatten(treedef, marks)))
        except (AttributeError, TypeError, LookupError) as error:
            chosen = [error]
        if strays := [mark for mark in chosen if type(mark) is not object]:
            raise LfrzooError(
                f"freeze does not select parts of the model ({strays[0]}); give a function such "
                "as lambda m: m.plant or lambda m: (m.plant.Ax, m.scheduler)"
            )
        frozen = {i for i, mark in enumerate(marks) if mark in chosen}
    return [eqx.is_inexact_array(leaf) and i not in frozen for i, leaf in enumerate(leaves)]


def _names(model: Any, flags: Sequence[bool]) -> list[str]:
    leaves = zip(jax.tree.leaves_with_path(model), flags, strict=True)
    return [name_of(path) for (path, _), flag in leaves if flag]


def _warn_of_scaling(scaling: Scaling, measured: Scaling) -> None:
    for group in "uyd":
        for own, seen in zip(getattr(scaling, group), getattr(measured, group), strict=False):
            spread, distance = seen.scale / own.scale, abs(seen.offset - own.offset) / own.scale
            constant = seen.low == seen.high
            if distance > 30 or not (constant or 1 / 30 < spread < 30):
                warn(
                    f"the model's scaling does not suit {seen.name!r}: scaled, it has the mean "
                    f"{distance:.3g} and the deviation {spread:.3g}, which makes training slow; "
                    "build the model with scaling=Scaling.from_data(train)"
                )
                return

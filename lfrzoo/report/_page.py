"""`report`: one self-contained page about a model."""

from .._errors import LfrzooError
from .._files import PathLike, check_writable, write_files
from ..analysis._matrices import MODELS, unwrap
from ..comparison._compare import Comparison
from ..control._controller import AbstractController
from ..data._dataset import Records
from ..diagnostics._frozen import visited
from ..diagnostics._judge import Subject, certified, judge, result_of, rival_trials
from ..diagnostics._physics import rest_samples
from ..diagnostics._residuals import why_none
from ..diagnostics._signals import EDGE, usage
from ..diagnostics._tables import tables
from ..diagnostics._trial import residual_horizon
from ..diagnostics._verdict import Verdict
from ..models._own import adopt
from ..simulation._limits import WINDOW
from ..training._result import candidate_table
from ._figure import Figure, check_available
from ._frozen import draw_bode, draw_poles
from ._html import render
from ._loop import report_loop
from ._physics import draw_rest
from ._residuals import draw_residuals
from ._signals import draw_errors, draw_scheduling, draw_simulation
from ._spread import spread
from ._steady import draw_steady_states, draw_steps
from ._training import candidates, history


def report(
    subject: Subject | AbstractController,
    data: Records,
    path: PathLike,
    *,
    train: Records | None = None,
    command: str | None = None,
    window: int = WINDOW,
) -> None:
    """Write one HTML page that says how far to trust a model, and shows why. It works offline.

    It needs the extra `report`, and the extra `certify` for the proof of stability, which gets
    10 seconds. Unless `subject` brings a linear model to compare with, one is fitted.

    Args:
        subject: A model of any family, a `FitResult` or a `Comparison`. A controller gets a page
            about its closed loop, for which `data` are the records that it was designed on.
        data: The `Dataset`, or the list of them, to show and to score on.
        path: The file to write.
        train: The training records, if known. Excitation is judged on them, and the page says
            whether `data` is among them.
        command: The shell command that reproduces the page.
        window: The samples of each record that give its initial state. They are not scored.
    """
    check_available()
    check_writable(path)
    if not (command is None or isinstance(command, str)):
        raise LfrzooError(f"command is a {type(command).__name__}; give one string, or None")
    if isinstance(subject, AbstractController):
        return report_loop(subject, data, path, command=command)
    verdict = certified(judge(subject, data, train, window))
    trial = verdict.trial
    page = render(
        "model.html",
        verdict=verdict,
        certificate=verdict.certificate,
        result=result_of(subject),
        comparison=subject if isinstance(subject, Comparison) else None,
        figures=_figures(subject, verdict),
        summary=adopt(trial.model)._summary(),
        no_residuals=why_none(trial, verdict.residuals),
        tables=tables(verdict),
        one_step=residual_horizon(trial.model),
        usage=usage(trial.p),
        edge=EDGE,
        candidate_table=candidate_table,
        command=command,
    )
    write_files({path: page})


def _figures(subject: Subject, verdict: Verdict) -> dict[str, Figure]:
    trial, result = verdict.trial, result_of(subject)
    figures = {"simulation": draw_simulation(trial, verdict.linear)}
    if isinstance(subject, Comparison):
        figures["errors"] = draw_errors(rival_trials(subject, trial.records, trial.window))
        if len(subject.runs) > len(subject.rows):
            figures["spread"] = spread(subject)
    if not why_none(trial, verdict.residuals):
        figures["residuals"] = draw_residuals(trial, verdict.residuals)
    if rests := rest_samples(trial):
        figures["rest"] = draw_rest(rests)
    if trial.p.size:
        figures["scheduling"] = draw_scheduling(trial)
    if verdict.certificate or type(unwrap(trial.model)[0]) in MODELS:
        p = visited(trial.model, trial.p)
        figures["poles"] = draw_poles(trial.model, p)
        if trial.records[0].nu:
            found, bars = verdict.behaviour, verdict.bars
            centre = (found.centre, bars) if found and bars else None
            figures["bode"] = draw_bode(trial.model, p, centre)
    if verdict.behaviour and trial.records[0].nu:
        figures["steps"] = draw_steps(trial, verdict.behaviour, verdict.bars)
        figures["steady"] = draw_steady_states(trial, verdict.behaviour)
    if result and result.history:
        figures["history"] = history(result)
    if result and result.candidates:
        figures["candidates"] = candidates(result)
    return figures

"""Try a model of slow disturbances, trained with the plant so that they do not bend it."""

from collections.abc import Iterator

from .._hypothesis import Hypothesis
from .._outcome import Outcome
from .._ranking import Standings
from .._task import Task

# Disturbances bend a plant by about √(parameters / independent samples) of their own size. With so
# many samples for each parameter, that adds 3 % to the error, which no score could tell.
_PLENTY = 30


def propose(standings: Standings, leader: Outcome) -> Iterator[Hypothesis]:
    request, task, own = standings.request, standings.task, leader.hypothesis
    if request.drift is not None or request.stages is not None or own.objective.gain:
        return
    independent = leader.independent * task.data(own).train.samples
    bent = leader.independent < 0.5 and independent < _PLENTY * leader.parameters
    if own.objective.lags:
        yield own.trained_by(lags=0)
    elif task.records.loop.seen:  # The predictor for a loop has such a model of its own.
        return
    elif bent or (leader.linear and leader.score.unsettled > 1.5):  # A state may follow a trend.
        yield own.trained_by(lags=lags(task))


def lags(task: Task) -> int:
    """The order of each output's disturbance: a drift and a trend, as far as that is cheap."""
    return 2 if task.wiring.ny <= 2 else 1

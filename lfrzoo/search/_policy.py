"""The search's policy: what it tries, how it ranks, and when it stops.

The numbers of those decisions are here. A detector of the first look, the stress test and the
split keep theirs beside the test that they tune.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..models._model import count_parameters
from ..simulation._stream import Matrix
from ._look import Look
from ._outcome import Outcome, independence
from ._task import Task

# ---- Time. The last training is on all the data, which takes long if the search saw only a part.
SEARCH_SHARE = 0.9
SEARCH_SHARE_IF_THINNED = 0.6  # Then no start begins. A step of one that runs costs far less.
FINISH_SECONDS = 1.7  # The least that is kept for the last training and for the result.
PRESENT_SECONDS = 0.7  # Of that, for the guard, the noise model and the initial states.
FINISH_GRACE = 0.2  # Of the last training's time: its steps, on all the data, are the longest.


def search_seconds(budget: float, share: float) -> float:
    """When the last start must end, for a family that gives the search this `share` at most."""
    seconds = budget * min(SEARCH_SHARE, share)
    return min(seconds, max(budget - FINISH_SECONDS, seconds / 2))


def latest(budget: float) -> float:
    """The seconds after which the result goes without what can be had later, as a covariance."""
    return max(min(1.04 * budget, 1.1 * budget - 0.6), 4.9)


def grace(budget: float) -> float:
    """Seconds past a deadline, in which a start can end its step and hand in its best."""
    return max(0.4, 0.03 * budget)


# ---- What the data call for.
RETIMING = 4.0  # χ² that a longer delay must gain.
RETIMING_STEPS = 6
NEARLY_WHITE = 0.85  # The share of independent errors that noise alone gives on a short record.
# Slow errors bend a plant by about √(parameters / independent samples) of their own size.
COLOURED = 0.5
SAMPLES_PER_PARAMETER = 30
CONTEST_MARGIN = 1.0  # Deviations, by which one free run must beat another.
# A linear model is the luckiest of some twenty on those data, and a slow pole lets it follow drift.
LINEAR_CONTEST_MARGIN = 2.8
HOPELESS, FAST_BAND = 0.5, 0.9  # Unexplained at and above this pole's speed: no drift is to blame.
EXPLAINED = 0.25  # A linear model that misses more in its own band shows no drift, only its limits.
NEARLY_ALL = 0.1  # With more missing, white one-step errors may still hide a smooth nonlinearity.
BEFORE_CONTEST = 0.55  # The share of the time after which the other objective gets its turn.
FEW_CHANGES, SOME_CHANGES = 6, 60  # Of an input. With more, no first state can stand in for it.
# Feedback biases a free run by way of the disturbances. If it leaves less than this share of the
# variance, they are small; it is then kept if the predictor's model runs this many times worse.
UNDISTURBED, RUNS_WORSE = 0.02, 4.0
BLIND = 1e-4  # One-step errors below this share of a free run's say next to nothing about it.
SETTLES = 30  # Time constants. On a longer record the first state has no say in the model.


def has_glitches(found: np.ndarray) -> bool:
    """Whether there are so many that smaller ones are likely, and the loss must be robust."""
    return found.sum() > max(0.002 * found.size, 3)


def lags(ny: int) -> int:
    """The order of each output's disturbance: a drift and a trend, as far as that is cheap."""
    return 2 if ny <= 2 else 1


def may_drift(outcome: Outcome, errors: Matrix) -> bool:
    """Whether its training errors are so slow that, as disturbances, they would have bent it."""
    share = independence(errors)
    few = share * len(errors) < SAMPLES_PER_PARAMETER * count_parameters(outcome.model)
    return share < COLOURED and few and outcome.best.cost > NEGLIGIBLE


def runs_far_better(free: float, predictor: float) -> bool:
    """Whether a model trained by its free run beats a predictor's, by their free runs' errors."""
    return free < min(UNDISTURBED, predictor / RUNS_WORSE)


def delay_pays(delayed: Outcome, without: Outcome, task: Task) -> bool:
    """A short delay may be a slow rise, which a nonlinear model will want to follow exactly."""
    price = uncertainty([delayed, without], task)
    saved = np.log(count_parameters(without.model) / count_parameters(delayed.model))
    return np.log(without.val / (delayed.val + 1e-300) + 1e-300) + price * saved > price / 2


def rest_matters(linear: Outcome, task: Task, look: Look) -> bool:
    """Whether a free first state could mislead, on data that could also speak against rest."""
    poles = np.abs(np.linalg.eigvals(linear.model.A))
    brief = max(t.length for t in task.records.tracks) * (1 - poles.max()) < SETTLES
    still = not np.ptp(task.records.tracks[0].u[:3], axis=0).any()
    evident = brief and (still or linear.independent > COLOURED)
    return not task.objective.gain and look.changes < (SOME_CHANGES if evident else FEW_CHANGES)


def rest_fits(resting: Sequence[Outcome], free: Outcome, task: Task) -> bool:
    """Whether the initial states gained no more on the training data than chance would."""
    states = free.structure.own * len(free.x0) + 1
    chance = (states + 4 * np.sqrt(2 * states)) / (free.independent * task.samples)
    cost = min(
        o.best.cost for o in resting if o.structure.own <= free.structure.own + 1 or o is resting[0]
    )
    # Errors that are slow could hide any first state; a model that is this much worse is no match.
    return cost < free.best.cost * (1 + min(chance, 1.0)) + EXACT


# ---- Linear models.
ORDERS_AT_ONCE = 4  # Padded to one size, they share their compiled code.
LINEAR_SHARE = 0.25  # Of the time that is left, for higher orders below a nonlinear search.
LINEAR_STEPS = 30  # They begin near their optimum.
LINEAR_TOLERANCE = 3e-3
# A pole with a time constant of over a fifth of a record may be an integrator.
INTEGRATOR_SHARE = 0.2
# Nonlinear distortion hides weak modes, so a linear model this near the best is as good a base.
NEARLY_BEST = 1.25
ROUGH = 0.1  # The error of a linear model that has the main dynamics, as a share of the variance.
RIVAL = 2.0  # A kind of linear model this near the best gets nonlinear starts too.

# ---- Many states.
SMALL_ORDERS, PROBED_ORDERS = (6, 12), (24, 48)  # The quick look compares these.
PROMISING = 0.75  # Of the error. A plant with a hundred states may show no more in that look.
DECISIVE = 0.5  # Of the error. A smaller gain from many states may only mimic a nonlinearity.
# Lags times channels. Close modes take a long memory to tell apart, which costs seconds.
QUICK_COLUMNS, COLUMNS, LONG_COLUMNS, LONG_FROM = 120, 300, 900, 48
LONG_SECONDS = 6.0  # That must be left for the long memory.
HIGH_ORDERS = (*range(12, 32, 2), *range(32, 48, 4), *range(48, 88, 8), 90, 100)
IDLE_ORDERS = 1.6  # The climb ends once so many times the states gain nothing.
# Refining makes up for much, so the smallest order within each factor of the least error is tried.
ROUGH_FACTORS = (1.05, 1.4, 3.0)
ROUGH_SAMPLES, ROUGH_TRACKS = 6000, 30  # Enough to tell errors apart that differ by such factors.
EXACT_FOR_ROUGH = 1e-9  # The ridge of an ARX model leaves errors of this size on exact data.
VALUES_PER_MODAL_PARAMETER = 15  # With fewer, a high order gains by fitting the noise.
MODAL_STEPS, MODAL_REFIT_STEPS = 25, 3  # More data move the optimum little.
MODAL_DAMPING = 1e-5  # An estimate is near enough for almost pure Gauss-Newton steps.
MODAL_TOLERANCE = 0.01  # What two steps must gain: a difference that ranking can see.
POLISHING_STEPS = 200  # Of a gradient stage, where the modal form is only near the objective.
LARGE_STEPS, LARGE_PATIENCE = 600, 80  # As STEPS and PATIENCE, for a gradient stage.
LARGE_REFIT_STEPS = 300
# A stage ends this much before its deadline: judging and presenting a model take several runs.
RUNS_TO_CONCLUDE, GRADIENTS_TO_CONCLUDE = 12, 12


def highest_order(task: Task) -> int:
    nu, _, ny = task.wiring[:3]
    return int(task.samples * ny / VALUES_PER_MODAL_PARAMETER / (1 + nu + ny))


def large_structures(nx: int) -> list[dict[str, Any]]:
    """The sizes to try on a large linear model. Many modes need several channels to move them."""
    wishes = [dict(n_p=4, eta=1, hidden=(12,)), dict(n_p=2, eta=3, hidden=(12,))]
    return [sizes | {"nx": nx, "dependency": "affine"} for sizes in wishes]


# ---- One start.
HEAT_STEPS = 6  # Enough to tell a draw that has found the nonlinearity from one that has not.
STEPS = 120  # A start that is still gaining then goes on in the next round, if it leads.
TOLERANCE = 0.1 / STEPS
PATIENCE = 30  # Steps without progress on validation.
OBSERVER_STEPS = 10  # At each gain: the observer need only lead into the right valley.
WITHDRAWAL = (1.0, 0.03, 0.001)  # An integrator's observer matters until its gain is very small.
MOST_FOR_NEWTON = 2500  # Parameters. Beyond, the normal equations cost more than they save.
LOOSE, FIRM, TIGHT = 1.0, 30.0, 1000.0  # How strongly a start is held near its linear model.


class Recipe(NamedTuple):
    """How a fresh start is made: on which linear model, with an observer or not, and how held."""

    larger_base: bool
    observer: bool
    shrinkage: float


# No recipe wins on every plant, so the starts of a structure take them in turn, and any few in a
# row differ in all three respects. An observer leads out of bad minima, but harms exact data.
_RECIPES = [
    Recipe(False, False, LOOSE),
    Recipe(True, True, FIRM),
    Recipe(True, False, TIGHT),
    Recipe(False, True, LOOSE),
    Recipe(False, False, FIRM),
    Recipe(True, True, TIGHT),
    Recipe(True, False, LOOSE),
    Recipe(False, True, FIRM),
    Recipe(False, False, TIGHT),
    Recipe(True, True, LOOSE),
    Recipe(True, False, FIRM),
    Recipe(False, True, TIGHT),
]


def recipe(turn: int, task: Task, linear: Outcome) -> Recipe:
    chosen = _RECIPES[turn % len(_RECIPES)]
    # From a linear model that misses this much, a free run seldom finds its way alone.
    lost = linear.val > EXPLAINED * task.wiring.ny
    chosen = chosen._replace(observer=chosen.observer != lost)
    # Only few data need so tight a hold.
    tight = chosen.shrinkage == TIGHT
    return chosen._replace(shrinkage=LOOSE) if tight and not task.short else chosen


def draws(task: Task) -> int:
    """Of a fresh start's random parts. On few data a few steps on each cost next to nothing."""
    return 4 if task.short else 1


def slowest_new_state(task: Task) -> float:
    """In samples: a tenth of a track, so that the data show it settle several times."""
    return float(np.clip(task.plain.train.length / len(task.plain.origins) / 10, 2, 1000))


# ---- Rounds.
MOST_ROUNDS = 12
LEAST_GAIN = 0.03  # A round that lowers the error by less than this share is idle.
WHITE = 0.97  # With this share of independent residuals, nothing is left to explain.
EXACT = 1e-14
NEGLIGIBLE = 1e-5  # An error of 0.3 % of the output bends nothing.


def starts(task: Task) -> int:
    """Fresh starts of a structure in a round. On few data they are cheap, and luck is large."""
    return 8 if task.short else 4


def first_structures(rough: int, small: int, best: int) -> list[tuple[dict[str, Any], float]]:
    """The sizes to try first on linear models of these orders, each with its share of `starts`."""
    wishes = [
        (dict(nx=small, n_p=1, eta=2, hidden=()), 0.5),  # One smooth nonlinearity.
        (dict(nx=small + 1, n_p=2, eta=2, hidden=(6,)), 1.0),  # Sharp ones, and a hidden state.
    ]
    if rough < small:  # The further linear states may only mimic a nonlinearity.
        wishes.append((dict(nx=rough, n_p=1, eta=2, hidden=()), 0.5))
    if best > small + 1:  # The weak modes may be real.
        wishes.append((dict(nx=min(best, small + 3), n_p=2, eta=1, hidden=(6,)), 0.5))
    return [(sizes | {"dependency": "rational"}, share) for sizes, share in wishes]


SMALLER_SHARE = 0.5  # Of `starts`, for a structure below the leader's.
LARGER_SHARE = 0.25  # For one above it, once growing the leader has failed.


def idle_rounds(task: Task, winner: Outcome, *, done: bool) -> int:
    """How many in a row end the search. It is `done` if the leader's residuals are white."""
    if winner.structure.family.linear:
        return 0 if winner.independent > NEARLY_WHITE else 1
    return 1 if done else 2 if task.short else 3


# ---- Ranking. A candidate pays for each doubt, in uncertainties of the log of its error.
NONLINEAR = 2  # The best of many nonlinear candidates is also the luckiest.
FRAGILE = 3
INTEGRATOR = 3  # Beside a model of drift, whose work it can do, to the ruin of every free run.
LEAST_UNCERTAINTY = 0.01  # No difference below 1 % is worth a larger model.


def uncertainty(outcomes: Sequence[Outcome], task: Task) -> float:
    """The statistical uncertainty of the log of the least validation error."""
    leader, val = min(outcomes, key=lambda o: o.val), task.plain.val
    return LEAST_UNCERTAINTY + 1 / np.sqrt(leader.independent * (val.scored.samples if val else 1))


def _integrates(outcome: Outcome, task: Task) -> bool:
    """Whether it has an integrator, or a pole that half a record cannot tell from one."""
    if outcome.structure.own < outcome.structure.nx or not outcome.structure.family.linear:
        return outcome.structure.own < outcome.structure.nx
    length = max(track.length for track in task.plain.train.tracks)
    return bool(np.abs(1 - np.linalg.eigvals(outcome.model.A)).min() * length < 2)


def best(outcomes: Sequence[Outcome], task: Task) -> Outcome:
    """The least validation error after charges. An e-fold number of parameters costs one."""
    price = uncertainty(outcomes, task)
    # Validation data that repeat the training input cannot show overfitting, so Akaike's charge for
    # each parameter stands in.
    akaike = 2 / (max(o.independent for o in outcomes) * task.samples) if task.plain.repeats else 0

    # One-step errors are nearly independent, so on few data the training part can be heard too, at
    # Akaike's final prediction error. Four times the samples halve the uncertainty.
    pooled = task.short and task.objective.predicts
    price, drifts = price / (1 + pooled), task.objective.lags > 0 and not task.objective.gain

    def rank(o: Outcome) -> float:
        parameters = count_parameters(o.model)
        # On few data, a validation error below the training error is luck.
        error = max(o.val, o.best.cost) if task.short else o.val
        if pooled:
            error = (3 * o.best.cost * (1 + 2 * parameters / task.samples) + error) / 4
        doubts = NONLINEAR * (not o.structure.family.linear) + FRAGILE * bool(o.fragile)
        doubts += INTEGRATOR * (drifts and _integrates(o, task))
        charge = price * (np.log(parameters) + doubts) + akaike * parameters
        return np.log(error + o.unseen + 1e-16) + charge

    return min(outcomes, key=rank)


# ---- The last training.
FINAL_STEPS = 300
# Once the held-out data are trained on, nothing tells when to stop. So the model is held near its
# values, of order 1, as if each were known to 0.1, and takes few steps unless there are plenty of
# independent samples for each parameter.
REFIT_PRECISION = 100.0
REFIT_STEPS, REFIT_STEPS_IF_PLENTY, PLENTY = 15, 100, 10

"""The checks of a candidate that need no test data: the stress test, the guard, and the drift."""

import numpy as np
import pytest

import lfrzoo as lz
from lfrzoo.data._sensor import Sensor
from lfrzoo.families._structure import Structure, Wiring
from lfrzoo.families.lfr import FAMILY as LFR
from lfrzoo.families.lti import FAMILY as LTI
from lfrzoo.search._finish import Finish
from lfrzoo.search._hypothesis import Hypothesis
from lfrzoo.search._outcome import conclude
from lfrzoo.search._prepared import Prepared
from lfrzoo.search._present import user_model
from lfrzoo.search._ranking import Charges, Standings
from lfrzoo.search._split import Records
from lfrzoo.search._task import Task
from lfrzoo.simulation._observer import Observer
from lfrzoo.simulation._stream import Track
from lfrzoo.training._objective import Objective
from lfrzoo.training._stress import memory, rectified
from lfrzoo.training._train import Stop, train

pytestmark = pytest.mark.usefixtures("x64")

STRUCTURE, WIRING = Structure(LFR, 2, 1), Wiring(1, 0, 1)
# Each high stretch is followed by a low one, so that only shuffled inputs push for long.
U = np.tile(np.repeat([1.0, -1.0], 10), 6)[:, None] + np.sin(np.arange(120.0))[:, None] / 20


def zeros():
    return {
        name: np.zeros((len(r), len(c))) for name, (r, c) in LFR.axes(STRUCTURE, WIRING).items()
    }


def model(bend=0.0, clock=0.0):
    """x₁⁺ = (0.9 + bend · tanh(x₁ / 20)) x₁ + u, and x₂ sums x₁ p into the output."""
    m = zeros()
    m["Ax"][:], m["Bw"][:, 0], m["Cy"][:] = np.diag([0.9, 1]), (bend, clock), (0.2, 1)
    m["Bu"][0], m["Cz"][0, 0], m["W"][0, 0] = 1, 1, 0.05
    return LFR.build(m, STRUCTURE, WIRING, lz.Scaling(1, 1))


def judged(model, given=()):
    y = np.array(model.simulate(U).y) + np.cos(np.arange(120.0))[:, None] / 9
    tracks = [Track(U, U[:, :0], y), *given]
    suspects = [np.isnan(track.y) for track in tracks]
    records = Records(tracks, 1, suspects, Sensor.perfect(1), np.zeros(1), 0)
    task, own = (
        Task(records, model.scaling, WIRING, None, Stop()),
        Hypothesis(STRUCTURE, Objective()),
    )
    problem, start = task.problem(Observer.free(model, 1), own, np.zeros((1, 2)))
    return conclude(task, problem, train(problem, start, [], task.stop), own, "", 0), task


def best(*outcomes, uncertainty=0.1):
    charges = Charges(np.full(5, 0.2), uncertainty, 0, 0, 0, False, frozenset(), check=0.2)
    return min(outcomes, key=charges.rank)


def test_a_model_that_blows_up_under_shuffled_inputs_loses_a_tie_and_is_guarded():
    (sound, _), (fragile, task) = judged(model()), judged(model(bend=0.16))
    assert not sound.fragile and fragile.fragile and np.isfinite(fragile.score.value)
    tied = sound._replace(score=fragile.score._replace(errors=1.01 * fragile.score.errors))
    assert best(fragile, tied) is tied

    data, pushed = Prepared([], fragile.model.scaling, None, None), np.ones(500)
    free, held = (user_model(fragile, task, data, guard, np.inf) for guard in (False, None))
    assert np.abs(free.simulate(pushed).y).max() > 1e6 > 10 > np.abs(held.simulate(pushed).y).max()
    np.testing.assert_allclose(held.simulate(U[:90]).y, free.simulate(U[:90]).y)
    assert user_model(sound, task, data, None, np.inf).guard is None


def test_a_model_that_diverges_on_validation_data_is_scored_behind_its_guard():
    pushed = Track(np.ones((500, 1)), np.zeros((500, 0)), np.ones((500, 1)))
    assert judged(model(bend=0.16), [pushed])[0].best.val < 10


def test_under_feedback_a_model_pays_for_rectifying_a_dither():
    m = zeros()
    m["Dyu"][:], m["Dyw"][:], m["Dzu"][:], m["W"][0, 2] = 1, 1, 1, 1e-2
    bent = LFR.build(m, STRUCTURE, WIRING, lz.Scaling(1, 1))  # y = u + u² / 100, nearly.
    outcome, task = judged(bent)
    assert rectified(*outcome.posed(task)) == pytest.approx((0.3**2 / 100) ** 2, rel=0.01)
    assert rectified(*judged(model())[0].posed(task)) < 1e-20


@pytest.mark.parametrize("uncertainty", [0.1, 0.01])
def test_a_state_that_serves_as_a_clock_loses_however_long_the_record(uncertainty):
    (sound, _), (clock, _) = judged(model()), judged(model(clock=0.01))
    assert sound.score.unsettled < 1e-6 and clock.score.unsettled > 1.5
    better = clock._replace(score=clock.score._replace(errors=0.9 * sound.score.errors))
    assert best(better._replace(fragile=False), sound, uncertainty=uncertainty) is sound


def test_a_smaller_training_error_does_not_excuse_a_last_training_that_fails_a_check():
    parent = judged(model())[0]
    finish = Finish(parent, Charges(np.full(5, 0.2), 0.1, 0, 0, 0, False, frozenset()), 1)
    better = parent._replace(score=parent.score._replace(errors=parent.score.errors / 5))
    assert not finish._harms(better, parent, validated=False)
    assert finish._harms(better._replace(fragile=True), parent, validated=False)
    assert not finish._harms(better._replace(fragile=True), parent, validated=True)


def test_a_guard_does_not_act_on_the_validation_data_that_chose_the_model():
    u, linear = np.ones((300, 1)), model()
    y = np.array(linear.simulate(4 * u).y)
    outcome, task = judged(linear, [Track(4 * u, u[:, :0], y)])
    held = user_model(outcome, task, Prepared([], linear.scaling, None, None), True, np.inf)
    assert held.guard is not None
    np.testing.assert_allclose(held.simulate(4 * u).y, y, rtol=1e-2)


def swing(period):
    """An undamped resonance that the input drives."""
    m, angle = zeros(), 2 * np.pi / period
    m["Ax"][:] = [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
    m["Bu"][0], m["Cy"][0, 0] = 0.1, 1
    outcome, task = judged(LFR.build(m, STRUCTURE, WIRING, lz.Scaling(1, 1)))
    return outcome.posed(task)


def test_a_swing_is_remembered_though_it_is_in_phase_after_three_repetitions():
    problem, iterate = swing(67.5)  # Four periods are three times the 90 training samples.
    assert memory(problem, iterate._replace(x0=np.eye(1, 2)), 0 * U[:90]) > 0.1


def test_other_inputs_ring_a_swing_that_the_repeated_input_leaves_quiet():
    (problem, iterate), off = swing(37), 0 * U
    pulse = Track(np.eye(90, 1) * 10, np.zeros((90, 0)), np.full((90, 1), np.nan))
    assert memory(problem, iterate, off) == 0 and memory(problem, iterate, off, pulse) > 0.1


@pytest.mark.parametrize(("training_error", "states"), [(0.99, 1), (0.5, 2)])
def test_under_a_drift_a_lucky_forecast_does_not_pay_for_another_state(training_error, states):
    base, task = judged(model())

    def drifting(nx, error, held_out):
        own = Hypothesis(Structure(LTI, nx), Objective(lags=1))
        score = base.score._replace(errors=np.full(5, held_out), independent=np.full(5, 50))
        best = base.best._replace(cost=error)
        return base._replace(hypothesis=own, score=score, best=best, parameters=4 * nx)

    standings = Standings(None, task)
    standings.is_distorted = lambda outcome: False
    for outcome in drifting(1, 1.0, 0.1), drifting(2, training_error, 0.057):
        standings.tried.append((None, outcome._replace(independent=1.0)))
    assert standings.best(True).structure.nx == states

"""The checks of a candidate that need no test data: the stress test, the guard, and the drift."""

import numpy as np
import pytest

import lfrzoo as lz
from lfrzoo.search import _policy as policy
from lfrzoo.search._outcome import conclude
from lfrzoo.search._prepared import Prepared
from lfrzoo.search._present import user_model
from lfrzoo.search._split import Records
from lfrzoo.search._structure import Structure, Wiring
from lfrzoo.search._task import Task
from lfrzoo.search.families.lfr import FAMILY as LFR
from lfrzoo.simulation._observer import Observer
from lfrzoo.simulation._stream import Track
from lfrzoo.training._objective import Objective
from lfrzoo.training._train import Stop, train

pytestmark = pytest.mark.usefixtures("x64")

STRUCTURE, WIRING = Structure(LFR, 2, 1), Wiring(1, 0, 1)
# Each high stretch is followed by a low one, so that only shuffled inputs push for long.
U = np.tile(np.repeat([1.0, -1.0], 10), 6)[:, None] + np.sin(np.arange(120.0))[:, None] / 20


def model(bend=0.0, clock=0.0):
    """x₁⁺ = (0.9 + bend · tanh(x₁ / 20)) x₁ + u, and x₂ sums x₁ p into the output."""
    m = {name: np.zeros((len(r), len(c))) for name, (r, c) in LFR.axes(STRUCTURE, WIRING).items()}
    m["Ax"][:], m["Bw"][:, 0], m["Cy"][:] = np.diag([0.9, 1]), (bend, clock), (0.2, 1)
    m["Bu"][0], m["Cz"][0, 0], m["W"][0, 0] = 1, 1, 0.05
    return LFR.build(m, STRUCTURE, WIRING, lz.Scaling(1, 1))


def judged(model, given=(), **options):
    track = Track(
        U, U[:, :0], np.array(model.simulate(U).y) + np.cos(np.arange(120.0))[:, None] / 9
    )
    records = Records([track], given, 0)
    task = Task(records, model.scaling, WIRING, Objective(), None, Stop(), **options)
    problem, start = task.problem(Observer.free(model, 1), STRUCTURE, np.zeros((1, 2)))
    return conclude(task, problem, train(problem, start, [], task.stop), STRUCTURE, "", 0), task


def test_a_model_that_blows_up_under_shuffled_inputs_loses_a_tie_and_is_guarded():
    (sound, _), (fragile, task) = judged(model()), judged(model(bend=0.16))
    assert not sound.fragile and fragile.fragile and np.isfinite(fragile.val)
    tied = sound._replace(best=fragile.best._replace(val=1.01 * fragile.val), unseen=fragile.unseen)
    assert policy.best([fragile, tied], task) is tied

    data, pushed = Prepared([], [], fragile.model.scaling, [], []), np.ones(500)
    free, held = (user_model(fragile, task, data, guard, np.inf) for guard in (False, None))
    assert np.abs(free.simulate(pushed).y).max() > 1e6 > 10 > np.abs(held.simulate(pushed).y).max()
    np.testing.assert_allclose(held.simulate(U[:90]).y, free.simulate(U[:90]).y)
    assert user_model(sound, task, data, None, np.inf).guard is None


def test_a_model_that_diverges_on_validation_data_is_scored_behind_its_guard():
    pushed = Track(np.ones((500, 1)), np.zeros((500, 0)), np.ones((500, 1)))
    assert judged(model(bend=0.16), [pushed])[0].val < 10


def test_under_feedback_a_model_pays_for_rectifying_a_dither():
    m = {name: np.zeros((len(r), len(c))) for name, (r, c) in LFR.axes(STRUCTURE, WIRING).items()}
    m["Dyu"][:], m["Dyw"][:], m["Dzu"][:], m["W"][0, 2] = 1, 1, 1, 1e-2
    bent = LFR.build(m, STRUCTURE, WIRING, lz.Scaling(1, 1))  # y = u + u² / 100, nearly.
    assert judged(bent, steered=True)[0].unseen == pytest.approx((0.3**2 / 100) ** 2, rel=0.01)
    assert judged(bent)[0].unseen < 1e-20 and judged(model(), steered=True)[0].unseen < 1e-6


def test_a_state_that_serves_as_a_clock_loses():
    (sound, task), (clock, _) = judged(model()), judged(model(clock=0.01))
    assert sound.unseen < 1e-6 < clock.val < clock.unseen
    better = clock._replace(best=sound.best._replace(val=sound.val / 2, cost=0.0), fragile=False)
    assert policy.best([better, sound], task) is sound

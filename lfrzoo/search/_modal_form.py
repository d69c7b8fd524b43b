"""Any linear task as the free run of a stable model, which is what the modal form can fit."""

from collections.abc import Sequence

import numpy as np

from ..families._constraints import NoFeedthrough
from ..linear._arx import filled
from ..linear._estimates import Estimate, high_pass, stabilised
from ..models._fields import replace
from ..models._lti import LinearStateSpace
from ..simulation._modal import ModalSimulator, Modes
from ..simulation._observer import Observer
from ..simulation._stream import Matrix, Stream, Track
from ..training._objective import Objective
from ..training._problem import Iterate, Problem
from ._hypothesis import Hypothesis
from ._outcome import X0_WINDOW
from ._task import Task


class ModalForm:
    """An observer with a gain is a stable model whose inputs are u and y.

    Integrators and drift are filtered out of the data, and then the form is not `exact`: its
    optimum is only near the task's.
    """

    def __init__(self, task: Task, hypothesis: Hypothesis):
        structure, data = hypothesis.structure, task.data(hypothesis)
        self._task, self._structure, self._objective = task, structure, hypothesis.objective
        self._gain, self.direct = hypothesis.objective.gain, not hypothesis.has(NoFeedthrough)
        drifts = "drift" in hypothesis.assumptions
        self.exact = not (drifts or structure.integrates)
        self._u0 = np.zeros(task.wiring.nu) if structure.rest is None else structure.rest
        tracks: Sequence[Track] = [t._replace(u=t.u - self._u0) for t in data.train.tracks]
        for constraint in structure.constraints:
            tracks = constraint.tracks(tracks)
        if drifts:
            tracks = [Track(high_pass(t.u), t.d, high_pass(filled(t)) + 0 * t.y) for t in tracks]
        self.tracks = tracks
        self.stream = Stream(
            [t._replace(u=np.c_[t.u, filled(t)]) if self._gain else t for t in tracks]
        )
        rests = [structure.rests(origin) for origin in data.origins]
        self._moving = ~np.c_[rests] if self.exact and not self._gain else np.ones((len(tracks), 1))

    def problem(self, estimate: Estimate, stream: Stream | None = None) -> tuple[Problem, Iterate]:
        """The training of `estimate`, on all tracks or on a `stream` of the first ones' heads."""
        (A, B, C, D, K), stream = estimate, stream or self.stream
        D_free = np.full(D.shape, float(self.direct))
        if self._gain:
            A, B = A - K @ C, np.c_[B - K @ D, K]
            D, D_free = (np.pad(m, ((0, 0), (0, len(C)))) for m in (D, D_free))
        modes = Modes.of(stabilised(A), B, C, D * D_free, np.zeros(len(C)))
        simulator = ModalSimulator(modes)
        x0_freedom = self._moving[: len(stream.tracks)] * modes.used
        errors = simulator.errors(simulator.theta, np.zeros(x0_freedom.shape), stream)
        offset = np.ma.median(np.ma.array(errors, mask=stream.weight == 0), axis=0).filled(0)
        simulator = ModalSimulator(modes._replace(y0=offset))
        problem = Problem(
            simulator,  # pyright: ignore[reportArgumentType]
            Objective(loss=self._objective.loss),
            stream,
            freedom=simulator.freedom(D_free),
            x0_freedom=x0_freedom,
        )
        x0 = simulator.first_states(stream, X0_WINDOW)
        return problem, Iterate(simulator.theta, x0 * x0_freedom)

    def observer(self, problem: Problem, iterate: Iterate) -> tuple[Observer, Matrix | None]:
        """The task's own observer, with states of unit size; and their x0 if the form is exact."""
        simulator, task, nu = problem.simulator, self._task, len(self._u0)
        assert isinstance(simulator, ModalSimulator)
        modes = simulator.modes(iterate.theta)
        sizes = simulator.sizes(iterate.theta, iterate.x0, problem.train)[modes.used]
        (A, B, C, D), y0, u0 = modes.matrices(), modes.y0, self._u0
        B, C, x0 = B / sizes[:, None], C * sizes, iterate.x0[:, modes.used] / sizes
        K = np.zeros(C.T.shape)
        if self._gain:
            K, D = B[:, nu:], D[:, :nu]
            # The gain acts on y less its operating point, which moves the state by a constant.
            settled = np.linalg.solve(np.eye(len(A)) - A, K)
            y0 = np.linalg.lstsq(np.eye(len(C)) - C @ settled, y0, rcond=1e-6)[0]
            A, B, x0 = A + K @ C, B[:, :nu] + K @ D, x0 - settled @ y0
        if integrators := self._structure.nx - self._structure.own:
            # A mean increment is the work of a constant input.
            steady = C @ np.linalg.lstsq(np.eye(len(A)) - A, B, rcond=1e-9)[0] + D
            u0 = u0 - np.linalg.lstsq(steady, y0, rcond=1e-6)[0] * (self._structure.rest is None)
            y0 = np.zeros_like(y0)
        for constraint in self._structure.constraints:
            A, B, C, D = constraint.complete(A, B, C, D)
        scaling = replace(task.scaling, u0=u0, y0=y0)
        observer = self._objective.observer(LinearStateSpace(A, B, C, D, scaling))
        if self._gain:
            K = np.r_[np.zeros_like(K), np.eye(integrators)] if integrators else K
            observer = replace(observer, gain=K)
        return observer, np.pad(x0, ((0, 0), (0, observer.decay.size))) if self.exact else None

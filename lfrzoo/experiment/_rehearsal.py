"""A test played on the model: its response, and how that depends on what is still uncertain."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..data._dataset import Dataset
from ..diagnostics._trial import Trial, joined
from ..models._continuous import sampled
from ..models._covariance import covariance_of
from ..simulation._ahead import observer_of
from ..simulation._prepare import Frame
from ..simulation._simulator import Simulator
from ..simulation._stream import Matrix, Stream, Vector

_STEP = 1e-7


class Response(NamedTuple):
    """The inputs and outputs in the user's units, and the scaled outputs' derivatives.

    They are taken along the columns of the covariance's root, in which the covariance is I.
    `slopes` are those of a free run, or under a controller of the prediction. `whitened` are those
    of the one-step prediction over its error, so that their Gram matrix is the Fisher information.
    """

    u: Matrix
    y: Matrix
    slopes: Float[np.ndarray, "time ny direction"]
    whitened: Float[np.ndarray, "time ny direction"]
    state: Any


class Rehearsal:
    """Runs a model, and a neighbour along each direction of its covariance, from `state` on.

    With a controller, a signal holds the set points and then the dither. `trial` is one step ahead.
    """

    def __init__(self, trial: Trial, x: Vector, controller: Any, limits: Matrix, chunk: int):
        model: Any = trial.model
        self._frame = frame = Frame(model, "data", trial.records)
        self._ts, self._d = trial.ts, joined(trial.records, "d")[:, : model.nd].mean(axis=0)
        self.scales, self._offsets = model.scaling.scales("y"), model.scaling.offsets("y")
        noise = np.sqrt(np.nanmean(trial.error[trial.scored] ** 2, axis=0)) / self.scales
        self.seen = np.array([np.nanmin(trial.y, axis=0), np.nanmax(trial.y, axis=0)])
        self._noise = np.fmax(noise, 100 * _STEP)
        observer = observer_of(frame.model, Stream([frame.track(trial.records[0])]))
        self._simulator = simulator = Simulator(observer, frame.sizes)
        covariance = covariance_of(model)
        self._steps = _STEP / np.fmax(np.abs(covariance.factor).max(axis=0), 1e-100)
        moves = np.zeros((1 + len(self._steps), len(simulator.theta)))
        moves[1:, covariance.rows] = (covariance.factor * self._steps).T
        self._points = [simulator.point(simulator.theta + move) for move in moves]
        self._loop, self._chunk, loop_state = None, chunk, None
        if controller is not None:
            plant, u = sampled(model, trial.ts), joined(trial.records, "u").mean(axis=0)
            start = np.pad(x, (0, plant.nx - len(x)))
            self._loop = controller, plant, self._d, limits
            loop_state = controller.init(u, plant.step(start, u, self._d)[1], self._d), start, u
        runs = 2 if controller is None else 1
        x0 = np.pad(x, (0, simulator.nx - len(x)))
        self.state = np.tile(x0, (len(moves), runs, 1)), loop_state

    @np.errstate(all="ignore")
    def play(
        self, signals: list[Matrix], keep: int, directions: int | None = None
    ) -> list[Response]:
        """Each of these signals of one length, with the state after its first `keep` samples.

        With fewer `directions` than all, it is a quick look whose state is of no use.
        """
        (x0, _), count, length = self.state, len(signals), len(signals[0]) + 1
        if self._loop:
            u, y, loop_states = zip(*(self._close(s, keep) for s in signals), strict=True)
            pairs = zip(u, y, strict=True)
            tracks = [self._track(u)._replace(y=self._scaled(y)) for u, y in pairs]
        else:
            u, loop_states, tracks = signals, [None] * count, [*map(self._track, signals)]
            starts = np.repeat(x0[0, :1], count, axis=0)
            free = np.split(self._simulator.run(self._points[0], starts, Stream(tracks))[1], count)
            y = [self._frame.outputs(part[:-1]) for part in free]
            tracks += [track._replace(y=part) for track, part in zip(tracks, free, strict=True)]
        stream, states, outputs = Stream(tracks), [], []
        for point, starts in zip(self._points[: directions and directions + 1], x0, strict=False):
            x, y_hat = self._simulator.run(point, np.repeat(starts, count, axis=0), stream)
            states.append(x[keep::length].reshape(len(starts), count, -1).copy())
            outputs.append(y_hat.reshape(len(starts), count, length, -1)[:, :, :-1].copy())
        slopes = np.stack([other - outputs[0] for other in outputs[1:]], axis=-1)
        slopes /= self._steps[:directions]
        whitened, ends = slopes[-1] / self._noise[:, None], np.moveaxis(np.array(states), 2, 0)
        parts = u, y, slopes[0], whitened, zip(ends, loop_states, strict=True)
        return [Response(*own) for own in zip(*parts, strict=True)]

    def _track(self, u: Matrix) -> Any:
        """With one more sample, whose state is the one after the signal."""
        u = np.r_[u, u[-1:]]
        return self._frame.track(Dataset(u, None, np.tile(self._d, (len(u), 1)), self._ts))

    def _scaled(self, y: Matrix) -> Matrix:
        return (np.r_[y, y[-1:]] - self._offsets) / self.scales

    def _close(self, signal: Matrix, keep: int) -> tuple[Matrix, Matrix, Any]:
        """In chunks of one length, which are compiled once."""
        states, parts = [self.state[1]], []
        for part in np.split(signal, len(signal) // self._chunk):
            state, (u, y) = _run_loop(self._loop, states[-1], part)
            states.append(state)
            parts.append((np.nan_to_num(u), y))
        u, y = map(np.concatenate, zip(*parts, strict=True))
        return u, y, states[keep // self._chunk]


@eqx.filter_jit
def _run_loop(loop: Any, state: Any, signal: Any) -> Any:
    controller, plant, d, limits = loop

    def sample(state: Any, now: Any) -> Any:
        (own, x, u), (reference, dither) = state, jnp.split(now, [plant.ny])
        own, u = controller.step(own, reference, plant.step(x, u, d)[1], d)
        x, y = plant.step(x, u := jnp.clip(u + dither, *limits), d)
        return (own, x, u), (u, y)

    return jax.lax.scan(sample, state, signal)

"""`discretise`: a continuous model at a sample time, and the error that this leaves."""

import contextlib
import math
from typing import Any

import jax
import numpy as np
import scipy

from .._errors import LfrzooError, check_not_result, check_positive, warn
from .._precision import in_float64
from ..data._dataset import Records, as_records
from ..data._times import same_step
from ..models._continuous import ContinuousModel
from ..models._fields import replace
from ..models._flow import Clocked, SampledModel
from ..models._lfr import SelfScheduledLFR
from ..models._lti import LinearStateSpace
from ..models._model import AbstractScaledModel, with_extras
from ..simulation._observer import Observer
from ..simulation._prepare import check_record, scaled_track, unscaled, with_scaling
from ..simulation._simulator import Simulator
from ..simulation._stream import Matrix, Stream, Track
from ..simulation._timing import calibrated, resampled, steps_of, with_clock
from ._box import absorb, as_plant
from ._hold import held_lfr, hold, with_state_map
from ._matrices import SCHEDULED, check_model, own_matrices, unwrap

TOLERANCE = 0.005

_FEWEST, _MOST = 2000, 20_000  # Samples of the simulation that measures the error.
_TYPICAL_STEPS = 500  # Its duration, within those.
_FAR = 10  # Deviations of an output. A simulation counts until it gets there.
_DOUBLINGS = 4


@in_float64
def discretise(
    model: AbstractScaledModel,
    ts: float,
    data: Records | None = None,
    *,
    tolerance: float = TOLERANCE,
) -> AbstractScaledModel:
    """The discrete model at the sample time `ts`, with the same state, for an input that is held.

    A linear model is exact. An LPV model cannot be, since p moves within a sample: it becomes a
    `SelfScheduledLFR` of the same sizes, with p and w held at their values in the middle of the
    sample. Where that misses `tolerance`, and for any other family, the result takes Runge-Kutta
    steps instead, and so has no LFR to certify. The result's `sampling_error` is the error found.

    A delay is rounded to whole samples. The noise model is kept only at its own sample time.

    Args:
        model: A `ContinuousModel`, or a model of `Physics`.
        ts: The sample time in seconds.
        data: Their inputs drive the simulation that measures the error. By default random steps
            of the size seen in training do.
        tolerance: The largest RMS error of that simulation, as a share of each output's deviation.
            `math.inf` insists on an LFR.
    """
    check_not_result(model, "discretise")
    if isinstance(model, SampledModel):  # It still has its derivative.
        model = ContinuousModel(unwrap(model)[0], time_unit=model.time_unit)
    if not isinstance(model, ContinuousModel):
        raise LfrzooError(
            f"model is a {type(model).__name__}, not a continuous model; get one from "
            "identify(train, continuous=True)"
        )
    span = (ts := check_positive("ts", ts)) / model.time_unit
    tolerance = tolerance if tolerance == math.inf else check_positive("tolerance", tolerance)
    inner = check_model(model.model, "discretise", (type(model.model),))
    if type(inner) is LinearStateSpace:
        A, B = np.hsplit(hold(np.c_[inner.A, inner.B], span)[0], [inner.order])
        found, error = LinearStateSpace(A, B, inner.C, inner.D, inner.scaling), 0.0
    else:
        plain = with_scaling(inner, unscaled(inner.scaling))
        found, error = _approximate(plain, _probe(model, ts, data), span, tolerance)
    if isinstance(found, SampledModel):
        found = replace(found, time_unit=model.time_unit)
    if error > tolerance:
        warn(
            f"the discrete model differs from the continuous one by {error:.2%}; the simulation "
            "may be unstable or chaotic, so give data that the model follows"
        )
    same = same_step(ts, model.ts or model.time_unit)
    extras = dict(delay=_delay(model, ts), guard=model.guard, noise=model.noise if same else None)
    found = with_scaling(found, replace(inner.scaling, ts=ts))
    return with_extras(found, **extras, sampling_error=error)


def _delay(model: ContinuousModel, ts: float) -> list[int]:
    seconds = np.array(model.delay) * (model.ts or model.time_unit)
    samples = np.round(seconds / ts).astype(int)
    if not np.allclose(samples * ts, seconds, 1e-3, 0):
        warn(
            f"the dead times of {seconds.round(9).tolist()} s become {samples.tolist()} samples of "
            f"{ts:.6g} s; choose a sample time that divides them"
        )
    return samples.tolist()


def _probe(model: ContinuousModel, ts: float, data: Records | None) -> Track:
    """Scaled inputs at the sample time."""
    own, scaling = model.ts or model.time_unit, model.scaling
    if data is not None:
        record = max(as_records("data", data), key=len)
        check_record(replace(scaling, ts=None), "data", record)
        t = np.r_[0, np.cumsum(steps_of(record, own)[:-1])]
        rows = max(int(np.searchsorted(t, _MOST * ts)), 2)
        even = resampled(t[:rows], scaled_track(scaling, record).part(0, rows), ts)
        u, d, _ = even.part(0, _MOST)
    else:
        rng, n = np.random.default_rng(0), int(np.clip(_TYPICAL_STEPS * own / ts, _FEWEST, _MOST))
        stay = int(np.clip(4 * own / ts, 2, n // 20))
        rows = np.cumsum(rng.random(n) < 1 / stay)
        u, d = (rng.uniform(-1, 1, (n + 1, size))[rows] for size in (model.nu, model.nd))
        d = scipy.ndimage.uniform_filter1d(d, stay, axis=0)
    return Track(u, d, np.full((len(u), model.ny), np.nan))


def _run(model: Any, track: Track, x0: np.ndarray) -> tuple[Matrix, Matrix]:
    stream = Stream([track])
    simulator = Simulator(Observer.free(model, model.ny), stream.sizes)
    return simulator.run(simulator.point(simulator.theta), x0, stream)


@np.errstate(all="ignore")
def _approximate(model: Any, track: Track, span: float, tolerance: float) -> tuple[Any, float]:
    """The LFR or the fewest substeps that are within `tolerance`, and the error."""
    timed = with_clock(track, np.full(track.length, span), "zero")
    substeps = calibrated(Clocked(model, 1, "zero"), timed).substeps
    x0 = np.full(model.order, 0.0 if model.nu else 0.5)

    def integrated(substeps: int) -> tuple[Matrix, Matrix]:
        return _run(Clocked(model, substeps, "zero"), timed, x0)

    x, y = integrated(2 * substeps)
    far = ~np.all(np.abs(y - y[0]) < _FAR * (1 + np.median(np.abs(y[:20] - y[0]))), axis=1)
    rows = slice(max(int(np.argmax(far)), 2) if far.any() else None)

    def error(y_hat: Matrix, y: Matrix) -> float:
        shares = np.sqrt(np.mean((y_hat - y)[rows] ** 2, axis=0)) / (y[rows].std(axis=0) + 1e-12)
        return float(shares.max()) if np.isfinite(shares).all() else math.inf

    if type(model) in SCHEDULED:
        schedule = jax.jit(jax.vmap(lambda *sample: model.scheduler(*sample)))
        p = np.asarray(schedule(x[rows], track.u[rows] - model.scaling.u0, track.d[rows]))
        with contextlib.suppress(LfrzooError):  # The LFR is ill-posed, or has overflowed.
            lfr = _lfr(model, np.clip(np.nan_to_num(p).mean(axis=0), -1, 1), span)
            if (found := error(_run(lfr, track, x0)[1], y)) <= tolerance:
                return lfr, found
    found = error(integrated(substeps)[1], y)
    for _ in range(_DOUBLINGS):
        if found > tolerance:
            substeps, coarse, y = 2 * substeps, y, integrated(4 * substeps)[1]
            found = error(coarse, y)
    return SampledModel(model, 1.0, substeps), found


def _lfr(model: Any, centre: np.ndarray, span: float) -> SelfScheduledLFR:
    """Exact while p is `centre`. What p adds to that is held, which is of second order in time."""
    ones = np.ones(len(centre))
    plant = absorb(own_matrices(model), centre, ones)
    mean = hold(np.delete(plant.M[: plant.nx], plant.parts[1], axis=1), span)[1]
    plant = as_plant(absorb(held_lfr(plant, span), -centre, ones))
    return SelfScheduledLFR(plant, with_state_map(model.scheduler, mean), model.scaling)

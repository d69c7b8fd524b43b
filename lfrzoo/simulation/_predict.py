"""Using a model on a record: the initial state from a window, then free simulation."""

from typing import Any, overload

import numpy as np
from jaxtyping import Float

from .._errors import check_count, warn
from .._precision import in_float64
from ..data._dataset import Dataset, as_records
from ..models._model import Model, extras_of
from ..models._scaling import Scaling
from ._ahead import ahead, observer_of
from ._initial_state import simulate_from_window
from ._limits import WINDOW, diverged_at
from ._observer import Observer
from ._prepare import Frame, initial_states
from ._simulator import Simulator
from ._stream import Stream

Outputs = Float[np.ndarray, "time ny"]

# Fresh data from the same experiment pass the extremes of the training data by a little.
_RANGE_MARGIN = 0.1


@overload
def predict(
    model: Model, data: Dataset, window: int = WINDOW, *, x0: Any = None, horizon: int | None = None
) -> Outputs: ...
@overload
def predict(
    model: Model,
    data: list[Dataset] | tuple[Dataset, ...],
    window: int = WINDOW,
    *,
    x0: Any = None,
    horizon: int | None = None,
) -> list[Outputs]: ...
def predict(
    model: Model, data: Any, window: int = WINDOW, *, x0: Any = None, horizon: int | None = None
) -> Any:
    """Simulate `model` freely over a record, or predict it some samples ahead, in float64.

    It warns when the record leaves the range seen in training, when the model's guard acts, and
    when the simulation diverges.

    Args:
        model: Any model with `step` and `nx`.
        data: A `Dataset`, or a list of them for a list of outputs.
        window: The outputs of this many first samples give the initial state; a free run never
            reads later ones. Missing ones are passed over. With none, the initial state is zero.
        x0: The initial state, if known, or one for each record. The window is then not used.
        horizon: Predict each output from the outputs up to this many samples before it, through
            the model's noise model. A model without one learns an offset on each output, or gets
            a Kalman gain if it is unstable or integrates.
    """
    outputs, runs = [], replay(model, data, window, x0, horizon)
    for record, (_, x, y) in zip(as_records("data", data), runs, strict=True):
        for message in cautions(model, record, x, y):
            warn(message)
        outputs.append(y)
    return outputs[0] if isinstance(data, Dataset) else outputs


def estimate_x0(model: Model, data: Any, window: int = WINDOW) -> Float[np.ndarray, "*records nx"]:
    """The initial state that `predict` starts from: a vector, or a row for each of a list."""
    x0 = np.array([run[0] for run in replay(model, data, window)])
    return x0[0] if isinstance(data, Dataset) else x0


@in_float64
@np.errstate(all="ignore")
def replay(
    model: Model, data: Any, window: int, x0: Any = None, horizon: int | None = None
) -> list[tuple[np.ndarray, np.ndarray, Outputs]]:
    """The initial state, the states and the outputs of each record, with no warning."""
    records, window = as_records("data", data), check_count("window", window, 0)
    frame, runs = Frame(model, "data", records), []
    nx, tracks = model.nx, [*map(frame.track, records)]
    given = None if x0 is None else initial_states(x0, len(records), nx)
    observer, noise = Observer.free(frame.model, frame.sizes[2]), extras_of(model).noise
    if horizon is not None:
        horizon = check_count("horizon", horizon)
        observer = observer_of(frame.model, Stream(tracks[:1], frame.weights))
    elif given is None and noise and noise.trained and not noise.gain.any():
        # A disturbance in the window must not be taken for an initial state.
        observer = Observer(frame.model, observer.gain, noise.decay, noise.drive)
    simulator = Simulator(observer, frame.sizes)
    theta, point = simulator.theta, simulator.point(simulator.theta)
    for i, track in enumerate(tracks):
        if given is None:
            start, x, y = simulate_from_window(simulator, theta, track, window, frame.weights)
        else:
            start = np.pad(given[i], (0, observer.decay.size))
            x, y = simulator.run(point, start, Stream([track], frame.weights))
        if horizon != 1 and (horizon or observer.decay.size):
            # Until the first output has been read, the prediction is a free run.
            blind = Stream([track._replace(y=np.full_like(track.y, np.nan)).part(0, horizon)])
            first = start if horizon else np.pad(start[:nx], (0, observer.decay.size))
            y = simulator.run(point, first, blind)[1]
            if horizon and horizon < track.length:
                y = np.r_[y[:-1], ahead(observer, x, track, horizon)]
        runs.append((start[:nx], x[:, :nx], frame.outputs(y)))
    return runs


def cautions(model: Model, record: Dataset, x: np.ndarray, y_hat: Outputs) -> list[str]:
    """Reasons not to trust the states `x` and the outputs `y_hat` on `record`."""
    scaling, messages = getattr(model, "scaling", None), []
    for group in "udy" if isinstance(scaling, Scaling) else ():
        signal = getattr(record, group)
        columns = () if signal is None else signal.T
        for channel, values in zip(getattr(scaling, group), columns, strict=False):
            messages += out_of_range(channel, values[~np.isnan(values)])
    if (guard := extras_of(model).guard) and (acted := guard.radius(x) > 1).any():
        messages.append(
            f"the model's guard acted in {acted.sum()} of {len(x)} samples, first in sample "
            f"{np.argmax(acted)}: there it held the state within the region seen in training"
        )
    if (sample := diverged_at(model, record, y_hat)) is not None:
        observed = (noise := extras_of(model).noise) and noise.gain.any()
        remedy = "give a horizon, for this model was not trained to run freely"
        messages.append(
            f"the simulation diverges at sample {sample} of {len(record)}, and means nothing from "
            f"there on; {remedy if observed else 'train on data that cover its range'}"
        )
    return messages


def out_of_range(channel: Any, values: np.ndarray) -> list[str]:
    if channel.low is None:
        return []
    margin = _RANGE_MARGIN * (channel.high - channel.low) + 1e-9 * channel.scale
    count = np.count_nonzero((values < channel.low - margin) | (values > channel.high + margin))
    # A few stray samples are the tails of the same distribution, unless they are far out.
    far = count and max(channel.low - values.min(), values.max() - channel.high) > 5 * margin
    if count <= 0.002 * len(values) and not far:
        return []
    return [
        f"{channel.name!r} spans {values.min():.4g} to {values.max():.4g}, outside the range "
        f"{channel.low:.4g} to {channel.high:.4g} seen in training; the model extrapolates there"
    ]

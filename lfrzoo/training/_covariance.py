"""How well the data determine a trained model's values: a sandwich estimate."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from ..models._covariance import Covariance, fingerprint, thinned
from ..models._model import with_extras
from ..models._physics import physics_of
from ..simulation._limits import wild
from ..simulation._simulator import flat
from ..simulation._stream import Matrix, Vector
from ._problem import Iterate, Problem
from ._sensitivity import Jacobian, affordable, errors_at, jacobian, part_of, without_initial_states
from ._spectrum import misfits, projected_noise
from ._train import Stop, StoppedError, one_blas_thread, watched

# An eigenvalue below this share of the largest is rounding.
_FLAT = 1e-13
# A factor of this many values takes 0.8 MB of a model file. Columns are mixed in some groups.
_MOST_STORED, _FEWEST_COLUMNS, _GROUPS = 36_000, 64, 6
# Random models may owe this share of their spread to the model's curvature in its values.
_BEND, _TRIALS, _LONGEST_STEP, _MOST_MADE_UP = 0.5, 4, 0.25, 1.15


def with_covariance(
    model: Any, problem: Problem, iterate: Iterate, deadline: float = np.inf
) -> Any:
    """`model`, which has the values of `iterate`, with their covariance on `problem`.

    Where there can be none, the reason stands in its place.
    """
    with np.errstate(all="ignore"), one_blas_thread():
        try:
            found = _estimate(model, watched(problem, Stop(deadline)), iterate)
        except StoppedError:
            found = "the budget left no time for one; lz.fit(model, data, stages=[]) adds it"
        except np.linalg.LinAlgError:
            found = "its derivatives overflow on the training data; train a stable model"
    return with_extras(model, covariance=found)


def _estimate(model: Any, whole: Problem, iterate: Iterate) -> Covariance | str:
    sizes, simulator = whole.sizes(), whole.simulator
    sizes = np.where(sizes > 0, np.maximum(sizes, np.abs(iterate.theta)), 0)
    rows, (samples, by_differences) = np.flatnonzero(sizes[: whole.gain.start]), affordable(whole)
    if not rows.size:
        return "none of its values was trained; freeze fewer"
    if not samples:
        return (
            f"one for {rows.size} values and {simulator.nx} states would take too long; freeze "
            "the parts that are certain, or choose a smaller model"
        )
    problem, iterate = part_of(whole, iterate, samples)
    errors, stream = errors_at(problem, *iterate), problem.train
    outputs = simulator.run(simulator.point(iterate.theta), iterate.x0, stream)[1]
    if wild(outputs, stream.y).any():
        return "it diverges on its training data; train a stable model"
    weights, noise = _as_least_squares(problem, errors)
    # Training may end on the edge of a switch in the equations, which a difference would cross.
    by_differences = by_differences and not physics_of(model)
    J = jacobian(problem, iterate, sizes, by_differences) * weights[:, None]
    J, used = without_initial_states(problem, J)
    found = _directions(J, noise, stream.weight > 0, used, stream.samples / whole.train.samples)
    if found is None:
        return "its data leave too few samples to tell the noise from; give more, or freeze a part"
    steps, k = np.zeros((len(sizes), found.factor.shape[1])), len(found.lengths)
    steps[sizes > 0] = sizes[sizes > 0, None] * found.factor
    reach = np.pad(_reach(problem, iterate, steps[:, :k], found, weights), (0, len(steps.T) - k))
    misfit = misfits(found.basis, noise, outputs, stream)
    return Covariance(fingerprint(model), places(whole)[rows], steps[rows], k, reach, misfit)


class _Directions(NamedTuple):
    """A root of the covariance. Its first columns are determined, and have these `lengths` and
    `effects`: the norms of their changes of the values, and of the weighted errors. `basis` spans
    the changes of the errors."""

    factor: Matrix
    lengths: Vector
    effects: Vector
    basis: Jacobian


def _directions(
    J: Jacobian, noise: Matrix, measured: np.ndarray, used: int, share: float
) -> _Directions | None:
    """H⁻¹ Cov(Jᵀ noise) H⁻¹ where H = JᵀJ is firm, and a step of natural size where it is not.

    Initial states have taken up `used` of the errors, which are this `share` of all that trained.
    """
    count, J = measured.sum(), J.reshape(-1, J.shape[2])
    if not np.isfinite(normal := J.T @ J).all():
        raise np.linalg.LinAlgError
    # No value's unit is to change the outputs by more than their own size.
    units = 1 / np.sqrt(1 + np.diag(normal) / count)
    curvatures, axes = np.linalg.eigh(normal := normal * np.outer(units, units))
    lengths = np.sqrt((np.sum(noise**2) / count + 1e-32) / np.maximum(curvatures, 1e-300))
    firm = (lengths < 1) & (curvatures > _FLAT * curvatures[-1])
    if not firm.any() or count - used < 1.25 * firm.sum() + 4:
        return None
    inverse = axes[:, firm] / np.sqrt(curvatures[firm])
    basis = (J @ (units[:, None] * inverse)).reshape(*noise.shape, -1)
    meat = projected_noise(basis, noise, measured) * share * count / (count - used)
    variances, turn = np.linalg.eigh(meat)
    principal, deviations, _ = np.linalg.svd(inverse @ turn * np.sqrt(variances.clip(0)), False)
    own, rest = _stored(principal * deviations, axes[:, ~firm] * lengths[~firm].clip(0, 1))
    effects = np.sqrt(np.sum(own * (normal @ own), axis=0).clip(0))
    factor = units[:, None] * np.c_[own, rest]
    return _Directions(factor, np.linalg.norm(own, axis=0), effects, basis)


def places(problem: Problem) -> np.ndarray:
    """Where the model's part of theta stands among all its values, frozen ones included."""
    simulator = problem.simulator
    leaves = jax.tree.leaves(simulator.observer(simulator.theta).model)
    pairs = zip(leaves, simulator.layout.leaves, strict=False)
    live = [np.full(a.size, kind == "live") for a, (kind, _) in pairs if eqx.is_inexact_array(a)]
    return np.flatnonzero(flat(live))


def _as_least_squares(problem: Problem, errors: Matrix) -> tuple[Vector, Matrix]:
    """The weight of each output and the noise, in least squares that move theta as the loss does.

    An error pulls with ψ = slope · e, and the weight is the root of the mean of ∂ψ/∂e.
    """
    measured = np.sign(problem.train.weight)

    def pull(errors: Matrix) -> Matrix:
        return problem.objective.weigh(errors, measured)[1] * errors

    # Nudges of random sign leave alone the scale that a loss takes from all errors together.
    signs = measured * np.random.default_rng(0).choice([-1.0, 1.0], errors.shape)
    nudges, pulls = signs * (1e-4 * np.abs(errors).mean(axis=0) + 1e-100), pull(errors)
    slopes = np.sum((pull(errors + nudges) - pulls) * nudges, axis=0)
    slopes = np.fmax(slopes / np.sum(nudges**2, axis=0), 1e-100)
    weights = np.sqrt(slopes / slopes.min(where=measured.any(axis=0), initial=np.inf))
    return weights, pulls / slopes * weights


def _stored(determined: Matrix, rest: Matrix) -> tuple[Matrix, Matrix]:
    """Both with fewer columns, if they are too large for a file. Long ones mix with long ones."""
    count = max(_MOST_STORED // len(rest), _FEWEST_COLUMNS)
    if len(rest) <= count:
        return determined, rest
    rest = thinned(rest, count // 4)
    each = (count - rest.shape[1]) // _GROUPS
    return np.hstack([thinned(c, each) for c in np.array_split(determined, _GROUPS, 1)]), rest


def _reach(
    problem: Problem, iterate: Iterate, steps: Matrix, found: _Directions, weights: Vector
) -> Vector:
    """Long steps are cut until random ones hardly bend the errors. Short ones make up for that."""
    (theta, x0), centre = iterate, errors_at(problem, *iterate)
    draws = np.random.default_rng(0).normal(size=(_TRIALS, len(found.lengths)))
    size = np.linalg.norm(found.effects)

    def straight(step: Vector) -> bool:
        bend = (errors_at(problem, theta + step, x0) + errors_at(problem, theta - step, x0)) / 2
        return bool(np.linalg.norm((bend - centre) * weights) <= _BEND * size + 1e-9)

    for longest in min(found.lengths.max(), _LONGEST_STEP) * 0.6 ** np.arange(24):
        reach = np.fmin(1, longest / found.lengths)
        reach *= np.fmin(size / np.linalg.norm(reach * found.effects), _MOST_MADE_UP)
        if all(straight(steps @ (reach * draw)) for draw in draws):
            return reach
    return np.zeros(len(found.lengths))

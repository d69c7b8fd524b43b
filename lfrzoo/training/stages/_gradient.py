"""Stages that need only the gradient: any Optax optimiser, and any Optimistix minimiser."""

import abc
import contextlib
import dataclasses
import functools
import inspect
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._errors import LfrzooError, check_count, check_positive
from .._bounds import presses
from .._problem import Iterate, Problem
from ._stage import AbstractStage, Steps
from ._tree_cost import Arguments, box_of, from_tree, to_tree, tree_cost

_REPORT_EVERY = 25
_MOST_REJECTIONS = 60


class AbstractOptaxStage(AbstractStage):
    """Steps of an Optax optimiser. A step to a cost that is not finite is halved until it is."""

    @abc.abstractmethod
    def _optimiser(self) -> Any: ...

    def _cost(self, tree: Any, arguments: Any, step: Array) -> Array:
        return tree_cost(tree, arguments)

    def _arguments(self, problem: Problem, start: Iterate) -> Any:
        return Arguments.of(problem, start)

    def _report(self, problem: Problem, iterate: Iterate) -> tuple[Iterate, float]:
        return iterate, problem.cost(iterate)

    def _run(self, problem: Problem, start: Iterate) -> Steps:
        arguments, tree = self._arguments(problem, start), to_tree(problem, start)
        tree, state = _first_state(self._optimiser(), tree)
        box = box_of(problem, start)
        # The zero updates of a first, empty step evaluate the start.
        updates = jax.tree.map(np.zeros_like, tree)
        for step in range(self.steps + 1):
            for rejections in range(_MOST_REJECTIONS):
                size = np.float64(0.5**rejections)
                finite, *new = _optax_step(
                    self, tree, state, updates, size, np.int64(step), arguments, box
                )
                if finite:
                    tree, state, updates = new
                    break
                if step == 0:
                    return "diverged"
            else:
                return "stalled"
            if step and (step % _REPORT_EVERY == 0 or step == self.steps):
                yield step, *self._report(problem, from_tree(problem, start, _fast(tree)))
        return "max_steps"


@contextlib.contextmanager
def _refusing() -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError, AttributeError, LookupError, NotImplementedError) as error:
        raise LfrzooError(
            f"the optimiser cannot be run ({type(error).__name__}: {error}); give one that needs "
            "no more than the gradient, the values, value, value_fn, obj_fn and grad_fn"
        ) from error


def _first_state(optimiser: Any, tree: Any) -> tuple[Any, Any]:
    """The values as the optimiser takes them, and its state. Lookahead takes two sets."""
    import optax

    def looks_ahead(node: Any) -> bool:
        return isinstance(node, optax.LookaheadState)

    both = optax.LookaheadParams.init_synced(tree)
    with contextlib.suppress(LfrzooError), _refusing():
        shapes = jax.eval_shape(optimiser.init, both)
        tree = both if any(map(looks_ahead, jax.tree.leaves(shapes, looks_ahead))) else tree
    with _refusing():
        return tree, optimiser.init(tree)


def _taken(function: Any, **keywords: Any) -> dict[str, Any]:
    """Those of the keywords that `function` accepts."""
    own = inspect.signature(function).parameters
    every = any(parameter.kind is parameter.VAR_KEYWORD for parameter in own.values())
    return {name: value for name, value in keywords.items() if every or name in list(own)[3:]}


def _fast(tree: Any) -> Any:
    return getattr(tree, "fast", tree)


@eqx.filter_jit
def _optax_step(
    stage: AbstractOptaxStage,
    tree: Any,
    state: Any,
    updates: Any,
    size: Any,
    step: Any,
    arguments: Any,
    box: Any,
) -> tuple[Array, Any, Any, Any]:
    """Take `updates`, and prepare the next ones from the gradient there."""
    tree = jax.tree.map(lambda value, update: value + size * update, tree, updates)
    if box:
        # Lookahead's slow values are a mean of fast ones, and so stay inside by themselves.
        tree = eqx.tree_at(_fast, tree, jax.tree.map(jnp.clip, _fast(tree), *box))
    cost = functools.partial(stage._cost, arguments=arguments, step=step)
    value, grad = jax.value_and_grad(cost)(_fast(tree))
    if box:
        grad = jax.tree.map(lambda g, *at: g * ~presses(g, *at), grad, _fast(tree), *box)
    extras = dict(value_fn=cost, obj_fn=cost, grad_fn=lambda at, _: jax.grad(cost)(at))
    with _refusing():
        update = stage._optimiser().update
        updates, state = update(
            grad, state, tree, **_taken(update, value=value, grad=grad, **extras)
        )
        updates = jax.tree.map(lambda own, new: new.reshape(own.shape), tree, updates)
    leaves = jax.tree.leaves((value, jax.tree.map(jnp.square, grad), updates))
    return jnp.stack([jnp.isfinite(leaf).all() for leaf in leaves]).all(), tree, state, updates


@dataclasses.dataclass(frozen=True)
class OptaxStage(AbstractOptaxStage):
    """`steps` steps of any Optax optimiser, such as `OptaxStage(500, optax.adamw(1e-3))`.

    The optimiser sees the pair `(model, x0)`, with `None` in place of all that is frozen.
    """

    optimiser: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (hasattr(self.optimiser, "init") and hasattr(self.optimiser, "update")):
            raise LfrzooError(f"optimiser is {self.optimiser!r}; give one such as optax.adam(1e-3)")

    def _optimiser(self) -> Any:
        return self.optimiser


@dataclasses.dataclass(frozen=True)
class Adam(AbstractOptaxStage):
    """`steps` steps of Optax's Adam on the whole of the training data."""

    steps: int = 1000
    learning_rate: float = 1e-3

    def __post_init__(self) -> None:
        super().__post_init__()
        check_positive("learning_rate", self.learning_rate)

    def _optimiser(self) -> Any:
        import optax

        return optax.adam(self.learning_rate)


class _AbstractOptimistixStage(AbstractStage):
    """The minimiser sees one vector: a Hessian between PyTrees would take minutes to compile."""

    @abc.abstractmethod
    def _minimiser(self) -> Any: ...

    def _run(self, problem: Problem, start: Iterate) -> Steps:
        if not np.isfinite(problem.cost(start)):
            return "diverged"
        minimiser, arguments = self._minimiser(), Arguments.of(problem, start)
        vector = good = jnp.asarray(np.r_[start.theta[: problem.gain.start], start.x0.ravel()])
        state, step, rejections = _start(minimiser, vector, arguments), 0, 0
        while step < self.steps:
            count = np.int64(min(_REPORT_EVERY, self.steps - step))
            vector, state, taken, done, converged = _iterate(
                minimiser, vector, state, count, arguments
            )
            step, iterate = step + int(taken), from_tree(problem, start, vector)
            if np.isfinite(cost := problem.cost(iterate)):
                good = vector
                yield step, iterate, cost
                if problem.bounds and (moved := _on_bounds(problem, iterate, vector, arguments)):
                    (vector, arguments), start = moved, iterate
                    good, state = vector, _start(minimiser, vector, arguments)
                elif done:
                    return "converged" if converged else "stalled"
            elif (rejections := rejections + 1) > 2:
                return "diverged"
            else:  # A minimiser with no line search has stepped too far.
                vector, state = good, _start(minimiser, good, arguments)
        return "max_steps"


def _on_bounds(
    problem: Problem, iterate: Iterate, vector: Any, arguments: Arguments
) -> tuple[Array, Arguments] | None:
    """A new start that holds the values which press on a bound, unless just those are held.

    A minimiser knows of no bounds, and beyond one the cost is flat: it would never come back.
    """
    n, free = problem.gain.start, problem.sizes()[: problem.gain.start] > 0
    inside = jnp.asarray(np.r_[iterate.theta[:n], iterate.x0.ravel()])
    released = dataclasses.replace(arguments, theta=jnp.asarray(iterate.theta), free=1.0 * free)
    slope = np.asarray(cost_and_slope(inside, released)[1])[:n]
    free &= ~presses(slope, iterate.theta[:n], *problem.bounds or ())
    if np.array_equal(free, arguments.free) and np.array_equal(
        inside[:n] * free, vector[:n] * free
    ):
        return None
    return inside, dataclasses.replace(released, free=jnp.asarray(1.0 * free))


def _vector_cost(vector: Any, arguments: Arguments) -> Array:
    """The cost of one vector: the model's values, then every x0."""
    cut = len(vector) - arguments.x0.size
    return tree_cost((vector[:cut], vector[cut:].reshape(arguments.x0.shape)), arguments)


cost_and_slope = eqx.filter_jit(jax.value_and_grad(_vector_cost))


def _objective(vector: Any, arguments: Any) -> tuple[Array, None]:
    # A line search backs away from infinity; NaN would make its comparisons meaningless.
    cost = _vector_cost(vector, arguments)
    return jnp.where(jnp.isnan(cost), jnp.inf, cost), None


@eqx.filter_jit
def _start(minimiser: Any, vector: Any, arguments: Any) -> Any:
    scalar = jax.ShapeDtypeStruct((), jnp.float64)
    return minimiser.init(_objective, vector, arguments, {}, scalar, None, frozenset())


@eqx.filter_jit
def _iterate(minimiser: Any, vector: Any, state: Any, count: Any, arguments: Any) -> Any:
    import optimistix

    arrays, static = eqx.partition(state, eqx.is_array)

    def stop(vector: Any, arrays: Any) -> Any:
        state = eqx.combine(arrays, static)
        return minimiser.terminate(_objective, vector, arguments, {}, state, frozenset())

    def body(carry: Any) -> Any:
        state = eqx.combine(carry[1], static)
        vector, state, _ = minimiser.step(_objective, carry[0], arguments, {}, state, frozenset())
        return vector, eqx.filter(state, eqx.is_array), carry[2] + 1

    def go_on(carry: Any) -> Array:
        return (carry[2] < count) & ~stop(*carry[:2])[0]

    vector, arrays, taken = jax.lax.while_loop(go_on, body, (vector, arrays, jnp.zeros_like(count)))
    done, result = stop(vector, arrays)
    return vector, eqx.combine(arrays, static), taken, done, result == optimistix.RESULTS.successful


@dataclasses.dataclass(frozen=True)
class OptimistixStage(_AbstractOptimistixStage):
    """At most `steps` steps of any Optimistix minimiser, such as `optimistix.BFGS(1e-9, 1e-9)`."""

    minimiser: Any

    def __post_init__(self) -> None:
        import optimistix

        super().__post_init__()
        if not isinstance(self.minimiser, optimistix.AbstractMinimiser):
            raise LfrzooError(
                f"minimiser is a {type(self.minimiser).__name__}; give an Optimistix minimiser "
                "such as optimistix.BFGS(1e-9, 1e-9), or use the stage LevenbergMarquardt"
            )

    def _minimiser(self) -> Any:
        return self.minimiser


@dataclasses.dataclass(frozen=True)
class LBFGS(_AbstractOptimistixStage):
    """Optimistix's L-BFGS. Each trial of its line search counts as a step.

    Args:
        steps: The most steps.
        memory: How many past steps shape the curvature.
        tolerance: It stops when a step changes every value, and the cost, by less than this.
    """

    steps: int = 4000
    memory: int = 50
    tolerance: float = 1e-10

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("memory", self.memory)
        check_positive("tolerance", self.tolerance, or_zero=True)

    def _minimiser(self) -> Any:
        import optimistix

        return optimistix.LBFGS(self.tolerance, self.tolerance, history_length=self.memory)

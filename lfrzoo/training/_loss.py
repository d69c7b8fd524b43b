"""How errors add up to one number."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._errors import LfrzooError, check_choice
from ..models._fields import Values

_SCALE_STEPS = 10
_SMALLEST = 1e-6  # Of a scaled error. Below it, a loss such as |e| has too steep a slope in e².


@dataclasses.dataclass(frozen=True)
class AbstractLoss(abc.ABC):
    """A measure of each output's error, on the scale of a mean square."""

    @abc.abstractmethod
    def __call__(
        self, squares: Float[Values, "time ny"], measured: Float[Values, "time ny"]
    ) -> tuple[Float[Values, " ny"], Any]:
        """Each output's loss times its number of samples, and the slope of that in each square.

        `measured` is 1 where there is a sample; elsewhere both arguments are 0. They are NumPy or
        JAX arrays, so use the functions of `squares.__array_namespace__()`.
        """


@dataclasses.dataclass(frozen=True)
class Squared(AbstractLoss):
    """Least squares."""

    def __call__(self, squares: Any, measured: Any) -> tuple[Any, Any]:
        return squares.sum(axis=0), 1.0


@dataclasses.dataclass(frozen=True)
class Robust(AbstractLoss):
    """The likelihood of Student's t at its best scale, as the variance that would be as likely.

    Large errors lose their weight as under a Cauchy loss, and the scale follows the model's own
    error, so that candidates compare. On Gaussian errors, 3 degrees of freedom are 89 % efficient.
    """

    degrees: float = 3.0

    def __call__(self, squares: Any, measured: Any) -> tuple[Any, Any]:
        xp, nu = squares.__array_namespace__(), self.degrees
        count = xp.maximum(measured.sum(axis=0), 1)
        variance = (xp.sqrt(squares).sum(axis=0) / count) ** 2 + 1e-30
        for _ in range(_SCALE_STEPS):
            variance *= (nu + 1) * (squares / (nu * variance[None] + squares)).sum(axis=0) / count
            variance += 1e-30
        spread = xp.log1p(squares / (nu * variance[None])).sum(axis=0) / count
        mean = variance * xp.exp((nu + 1) * spread - 1)
        return count * mean, (nu + 1) * mean[None] / (nu * variance[None] + squares)


@dataclasses.dataclass(frozen=True)
class OwnLoss(AbstractLoss):
    """The sum of a JAX function of each scaled error, which is even and least at zero."""

    function: Callable[[Any], Any]

    def __post_init__(self) -> None:
        errors = np.array([[0.1, 1, 3], [-0.1, -1, -3]])
        try:
            above, below = np.asarray(_pointwise(self.function, errors)[0])
        except (TypeError, ValueError) as error:
            raise LfrzooError(
                f"loss fails on one error ({str(error).splitlines()[0]}); give a function of one "
                "argument in jax.numpy, such as lambda e: jnp.log1p(e**2)"
            ) from error
        if not (np.allclose(above, below) and np.all(above >= 0) and above.any()):
            raise LfrzooError(
                "loss is not even and least at zero; give one such as lambda e: jnp.log1p(e**2)"
            )

    def __call__(self, squares: Any, measured: Any) -> tuple[Any, Any]:
        xp = squares.__array_namespace__()
        values, slopes = map(xp.asarray, _pointwise(self.function, xp.sqrt(squares)))
        return (values * measured).sum(axis=0), slopes


@functools.partial(jax.jit, static_argnums=0)
def _pointwise(function: Callable[[Any], Any], errors: Any) -> tuple[Any, Any]:
    """The loss of each error, and its slope in that error's square."""

    def loss(error: Any) -> Any:
        return jnp.sum(function(error) - function(0 * error))

    sizes = jnp.maximum(jnp.abs(errors), _SMALLEST)
    return jnp.vectorize(loss)(errors), jnp.vectorize(jax.grad(loss))(sizes) / (2 * sizes)


LOSSES: dict[str, AbstractLoss] = {"squared": Squared(), "robust": Robust()}


def loss_of(name: Any) -> AbstractLoss:
    """The loss of this name, or of this function of one error. A loss stands for itself."""
    if isinstance(name, AbstractLoss):
        return name
    return OwnLoss(name) if callable(name) else LOSSES[check_choice("loss", name, LOSSES)]

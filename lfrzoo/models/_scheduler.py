"""Scheduling maps p = ψ(x, u, d)."""

import abc
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, Float, PRNGKeyArray

from .._errors import LfrzooError, check_count
from .._precision import cast, working_dtype
from ._fields import Values, check_shapes
from ._linalg import matvec
from ._network import Network, check_hidden, xavier


class AbstractScheduler(eqx.Module):
    """A scheduling map. Subclass it and define `__call__` for one of your own.

    Inside a model it sees scaled signals, and `d` is an empty array where there is none. A
    scheduler that reads `d` says how many channels it takes in a field `nd`.
    """

    @abc.abstractmethod
    def __call__(
        self, x: Float[Array, " nx"], u: Float[Array, " nu"], d: Float[Array, " nd"]
    ) -> Float[Array, " n_p"]:
        """p for one sample. Every entry must lie in [−1, 1], or the model may be ill-posed."""

    def _describe(self) -> str:
        """The kind of scheduler, in a few words."""
        return type(self).__name__


class _AbstractReader(AbstractScheduler):
    """A scheduler that acts on v, the chosen ones of x, u and d in that order."""

    nx: int = eqx.field(static=True)
    nu: int = eqx.field(static=True)
    nd: int = eqx.field(static=True)
    n_p: int = eqx.field(static=True)
    reads: str = eqx.field(static=True)

    def _set_sizes(self, nx: int, nu: int, nd: int, n_p: int, reads: Sequence[str]) -> None:
        self.nx, self.nu = check_count("nx", nx), check_count("nu", nu, 0)
        self.nd, self.n_p = check_count("nd", nd, 0), check_count("n_p", n_p)
        self.reads = check_reads(reads, self.nd)

    def __check_init__(self) -> None:
        check_reads(self.reads, check_count("nd", self.nd, 0))

    @property
    def _nv(self) -> int:
        return sum(getattr(self, "n" + name) for name in self.reads)

    def _gather(self, x: Any, u: Any, d: Any) -> Float[Array, " nv"]:
        dtype = working_dtype(x, u, d)
        given = {"x": x, "u": u, "d": d}
        return jnp.concatenate(
            [as_sample(name, given[name], getattr(self, "n" + name), dtype) for name in self.reads]
        )


class LinearTanhScheduler(_AbstractReader):
    """p = tanh(W v + b).

    Args:
        nx: The number of states.
        nu: The number of inputs.
        nd: The number of measured scheduling signals.
        n_p: The number of scheduling variables.
        reads: Which of x, u and d make up v. `"d"` gives classical, external scheduling.
        key: Draws Xavier-uniform weights.
    """

    W: Float[Values, "n_p nv"]
    b: Float[Values, " n_p"]

    def __init__(
        self,
        nx: int,
        nu: int,
        nd: int,
        n_p: int,
        *,
        reads: Sequence[str] = "xud",
        key: PRNGKeyArray,
    ):
        self._set_sizes(nx, nu, nd, n_p, reads)
        self.W = xavier(key, self.n_p, self._nv)
        self.b = jnp.zeros(self.n_p)

    def __check_init__(self) -> None:
        check_shapes(self, W=(self.n_p, self._nv), b=(self.n_p,))

    def __call__(self, x: Any, u: Any, d: Any = None) -> Float[Array, " n_p"]:
        v = self._gather(x, u, d)
        return jnp.tanh(matvec(self.W, v) + jnp.asarray(self.b, v.dtype))

    def _describe(self) -> str:
        return "linear-tanh scheduler"


class ResNetScheduler(_AbstractReader):
    """p = tanh(network(v) + W v), with the arguments of `LinearTanhScheduler` and two more.

    Args:
        hidden: The widths of the network's hidden layers.
        activation: `"tanh"`; `"relu"` for sharp corners, such as a saturation; or `"log"`, which is
            log(1 + a²), for power laws such as dry friction.
    """

    W: Float[Values, "n_p nv"]
    network: Network

    def __init__(
        self,
        nx: int,
        nu: int,
        nd: int,
        n_p: int,
        hidden: Sequence[int] = (6, 6),
        *,
        activation: str = "tanh",
        reads: Sequence[str] = "xud",
        key: PRNGKeyArray,
    ):
        self._set_sizes(nx, nu, nd, n_p, reads)
        skip_key, network_key = jr.split(key)
        self.W = xavier(skip_key, self.n_p, self._nv)
        sizes = (self._nv, *check_hidden(hidden), self.n_p)
        self.network = Network(sizes, activation, key=network_key)

    def __check_init__(self) -> None:
        check_shapes(self, W=(self.n_p, self._nv))
        self.network.check_ends(self._nv, self.n_p)

    @property
    def hidden(self) -> tuple[int, ...]:
        return self.network.sizes[1:-1]

    def __call__(self, x: Any, u: Any, d: Any = None) -> Float[Array, " n_p"]:
        v = self._gather(x, u, d)
        return jnp.tanh(self.network(v) + matvec(self.W, v))

    def _describe(self) -> str:
        return f"{self.network.activation} ResNet scheduler {self.hidden}"


def check_reads(reads: Any, nd: int) -> str:
    names = list(reads) if isinstance(reads, Sequence) else []
    if not names or not all(name in ("x", "u", "d") for name in names):
        raise LfrzooError(f"reads is {reads!r}; name one or more of x, u and d, as in 'xu'")
    if set(names) == {"d"} and nd == 0:
        raise LfrzooError("reads is 'd' but there is no d; give a measured scheduling signal")
    return "".join(name for name in "xud" if name in names)


def as_sample(name: str, value: Any, size: int, dtype: Any) -> Float[Array, " size"]:
    """One sample of a signal as a vector of `size` entries."""
    if value is None and size:
        raise LfrzooError(f"{name} is missing; the model reads {size} channel(s) of it")
    sample = jnp.zeros(0, dtype) if value is None else jnp.asarray(value, dtype)
    sample = sample if sample.ndim else sample[None]
    if sample.shape != (size,):
        raise LfrzooError(
            f"{name} has shape {sample.shape}; give one sample of shape ({size},), "
            "and use jax.vmap for a batch"
        )
    return sample


def check_scheduler(scheduler: Any, nx: int, nu: int, nd: int, n_p: int) -> None:
    """Refuse a scheduler that does not map (x, u, d) of these sizes to `n_p` values."""
    if not isinstance(scheduler, AbstractScheduler):
        raise LfrzooError(
            f"scheduler is a {type(scheduler).__name__}; give a subclass of AbstractScheduler"
        )
    for name, size in {"nx": nx, "nu": nu, "nd": nd, "n_p": n_p}.items():
        if (own := getattr(scheduler, name, size)) != size:
            raise LfrzooError(
                f"the scheduler has {name}={own} but the rest of the model has {name}={size}; "
                "build both with the same size"
            )
    if isinstance(scheduler, _AbstractReader):
        return
    signals = [jax.ShapeDtypeStruct((size,), working_dtype()) for size in (nx, nu, nd)]
    try:
        p = eqx.filter_eval_shape(lambda s, *v: cast(s, working_dtype())(*v), scheduler, *signals)
    except (TypeError, ValueError, IndexError) as error:
        raise LfrzooError(
            f"the scheduler fails on x, u and d of sizes {nx}, {nu} and {nd} ({error}); "
            "check its sizes, and give it a field nd if it reads d"
        ) from error
    if (shape := getattr(p, "shape", None)) != (n_p,):
        raise LfrzooError(f"the scheduler returns shape {shape}; the model needs ({n_p},)")

"""The linear plant of a linear fractional representation."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._errors import LfrzooError, check_count
from .._precision import cast, in_float64, to_numpy, working_dtype
from ._dzw import AbstractDzw, MatrixDzw, is_contraction
from ._fields import Values, as_matrix, assemble, check_shapes
from ._linalg import matvec, solve

BLOCKS = ("Ax", "Bw", "Bu", "Cz", "Dzw", "Dzu", "Cy", "Dyw", "Dyu")


class Repeats:
    """The sizes that follow from `eta`, which says how often Δ(p) repeats each variable."""

    @property
    def n_p(self: Any) -> int:
        return len(self.eta)

    @property
    def nw(self: Any) -> int:
        return sum(self.eta)


class AbstractPlant(eqx.Module, Repeats):
    """What a `SelfScheduledLFR` asks of its plant, beside the call `plant(x, u, p)`."""

    eta: eqx.AbstractVar[tuple[int, ...]]
    rational: eqx.AbstractVar[bool]
    _prefix: ClassVar[str] = ""  # Of the fields that have the shapes of Ax, Bw and the rest.

    @property
    def nx(self) -> int:
        return getattr(self, self._prefix + "Ax").shape[-1]

    @property
    def nu(self) -> int:
        return getattr(self, self._prefix + "Bu").shape[-1]

    @property
    def ny(self) -> int:
        return getattr(self, self._prefix + "Cy").shape[-2]

    def _check_blocks(self) -> None:
        """All but Dzw, which each kind of plant holds in its own way."""
        nx, nu, ny, nw = self.nx, self.nu, self.ny, sum(check_eta(self.eta))
        shapes = zip(BLOCKS, itertools.product((nx, nw, ny), (nx, nw, nu)), strict=True)
        check_shapes(self, **{self._prefix + name: s for name, s in shapes if name != "Dzw"})


class LFRPlant(AbstractPlant):
    """A linear plant in feedback with w = Δ(p) z, where Δ(p) = diag(p₁ I, …, pₙ I).

        x⁺ = Ax x + Bw w  + Bu u
        z  = Cz x + Dzw w + Dzu u
        y  = Cy x + Dyw w + Dyu u

    Args:
        nx: The number of states.
        nu: The number of inputs.
        ny: The number of outputs.
        eta: How often each scheduling variable is repeated in Δ(p).
        dzw: The map that gives Dzw, of size `sum(eta)`. `None` makes the dependency affine.
        key: Draws the paper's initial values.
    """

    Ax: Float[Values, "nx nx"]
    Bw: Float[Values, "nx nw"]
    Bu: Float[Values, "nx nu"]
    Cz: Float[Values, "nw nx"]
    Dzu: Float[Values, "nw nu"]
    Cy: Float[Values, "ny nx"]
    Dyw: Float[Values, "ny nw"]
    Dyu: Float[Values, "ny nu"]
    dzw: AbstractDzw | None
    eta: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self,
        nx: int,
        nu: int,
        ny: int,
        eta: int | Sequence[int],
        dzw: AbstractDzw | None = None,
        *,
        key: PRNGKeyArray,
    ):
        nx, nu, ny = check_count("nx", nx), check_count("nu", nu, 0), check_count("ny", ny)
        self.eta = check_eta(eta)
        nw = sum(self.eta)
        keys = jr.split(key, 4)
        small = functools.partial(jr.uniform, minval=-0.1, maxval=0.1)
        self.Ax = 0.5 * jnp.eye(nx)
        self.Bw = jnp.zeros((nx, nw))
        self.Bu = small(keys[0], (nx, nu))
        self.Cz = small(keys[1], (nw, nx))
        self.Dzu = small(keys[2], (nw, nu))
        self.Cy = small(keys[3], (ny, nx))
        self.Dyw = jnp.zeros((ny, nw))
        self.Dyu = jnp.zeros((ny, nu))
        self.dzw = dzw

    @classmethod
    def from_matrices(
        cls,
        *,
        Ax: Any,
        Bw: Any,
        Bu: Any,
        Cz: Any,
        Dzu: Any,
        Cy: Any,
        Dyw: Any,
        Dyu: Any,
        eta: int | Sequence[int],
        Dzw: Any = None,
    ) -> "LFRPlant":
        """A plant with the given values. `Dzw` is a matrix, a Dzw map, or `None` for affine."""
        given = dict(Ax=Ax, Bw=Bw, Bu=Bu, Cz=Cz, Dzu=Dzu, Cy=Cy, Dyw=Dyw, Dyu=Dyu)
        matrices = {name: as_matrix(name, value) for name, value in given.items()}
        dzw = Dzw if Dzw is None or isinstance(Dzw, AbstractDzw) else MatrixDzw(Dzw)
        return assemble(cls, **matrices, dzw=dzw, eta=check_eta(eta))

    def __check_init__(self) -> None:
        self._check_blocks()
        if self.dzw is None:
            return
        if not isinstance(self.dzw, AbstractDzw):
            raise LfrzooError(
                f"dzw is a {type(self.dzw).__name__}; give a map such as CayleyDzw, "
                "MatrixDzw(matrix) for a plain matrix, or None for affine dependency"
            )
        size = getattr(self.dzw, "nw", None) or eqx.filter_eval_shape(self.dzw).shape[-1]
        if size != (nw := self.nw):
            raise LfrzooError(
                f"dzw has size {size} but eta={self.eta} sums to {nw}; build dzw with nw={nw}"
            )

    @property
    def rational(self) -> bool:
        return self.dzw is not None

    @property
    def Dzw(self) -> Float[Array, "nw nw"]:
        """The matrix Dzw; zero for an affine plant."""
        if self.dzw is None:
            return jnp.zeros((self.nw, self.nw), working_dtype(self.Ax))
        return self.dzw()

    def __call__(
        self, x: Float[Values, " nx"], u: Float[Values, " nu"], p: Float[Values, " n_p"]
    ) -> tuple[Float[Array, " nx"], Float[Array, " ny"]]:
        """One sample at the scheduling value `p`: returns `(x_next, y)`."""
        dtype = working_dtype(x, u, p)
        x, u, p = (jnp.asarray(signal, dtype) for signal in (x, u, p))
        delta = p if self.nw == self.n_p else _repeat(p, self.eta)
        z = matvec(self.Cz, x) + matvec(self.Dzu, u)
        if self.dzw is not None:
            loop = jnp.eye(self.nw, dtype=dtype) - cast(self.dzw, dtype)() * delta[None]
            # No pivoting: the scaled contraction keeps every leading minor away from zero.
            z = solve(loop, z, pivot=not is_contraction(self.dzw))
        return respond(self, x, u, delta * z)


def respond(plant: LFRPlant, x: Array, u: Array, w: Array) -> tuple[Array, Array]:
    """The next state and the output, once w is known."""
    x_next = matvec(plant.Ax, x) + matvec(plant.Bu, u) + matvec(plant.Bw, w)
    return x_next, matvec(plant.Cy, x) + matvec(plant.Dyu, u) + matvec(plant.Dyw, w)


@in_float64
def stack(plant: LFRPlant) -> tuple[Float[np.ndarray, "_ _"], Float[np.ndarray, " nw"] | None]:
    """The nine matrices as one, in NumPy float64, and the scaling that the Dzw map offers."""
    P, zero = to_numpy(plant), np.zeros((plant.nw, plant.nw))
    Dzw, hint = (zero, None) if P.dzw is None else to_numpy(matrix_and_scaling(P.dzw))
    M = np.block([[P.Ax, P.Bw, P.Bu], [P.Cz, Dzw, P.Dzu], [P.Cy, P.Dyw, P.Dyu]])
    if not np.isfinite(M).all():
        raise LfrzooError("the plant or its Dzw map gives NaN or infinity; check its parameters")
    return M, hint


@eqx.filter_jit
def matrix_and_scaling(dzw: AbstractDzw) -> Any:
    return dzw(), dzw.diagonal_scaling()


def check_eta(eta: Any) -> tuple[int, ...]:
    sizes = tuple(check_count("eta", size) for size in (eta if np.ndim(eta) else [eta]))
    if not sizes:
        raise LfrzooError("eta is empty; give one block size for each scheduling variable")
    return sizes


def _repeat(p: Float[Array, " n_p"], eta: tuple[int, ...]) -> Float[Array, " nw"]:
    # `jnp.repeat` gathers, which a single kernel cannot.
    return jnp.concatenate([jnp.broadcast_to(p[i], (size,)) for i, size in enumerate(eta)])

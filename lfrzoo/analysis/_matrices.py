"""Any linear or LPV model as the plain NumPy matrices of one LFR."""

import dataclasses
from typing import Any, Self, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.core import Tracer
from jaxtyping import Float

from .._errors import LfrzooError, check_not_result
from .._precision import in_float64, to_numpy
from ..models._continuous import check_discrete
from ..models._flow import AbstractFlow, SampledModel
from ..models._lfr import SelfScheduledLFR
from ..models._lpvss import LPVStateSpace
from ..models._lti import LinearStateSpace
from ..models._model import extras_of, with_extras
from ..models._plant import BLOCKS, LFRPlant, Repeats, stack
from ..models._scaling import Scaling
from ..models._stable import StablePlant
from ..models._subnet import LPVSubnet

_Model = TypeVar("_Model")

Family = SelfScheduledLFR | LPVStateSpace | LinearStateSpace | LFRPlant | StablePlant
SCHEDULED = (SelfScheduledLFR, LPVStateSpace)
MODELS = (*SCHEDULED, LinearStateSpace)
PLANTS = (LFRPlant, StablePlant)

_CONVERT = "give to_lfr(model, train, n_p=1), an LFR that is close to it on those data"

# Singular values below this share of the largest are rounding.
RANK_TOLERANCE = 1e-13


@dataclasses.dataclass(frozen=True, eq=False)
class Matrices(Repeats):
    """[x⁺; z; y] = M [x; w; u] with w = Δ(p) z. A linear model has an empty `eta`.

    `hint` is the diagonal scaling that the Dzw map offers, which nothing here takes on trust.
    """

    M: Float[np.ndarray, "rows columns"]
    nx: int
    eta: tuple[int, ...]
    hint: Float[np.ndarray, " nw"] | None = None

    @property
    def nu(self) -> int:
        return self.M.shape[1] - self.nx - self.nw

    @property
    def parts(self) -> tuple[slice, slice, slice]:
        """The columns of x, w and u, which are also the rows of x⁺, z and y."""
        return slice(self.nx), slice(self.nx, self.nx + self.nw), slice(self.nx + self.nw, None)

    @property
    def Dzw(self) -> Float[np.ndarray, "nw nw"]:
        w = self.parts[1]
        return self.M[w, w]

    def named(self) -> dict[str, Float[np.ndarray, "_ _"]]:
        """The nine blocks of M, by the names of `LFRPlant.from_matrices`."""
        blocks = [self.M[rows, columns] for rows in self.parts for columns in self.parts]
        return dict(zip(BLOCKS, blocks, strict=True))

    def scaled(self, *, w: Any = 1.0, u: Any = 1.0, z: Any = 1.0, y: Any = 1.0) -> Self:
        """With the columns of w and u and the rows of z and y multiplied by these factors."""
        M, (_, inner, outer) = self.M.copy(), self.parts
        M[:, inner] *= w
        M[:, outer] *= u
        M[inner] *= np.reshape(z, (-1, 1))
        M[outer] *= np.reshape(y, (-1, 1))
        return dataclasses.replace(self, M=M)

    def delayed(self, delay: tuple[int, ...]) -> Self:
        """With a delay line before each input, whose states follow x as `delay_inputs` has them."""
        if not (n := sum(delay)):
            return self
        delay = (*delay, *[0] * (self.nu - len(delay)))  # A d that acts directly has none.
        # Row by row, [lines⁺; delayed u] = shift [lines; u].
        pick, ends = np.eye(n + len(delay)), np.cumsum(delay)
        filled = [
            np.r_[n + i, end - k : end] for i, (k, end) in enumerate(zip(delay, ends, strict=True))
        ]
        shift = pick[np.concatenate([f[:-1] for f in filled] + [f[-1:] for f in filled])]
        own = self.nx + self.nw
        M = np.hstack([self.M[:, :own], self.M[:, own:] @ shift[n:]])
        M = np.insert(M, [self.nx] * n, np.pad(shift[:n], ((0, 0), (own, 0))), axis=0)
        columns = np.r_[: self.nx, own : own + n, self.nx : own, own + n : M.shape[1]]
        return dataclasses.replace(self, M=M[:, columns], nx=self.nx + n)

    def without_signals(self) -> Self:
        """The plant with neither u nor y."""
        size = self.nx + self.nw
        return dataclasses.replace(self, M=self.M[:size, :size])

    def close(self, p: Float[np.ndarray, "*points n_p"]) -> Float[np.ndarray, "*points _ _"]:
        """[A B; C D] at each p. Raises `LinAlgError` where I − Dzw Δ(p) is singular."""
        w = self.parts[1]
        delta = np.repeat(p, self.eta, axis=-1)[..., None, :]
        rows, columns = np.delete(self.M, w, axis=0), np.delete(self.M[w], w, axis=1)
        z = np.linalg.solve(np.eye(self.nw) - self.Dzw * delta, columns)
        return np.delete(rows, w, axis=1) + (rows[:, w] * delta) @ z


def check_model(model: Any, verb: str, families: tuple[type, ...]) -> Any:
    """`model`, or the model inside an `LPVSubnet`, in NumPy float64, if it is of these families."""
    check_not_result(model, verb)
    check_discrete(model, verb)
    if isinstance(model, SampledModel) and SampledModel not in families:
        raise LfrzooError(
            f"cannot {verb} a model that takes Runge-Kutta steps; {_CONVERT}. An LPV model "
            "also stays an LFR if you discretise it with a larger tolerance"
        )
    inner = carry_extras(model, model.model) if isinstance(model, LPVSubnet) else model
    # A subclass may have other dynamics than its matrices say.
    if type(inner) not in families:
        names = [family.__name__ for family in families] + ["LPVSubnet"]
        kind = type(getattr(model, "module", model)).__name__
        raise LfrzooError(
            f"cannot {verb} a {kind}; give one of {', '.join(names)}"
            + (f". Or {_CONVERT}" if hasattr(model, "step") and type(model) not in MODELS else "")
        )
    if any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(inner)):
        raise LfrzooError(f"cannot {verb} a model under jit, grad or vmap; do it outside of them")
    inner = to_numpy(inner)
    if not all(np.isfinite(a).all() for a in jax.tree.leaves(inner) if eqx.is_inexact_array(a)):
        raise LfrzooError(f"cannot {verb} a model that holds NaN or infinity; train it again")
    if (jax.tree.leaves(inner)[0][0] if isinstance(inner, PLANTS) else inner.scaling.u0).ndim > 1:
        raise LfrzooError(
            f"cannot {verb} an ensemble; pick one member with jax.tree.map(lambda a: a[i], model)"
        )
    return inner


def unwrap(model: Any) -> tuple[Any, AbstractFlow | None]:
    """The model whose matrices are those of `model`, and what integrates it, if anything does."""
    if isinstance(model, AbstractFlow):
        return carry_extras(model, model.model), model
    return model, None


def carry_extras(source: Any, model: _Model) -> _Model:
    """`model` with the delay, guard and noise model of `source`, which has the same state.

    A covariance is that of the parameters of `source`, and stays behind.
    """
    whole: Any = model
    return with_extras(whole, **vars(source._extras) | {"covariance": None})


def own_matrices(model: Family) -> Matrices:
    """The LFR of a checked model on its scaled signals, with neither delay lines nor guard."""
    plant = whole_matrices(model)
    return dataclasses.replace(plant, M=plant.M[:, : plant.nx + plant.nw + model.nu])


def whole_matrices(model: Family) -> Matrices:
    """The same, with the columns of d after those of u if it acts directly."""
    if isinstance(model, LinearStateSpace):
        return Matrices(np.block([[model.A, model.B], [model.C, model.D]]), model.order, ())
    if isinstance(model, LPVStateSpace):
        return factorise(model, RANK_TOLERANCE)
    P = model if isinstance(model, PLANTS) else model.plant
    M, hint = stack(in_float64(P.plain)() if isinstance(P, StablePlant) else P)
    return Matrices(M, P.nx, P.eta, hint)


def in_user_units(model: Family) -> Matrices:
    """The same in the user's units, on deviations from the operating point."""
    scaling, plant = scaling_of(model), whole_matrices(model)
    return plant.scaled(u=1 / input_scales(scaling, plant), y=scaling.scales("y"))


def input_scales(scaling: Scaling, plant: Matrices) -> Float[np.ndarray, " input"]:
    """Those of u, and of d if it acts on `plant` directly."""
    return np.r_[scaling.scales("u"), scaling.scales("d")][: plant.nu]


def delay_of(model: Any) -> tuple[int, ...]:
    return extras_of(model).delay or (0,) * model.nu


def scaling_of(model: Family) -> Scaling:
    return Scaling(model.nu, model.ny) if isinstance(model, PLANTS) else model.scaling


def operating_point(scaling: Scaling, group: str) -> Float[np.ndarray, " channel"]:
    """The value of `"u"`, `"y"` or `"d"` that is zero to the model inside."""
    shift = np.asarray(getattr(scaling, group + "0", 0.0), np.float64)
    return scaling.offsets(group) + scaling.scales(group) * shift


def factorise(model: LPVStateSpace, tolerance: float) -> Matrices:
    """The affine LFR whose ηᵢ is the rank of [Aᵢ Bᵢ; Cᵢ Dᵢ], or 1 where that term is zero."""
    constant, *terms = np.block([[model.A, model.B], [model.C, model.D]])
    lefts, rights = [], []
    for term in terms:
        # Rows and columns of one size, so that the units of a state do not decide the rank.
        rows = _peaks(term, axis=1)
        columns = _peaks(term / rows, axis=0)
        U, sigma, Vt = np.linalg.svd(term / rows / columns)
        root = np.sqrt(sigma[: max(1, np.sum(sigma > tolerance * sigma[0]))])
        lefts.append(rows * U[:, : len(root)] * root)
        rights.append(root[:, None] * Vt[: len(root)] * columns)
    nx, eta = model.order, tuple(map(len, rights))
    left, right = np.hstack(lefts), np.vstack(rights)
    M = [
        [constant[:nx, :nx], left[:nx], constant[:nx, nx:]],
        [right[:, :nx], np.zeros((sum(eta), sum(eta))), right[:, nx:]],
        [constant[nx:, :nx], left[nx:], constant[nx:, nx:]],
    ]
    return Matrices(np.block(M), nx, eta)


def _peaks(matrix: np.ndarray, axis: int) -> np.ndarray:
    peaks = np.abs(matrix).max(axis=axis, keepdims=True)
    return np.where(peaks > 0, peaks, 1)

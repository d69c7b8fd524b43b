"""A plant that is stable for every value of its parameters."""

import functools
from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._errors import LfrzooError, check_count, check_positive
from .._precision import cast, in_float64, working_dtype
from ._contraction import border, cayley, undo_border, undo_cayley
from ._coordinates import SLACK, find_coordinates
from ._dzw import EvaluatedDzw
from ._fields import Values, assemble, check_shapes
from ._parameterisation import AbstractParameterisation
from ._plant import BLOCKS, AbstractPlant, LFRPlant, stack

# The norm stays this far below 1, so that a check in floating point can tell.
_MARGIN = 1e-9


def _matrix(name: str) -> Any:
    return property(lambda self: getattr(self.plain(), name), doc=f"`{name}` of `plain()`.")


class StablePlant(AbstractPlant, AbstractParameterisation):
    """An `LFRPlant` with ‖[Ax Bw; Cz Dzw]‖₂ < 1 for every value of its parameters.

    So it is well-posed, and |x|² falls at every sample without input, for every sequence of p in
    the box. It stands in for an `LFRPlant`, with the same call and with `Ax`, `Bw` and the other
    matrices as read-only attributes. It has one free parameter for each of their entries.

    Args:
        nx: The number of states.
        nu: The number of inputs.
        ny: The number of outputs.
        eta: How often each scheduling variable is repeated in Δ(p).
        rational: Whether it has a Dzw. Without one, the dependency on p is affine.
        gain: A bound on the ℓ2-gain from the plant's u to its y. Inside a model these are the
            scaled signals: with one input and one output, a bound g in your units is
            `g * scaling.u[0].scale / scaling.y[0].scale`.
        key: Draws initial values near those of an `LFRPlant`.
    """

    free_Ax: Float[Values, "nx nx"]
    free_Bw: Float[Values, "nx nw"]
    free_Bu: Float[Values, "nx nu"]
    free_Cz: Float[Values, "nw nx"]
    free_Dzw: Float[Values, "nw nw"] | None
    free_Dzu: Float[Values, "nw nu"]
    free_Cy: Float[Values, "ny nx"]
    free_Dyw: Float[Values, "ny nw"]
    free_Dyu: Float[Values, "ny nu"]
    eta: tuple[int, ...] = eqx.field(static=True)
    gain: float | None = eqx.field(static=True)
    _prefix: ClassVar[str] = "free_"

    def __init__(
        self,
        nx: int,
        nu: int,
        ny: int,
        eta: int | Sequence[int],
        *,
        rational: bool = False,
        gain: float | None = None,
        key: PRNGKeyArray,
    ):
        plant_key, dzw_key = jr.split(key)
        start = LFRPlant(nx, nu, ny, eta, key=plant_key)
        for name in BLOCKS:
            setattr(self, "free_" + name, getattr(start, name))
        self.free_Ax = jnp.eye(nx) / 3**0.5  # Every pole at 0.5.
        shape = (start.nw, start.nw)
        self.free_Dzw = jr.uniform(dzw_key, shape, minval=-0.1, maxval=0.1) if rational else None
        self.eta, self.gain = start.eta, _check_gain(gain, nu)

    @classmethod
    def from_plant(
        cls, plant: AbstractPlant, *, gain: float | None = None
    ) -> "tuple[StablePlant, Float[np.ndarray, 'nx nx']]":
        """The same plant in the state T x, with z and w rescaled: returns `(stable_plant, T)`.

        It needs no solver. It takes a plant with a stable Ax and Bw = 0, and chooses coordinates
        that leave Bw much room. It takes a contraction, and then T = I if Bw ≠ 0. And it takes
        either with further states and channels that do not feed it. A scheduler that reads x must
        be given T⁻¹ times the new state.
        """
        if not isinstance(plant, AbstractPlant):
            raise LfrzooError(f"plant is a {type(plant).__name__}; give an LFRPlant")
        given: Any = in_float64(plant.plain)() if isinstance(plant, StablePlant) else plant
        nx, nu, ny, nw = given.nx, given.nu, given.ny, given.nw
        n, gain, (M, hint) = nx + nw, _check_gain(gain, nu), stack(given)
        rows, columns = (n + ny, n + nu) if gain else (n, n)
        M[n:] /= np.sqrt(gain or 1.0)
        M[:, n:] /= np.sqrt(gain or 1.0)
        size = max(rows, columns)
        square = np.pad(M[:rows, :columns], ((0, size - rows), (0, size - columns)))
        S = find_coordinates(square, nx, np.ones(nw) if hint is None else hint)
        if S is not None:
            M[:n] = S[:n, :n] @ M[:n]
            M[:, :n] = np.linalg.solve(S[:n, :n].T, M[:, :n].T).T
        if S is None or (norm := np.linalg.norm(M[:rows, :columns], 2)) > 1 + SLACK:
            raise LfrzooError(_why_not(M[:nx, :nx], gain))
        M[:rows, :columns] /= max(1 - _MARGIN, norm / (1 - SLACK))
        # The channels come last, as the outermost border.
        M = M[np.ix_(np.r_[:nx, n : n + ny, nx:n], np.r_[:nx, n : n + nu, nx:n])]
        free = _undo(M, nx, nu, ny, bounded=bool(gain)) | ({} if given.rational else {"Dzw": None})
        fields = {"free_" + name: value for name, value in free.items()}
        return assemble(cls, **fields, eta=given.eta, gain=gain), S[:nx, :nx]

    def __check_init__(self) -> None:
        check_count("nx", self.nx)
        self._check_blocks()
        if self.rational:
            check_shapes(self, free_Dzw=(self.nw, self.nw))
        _check_gain(self.gain, self.nu)

    def plain(self) -> LFRPlant:
        """The `LFRPlant` with this plant's matrices. Call it once, outside a loop of your own."""
        return _plain(cast(self, working_dtype(self.free_Ax)))

    Ax, Bw, Bu, Cz, Dzw, Dzu, Cy, Dyw, Dyu, dzw = map(_matrix, (*BLOCKS, "dzw"))

    @property
    def rational(self) -> bool:
        return self.free_Dzw is not None

    def __call__(
        self, x: Float[Values, " nx"], u: Float[Values, " nu"], p: Float[Values, " n_p"]
    ) -> tuple[Float[Array, " nx"], Float[Array, " ny"]]:
        """One sample of the `plain` plant."""
        return cast(self, working_dtype(x, u, p)).plain()(x, u, p)


@jax.jit
def _plain(plant: StablePlant) -> LFRPlant:
    nx, nw, eps = plant.nx, plant.nw, float(jnp.finfo(plant.free_Ax.dtype).eps)
    m = {name: getattr(plant, "free_" + name) for name in BLOCKS}
    # Beyond this, the identity is lost beside the square of a parameter.
    free = jax.tree.map(functools.partial(jnp.clip, min=-(eps**-0.4), max=eps**-0.4), m)
    M, right, below = cayley(free["Ax"]), free["Bw"], free["Cz"]
    if plant.gain:
        M = border(M, free["Bu"], free["Cy"], free["Dyu"])
        right, below = jnp.vstack([right, free["Dyw"]]), jnp.hstack([below, free["Dzu"]])
    M = border(M, right, below, free["Dzw"])
    # The norm exceeds 1 only by rounding, which grows with the parameters.
    M *= (1 - _MARGIN - 4 * eps) / jnp.maximum(1, jnp.linalg.norm(jax.lax.stop_gradient(M), 2))
    x, w, outer = slice(nx), slice(-nw, None), slice(nx, -nw)
    m |= dict(Ax=M[x, x], Bw=M[x, w], Cz=M[w, x])
    if gain := plant.gain:
        blocks = dict(Bu=M[x, outer], Dzu=M[w, outer], Cy=M[outer, x], Dyw=M[outer, w])
        m |= {name: gain**0.5 * block for name, block in blocks.items()}
        m["Dyu"] = gain * M[outer, outer]
    del m["Dzw"]
    dzw = EvaluatedDzw(M[w, w], True) if plant.rational else None
    return assemble(LFRPlant, **m, dzw=dzw, eta=plant.eta)


def _undo(M: np.ndarray, nx: int, nu: int, ny: int, *, bounded: bool) -> dict[str, Any]:
    """The free blocks for which `_plain` gives M, whose rows are x⁺, y, z and columns x, u, w."""
    if bounded:
        inner, right, below, Dzw = undo_border(M, nx + ny, nx + nu)
        inner, Bu, Cy, Dyu = undo_border(inner, nx, nx)
        (Bw, Dyw), (Cz, Dzu) = np.vsplit(right, [nx]), np.hsplit(below, [nx])
    else:
        x, u, y = slice(nx), slice(nx, nx + nu), slice(nx, nx + ny)
        w, z = slice(u.stop, None), slice(y.stop, None)
        inner, Bw, Cz, Dzw = undo_border(np.block([[M[x, x], M[x, w]], [M[z, x], M[z, w]]]), nx, nx)
        Bu, Dzu, Cy, Dyw, Dyu = M[x, u], M[z, u], M[y, x], M[y, w], M[y, u]
    return dict(zip(BLOCKS, (undo_cayley(inner), Bw, Bu, Cz, Dzw, Dzu, Cy, Dyw, Dyu), strict=True))


def _check_gain(gain: Any, nu: int) -> float | None:
    if gain is not None and not nu:
        raise LfrzooError(f"gain is {gain!r}, but a plant without input has none; give None")
    return None if gain is None else check_positive("gain", gain)


def _why_not(Ax: np.ndarray, gain: float | None) -> str:
    if (radius := np.abs(np.linalg.eigvals(Ax)).max()) >= 1:
        return (
            f"Ax has a pole of modulus {radius:.6g}, so no stable plant equals this one; "
            "start from a stable linear model"
        )
    bound, remedy = (f" with the gain {gain:g}", "raise gain, or ") if gain else ("", "")
    return (
        f"no coordinates were found in which the plant is a contraction{bound}; "
        f"{remedy}start from Bw = 0, Dyw = 0 and a well-posed Dzw"
    )

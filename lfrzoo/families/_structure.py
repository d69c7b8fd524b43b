"""The sizes of a model, and those that the user's keywords leave to the search."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._errors import LfrzooError, check_choice, check_count
from ..models._network import check_hidden
from ..models._plant import check_eta
from ._constraints import Constraint, Labels

Axes = dict[str, tuple[Labels, Labels]]

LINEAR = ("Ax", "Bu", "Cy", "Dyu")  # The matrices that every family has.
LARGEST_DENSE = 16  # States. The cost of a dense Jacobian grows with their fourth power.


class Wiring(NamedTuple):
    """What all candidates of one search share."""

    nu: int
    nd: int
    ny: int
    reads: str = "xud"
    activation: str = "tanh"


@dataclasses.dataclass(frozen=True)
class Structure:
    """An `AbstractFamily` and its sizes. `nx` also counts the states that the constraints bring.

    With `direct`, d drives the plant as u does, beside scheduling it. `Physics` may have a rest of
    `n_p` variables on each equation in `residual`, under a penalty of the weight `ridge`.
    """

    family: Any
    nx: int
    n_p: int = 0
    eta: int | tuple[int, ...] = 1
    dependency: str = "affine"
    hidden: tuple[int, ...] = ()
    constraints: tuple[Constraint, ...] = ()
    delay: tuple[int, ...] = ()
    direct: bool = False
    residual: tuple[str, ...] = ()
    ridge: float = 0.0

    @property
    def blocks(self) -> tuple[int, ...]:
        return self.eta if isinstance(self.eta, tuple) else (self.eta,) * self.n_p

    @property
    def own(self) -> int:
        """The number of states whose dynamics are trained. They come first."""
        return self.nx - sum(constraint.states for constraint in self.constraints)

    @property
    def integrates(self) -> bool:
        return self.own < self.nx

    @property
    def large(self) -> bool:
        """Whether it has too many states for a dense Jacobian."""
        return self.own > LARGEST_DENSE

    @property
    def states(self) -> Labels:
        return labels("x", self.own) + labels("q", self.nx - self.own)

    @property
    def rest(self) -> np.ndarray | None:
        """The input of the operating point, if a constraint fixes it."""
        return next((u for c in self.constraints if (u := c.rest()) is not None), None)

    def rests(self, origin: tuple[int, int]) -> bool:
        return any(constraint.rests(origin) for constraint in self.constraints)

    def sizes(self) -> dict[str, Any]:
        """The keywords of `identify` that select it."""
        sizes = {name: getattr(self, name) for name in self.family.sizes}
        sizes |= {"delay": self.delay} if any(self.delay) else {}
        return sizes | ({"integrating": True} if self.integrates else {})


def labels(name: str, count: int) -> Labels:
    return [(name, i) for i in range(count)]


class Space:
    """The structures of one family that agree with the sizes that the user gave."""

    def __init__(self, family: Any, **sizes: Any):
        self.family = family
        self.fixed = {name: value for name, value in sizes.items() if value is not None}
        for name, value in self.fixed.items():
            if name not in family.sizes:
                raise LfrzooError(f"the family {family.name!r} has no {name}; leave {name} out")
            if name == "dependency":
                check_choice(name, value, ("affine", "rational"))
            elif name == "hidden":
                self.fixed[name] = check_hidden(value)
            else:
                many = name == "eta" and np.ndim(value)
                self.fixed[name] = check_eta(value) if many else check_count(name, value)
        if isinstance(eta := self.fixed.get("eta"), tuple) and (
            self.fixed.setdefault("n_p", len(eta)) != len(eta)
        ):
            raise LfrzooError(
                f"eta has {len(eta)} entries but n_p is {self.fixed['n_p']}; "
                "give one for each scheduling variable, or a single number"
            )
        family.check(self.fixed)
        self.free = [name for name in family.sizes if name not in self.fixed]

    def nearest(self, base: Structure, **wish: Any) -> Structure:
        """`base` with the wished sizes, as far as the family and the user allow."""
        ladders = self.family.sizes
        sizes = {n: wish[n] if wish[n] in ladders[n] else ladders[n][0] for n in self.free}
        sizes["nx"] = wish["nx"]
        return dataclasses.replace(base, family=self.family, **sizes | self.fixed)

    def neighbours(self, now: Structure, step: int) -> Iterator[Structure]:
        """Each structure that is one step larger, for `step` 1, or one step smaller, for −1."""
        for name in self.free:
            ladder, value = self.family.sizes[name], getattr(now, name)
            if value in ladder and 0 <= (i := ladder.index(value) + step) < len(ladder):
                other = dataclasses.replace(now, **{name: ladder[i]})
                if other.own > 0:
                    yield other

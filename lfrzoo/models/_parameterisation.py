"""Parts of a model whose free parameters stand for a plain part that obeys a constraint."""

import abc
from typing import Any, TypeVar

import equinox as eqx
import jax

from ._dzw import AbstractDzw, EvaluatedDzw, is_contraction

_T = TypeVar("_T")


class AbstractParameterisation(eqx.Module):
    """Time loops run on `plain()`, which is built once, outside of them."""

    @abc.abstractmethod
    def plain(self) -> Any:
        """The part that this one stands for."""


def is_parameterisation(node: Any) -> bool:
    return isinstance(node, AbstractParameterisation | AbstractDzw)


def plain(tree: _T) -> _T:
    """Replace every parameterisation in `tree`, Dzw maps included, by what it stands for."""

    def evaluate(node: Any) -> Any:
        if isinstance(node, AbstractDzw):
            return EvaluatedDzw(node(), is_contraction(node))
        return plain(node.plain()) if is_parameterisation(node) else node

    return jax.tree.map(evaluate, tree, is_leaf=is_parameterisation)

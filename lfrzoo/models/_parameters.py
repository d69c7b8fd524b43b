"""The named parameters of `Physics` or of a user's module, and what the data say of them."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import scipy

from .._errors import LfrzooError
from .._text import text_table
from ._covariance import covariance_of, values_of
from ._model import AbstractScaledModel
from ._physics import Physics

_NORMAL_95 = 1.959964
# An open direction that moves a value by less than this share of itself does so by rounding.
_ROUNDING = 1e-3
_UNRELATED = 0.01  # A correlation.


class Estimate(NamedTuple):
    """A parameter's value and its 95 % interval. Where the data give none, that is its bounds."""

    value: float
    low: float
    high: float


class Parameters:
    """Each `Parameter` of a model's equations, or each single number in a user's module.

    Attributes:
        estimates: By name.
        remarks: For those that have no interval, why not, in a few words.
        findings: The same in sentences, with a remedy.
    """

    def __init__(self, model: Any):
        self.estimates: dict[str, Estimate] = {}
        self.remarks: dict[str, str] = {}
        self.findings: list[str] = []
        module = getattr(model, "module", None) if isinstance(model, AbstractScaledModel) else model
        places, (units, low, high) = _named(module)
        if not places:
            return
        names, values = list(places), values_of(module)[[*places.values()]]
        try:
            covariance = covariance_of(model)
        except LfrzooError:
            covariance = None
        factor, known = np.zeros((len(names), 0)), np.zeros(len(names), bool)
        if covariance is not None:
            picks = np.equal.outer([*places.values()], covariance.rows)
            factor, known = picks @ covariance.factor, picks.any(axis=1)
        firm, flat = np.hsplit(factor, [covariance.determined if covariance else 0])
        deviation, slack = np.linalg.norm(factor, axis=1), np.linalg.norm(flat, axis=1)
        loose = slack > np.maximum(np.linalg.norm(firm, axis=1), _ROUNDING * np.abs(values))
        half = np.where(known & ~loose, _NORMAL_95 * deviation, np.inf)
        table = np.c_[values, np.maximum(values - half, low), np.minimum(values + half, high)]
        for name, row in zip(names, table * units[:, None], strict=True):
            self.estimates[name] = Estimate(*row.tolist())
        for side, reached in (("lower", values <= low), ("upper", values >= high)):
            for name in np.array(names)[reached].tolist():
                self.remarks[name] = f"on its {side} bound"
                self.findings.append(
                    f"{name} ended on its {side} bound, {self.estimates[name].value:.4g}: the data "
                    "ask for a value beyond it. Widen the bound, or look for a missing term."
                )
        directions = flat[loose] / slack[loose, None]
        count, labels = scipy.sparse.csgraph.connected_components(
            np.abs(directions @ directions.T) > _UNRELATED
        )
        for label in range(count):
            self._name_set(np.array(names)[loose][labels == label].tolist(), module)

    def _name_set(self, names: list[str], module: Any) -> None:
        self.remarks |= dict.fromkeys(names, "not determined")
        if len(names) == 1:
            fault = f"do not determine {names[0]}"
            remedy = "Give it as a plain number, or measure where it acts."
        else:
            fault = f"cannot tell {', '.join(names[:-1])} and {names[-1]} apart"
            remedy = "Other values of them fit as well; give one as a plain number."
        if isinstance(module, Physics) and module.rest:
            remedy += " The learned rest may mimic a term too: with residual, let it read less."
        self.findings.append(f"The data {fault}. {remedy}")

    def lines(self) -> list[str]:
        """The table and the findings; nothing for a model without named parameters."""
        return [*text_table(*self.table()).splitlines(), *self.findings] if self.estimates else []

    def table(self) -> tuple[list[str], list[list[str]]]:
        rows = []
        for name, (value, low, high) in self.estimates.items():
            # Enough digits to tell the interval's ends apart.
            width = (high - low) / (abs(value) or 1)
            digits = int(np.clip(2 - math.floor(math.log10(width)), 4, 9)) if 0 < width < 1 else 4
            interval = f"{low:.{digits}g} to {high:.{digits}g}" if width < math.inf else "none"
            rows.append([name, f"{value:.{digits}g}", self.remarks.get(name, interval)])
        return ["parameter", "value", "95 % interval"], rows


def _named(module: Any) -> tuple[dict[str, int], np.ndarray]:
    """Where each stands among the module's values; its unit; and its bounds in that unit."""
    if isinstance(module, Physics):
        units = np.array([parameter._unit for parameter in module._trained.values()])
        stacked = module.values.ndim > 1
        places = {} if stacked else {name: i for i, name in enumerate(module._trained)}
        return places, np.vstack([units, module._bounds()])
    places, start = {}, 0
    for path, leaf in jax.tree.leaves_with_path(module):
        if eqx.is_inexact_array(leaf):
            if not leaf.ndim:
                places[jax.tree_util.keystr(path, simple=True, separator=".")] = start
            start += leaf.size
    return places, np.outer([1, -np.inf, np.inf], np.ones(len(places)))

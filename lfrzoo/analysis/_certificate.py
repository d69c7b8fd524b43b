"""The result of `certify`, and its wording."""

import dataclasses
import decimal
import html
import math
import textwrap

import numpy as np
from jaxtyping import Float

from .._text import html_table
from ._well_posed import CONTRACTION


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Certificate:
    """What was shown about a model for p in the box [−1, 1], and the evidence.

    It says nothing of the real system, beyond how well the model fits it.

    Attributes:
        well_posed: `True` if I − Dzw Δ(p) is regular in the whole box, `False` if it is singular
            at `singular_p`, and `None` if neither was shown.
        stable: `True` if the plant is exponentially stable for every p(k) in the box, and `None`
            if that was not shown.
        gain: A bound on the ℓ2-gain from u to y, both in the user's units and about the
            operating point, or `None`. For a linear model it is the H∞ norm.
        fraction: The largest f, to within 0.01, for which stability was shown with every
            |pᵢ| ≤ f. It is 0 if there is none, and `None` if the LMIs were skipped. With
            `timed_out` it is what had been shown by then.
        worst_pole: The frozen pole of the largest modulus on a grid over the box.
        worst_pole_p: The p of that pole.
        scaling: The positive vector s of `scaled_norm`.
        scaled_norm: ‖diag(s)⁻¹ Dzw diag(s)‖₂. A value below 1 proves well-posedness.
        singular_p: A p in the box at which the plant is ill-posed, or `None`.
        P: The matrix of the Lyapunov function xᵀ P x on the model's own states, or `None`.
        multiplier: The multiplier Π on [z; w] that goes with `P`, or that alone proves
            well-posedness, or `None`.
        timed_out: Whether the budget cut the LMIs short, so that more time may show more.
        delay: The model's dead times. They change neither stability nor the gain.
        guarded: Whether the model has a guard. The findings are those of the model without it.
    """

    well_posed: bool | None
    stable: bool | None
    gain: float | None
    fraction: float | None
    worst_pole: complex
    worst_pole_p: Float[np.ndarray, " n_p"]
    scaling: Float[np.ndarray, " nw"]
    scaled_norm: float
    singular_p: Float[np.ndarray, " n_p"] | None
    P: Float[np.ndarray, "nx nx"] | None
    multiplier: Float[np.ndarray, "twice_nw twice_nw"] | None
    timed_out: bool = False
    delay: tuple[int, ...] = ()
    guarded: bool = False

    @property
    def _linear(self) -> bool:
        return not len(self.worst_pole_p)

    def _well_posedness(self) -> str:
        norm = f"the scaled norm of Dzw is {near_one(self.scaled_norm)}"
        if self.singular_p is not None:
            return f"no: I - Dzw Delta(p) is singular at p = {_vector(self.singular_p)}"
        if self.scaled_norm == 0:
            return "yes: the model is linear" if self._linear else "yes: the plant is affine in p"
        if self.scaled_norm < CONTRACTION:
            return f"yes: {norm}, below 1"
        if self.well_posed:
            return f"yes: by an LMI, although {norm}"
        return f"not shown: {norm}, but no singular p was found"

    def _rows(self) -> list[list[str]]:
        """Each finding as a label and a phrase."""
        rows = [["well-posed", self._well_posedness()]]
        if 0 < self.scaled_norm < CONTRACTION:
            rows.append(["diagonal scaling", _vector(self.scaling)])
        if self.stable:
            rows.append(["stable", "yes" if self._linear else "yes, for every p(k) in the box"])
        else:
            skipped = ": the LMIs were skipped" if self.fraction is None else ""
            rows.append(["stable", "not shown" + (": time ran out" if self.timed_out else skipped)])
        if self.gain is not None:
            # A bound that is rounded down is no bound.
            up = decimal.Context(5, decimal.ROUND_CEILING).create_decimal(self.gain)
            rows.append(["l2-gain", f"at most {float(up):.5g}"])
        if self.fraction is not None and not self._linear:
            share = f"{math.floor(100 * self.fraction)}%" if self.fraction >= 0.01 else "under 1%"
            rows.append(["certified fraction", f"{share} of the range of each p"])
        pole = f"modulus {near_one(abs(self.worst_pole))}"
        if self._linear:
            return [*rows, ["worst pole", pole]]
        return [*rows, ["worst frozen pole", f"{pole} at p = {_vector(self.worst_pole_p)}"]]

    def _meaning(self) -> str:
        """What follows from the findings, and what does not."""
        notes = {
            self._conclusion(): True,
            "Time ran out for the LMIs; a larger budget may show more.": self.timed_out,
            "The delay of the inputs changes neither stability nor the gain.": any(self.delay),
            "The model's guard is left out: a run is covered only until it acts.": self.guarded,
            "All this is about the model, not about the real system.": True,
        }
        return " ".join(note for note, applies in notes.items() if note and applies)

    def _conclusion(self) -> str:
        if self.well_posed is False:
            return (
                "The model has no unique solution at that p. If the scheduler stays away from "
                "it, shrink the box; otherwise train with CayleyDzw, which is always well-posed."
            )
        if self.stable and self._linear:
            return "" if self.gain is None else "The gain bound is the model's H-infinity norm."
        if self.stable:
            return (
                "This also holds for the self-scheduled model, as long as its scheduler stays in "
                "[-1, 1]: it returns to its operating point, and bounded inputs give bounded "
                "outputs. Nothing is claimed about the distance between two trajectories, or about "
                "other equilibria."
            )
        on_circle = abs(self.worst_pole) >= 1
        if self._linear:
            reason = "A pole lies on or outside the unit circle."
            return reason if on_circle else "Not shown does not mean unstable."
        reason = (
            "A frozen pole lies on or outside the unit circle, so the whole box has no "
            "certificate. The self-scheduled model may still be stable: it need not stay at that p."
            if on_circle
            else "Not shown does not mean unstable: the LMIs are only sufficient, and allow p to "
            "jump anywhere in the box at every sample."
        )
        return f"{reason} If the scheduler uses only part of the box, shrink it and try again."

    def __str__(self) -> str:
        rows = self._rows()
        width = max(len(label) for label, _ in rows)
        lines = [f"{label.ljust(width)}  {finding}" for label, finding in rows]
        return "\n".join([*lines, "", textwrap.fill(self._meaning(), 80)])

    def __repr__(self) -> str:
        names = ("well_posed", "stable", "gain", "fraction")
        return f"Certificate({', '.join(f'{name}={getattr(self, name)}' for name in names)})"

    def _repr_html_(self) -> str:
        table = html_table(["property", "finding"], self._rows())
        return f"{table}<p>{html.escape(self._meaning())}</p>"


def _vector(values: np.ndarray) -> str:
    return "[" + ", ".join(f"{value + 0.0:.4g}" for value in values) + "]"


def near_one(value: float) -> str:
    """With enough digits to tell on which side of 1 it lies."""
    digits = 2 - math.floor(math.log10(abs(1 - value) or 1))
    return f"{value:.{min(max(digits, 4), 16)}g}"

"""Between affine LPV state-space models and LFRs."""

import numpy as np

from .._errors import LfrzooError
from .._precision import in_float64
from ..models._lfr import SelfScheduledLFR
from ..models._lpvss import LPVStateSpace
from ..models._model import Model
from ._box import as_plant
from ._matrices import SCHEDULED, carry_extras, check_model, factorise, whole_matrices
from ._proof import blocks


def factorised(model: Model, tolerance: float) -> SelfScheduledLFR:
    """The LFR whose ηᵢ is the rank of [Aᵢ Bᵢ; Cᵢ Dᵢ], with all else kept. An LFR stays as it is."""
    source = check_model(model, "convert", SCHEDULED)
    if isinstance(source, SelfScheduledLFR):
        return source
    plant = as_plant(factorise(source, tolerance))
    return carry_extras(source, SelfScheduledLFR(plant, source.scheduler, source.scaling))


@in_float64
def to_lpvss(model: Model) -> LPVStateSpace:
    """The LPV state-space model of an affine LFR, with all else kept as in `to_lfr`."""
    source = check_model(model, "convert", SCHEDULED)
    if isinstance(source, LPVStateSpace):
        return source
    plant, nx = whole_matrices(source), source.order
    if plant.Dzw.any():
        raise LfrzooError(
            "the model is rational in p, since its Dzw is not zero, and so has no affine form; "
            "use frozen(model, p) for its matrices at one p"
        )
    m = plant.named()
    left, right = np.vstack([m["Bw"], m["Dyw"]]), np.hstack([m["Cz"], m["Dzu"]])
    constant = plant.close(np.zeros(plant.n_p))
    terms = np.stack([constant, *(left[:, at] @ right[at] for at in blocks(plant.eta))])
    A, B, C, D = terms[:, :nx, :nx], terms[:, :nx, nx:], terms[:, nx:, :nx], terms[:, nx:, nx:]
    return carry_extras(source, LPVStateSpace(A, B, C, D, source.scheduler, source.scaling))

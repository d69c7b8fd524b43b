"""Tables 1 and 2 of Drenth, Hoekstra, Schoukens and Tóth: their models, figures and records."""

from typing import Any, NamedTuple

from .._errors import MissingFileError, warn
from ..data._dataset import Dataset
from ..systems import Gyroscope, MassSpringDamper
from ._records import MSD_LENGTHS, benchmark, simulated


class Published(NamedTuple):
    keywords: dict[str, Any]  # Of `identify`. The true system has none.
    bfr: tuple[float, ...]  # On training, validation and test data.
    seconds: float | None = None  # On an Intel 14700K.


_MSD, _CMG = dict(nx=2, n_p=1, eta=1, hidden=()), dict(nx=5, n_p=3, hidden=(6, 6))
_AFFINE, _RATIONAL = dict(eta=1, dependency="affine"), dict(eta=1, dependency="rational")
TABLES = {
    "msd": {
        "true system": Published({}, (89.47, 90.19, 90.15)),
        "affine, n_p=1, eta=1": Published(_MSD | _AFFINE, (53.56, 41.78, 44.90), 37),
        "affine, n_p=2, eta=1": Published(_MSD | _AFFINE | dict(n_p=2), (89.56, 90.20, 89.87), 87),
        "rational, n_p=1, eta=3": Published(
            _MSD | _RATIONAL | dict(eta=3), (89.57, 90.20, 90.16), 112
        ),
    },
    "cmg": {
        "true system": Published({}, (98.16, 98.19)),
        "affine LFR": Published(_CMG | _AFFINE, (97.46, 96.41), 172),
        "rational LFR": Published(_CMG | _RATIONAL, (97.12, 96.02), 279),
        "LPV-SS": Published(_CMG | dict(family="lpv-ss"), (97.61, 96.50), 47.54),
        "LPV-SUBNET": Published(_CMG | dict(family="subnet"), (97.28, 96.40), 36_000),
    },
}


def records(system: str) -> tuple[list[Dataset], list[Dataset] | None]:
    """The records of a table; and the same without noise, unless they are the published ones."""
    if system == "cmg":
        try:
            published: Any = benchmark("cmg")
            return [published.train, published.val], None
        except MissingFileError as error:
            warn(f"{error}. Records of our own simulator of the gyroscope stand in for them")
    simulator = MassSpringDamper() if system == "msd" else Gyroscope()
    lengths = MSD_LENGTHS if system == "msd" else (10_000, 30_000)
    return simulated(simulator, lengths), simulated(simulator, lengths, noise=False)

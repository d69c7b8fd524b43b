"""The records and the structures that several benchmarks share."""

import os
import resource
import subprocess
import sys
import warnings
from pathlib import Path

import jax.random as jr

import lfrzoo as lz

PAPER_MSD = dict(nx=2, n_p=1, eta=3, dependency="rational", hidden=())
PAPER_CMG = dict(nx=5, n_p=3, eta=1, dependency="rational", hidden=(6, 6))

warnings.simplefilter("ignore", lz.LfrzooWarning)


def peer_python(name: str, version: str) -> str:
    """A peer's own environment: the Python that NAME_PYTHON names, or one made in .venv-NAME."""
    if given := os.environ.get(name.upper().replace("-", "_") + "_PYTHON"):
        return given
    python = (folder := Path(__file__).parent.parent / f".venv-{name}") / "bin" / "python"
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
    subprocess.run([python, "-m", "pip", "install", "-q", f"{name}=={version}"], check=True)
    return str(python)


def peak_gb() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def msd(draw: int) -> tuple[list[lz.Dataset], list[float]]:
    """Training, validation and test records, and the true system's BFR on each."""
    system, records, true = lz.systems.MassSpringDamper(), [], []
    for n, key in zip((6000, 6000, 30_000), jr.split(jr.key(draw), 3), strict=True):
        records.append(system.generate(n, key=key))
        true.append(lz.bfr(records[-1].y, system.generate(n, key=key, noise=False).y))
    return records, true


def score(model, record: lz.Dataset) -> float:
    return lz.bfr(record.y, lz.predict(model, record))


def fresh_gyroscope(model) -> list[float]:
    """The BFR on five records of 30 000 samples from our own generator."""
    return [score(model, lz.systems.Gyroscope().generate(30_000, key=jr.key(i))) for i in range(5)]


def describe(result: lz.FitResult) -> dict:
    structure = str(result.model).partition("\n")[0].partition("; sample")[0]
    starts = sum(candidate.family != "lti" for candidate in result.candidates)
    return {"structure": structure, "starts": starts, "seconds": result.seconds}

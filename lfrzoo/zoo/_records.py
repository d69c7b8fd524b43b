"""The public benchmark records with their standard splits. None of them ships with lfrzoo."""

import dataclasses
import functools
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax.random as jr
import numpy as np

from .._errors import MissingFileError, check_choice
from ..data._dataset import Dataset, as_records
from ..data._scores import bfr, rmse
from ..readers._read import read
from ..simulation._predict import replay
from ..systems import AbstractSystem, MassSpringDamper


@dataclasses.dataclass(frozen=True, eq=False)
class Benchmark:
    """A public record, split as its authors ask.

    Attributes:
        system: What was measured.
        credit: Whose data these are.
        train: The training record; for the mirror, a list of them.
        val: The validation record, where the benchmark has one.
        tests: The test records, by name. A list of them scores as the mean of its records.
        window: How many first samples of a test record may give its initial state.
        metric: `"BFR, %"`; `"RMSE, "` and a unit; `"relative RMSE, %"`, which is the RMSE over
            the output's deviation, as a mean of the outputs; or `"BFR of scaled outputs, %"`,
            with each output over its deviation in the whole file.
    """

    system: str
    credit: str
    train: Dataset | list[Dataset]
    val: Dataset | None
    tests: Mapping[str, Dataset | list[Dataset]]
    window: int
    metric: str

    def score(self, model: Any) -> dict[str, float]:
        """The metric on each test record. All but the plain BFR leave the window out."""
        return self._scores(lambda record: replay(model, record, self.window)[0][2])

    def _scores(self, simulate: Callable[[Dataset], np.ndarray]) -> dict[str, float]:
        groups = {name: r if isinstance(r, list) else [r] for name, r in self.tests.items()}
        return {
            name: float(np.mean([self._score(record, simulate(record)) for record in records]))
            for name, records in groups.items()
        }

    def _score(self, record: Dataset, y_hat: np.ndarray) -> float:
        if self.metric == _BFR:
            return bfr(record.y, y_hat)
        y, y_hat = record.y[self.window :], y_hat[self.window :]
        if self.metric == _SCALED_BFR:
            whole = np.concatenate([r.y for r in (*as_records("train", self.train), record)])
            return bfr(y / whole.std(axis=0), y_hat / whole.std(axis=0))
        if self.metric == _RELATIVE:
            return 100 * float(np.mean(np.sqrt(np.mean((y - y_hat) ** 2, axis=0)) / y.std(axis=0)))
        factor = 1 if self.metric.endswith(" " + record.units[record.y_names[0]]) else 1000
        return factor * rmse(y, y_hat)


def benchmark(name: str) -> Benchmark:
    """Load a benchmark from the folder that the environment variable `LFRZOO_DATA` names.

    Args:
        name: `"msd"`, which is generated and needs no file, `"cmg"`, `"silverbox"`,
            `"wiener-hammerstein"`, `"cascaded-tanks"`, `"emps"`, `"dryer"`, `"glass-furnace"`,
            `"cd-player-arm"`, `"winding"`, `"wall"`, `"mirror"`, or one of its amplitudes:
            `"mirror-100mV"`, `"mirror-200mV"` or `"mirror-300mV"`.
    """
    return LOADERS[check_choice("name", name, LOADERS)]()


_NONLINEAR_BENCHMARK = "nonlinearbenchmark.org"
_DAISY = "DaISy, the Database for the Identification of Systems of KU Leuven"
_BFR, _SCALED_BFR = "BFR, %", "BFR of scaled outputs, %"
_RELATIVE = "relative RMSE, %"
MSD_LENGTHS = (6000, 6000, 30_000)
_AMPLITUDES = ("100mV", "200mV", "300mV")


def _find(file: str, source: str) -> Path:
    folder = os.environ.get("LFRZOO_DATA")
    if not folder or not (path := Path(folder) / file).is_file():
        where = f"is not in {folder}" if folder else "is needed, and LFRZOO_DATA is not set"
        raise MissingFileError(
            f"{file} {where}; it is published at {source}. Save it as {file} in the folder that "
            "the environment variable LFRZOO_DATA names"
        )
    return path


def _load(file: str, source: str, units: dict[str, str], *channels: Any, **options: Any) -> Dataset:
    record: Any = read(_find(file, source), *channels, time=False, **options)
    return dataclasses.replace(record, units=units)


def simulated(system: AbstractSystem, lengths: Sequence[int], noise: bool = True) -> list[Dataset]:
    """Records of these lengths, which are the same on every call."""
    keys = jr.split(jr.key(0), len(lengths))
    return [system.generate(n, key=key, noise=noise) for n, key in zip(lengths, keys, strict=True)]


def _msd() -> Benchmark:
    train, val, test = simulated(MassSpringDamper(), MSD_LENGTHS)
    system = "Nonlinear mass-spring-damper, simulated"
    credit = "Drenth, Hoekstra, Schoukens and Tóth"
    return Benchmark(system, credit, train, val, {"test": test}, 50, _BFR)


def _cmg() -> Benchmark:
    units = {"exp_u": "A", "exp_y": "rad/s", "exp_p:0": "rad/s"}
    source = "github.com/gsmfnc/ID_CONTROL_LPVSUBNET"
    train, val = (
        _load(f"cmg/{part}.mat", source, units, *units, ts=0.01) for part in ("train", "val")
    )
    system = "Control moment gyroscope, simulated"
    credit = "Verhoek, Beintema, Haesaert, Schoukens and Tóth 2022"
    # There is no third record, so the paper scores on the one that picks the model.
    return Benchmark(system, credit, train, val, {"val": val}, 50, _BFR)


def _silverbox() -> Benchmark:
    units = {"V1": "V", "V2": "V"}
    record = _load("silverbox/SNLS80mV.mat", _NONLINEAR_BENCHMARK, units, *units, ts=1 / 610.35)
    tests = {
        "multisine": record[105712:127400],
        "arrow": record[100:40575],
        "arrow without extrapolation": record[100:32100],
    }
    system, credit = "Electronic Duffing oscillator, measured", "Wigren and Schoukens 2013"
    return Benchmark(system, credit, record[40650:105712], None, tests, 50, "RMSE, mV")


def _wiener_hammerstein() -> Benchmark:
    units = {"uBenchMark": "V", "yBenchMark": "V"}
    file = "wiener_hammerstein/WienerHammerBenchMark.mat"
    record = _load(file, _NONLINEAR_BENCHMARK, units, *units, ts=1 / 51200)
    system, credit = "Filter, diode and filter, measured", "Schoukens, Suykens and Ljung 2009"
    tests = {"test": record[105200:184000]}
    return Benchmark(system, credit, record[5200:105200], None, tests, 50, "RMSE, mV")


def _cascaded_tanks() -> Benchmark:
    def part(name: str) -> Dataset:
        units = {"u" + name: "V", "y" + name: "V"}
        return _load("cascaded_tanks/dataBenchmark.mat", _NONLINEAR_BENCHMARK, units, *units, ts=4)

    system = "Two tanks with overflow, measured"
    credit = "Schoukens, Mattsson, Wigren and Noël 2016"
    return Benchmark(system, credit, part("Est"), None, {"test": part("Val")}, 50, "RMSE, V")


def _emps() -> Benchmark:
    units = {"vir": "V", "qm": "m"}
    train, test = (
        _load(f"emps/{file}.mat", _NONLINEAR_BENCHMARK, units, *units, ts=0.001)
        for file in ("DATA_EMPS", "DATA_EMPS_PULSES")
    )
    system = "Positioning drive with friction, measured in closed loop"
    credit = "Janot, Gautier and Brunot 2019"
    return Benchmark(system, credit, train, None, {"test": test}, 20, "RMSE, mm")


def _daisy(file: str, system: str, u: list[int], y: list[int], metric: str = _BFR) -> Benchmark:
    record = _load(f"daisy/{file}.dat", _DAISY, {}, u, y)
    cut = len(record) * 7 // 10
    return Benchmark(
        system, "DaISy, KU Leuven", record[:cut], None, {"test": record[cut:]}, 50, metric
    )


def _mirror(*amplitudes: str) -> Benchmark:
    def records(amplitude: str, part: str) -> list[Dataset]:
        # (sample, channel, realisation, period): the periods of a realisation make one record.
        files = (f"mirror/{signal}_{amplitude}_{part}.npy" for signal in "uy")
        u, y = (np.load(_find(file, _NONLINEAR_BENCHMARK)).transpose(2, 3, 0, 1) for file in files)
        return [Dataset(np.vstack(a), np.vstack(b), ts=1 / 6400) for a, b in zip(u, y, strict=True)]

    return Benchmark(
        "Fine steering mirror with piezo hysteresis, measured",
        "Floren, Peri, De Maeyer, De Munter, Vandepitte and Noël 2024",
        [record for amplitude in amplitudes for record in records(amplitude, "train")],
        None,
        {amplitude: records(amplitude, "test") for amplitude in amplitudes},
        100,
        _RELATIVE,
    )


LOADERS: dict[str, Callable[[], Benchmark]] = {
    "msd": _msd,
    "cmg": _cmg,
    "silverbox": _silverbox,
    "wiener-hammerstein": _wiener_hammerstein,
    "cascaded-tanks": _cascaded_tanks,
    "emps": _emps,
    "dryer": lambda: _daisy("dryer", "Hair dryer, measured", [0], [1]),
    "glass-furnace": lambda: _daisy(
        "glassfurnace", "Glass furnace, measured", [1, 2, 3], [*range(4, 10)]
    ),
    "cd-player-arm": lambda: _daisy(
        "CD_player_arm", "CD player's arm, measured in closed loop", [0, 1], [2, 3], _SCALED_BFR
    ),
    "winding": lambda: _daisy("winding", "Web winder, measured", [*range(5)], [5, 6], _SCALED_BFR),
    "wall": lambda: _daisy(
        "thermic_res_wall", "Heat flow through a wall, measured", [0, 1], [2], _SCALED_BFR
    ),
    "mirror": functools.partial(_mirror, *_AMPLITUDES),
} | {f"mirror-{amplitude}": functools.partial(_mirror, amplitude) for amplitude in _AMPLITUDES}

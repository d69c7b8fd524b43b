"""The rivals of the yardstick. Each is fitted to plain arrays, and then asked to simulate.

This file also runs under the earlier releases, so it uses only what the first one had.
"""

import contextlib
import io
import multiprocessing
import re
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np

import lfrzoo as lz

PLAIN = dict(closed_loop=False, drift=False, loss="squared", delay=0, integrating=False)
RELEASES = ("353b9c1", "cfa29bd")
COLUMNS = ("default", "plain", "arx", *RELEASES)


class Record(NamedTuple):
    """What a `Dataset` holds, in a form that passes between releases."""

    u: np.ndarray
    y: np.ndarray | None
    d: np.ndarray | None = None
    ts: float = 1.0

    @classmethod
    def of(cls, data: lz.Dataset) -> "Record":
        return cls(data.u, data.y, data.d if data.nd else None, data.ts or 1.0)

    def dataset(self) -> lz.Dataset:
        return lz.Dataset(self.u if self.u.size else None, self.y, d=self.d, ts=self.ts)


class Identified:
    """The model of `identify`, in whichever release this process has imported."""

    def fit(self, train: list[Record], val: Record | None, settings: dict) -> None:
        records = [record.dataset() for record in train]
        with warnings.catch_warnings(action="ignore"):
            data = records if records[1:] else records[0]
            self.result = lz.identify(data, val and val.dataset(), **settings)

    def facts(self) -> dict:
        model, noise = self.result.model, getattr(self.result.model, "noise", None)
        delay = [int(samples) for samples in getattr(model, "delay", ())]
        glitches = int(sum(np.sum(mask) for mask in getattr(self.result, "set_aside", ())))
        feedback = bool(noise and noise.gain.any())
        drift = bool(noise and noise.trained) and not feedback
        claims = dict(feedback=feedback, drift=drift, glitches=glitches, delay=any(delay))
        summary = str(model).partition("\n")[0].partition("; sample")[0]
        count = re.search(r"(\d+) parameters", summary)
        return {
            "model": summary,
            "parameters": count and int(count[1]),
            "claimed": [name for name, claimed in claims.items() if claimed],
            "delay": delay,
            "set_aside": glitches,
            "notes": list(self.result.notes),
        }

    def simulate(self, record: Record, window: int) -> np.ndarray:
        with warnings.catch_warnings(action="ignore"):
            return np.asarray(lz.predict(self.result.model, record.dataset(), window))

    def poles(self, u: np.ndarray) -> np.ndarray:
        return np.asarray(
            lz.linearise(self.result.model, np.atleast_2d(self.result.x0)[0], u).poles
        )


class Arx:
    """Least squares, with the order up to 20 whose free run is best on the last quarter."""

    def fit(self, train: list[Record], val: Record | None, settings: dict) -> None:
        records, self.ny = [self._joined(record) for record in train], train[0].y.shape[1]
        self.mean = np.concatenate(records)[:, -self.ny :].mean(axis=0)
        spread = np.concatenate(records)[:, -self.ny :].std(axis=0)
        cuts = [(z, len(z) * 3 // 4) for z in records]

        def error(order: int) -> float:
            self._solve([z[:cut] for z, cut in cuts], order)
            errors = (z[:, -self.ny :] - self._run(z, cut) for z, cut in cuts)
            return sum(np.abs(e / spread).sum() for e in errors)

        orders = [n for n in (1, 2, 3, 4, 6, 8, 12, 16, 20) if n < min(cut for _, cut in cuts)]
        self._solve(records, min(orders, key=error))

    def facts(self) -> dict:
        model = f"ARX of order {self.order}"
        return dict(model=model, parameters=self.weights.size, claimed=[], delay=[], notes=[])

    def simulate(self, record: Record, window: int) -> np.ndarray:
        if record.y is None:
            record = record._replace(y=np.tile(self.mean, (len(record.u), 1)))
        return self._run(self._joined(record), max(window, self.order))

    def poles(self, u: np.ndarray) -> np.ndarray:
        n, ny = self.order, self.ny
        width = (len(self.weights) - 1 + ny) // (n + 1)
        lags = self.weights[: n * width].reshape(n, width, ny)[::-1, -ny:]
        companion = np.eye(n * ny, k=-ny)
        companion[:ny] = lags.reshape(n * ny, ny).T
        return np.linalg.eigvals(companion)

    @staticmethod
    def _joined(record: Record) -> np.ndarray:
        return np.column_stack([s for s in (record.u, record.d, record.y) if s is not None])

    def _solve(self, records: list[np.ndarray], n: int) -> None:
        # A row holds n + 1 samples, the oldest first, and so ends with the outputs to predict.
        rows = np.vstack(
            [np.hstack([z[j : len(z) - n + j] for j in range(n + 1)]) for z in records]
        )
        known, y = np.split(rows - (mean := rows.mean(axis=0)), [-self.ny], axis=1)
        weights = np.linalg.lstsq(known, y, rcond=None)[0]
        offset = mean[-self.ny :] - mean[: -self.ny] @ weights
        self.order, self.weights = n, np.vstack([weights, offset])

    def _run(self, z: np.ndarray, start: int) -> np.ndarray:
        z, ny, weights, offset = (
            np.array(z, order="C"),
            self.ny,
            self.weights[:-1],
            self.weights[-1],
        )
        with np.errstate(all="ignore"):
            for k in range(start, len(z)):
                z[k, -ny:] = z[k - self.order : k + 1].ravel()[:-ny] @ weights + offset
        return np.clip(np.nan_to_num(z[:, -ny:], nan=1e9), -1e9, 1e9)


_IN_THE_WORKER = Identified()


def _ask(method: str, *arguments):
    return getattr(_IN_THE_WORKER, method)(*arguments)


def _home() -> str:
    return lz.__file__


class Release:
    """`Identified`, in a process that has imported an unpacked commit."""

    def __init__(self, worker: ProcessPoolExecutor):
        self.worker = worker

    def __getattr__(self, method: str):
        return lambda *arguments: self.worker.submit(_ask, method, *arguments).result()


@contextlib.contextmanager
def column(name: str):
    """The rival of that name, and a clock of the processor time that it uses."""
    if name not in RELEASES:
        yield Arx() if name == "arx" else Identified(), time.process_time
        return
    command = ["git", "-C", Path(__file__).parent.parent, "archive", name, "lfrzoo"]
    spawn = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, spawn) as worker:
        with tarfile.open(fileobj=io.BytesIO(subprocess.check_output(command))) as archive:
            archive.extractall(folder, filter="data")
        sys.path.insert(0, folder)  # The worker starts with this process's path.
        home = worker.submit(_home).result()
        sys.path.remove(folder)
        if not Path(home).is_relative_to(folder):
            raise RuntimeError(f"{name} was to run, but the worker imported {home}")
        yield Release(worker), lambda: worker.submit(time.process_time).result()

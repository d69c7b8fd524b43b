"""Time `lz.read` against `pandas.read_csv` on CSV files of a million rows.

Run `python benchmarks/read_speed.py`. It prints the ratios, which should be at most 2, and writes
them to benchmarks/results/read_speed.json.
"""

import json
import os
import platform
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import lfrzoo as lz

ROWS, REPEATS = 1_000_000, 7


def cases() -> dict[str, tuple[pd.DataFrame, dict, dict]]:
    """Each table, how it is written, and what pandas must be told to read it."""
    u, y, d = np.random.default_rng(0).normal(size=(3, ROWS)).round(6)
    frame = pd.DataFrame({"time": np.arange(ROWS) / 1000, "u": u, "y": y, "d": d})
    stamps = pd.date_range("2024-03-01", periods=ROWS, freq="1ms")
    german = {"sep": ";", "decimal": ","}
    return {
        "plain": (frame, {}, {}),
        "decimal commas, CRLF": (frame, german | {"lineterminator": "\r\n"}, german),
        "missing outputs": (frame[["time", "u", "d"]].assign(y=frame.y.where(u < 2)), {}, {}),
        "timestamps": (frame.assign(time=stamps), {}, {"parse_dates": ["time"]}),
    }


def measure(path: Path, options: dict) -> dict[str, float]:
    readers = {
        "pandas_s": lambda: pd.read_csv(path, **options),
        "lfrzoo_s": lambda: lz.read(path, u="u", y="y", d="d"),
    }
    frame, record = (read() for read in readers.values())
    np.testing.assert_array_equal(np.hstack([record.u, record.y, record.d]), frame[["u", "y", "d"]])
    assert record.ts == 0.001
    best = dict.fromkeys(readers, float("inf"))
    # In turns, so that a change in the machine's load meets both.
    for _ in range(REPEATS):
        for name, read in readers.items():
            start = time.perf_counter()
            read()
            best[name] = min(best[name], time.perf_counter() - start)
    return best | {"ratio": best["lfrzoo_s"] / best["pandas_s"]}


def main() -> None:
    results = {}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "record.csv"
        for name, (frame, written, told) in cases().items():
            frame.to_csv(path, index=False, **written)
            results[name] = result = measure(path, told)
            print(
                f"{name:22} lz.read {result['lfrzoo_s']:.3f} s, "
                f"pandas {result['pandas_s']:.3f} s, ratio {result['ratio']:.2f}"
            )
    machine = {"platform": platform.machine(), "cores": os.cpu_count(), "pandas": pd.__version__}
    out = Path(__file__).parent / "results" / "read_speed.json"
    out.parent.mkdir(exist_ok=True)
    out.write_text(json.dumps({"rows": ROWS, **machine, "cases": results}, indent=2) + "\n")


if __name__ == "__main__":
    main()

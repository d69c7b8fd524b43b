"""A linear model of order 28 for the mirror at 300 mV, beside freq-statespace. See race.py."""

import json
import sys

import numpy as np
from common import peer_python
from race import cores, run_ours, run_peer

import lfrzoo as lz

ORDER, PERIODS = 28, 2
WORK = (0.05, 0.15, 0.4)
# Those of its author's baseline for these data, in github.com/merijnfloren/fsm-benchmark-data.
SETTINGS = dict(nx=ORDER, steps=5000, rtol=1e-3, atol=1e-5, rate=6400, band=3000, settling=1000)


def periodic(signals: list[np.ndarray]) -> np.ndarray:
    """As (sample, channel, realisation, period)."""
    return np.array([np.split(signal, PERIODS) for signal in signals]).transpose(2, 3, 0, 1)


def theirs(**changes) -> list[dict]:
    """Its subspace estimate, and its optimised model."""
    data = lz.zoo.benchmark("mirror-300mV")
    tests, python = data.tests["300mV"], peer_python("freq-statespace", "0.1.2")
    u, y = periodic([r.u for r in data.train]), periodic([r.y for r in data.train])
    arrays = dict(u=u, y=y, u_test=periodic([r.u for r in tests]))
    out = run_peer(python, "race_freq_statespace.py", SETTINGS | changes, **arrays)
    true = np.array([record.y for record in tests])[:, data.window :]

    def error(y_hat: np.ndarray) -> float:
        joined = y_hat.transpose(2, 3, 0, 1).reshape(len(true), -1, true.shape[2])
        squares = (true - joined[:, data.window :]) ** 2
        return 100 * float(np.mean(np.sqrt(squares.mean(axis=1)) / true.std(axis=1)))

    stages = zip(out["seconds"].tolist(), out["y_hat"], strict=True)
    return [{"seconds": seconds, "score": error(y_hat)} for seconds, y_hat in stages]


def ours(work: float) -> dict:
    data = lz.zoo.benchmark("mirror-300mV")
    result = lz.identify(data.train, family="lti", nx=ORDER, work=work)
    return {"effort": work, "seconds": result.seconds, "score": data.score(result.model)["300mV"]}


def race() -> dict:
    return {"theirs": theirs(), "ours": [run_ours(__file__, w) for w in WORK], "cores": cores()}


CASES = {"race/mirror": race}

if __name__ == "__main__":
    print(json.dumps(ours(float(sys.argv[1]))))

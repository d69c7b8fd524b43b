"""External scheduling: p depends on a measured signal alone, as in classical LPV modelling.

The gyroscope's resonance moves with the speed of its disk. With `reads="d"` the model is linear
for any given course of that speed, so its frozen models are true local models.
"""

import argparse

import jax.random as jr
import numpy as np

import lfrzoo as lz

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="run at a small size")
parser.add_argument("--picture", metavar="PATH", help="draw the result in this PNG file")
options = parser.parse_args()

system, n = lz.systems.Gyroscope(), 5000 if options.quick else 10_000
train, val, test = (system.generate(n, key=jr.key(i)) for i in range(3))
sizes = dict(nx=2, n_p=1, eta=2, dependency="affine", hidden=())
result = lz.identify(train, val, reads="d", starts=2 if options.quick else 6, **sizes)
model = result.model
for name, candidate in {"scheduled by the disk": model, "linear": result.linear}.items():
    print(f"{name:22} test BFR {lz.bfr(test.y, lz.predict(candidate, test)):.2f} %")

omega, responses = np.geomspace(1, 100, 500), {}
for disk in (32.0, 40.0, 48.0):
    local = lz.frozen(model, model.simulate([0.0], d=[disk]).p[0])
    responses[disk] = np.abs(local.frequency_response(omega)[:, 0, 0])
    print(f"disk at {disk:.0f} rad/s: resonance at {omega[responses[disk].argmax()]:.1f} rad/s")

if options.picture:
    import matplotlib.pyplot as plt

    figure, ax = plt.subplots(figsize=(9, 4), layout="constrained")
    for disk, gain in responses.items():
        ax.loglog(omega, gain, label=f"disk at {disk:.0f} rad/s")
    ax.set(xlabel="frequency (rad/s)", ylabel="gain from current to speed (rad/s per A)")
    ax.legend()
    figure.savefig(options.picture, dpi=100)

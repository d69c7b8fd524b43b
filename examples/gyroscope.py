"""The gyroscope: an LPV-LFR against the baselines, with the same data and the same work each."""

import argparse

import jax.random as jr

import lfrzoo as lz

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="run at a small size")
parser.add_argument("--picture", metavar="PATH", help="draw the result in this PNG file")
options = parser.parse_args()

# Each record has a sine of its own frequency, and so swings the gimbal over another range.
system, n = lz.systems.Gyroscope(), 300 if options.quick else 3000
records = [system.generate(n, key=jr.key(i)) for i in range(10)]
train, val, test = records[:4], records[4:7], records[7:]
families = ["lfr", "lti"] if options.quick else ["lfr", "lpv-ss", "subnet", "nl-lfr", "lti"]
small = dict(nx=2, n_p=1, eta=2, dependency="affine", hidden=(), starts=2)
sizes = small if options.quick else dict(nx=3, n_p=2, hidden=(6,))

comparison = lz.compare(train, test, families, val=val, work=0.5, **sizes)
print(comparison)

if options.picture:
    import matplotlib.pyplot as plt

    figure, ax = plt.subplots(figsize=(9, 3), layout="constrained")
    bars = ax.barh(families, [row["rmse"] for row in comparison.rows], log=True)
    ax.bar_label(bars, [f" BFR {row['bfr']:.1f} %" for row in comparison.rows])
    ax.axvline(system.noise_variance**0.5, color="black", linestyle=":", label="output noise")
    ax.set(xlabel="RMSE of the gimbal's speed on the test records (rad/s)", xlim=(3e-3, 0.5))
    ax.invert_yaxis()
    ax.legend()
    figure.savefig(options.picture, dpi=100)

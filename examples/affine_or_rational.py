"""Affine against rational dependency on the mass-spring-damper.

The force holds x₁ u and x₁³. With p = x₁ these are p u and p² x₁. An affine model has no p², so
it needs a second variable for it. A rational model gets p² by passing through Δ(p) twice, so one
variable is enough, and a controller has one variable less to be scheduled on.
"""

import argparse

import jax.random as jr

import lfrzoo as lz

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="run at a small size")
parser.add_argument("--picture", metavar="PATH", help="draw the result in this PNG file")
options = parser.parse_args()

system, n = lz.systems.MassSpringDamper(), 1000 if options.quick else 6000
train, val, test = (system.generate(n, key=jr.key(i)) for i in range(3))
structures = {
    "affine, one variable": dict(dependency="affine", n_p=1, eta=1),
    "affine, two variables": dict(dependency="affine", n_p=2, eta=1),
    "rational, one variable": dict(dependency="rational", n_p=1, eta=3),
}
outputs = {"true system": system.generate(n, key=jr.key(2), noise=False).y}
for name, sizes in structures.items():
    result = lz.identify(train, val, nx=2, hidden=(), starts=2 if options.quick else 8, **sizes)
    outputs[name] = lz.predict(result.model, test)

for name, y in outputs.items():
    print(f"{name:24} test BFR {lz.bfr(test.y, y):.2f} %")

if options.picture:
    import matplotlib.pyplot as plt
    import numpy as np

    figure, axes = plt.subplots(3, sharex=True, sharey=True, figsize=(9, 4.5), layout="constrained")
    for ax, name in zip(axes, structures, strict=True):
        ax.plot(np.arange(n) * test.ts, test.y - outputs[name], linewidth=0.4)
        ax.set_title(f"{name}: BFR {lz.bfr(test.y, outputs[name]):.1f} %", loc="left", size=10)
    axes[1].set_ylabel("error in position (m)")
    axes[2].set_xlabel("time (s)")
    figure.savefig(options.picture, dpi=100)

"""Variants of one model, composed as PyTrees: another Dzw map, a scheduler of one's own."""

import argparse

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr

import lfrzoo as lz

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="run at a small size")
parser.add_argument("--picture", metavar="PATH", help="draw the result in this PNG file")
options = parser.parse_args()


class Softsign(lz.AbstractScheduler):
    """p = a / (1 + |a|) with a = W x + b, which saturates more gently than tanh."""

    W: jax.Array
    b: jax.Array

    def __call__(self, x, u, d):
        a = self.W @ x + self.b
        return a / (1 + jnp.abs(a))


system, n = lz.systems.MassSpringDamper(), 1000 if options.quick else 6000
train, val, test = (system.generate(n, key=jr.key(i)) for i in range(3))
base = lz.identify(train, val, nx=2, n_p=1, eta=3, dependency="rational", hidden=(), starts=2).model

# A new Dzw does not suit the trained Bw, which therefore starts again from zero.
fresh = lz.WellPosedDzw(3, key=jr.key(0)), jnp.zeros((2, 3))
swapped = eqx.tree_at(lambda m: (m.plant.dzw, m.plant.Bw), base, fresh)
softsign = Softsign(base.scheduler.W[:, :2], base.scheduler.b)
own = eqx.tree_at(lambda m: m.scheduler, base, softsign)

steps = 30 if options.quick else 60
stages = [lz.ObserverContinuation(steps // 4), lz.LevenbergMarquardt(steps)]
results = {
    "the paper's Dzw map": lz.fit(swapped, train, val, stages=stages),
    "own scheduler": lz.fit(own, train, val, stages=stages),
    "own scheduler, plant frozen": lz.fit(own, train, val, stages=stages, freeze=lambda m: m.plant),
}
for name, model in {"as identified": base, **{k: r.model for k, r in results.items()}}.items():
    print(f"{name:28} test BFR {lz.bfr(test.y, lz.predict(model, test)):.2f} %")

if options.picture:
    import matplotlib.pyplot as plt

    figure, ax = plt.subplots(figsize=(9, 4), layout="constrained")
    for name, result in results.items():
        ax.semilogy(*zip(*((c.step, c.val) for c in result.history), strict=True), ".-", label=name)
    ax.set(xlabel="step", ylabel="mean square error on validation data (scaled)", ylim=(8e-3, 1))
    ax.legend()
    figure.savefig(options.picture, dpi=100)

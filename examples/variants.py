"""Variants of one model: the paper's Dzw map, and a scheduler of one's own."""

import argparse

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

    def __init__(self, nx, nu, nd, n_p, *, key):
        self.W, self.b = 0.5 * jr.normal(key, (n_p, nx)), jnp.zeros(n_p)

    def __call__(self, x, u, d):
        a = self.W @ x + self.b
        return a / (1 + jnp.abs(a))


system, n = lz.systems.MassSpringDamper(), 1000 if options.quick else 6000
train, val, test = (system.generate(n, key=jr.key(i)) for i in range(3))
sizes = dict(nx=2, n_p=1, eta=3, dependency="rational", starts=2 if options.quick else 4)
results = {
    "built in": lz.identify(train, val, hidden=(), **sizes),
    "the paper's Dzw map": lz.identify(train, val, hidden=(), dzw=lz.WellPosedDzw, **sizes),
    "own scheduler": lz.identify(train, val, scheduler=Softsign, **sizes),
}
for name, result in results.items():
    print(f"{name:20} test BFR {lz.bfr(test.y, lz.predict(result.model, test)):.2f} %")

if options.picture:
    import matplotlib.pyplot as plt

    figure, ax = plt.subplots(figsize=(9, 4), layout="constrained")
    for name, result in results.items():
        ax.semilogy(*zip(*((c.step, c.val) for c in result.history), strict=True), ".-", label=name)
    ax.set(xlabel="step", ylabel="mean square error on validation data (scaled)", ylim=(8e-3, 1))
    ax.legend()
    figure.savefig(options.picture, dpi=100)

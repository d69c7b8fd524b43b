"""A known physical model with an LFR that learns the rest.

We know that the rig is a mass on a spring and a damper, and roughly how stiff the spring is. We do
not know that it hardens, or that the force weakens with the position. An LFR adds what is missing.
"""

import argparse

import equinox as eqx
import jax.numpy as jnp
import jax.random as jr
import numpy as np

import lfrzoo as lz

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="run at a small size")
parser.add_argument("--picture", metavar="PATH", help="draw the result in this PNG file")
options = parser.parse_args()
samples, steps, starts = (400, 30, 1) if options.quick else (4000, 300, 4)


class Hybrid(lz.AbstractModel):
    """The state is the position, the speed, and then the state of the LFR."""

    rest: lz.SelfScheduledLFR
    # Python numbers stay fixed. Make one an array, and `fit` trains it too.
    mass: float = 1.0
    stiffness: float = 1.0
    damping: float = 1.0
    ts: float = 0.1

    @property
    def nx(self):
        return 2 + self.rest.nx

    def step(self, x, u, d=None):
        position, speed, inner = x[0], x[1], x[2:]
        inner, missing = self.rest.step(inner, jnp.stack([position, u[0]]))
        force = u[0] - self.stiffness * position - self.damping * speed + missing[0]
        physical = jnp.stack([position + self.ts * speed, speed + self.ts * force / self.mass])
        return jnp.concatenate([physical, inner]), x[:1]


def first_guess(key):
    keys = jr.split(key, 3)
    plant = lz.LFRPlant(nx=1, nu=2, ny=1, eta=(3,), dzw=lz.CayleyDzw(3, key=keys[0]), key=keys[1])
    # With no output at first, the LFR starts from the physical model itself.
    plant = eqx.tree_at(lambda plant: plant.Cy, plant, jnp.zeros((1, 1)))
    # Scaled by their peaks, the signals do not saturate the scheduler.
    scaling = lz.Scaling(
        u=[lz.Channel("position", "m", scale=2.0), lz.Channel("force", "N", scale=16.0)],
        y=[lz.Channel("missing force", "N", scale=4.0)],
    )
    scheduler = lz.LinearTanhScheduler(nx=1, nu=2, nd=0, n_p=1, key=keys[2])
    return Hybrid(lz.SelfScheduledLFR(plant, scheduler, scaling))


system = lz.systems.MassSpringDamper()
train, val, test = (system.generate(samples, key=key) for key in jr.split(jr.key(0), 3))

# A start may end in a local minimum, so make several and keep the best on validation.
guesses = [first_guess(key) for key in jr.split(jr.key(1), starts)]
stages = [lz.ObserverContinuation(steps // 10), lz.LevenbergMarquardt(steps)]
models = [lz.fit(guess, train, val, stages=stages).model for guess in guesses]
physics, hybrid = guesses[0], max(models, key=lambda model: lz.bfr(val.y, lz.predict(model, val)))

outputs = {
    "physics alone": physics.simulate(test.u).y,
    "physics and LFR": hybrid.simulate(test.u).y,
}
for name, y_hat in outputs.items():
    print(f"{name}: test BFR {lz.bfr(test.y, y_hat):.1f}")
print(f"true system: test BFR {lz.bfr(test.y, system.states(test.u)[:, :1]):.1f}")

if options.picture:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 4.5), dpi=100, layout="constrained")
    axes, time = figure.subplots(), test.ts * np.arange(400)
    axes.plot(time, test.y[:400], color="0.7", linewidth=3, label="measured")
    for (name, y_hat), colour in zip(outputs.items(), ("C1", "C0"), strict=True):
        axes.plot(time, y_hat[:400], color=colour, label=name)
    axes.set(title="Free simulation of the test record", xlabel="time (s)", ylabel="position (m)")
    figure.legend(loc="outside lower center", ncols=3)
    figure.savefig(options.picture)

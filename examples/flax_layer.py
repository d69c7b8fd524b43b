"""An LFR layer in a Flax network, which learns a mass-spring-damper behind an actuator.

The actuator saturates. A small dense network learns that curve, and the LFR behind it learns the
dynamics. Both train together, on a batch of records, in an ordinary Flax training loop.
"""

import argparse

import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
from flax import nnx

import lfrzoo as lz
from lfrzoo.flax import LFR

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="run at a small size")
parser.add_argument("--picture", metavar="PATH", help="draw the result in this PNG file")
options = parser.parse_args()
records, samples, steps = (2, 100, 100) if options.quick else (16, 150, 2000)


def actuator(command):
    return np.tanh(2 * command)


# Records that start at rest, (record, time, channel). The last one is kept for the test.
system = lz.systems.MassSpringDamper(k1=1.0, ts=0.5, continuous=True)
rng = np.random.default_rng(0)
u = rng.uniform(-1.5, 1.5, (records + 1, samples, 1))
y = np.stack([system.states(actuator(command))[:, :1] for command in u])
y += 0.003 * rng.normal(size=y.shape)


class Network(nnx.Module):
    def __init__(self, model, rngs):
        self.curve = nnx.Sequential(
            nnx.Linear(1, 8, rngs=rngs), jnp.tanh, nnx.Linear(8, 1, rngs=rngs)
        )
        self.dynamics = LFR(model)

    def __call__(self, u):
        return self.dynamics(self.curve(u))


keys = jr.split(jr.key(0), 3)
plant = lz.LFRPlant(nx=2, nu=1, ny=1, eta=(3,), dzw=lz.CayleyDzw(3, key=keys[0]), key=keys[1])
model = lz.SelfScheduledLFR(plant, lz.LinearTanhScheduler(2, 1, 0, 1, key=keys[2]))
network = Network(model, nnx.Rngs(0))

# A step that makes the simulation diverge has no usable gradient, and is skipped.
adam = optax.adam(optax.cosine_decay_schedule(0.01, steps))
method = optax.apply_if_finite(optax.chain(optax.clip_by_global_norm(0.1), adam), steps)
optimiser = nnx.Optimizer(network, method, wrt=nnx.Param)


@nnx.jit
def train_step(network, optimiser, u, y):
    gradient = nnx.grad(lambda network: jnp.mean((network(u) - y) ** 2))(network)
    optimiser.update(network, gradient)


for _ in range(steps):
    train_step(network, optimiser, u[:-1], y[:-1])

y_hat = np.asarray(network(u[-1]))
print(network.dynamics.to_equinox())
print(f"BFR on the test record: {lz.bfr(y[-1], y_hat):.1f}")

if options.picture:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 4.5), dpi=100, layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(1, 2))
    command = np.linspace(-1.5, 1.5, 100)[:, None]
    force, learned = actuator(command), np.asarray(network.curve(command))
    # The data fix the curve only up to a gain and an offset, which the LFR absorbs.
    learned = np.polyval(np.polyfit(learned[:, 0], force[:, 0], 1), learned)
    left.plot(command, force, color="0.7", linewidth=4, label="true")
    left.plot(command, learned, label="learned")
    left.set(title="Actuator", xlabel="command (V)", ylabel="force (N)")
    time = system.ts * np.arange(samples)
    right.plot(time, y[-1], color="0.7", linewidth=4, label="measured")
    right.plot(time, y_hat, label="network")
    right.set(title="Test record", xlabel="time (s)", ylabel="position (m)")
    left.legend(loc="lower right")
    right.margins(y=0.12)
    right.legend(loc="upper left", ncols=2)
    figure.savefig(options.picture)

"""Known equations, with an LFR that learns the rest: a pendulum whose dry friction we overlook."""

import argparse

import numpy as np

import lfrzoo as lz

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="run at a small size")
parser.add_argument("--picture", metavar="PATH", help="draw the result in this PNG file")
options = parser.parse_args()

# The rig: gain 4, damping 0.8, length 0.4, and a dry friction of 0.8.
rng, angle, speed, angles = np.random.default_rng(0), 0.0, 0.0, []
volts = np.repeat(rng.uniform(-2, 2, 100), 20)
for u in np.repeat(volts, 50):
    angles.append(angle := angle + 4e-4 * speed)
    speed += 4e-4 * (4 * u - 0.8 * speed - 9.81 / 0.4 * np.sin(angle) - 0.8 * np.tanh(10 * speed))
data = lz.Dataset(volts, angles[::50] + 0.01 * rng.normal(size=2000), ts=0.02)
train, test = data[: 600 if options.quick else 1500], data[1500:]

physics = lz.Physics(
    states={"angle": "speed", "speed": "gain*volts - damping*speed - 9.81/length*sin(angle)"},
    outputs={"theta": "angle"},
    inputs=["volts"],
    parameters={name: lz.Parameter(1, low=0) for name in ("gain", "damping", "length")},
)
results = {
    "equations alone": lz.fit(physics, train),
    "with a learned rest": lz.identify(train, model=physics, work=0.3),
}
outputs = {name: lz.predict(result.model, test) for name, result in results.items()}
for name, y_hat in outputs.items():
    print(f"{name}: test BFR {lz.bfr(test.y, y_hat):.1f}\n{results[name].model}\n")

if options.picture:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 4.5), dpi=100, layout="constrained")
    axes, time = figure.subplots(), 0.02 * np.arange(len(test))
    axes.plot(time, test.y, color="0.7", linewidth=3, label="measured")
    for (name, y_hat), colour in zip(outputs.items(), ("C1", "C0"), strict=True):
        axes.plot(time, y_hat, color=colour, label=name)
    axes.set(title="Free simulation of the test record", xlabel="time (s)", ylabel="angle (rad)")
    figure.legend(loc="outside lower center", ncols=3)
    figure.savefig(options.picture)

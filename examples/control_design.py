"""From a record to a certified model, its frozen Bode plots, and C code that runs."""

import argparse
import ctypes
import subprocess
import tempfile
from pathlib import Path

import jax.numpy as jnp
import jax.random as jr
import numpy as np

import lfrzoo as lz

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="run at a small size")
parser.add_argument("--picture", metavar="PATH", help="draw the result in this PNG file")
options = parser.parse_args()


def tank(x, u):
    """A valve with a lag feeds a vessel that drains faster the fuller it is."""
    return jnp.stack([x[1] - (1 + 0.4 * jnp.tanh(x[0])) * x[0], 2 * (u[0] - x[1])])


system = lz.systems.System(tank, x0=[0, 0], ts=0.5, noise_variance=1e-5, substeps=4)
train, val = (system.generate(500 if options.quick else 3000, key=jr.key(i)) for i in range(2))
sizes = dict(nx=2, n_p=1, eta=1, dependency="rational", hidden=(), reads="x")
result = lz.identify(train, val, starts=2 if options.quick else 6, **sizes)
print(f"validation BFR {lz.bfr(val.y, lz.predict(result.model, val)):.2f} %\n")

model = lz.shrink_box(result.model, train, x0=result.x0)
print("On the whole box:", lz.certify(result.model), sep="\n", end="\n\n")
print("On the part that the data use:", lz.certify(model), sep="\n", end="\n\n")

with tempfile.TemporaryDirectory() as folder:
    lz.export(model, Path(folder) / "rig.c")
    subprocess.run("gcc -O2 -shared -fPIC rig.c -o rig.so -lm".split(), cwd=folder, check=True)
    step = ctypes.CDLL(str(Path(folder) / "rig.so")).rig_step
    x, y = np.zeros(model.nx), np.zeros_like(val.y)
    for u_k, y_k in zip(val.u, y, strict=True):
        step(x.ctypes, u_k.ctypes, None, y_k.ctypes)
difference = np.abs(y - lz.predict(model, val, x0=np.zeros(model.nx))).max()
print(f"The C code and Python differ by at most {difference:.1e}.")

if options.picture:
    import matplotlib.pyplot as plt

    figure, (gain, phase) = plt.subplots(2, sharex=True, figsize=(9, 4.5), layout="constrained")
    omega = np.geomspace(0.02, np.pi / model.ts, 200)
    for p in np.linspace(-1, 1, 5):
        response = lz.frozen(model, [p]).frequency_response(omega)[:, 0, 0]
        gain.semilogx(omega, 20 * np.log10(np.abs(response)), label=f"p = {p:g}")
        phase.semilogx(omega, np.degrees(np.unwrap(np.angle(response))))
    gain.set_ylabel("gain (dB)")
    gain.legend(ncols=5, loc="lower left")
    phase.set(xlabel="frequency (rad/s)", ylabel="phase (°)")
    figure.savefig(options.picture, dpi=100)

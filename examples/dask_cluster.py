"""Many starts on a Dask cluster. For a real one, give `Client` its scheduler's address."""

import argparse

import jax.random as jr
from distributed import Client, LocalCluster

import lfrzoo as lz

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="run at a small size")
parser.add_argument("--picture", metavar="PATH", help="draw the result in this PNG file")
options = parser.parse_args()

# Dask's workers import this file, and must not start a cluster of their own.
if __name__ == "__main__":
    system, n = lz.systems.MassSpringDamper(), 1000 if options.quick else 6000
    train, val = (system.generate(n, key=jr.key(i)) for i in range(2))
    sizes = dict(nx=2, n_p=1, eta=3, dependency="rational", hidden=())
    workers, starts = (1, 2) if options.quick else (2, 24)

    cluster = LocalCluster(n_workers=workers, threads_per_worker=1, dashboard_address=None)
    with cluster, Client(cluster) as client:
        result = lz.identify(train, val, starts=starts, executor=client, **sizes)
    print(result)

    if options.picture:
        import matplotlib.pyplot as plt

        figure, ax = plt.subplots(figsize=(9, 3.5), layout="constrained")
        tried = [c for c in result.candidates if c.family == "lfr"]
        for kind in sorted({c.start for c in tried}):
            points = [(i, c.score) for i, c in enumerate(tried, 1) if c.start == kind]
            ax.plot(*zip(*points, strict=True), "o", label=f"from {kind}")
        ax.set(xlabel="start", ylabel="fit on validation data (%)")
        ax.legend()
        figure.savefig(options.picture, dpi=100)

"""Plants with known equations, and their records from a NumPy loop."""

import functools

import numpy as np

import lfrzoo as lz

TRUE = {"gain": 4.0, "damping": 0.8, "length": 0.4}


def integrated(rates, x, u, steps, substeps=4):
    states = []
    for now, step in zip(u, np.broadcast_to(steps, len(u)), strict=True):
        states.append(x)
        h = step / substeps
        for _ in range(substeps):
            a = rates(x, now)
            b = rates(x + h / 2 * a, now)
            c = rates(x + h / 2 * b, now)
            x = x + h / 6 * (a + 2 * b + 2 * c + rates(x + h * c, now))
    return np.array(states)


def steps(n, size, hold=20, seed=100):
    return np.repeat(np.random.default_rng(seed).uniform(-size, size, n // hold + 1), hold)[:n]


@functools.cache
def swing(n=600, friction=0.0, uneven=False, size=2.0, seed=100):
    """The input, the angle and the timing of a pendulum."""

    def rates(x, volts):
        pull = 0.8 * x[1] + 9.81 / 0.4 * np.sin(x[0]) + friction * np.tanh(x[1] / 0.1)
        return np.array([x[1], 4 * volts - pull])

    u, spans = steps(n, size, seed=seed), np.random.default_rng(1).uniform(0.01, 0.04, n)
    timing = {"t": np.cumsum(spans) - spans} if uneven else {"ts": 0.02}
    return u, integrated(rates, np.zeros(2), u, spans if uneven else 0.02)[:, 0], timing


def swings(noise_seed=0, **options):
    u, angle, timing = swing(**options)
    noise = 0.01 * np.random.default_rng(noise_seed).normal(size=len(u))
    return lz.Dataset(u, angle + noise, **timing)


def pendulum(gain=4.0, damping=0.8, length=0.4, **options):
    return lz.Physics(
        states={"angle": "speed", "speed": "gain*volts - damping*speed - g/length*sin(angle)"},
        outputs={"theta": "angle"},
        inputs=["volts"],
        parameters={
            "gain": lz.Parameter(gain, low=0),
            "damping": lz.Parameter(damping, low=0, high=5),
            "length": lz.Parameter(length, low=0),
            "g": 9.81,
        },
        **options,
    )

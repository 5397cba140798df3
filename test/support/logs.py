"""Small logs of y(t+1) = pole y(t) + 0.2 u(t), and `ddmpc check` on them."""

import json
from pathlib import Path

import numpy as np
from scipy.signal import lfilter

from ddmpc_bench.logs.writing import write_csv


def prbs(rng, samples=600, hold=2):
    return np.repeat(rng.choice([-1.0, 1.0], samples // hold), hold)


def respond(u, rng, dead_time=0, pole=0.9, noise=0.01):
    gain = 2 * (1 - pole)
    return lfilter([0] * (dead_time + 1) + [gain], [1, -pole], u) + rng.uniform(
        -noise, noise, len(u)
    )


def under_feedback(rng, dither, *, integral=0.0, late=False):
    """Return the log of a plant with pole 1.1, under a P or PI controller and process noise."""
    u, y, total = np.zeros(600), np.zeros(601), 0.0
    for t, added in enumerate(dither * prbs(rng, hold=1)):
        total += (seen := y[t - late])
        u[t] = round(-1.5 * seen - integral * total + added, 3)
        y[t + 1] = 1.1 * y[t] + 0.2 * u[t] + rng.uniform(-0.1, 0.1)
    return u, y[:-1]


def check(ddmpc, *options, period=0.1, **columns):
    """Check a log of these columns. Those whose names begin with u and y are inputs and outputs."""
    time = period * np.arange(len(next(iter(columns.values()))))
    write_csv(Path("log.csv"), ["time", *columns], [time, *columns.values()])
    inputs, outputs = (",".join(name for name in columns if name[0] == kind) for kind in "uy")
    result = ddmpc("check", "log.csv", "--inputs", inputs, "--outputs", outputs, "--json", *options)
    found = json.loads(result.out)
    assert result.code == (found["verdict"] == "unfit")
    return found

"""Random plants of four kinds, logged as a user would, and the starter that `check` writes."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from ddmpc_bench.data_check.fitness import assess
from ddmpc_bench.logs.reading import Logs
from ddmpc_bench.scenarios.scenario import Scenario
from ddmpc_link.packet import Channels
from ddmpc_link.schema import plain
from ddmpc_ros import Record

KINDS = ("stable", "integrating", "drifting", "unstable")


def random_plant(kind: str, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return A, B and C of 1 to 4 states. Nearly uncontrollable plants are drawn again."""
    while True:
        n, m = int(rng.integers(1, 5)), int(rng.integers(1, 3))
        last = {"integrating": 1.0, "unstable": rng.uniform(1.02, 1.15)}
        blocks = [[[last.get(kind, rng.uniform(0.3, 0.97))]]]
        while (missing := n - sum(map(len, blocks))) > 0:
            radius, angle = rng.uniform(0.6, 0.97), rng.uniform(0.1, 1)
            cos, sin = radius * np.cos(angle), radius * np.sin(angle)
            swings = missing > 1 and rng.random() < 0.4
            blocks.append([[cos, sin], [-sin, cos]] if swings else [[rng.uniform(0.3, 0.97)]])
        a, b = block_diag(*blocks), 0.2 * rng.standard_normal((n, m))
        c = rng.standard_normal((min(int(rng.integers(1, 3)), n), n))
        powers = [np.linalg.matrix_power(a, k) for k in range(n)]
        seen, reached = np.vstack([c @ x for x in powers]), np.hstack([x @ b for x in powers])
        if max(np.linalg.cond(seen), np.linalg.cond(reached)) < 100:
            return a, b, c


def starter(kind: str, seed: int) -> tuple[dict[str, Any], list[Record]] | None:
    """Return a scenario of the true plant under the suggested controller, and the log.

    A drifting log is that of a stable plant with a random walk added. None if `check` refuses.
    """
    rng = np.random.default_rng([seed, 3])
    (a, b, c), noise, records = random_plant(kind, rng), 10 ** rng.uniform(-3, -1.7), []
    for samples in [60] * 10 if kind == "unstable" else [rng.choice([300, 1000])]:
        u = np.repeat(rng.choice([-1.0, 1.0], (samples // 2, b.shape[1])), 2, axis=0)
        x, y = np.zeros(len(a)), rng.uniform(-noise, noise, (samples, len(c)))
        for step, row in enumerate(u):
            y[step] += c @ x
            x = a @ x + b @ row
        if kind == "drifting":
            y += np.cumsum(rng.normal(0, noise * rng.uniform(0.1, 1), y.shape), axis=0)
        records.append(Record(u, y))
    names = Channels(("u1", "u2")[: b.shape[1]], ("y1", "y2")[: len(c)])
    found = assess(Logs(records, names, 1.0, []))
    if found.faults or not found.mpc:
        return None
    # The forecast is for the loop with no limit active, about the plant's true rest point.
    controller = {k: v for k, v in plain(found.mpc.settings).items() if k not in ("u_min", "u_max")}
    controller["setpoint"] = 0
    plant = {"A": a.tolist(), "B": b.tolist(), "C": c.tolist(), "time": "discrete", "x0": 0.1}
    document = {"format": 2, "seed": seed, "period": 1, "plant": plant, "controller": controller}
    return document | {"attack": {"network_noise": noise}}, records


def under_attack(made: tuple[dict[str, Any], list[Record]], outage: int, steps: int) -> Scenario:
    """Return a starter with `outage` packets lost for each one through."""
    document, records = made
    attack = document["attack"] | {"kind": "periodic", "attacked": outage, "start": 10}
    return Scenario(document | {"attack": attack, "steps": steps}, Path(), "starter", records)

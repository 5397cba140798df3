"""The plants that accuracy is measured on, as changes to the reactor scenario."""

from typing import Any

import numpy as np

from ddmpc_bench import load_scenario
from ddmpc_bench.studies.sweep import Case

_BASE = load_scenario("batch_reactor")


def case(seed: int, outage: int, noise: float, changes: dict[str, Any]) -> Case:
    """Return the reactor with `outage` packets lost and one through, repeated."""
    values = {"seed": seed, "noise": noise, "outage": outage} | changes
    return Case(_BASE.document, _BASE.folder, _BASE.name, values)


def scaled(factor: float) -> dict[str, Any]:
    """Return what multiplies every signal by `factor`, noise apart."""
    return {"plant.x0": factor, "data.amplitude": factor}


def mixed_units() -> dict[str, Any]:
    """Return the same control problem, with y2 in units 1,000 times larger and u2 smaller."""
    plant = _BASE.document["plant"]
    return {
        "plant.B": (np.array(plant["B"]) * [1, 1e-3]).tolist(),
        "plant.C": (np.array(plant["C"]) * [[1], [1e-3]]).tolist(),
        "data.amplitude": [1, 1e3],
        "attack.network_noise": 0,  # one radius cannot suit both units
        "controller.input_weight": [1e-4, 1e-10],
        "controller.output_weight": [3, 3e6],
    }


def random_plant(seed: int) -> dict[str, Any]:
    """Return a plant of 2 to 5 states that grows by 2% to 15% a step.

    Plants that are close to uncontrollable or unobservable are drawn again.
    """
    rng = np.random.default_rng([seed, 1])
    while True:
        n, m, p = int(rng.integers(2, 6)), int(rng.integers(1, 3)), int(rng.integers(1, 3))
        a, b, c = (rng.standard_normal(shape) for shape in ((n, n), (n, m), (p, n)))
        a *= rng.uniform(1.02, 1.15) / np.abs(np.linalg.eigvals(a)).max()
        lag, powers = -(-n // p), [np.linalg.matrix_power(a, k) for k in range(n)]
        seen, reached = (
            np.vstack([c @ x for x in powers[:lag]]),
            np.hstack([x @ b for x in powers]),
        )
        if max(np.linalg.cond(seen), np.linalg.cond(reached)) < 30:
            break
    plant = {"A": a.tolist(), "B": b.tolist(), "C": c.tolist(), "time": "discrete", "x0": 1}
    return {f"plant.{key}": value for key, value in plant.items()} | {
        "controller.lag": lag,
        "controller.order": n,
        "controller.horizon": max(10, lag + n + 2),
    }

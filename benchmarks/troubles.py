"""A setpoint on an output limit, with one trouble at a time, on drawn plants."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from accuracy import results
from campaign.cases import PERIOD, Document
from campaign.true_plants import draw_balancing_plant, draw_plant, log_uniform
from ddmpc_bench import simulate
from ddmpc_bench.scenarios.scenario import Scenario
from tables import table

_SEEDS = list(range(9800, 9820))  # no seed was used to tune anything
_STEPS, _RISK, _NOISE = 3000, 0.01, 2e-3
TROUBLES = (
    "none",
    "noisy link",
    "few records",
    "changed gain",
    "changed gain, `offset_free`",
    "dead sensor",
    "cart under a pole",
)


def _document(trouble: str, seed: int) -> Document:
    """Return a scenario whose first output has a setpoint of 1, and no limit."""
    rng, is_cart = np.random.default_rng(seed), trouble == "cart under a pole"
    while True:
        plant = (draw_balancing_plant if is_cart else draw_plant)(rng)
        # Without a sensor, only a stable plant can be held, and it needs another one.
        blind = plant.growth < 0 and len(plant.c) > 1
        fits = {"cart under a pole": len(plant.c) > 1, "dead sensor": blind}
        if fits.get(trouble, len(plant.c) == 1):
            break
    noise = _NOISE * (15 if trouble == "noisy link" else 1)
    section = {"A": plant.a.tolist(), "B": plant.b.tolist(), "C": plant.c.tolist()}
    section |= {"time": "continuous", "process_noise": _NOISE * log_uniform(rng, 0.2, 1)}
    link = {"kind": "periodic", "attacked": int(rng.choice([0, 4, 8])), "free": 1, "start": 10}
    data = {"samples": 70, "records": 1 if trouble == "few records" else 10 * len(plant.c)}
    settings = {"horizon": 20, "lag": plant.lag + 1, "noise_bound": noise, "terminal": "soft"}
    settings |= {"input_weight": log_uniform(rng, 0.01, 1), "offset_free": "offset_free" in trouble}
    if "gain" in trouble:
        section |= {"gain": 1.3, "gain_start": 100}
    if trouble == "dead sensor":
        link["faults"] = [{"outputs": ["y1"], "start": 200}]
    return {"format": 4, "choose": False, "seed": seed, "period": PERIOD, "steps": _STEPS} | {
        "plant": section,
        "attack": link | {"network_noise": noise},
        "data": data | {"hold": 2, "measurement_noise": _NOISE},
        "controller": settings | {"setpoint": (1.0 * plant.steered).tolist()},
    }


def on_the_limit(trouble: str, seed: int, steps: int = _STEPS) -> tuple[float, float]:
    """Return the share of the last two thirds that is beyond the limit, and the error's ratio.

    That is the RMS distance from the limit, over the one that the loop with no limit has if it is
    moved in by just enough. Both are NaN if that loop is lost, and infinite if only ours is.
    """
    document = _document(trouble, seed) | {"steps": steps}

    def beyond() -> np.ndarray:
        outputs = simulate(Scenario(document, Path(), trouble), describe=False).outputs
        return outputs[steps // 3 :, 0] - 1 if len(outputs) == steps else np.array([np.inf])

    if not np.abs(free := beyond()).max() < 1:
        return np.nan, np.nan
    free -= max(np.quantile(free, 1 - _RISK), 0)
    others = len(document["controller"]["setpoint"]) - 1
    document["controller"] |= {"y_max": [1] + [np.inf] * others, "risk": _RISK}
    ours = beyond()
    return float((ours > 0).mean()), float(np.sqrt((ours**2).mean() / (free**2).mean()))


def troubles() -> None:
    """Print how often the limit is passed, and at what cost in error."""

    def rows() -> Iterator[list[object]]:
        for trouble in TROUBLES:
            found = np.array(results(partial(on_the_limit, trouble), _SEEDS))
            beyond, ratio = found[~np.isnan(found[:, 0])].T
            often = f"{beyond.mean():.1%} (at most {beyond.max():.1%})"
            cost = f"{np.median(ratio):.2f} (at most {ratio.max():.2f})"
            yield [
                trouble,
                len(ratio),
                often,
                (beyond > 2 * _RISK).sum(),
                cost,
                (ratio > 1.3).sum(),
            ]

    head = ["trouble", "loops", "beyond", "over 2%", "error", "over 1.3"]
    table(f"Troubles at a limit, {len(_SEEDS)} seeds", head, rows())

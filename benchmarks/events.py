"""The error after each kind of event, over that of a Kalman filter with LQR on the same fit."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from accuracy import results
from campaign.true_plants import TruePlant, draw_balancing_plant, draw_plant, log_uniform
from ddmpc_bench import simulate
from ddmpc_bench.scenarios.scenario import Scenario
from ddmpc_ros import InputError
from tables import table

_SEEDS = range(12000, 12040)  # none of them was used to tune anything
_START, _STEPS = 150, 400
_LOST = 1e3
_Document = dict[str, Any]


def _events(rng: np.random.Generator, plant: TruePlant) -> dict[str, tuple[_Document, _Document]]:
    """Return the keys of the plant and of the link for each event."""
    (n, m), p, start = plant.b.shape, len(plant.c), _START + int(rng.integers(9))

    def some(size: float, count: int) -> list[float]:
        return (size * rng.uniform(-1, 1, count)).tolist()

    stuck = {"outputs": [f"y{rng.integers(p) + 1}"], "reading": "last", "noisy": True}
    return {
        "none": ({}, {}),
        "spikes, 1 reading in 100": ({}, {"spikes": 0.01, "spike_size": log_uniform(rng, 0.05, 2)}),
        "spikes, 1 in 20": ({}, {"spikes": 0.05, "spike_size": log_uniform(rng, 0.05, 2)}),
        "a jump": ({"jump": (some(1, p) * plant.steered).tolist(), "jump_start": start}, {}),
        "a knock": ({"kick": some(0.5, n), "kick_step": start}, {}),
        "a load": ({"disturbance": some(0.3, m), "disturbance_start": start}, {}),
        "a gain of 0.6, and a move": ({"gain": 0.6, "gain_start": start}, {}),
        "a gain of 1.5, and a move": ({"gain": 1.5, "gain_start": start}, {}),
        "a deadband, and a move": ({"deadband": log_uniform(rng, 0.01, 0.1)}, {}),
        "a stuck sensor with noise, and a move": ({}, {"faults": [stuck | {"start": start}]}),
    }


def documents(seed: int) -> Iterator[tuple[str, _Document]]:
    """Yield the scenario of each event, with and without `offset_free`, for one drawn plant."""
    rng = np.random.default_rng([seed, 35])
    plant = draw_balancing_plant(rng) if rng.random() < 0.1 else draw_plant(rng)
    noise, p = log_uniform(rng, 3e-4, 3e-3), len(plant.c)
    setpoint = rng.choice([-1, 1], p) * rng.uniform(0.5, 1, p) * plant.steered
    section = {"time": "continuous", "process_noise": noise * log_uniform(rng, 0.05, 1)}
    section |= {"A": plant.a.tolist(), "B": plant.b.tolist(), "C": plant.c.tolist()}
    link = {"network_noise": noise}
    if outage := 4 * (seed % 3):
        link |= {"kind": "periodic", "attacked": outage, "free": int(rng.integers(1, 5))}
    data = {"samples": 65, "records": 10 * p, "hold": 2, "measurement_noise": noise}
    settings = {"horizon": 20, "lag": plant.lag + int(rng.integers(3)), "noise_bound": noise}
    settings |= {"input_weight": log_uniform(rng, 0.01, 1), "terminal": "soft"}
    moves = [{"step": 15, "value": setpoint.tolist()}]
    events = _events(rng, plant)
    for offset_free in (True, False):
        for name, (happens, jams) in events.items():
            later = [{"step": _START + 40, "value": (setpoint / 2).tolist()}] * ("move" in name)
            own = {"offset_free": offset_free, "setpoint": 0, "setpoint_schedule": moves + later}
            yield (
                f"{name}{'' if offset_free else ', without'}",
                {"format": 3, "choose": False, "seed": seed, "period": 0.1, "steps": _STEPS}
                | {"plant": section | happens | {"diverged_above": _LOST}, "attack": link | jams}
                | {"data": data, "controller": settings | own},
            )


def _error(scenario: Scenario) -> float:
    """Return the RMS error from the event on."""
    after = simulate(scenario, describe=False).errors[_START:]
    return float(np.sqrt(np.mean(after**2))) if len(after) == _STEPS - _START else _LOST


def _ratios(seed: int) -> dict[str, float]:
    found, built, usual = {}, {}, {}
    for name, document in documents(seed):
        scenario, event = Scenario(document, Path(), name), name.removesuffix(", without")
        key = json.dumps([document["controller"], document["plant"].get("deadband")])
        try:
            scenario.mpc = built[key] = built.get(key) or scenario.mpc
        except InputError:
            continue
        if event not in usual:
            other = document | {"baseline": "kalman_lqr_identified"}
            usual[event] = _error(Scenario(other, Path(), name))
        found[name] = _error(scenario) / usual[event]
    return found


def events() -> None:
    """Print the median ratio for each event, and the runs that are twice as bad or as good."""
    plants = results(_ratios, list(_SEEDS))

    def cells(name: str) -> list[object]:
        ratios = np.array([found[name] for found in plants if name in found])
        return [f"{np.median(ratios):.2f}", (ratios > 2).sum(), (ratios < 0.5).sum()]

    rows = [
        [name, *cells(name), *cells(f"{name}, without")]
        for name in plants[0]
        if not name.endswith("without")
    ]
    head = ["event", "with `offset_free`", "over 2", "under 0.5", "without", "over 2", "under 0.5"]
    table(f"The error after an event, {len(_SEEDS)} plants", head, rows)

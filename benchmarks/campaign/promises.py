"""What is said before a run, by the forecast and by `ddmpc check`, tried on the true plant."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from campaign.cases import PERIOD, Case, Document
from campaign.units import Units
from ddmpc_bench import simulate
from ddmpc_bench.data_check.fitness import assess
from ddmpc_bench.data_check.starter import starter_document
from ddmpc_bench.logs.reading import Logs
from ddmpc_bench.scenarios.scenario import Scenario
from trust import bears_every_mix

_Finding = tuple[str, str, Document]
"""A property, what went wrong if anything did, and the scenario that shows it."""

_FLAWS = ("friction", "deadband", "curvature")
_EVENTS = ("disturbance", "kick", "jump", "gain", "later_A", "x0")
_LIMITS = ("u_min", "u_max", "rate_limit", "input_set", "y_min", "y_max")


def _without(section: Document, *keys: str) -> Document:
    return {key: value for key, value in section.items() if key not in keys}


def _left_alone(case: Case, plant: Document) -> Document:
    """Return the plant with no event, and without the states that make a load swing."""
    n, found = len(case.plant.a), _without(plant, *_EVENTS)
    found["A"], found["C"] = ([row[:n] for row in rows] for rows in (plant["A"][:n], plant["C"]))
    return found | {"B": plant["B"][:n]}


def try_forecast(case: Case, units: Units) -> _Finding:
    """Run the loop that is forecast: linear, left alone, with no limits and no learning.

    It must bear every mix of outages up to the forecast's length that a search finds.
    """
    document = units.of(case)
    document["plant"] = _without(_left_alone(case, document["plant"]), *_FLAWS)
    document["controller"] = _without(document["controller"], *_LIMITS, "learn", "reference")
    mpc = Scenario(document, Path(), "the forecast").mpc
    forecast, noise = mpc.forecast(), document["attack"]["network_noise"]
    outage = forecast.outage_steps
    document["attack"] = {"kind": "periodic", "attacked": outage, "network_noise": noise}
    document["steps"] = max(12 * (outage + 1), 1200)
    scenario = Scenario(document, Path(), "the forecast")
    scenario.mpc = mpc
    wrong = bears_every_mix(scenario, outage) != forecast.stable
    return "forecasts" if forecast.stable else "alarms", f"the loop {forecast}" * wrong, document


def try_check(case: Case, units: Units) -> Iterator[_Finding]:
    """Good records must not be called unfit, and the starter of fit ones must hold the plant."""
    document = units.of(case)
    scenario = Scenario(document, Path(), "the log")
    found = assess(Logs(scenario.records, scenario.channels, PERIOD, []))
    if case.careful and not set(case.events) & set(_FLAWS):
        yield "good logs", " ".join(found.faults), document
    if found.verdict == "fit" and found.mpc:
        starter = starter_document(found.mpc, scenario.channels, (), PERIOD, found.patience)
        starter |= {key: document[key] for key in ("seed", "data")}
        starter["plant"] = _without(_left_alone(case, document["plant"]), "diverged_above")
        run = simulate(Scenario(starter, Path(), "the starter"), describe=False)
        errors = (run.outputs - run.setpoints) / units.y_scale
        move = np.linalg.norm((run.setpoints[-1] - run.setpoints[0]) / units.y_scale)
        left = np.linalg.norm(errors[-len(errors) // 4 :].mean(axis=0)) / move
        yield "fit logs", f"its starter ends {left:.2g} moves out" * (not left < 0.25), starter

"""Runs a case, under our controller or under the best one, and gives the true signals."""

from copy import deepcopy
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from campaign.cases import PERIOD, STEPS, Case, Document
from campaign.units import Units
from ddmpc_bench import simulate
from ddmpc_bench.runs.recording import Recording
from ddmpc_bench.scenarios.scenario import Scenario
from ddmpc_link.packet import Packet

_KEPT = 0.02
"""The best goes without a failing sensor if its RMS error then stays below this."""


class Run(NamedTuple):
    """One run. The signals are the true ones, in the plant's own units, one row a step."""

    scenario: Scenario
    recording: Recording
    inputs: np.ndarray
    outputs: np.ndarray
    errors: np.ndarray
    commands: list[tuple[int, np.ndarray]]

    def rms(self, steps: int | None = None) -> np.ndarray:
        """Return each output's RMS error over the last steps or quarter; infinite if lost."""
        if len(self.errors) < self.scenario.steps:
            return np.full(self.errors.shape[1], np.inf)
        return np.sqrt((self.errors[-(steps or len(self.errors) // 4) :] ** 2).mean(axis=0))


class Best(NamedTuple):
    """The errors of a true-model Kalman filter with LQR, with the same noise, packets and weights.

    With no limit active, that is the best MPC. A dead time is to it a slower link. It is told which
    readings are wrong, and keeps a sensor without which it would lose the plant.

    Attributes:
        rms: (outputs,): on the linear plant, at rest and left alone.
        worst: (outputs,): the same, over the worst three horizons.
        peak: The largest distance from the setpoint, with the case's moves and events.
    """

    rms: np.ndarray
    worst: np.ndarray
    peak: float


def worst_rms(errors: np.ndarray, steps: int) -> np.ndarray:
    """Return each column's highest RMS over that many steps in a row."""
    return np.sqrt(uniform_filter1d(errors**2, steps, axis=0, mode="constant").max(axis=0))


def run_case(case: Case, units: Units) -> Run:
    """Simulate a case in these units. Raises InputError if the product refuses it."""
    scenario, sent = Scenario(units.of(case), Path(), f"case {case.seed}"), list[Packet]()
    recording = simulate(scenario, describe=False, on_command=sent.append)
    outputs = (recording.outputs - units.y_offset) / units.y_scale
    inputs = (recording.inputs - units.u_offset) / units.u_scale
    commands = [(packet.step, (packet.values - units.u_offset) / units.u_scale) for packet in sent]
    errors = outputs - case.wanted()[: len(outputs)]
    return Run(scenario, recording, inputs, outputs, errors, commands)


def _only(section: Document, keys: str) -> Document:
    return {key: section[key] for key in keys.split() if key in section}


def _outputs(document: Document) -> np.ndarray:
    return simulate(Scenario(document, Path(), "the best"), describe=False).outputs


def best_error(case: Case) -> Best:
    """Return what the best controller makes of a case."""
    document, (a, b, c) = deepcopy(case.document), case.plant[1:4]
    plant, link, settings = (document[key] for key in ("plant", "attack", "controller"))
    link |= {"spikes": 0, "delay": link.get("delay", 0) + PERIOD * max(plant.get("dead_time", [0]))}
    linear = {"A": a.tolist(), "B": b.tolist(), "C": c.tolist()} | _only(
        plant, "time process_noise"
    )
    document |= {
        "choose": False,
        "baseline": "kalman_lqr",
        "plant": linear,
        "data": {"samples": 2},
        "controller": _only(settings, "horizon lag noise_bound input_weight output_weight"),
    }
    for fault in link.get("faults", ()):
        fault["reading"] = "missing"

    def at_rest() -> tuple[np.ndarray, np.ndarray]:
        outputs = _outputs(document)
        rms = np.sqrt((outputs[len(outputs) // 4 :] ** 2).mean(axis=0))
        return rms, worst_rms(outputs, 3 * settings["horizon"])

    found = at_rest()
    if found[0].max() > _KEPT and link.keys() & {"faults", "outputs"}:
        link.pop("faults", link.pop("outputs", None))
        found = at_rest()

    events = "disturbance disturbance_start kick_step jump jump_start"
    linear |= _only(plant, events) | {"kick": plant.get("kick", [0] * len(a))[: len(a)]}
    document["controller"] |= _only(settings, "setpoint setpoint_schedule reference")
    outputs = _outputs(document | {"steps": STEPS})
    return Best(
        *found, float(np.linalg.norm(outputs - case.wanted()[: len(outputs)], axis=1).max())
    )

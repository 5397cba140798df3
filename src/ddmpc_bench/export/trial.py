"""The exported controller beside Python's, in a closed loop with the same noise and packets."""

from collections import deque
from contextlib import suppress
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from ddmpc_bench.export.compiled import Compiled
from ddmpc_bench.scenarios.scenario import Scenario
from ddmpc_link.arrays import Array, Flags, per_channel
from ddmpc_link.errors import InputError
from ddmpc_link.packet import BadPacketError, Packet
from ddmpc_ros import ResilientController
from dos_channel.channel import Channel
from dos_channel.rounds import whole_steps
from plant_sim.settings import SimulatedPlant
from plant_sim.simulator import Simulator

__all__ = ["Run", "closed_loop", "error_ratio", "provoke", "with_simulated_plant"]

_PROVOKING, _PROVOKED = (0.03, 0.3, 3, 30), 6
"""The errors that are put on readings, over a run's range, and the windows that get each."""

_NO_ERROR = 1e-4

_ENDLESS = 1000
"""The steps that are tried of a scenario that has no end."""


class Run(NamedTuple):
    """For each step that was decided: what the controller got, and gave, and the true outputs.

    Attributes:
        targets: The outputs that Python's controller steered to.
        beside: The inputs that it gave for the same past.
    """

    windows: list[Array | None]
    modes: Array
    inputs: Array
    outputs: Array
    targets: Array
    beside: Array
    diverged: bool

    @property
    def came(self) -> Flags:
        """Whether each step had a window."""
        return np.array([window is not None for window in self.windows])

    @property
    def difference(self) -> float:
        """The largest difference from Python's commands, over the largest of the same input."""
        apart, size = (np.abs(x).max(axis=0) for x in (self.inputs - self.beside, self.beside))
        return float((apart / np.maximum(size, 1e-300)).max())


def with_simulated_plant(scenario: Scenario) -> Scenario:
    """Return a scenario; for a rig or for data alone, with a stand-in fitted to the data."""
    if scenario.document.get("plant") is not None and isinstance(scenario.plant, SimulatedPlant):
        return scenario
    inputs, outputs = scenario.channels
    plant = {"kind": "fitted", "inputs": [*inputs], "outputs": [*outputs]}
    document = scenario.completed() | {"plant": plant}
    found = Scenario(document, scenario.folder, scenario.name, scenario.records)
    found.mpc = scenario.mpc
    return found


def closed_loop(scenario: Scenario, exported: Compiled | None = None) -> Run:
    """Run Python's controller on the scenario's simulated plant, or an export with it beside.

    Commands are compared for the same past. In two loops of their own, an unstable plant would
    blow up a difference of rounding that a coarse sensor hides. A late window counts as lost.
    """
    plant = Simulator(replace(scenario.plant_setup(), steps=scenario.steps or _ENDLESS), 1)
    channel, link = Channel(scenario.channel_setup(), lockstep=False), scenario.link
    ours = ResilientController(scenario.mpc)
    both: list[ResilientController | Compiled] = [ours, exported] if exported else [ours]
    changes, windows, rows = deque(scenario.changes), [], []
    while not plant.finished:
        if not (sent := plant.advance()):
            continue
        while changes and changes[0].step <= sent.end:
            change = changes.popleft()
            for each in both:
                if change.setpoint is not None:
                    each.set_setpoint(per_channel(change.setpoint, len(plant.y), "setpoint"))
                if change.reference is not None:
                    each.set_reference(change.reference, change.first)
        in_time = (p for d, p in channel.carry_window(sent) if not whole_steps(d, link.period))
        windows.append(next((packet.values for packet in in_time if not packet.is_marker), None))
        with np.errstate(all="ignore"):
            commands = [each.step(sent.end, windows[-1]) for each in both]
        mode, inputs = commands[-1]
        ours.commanded[sent.end] = inputs[0]
        rows.append((mode, inputs[0], plant.y.copy(), ours.target.y, commands[0][1][0]))
        if command := channel.carry_command(Packet(1, sent.end, link.channels.inputs, inputs)):
            with suppress(BadPacketError):
                plant.actuator.offer(command)
    if not rows:
        raise InputError(f"{scenario.name}: its run ends before the first window. Raise steps.")
    modes, inputs, outputs, targets, beside = map(np.array, zip(*rows, strict=True))
    return Run(windows, modes, inputs, outputs, targets, beside, plant.diverged)


def provoke(scenario: Scenario, exported: Compiled, run: Run) -> None:
    """Give an export what makes its steps slow: far setpoints, long outages, and wild readings."""
    rng, step, p = np.random.default_rng(0), scenario.link.lag, run.outputs.shape[1]
    windows, spans = [w for w in run.windows if w is not None], np.ptp(run.outputs, axis=0)
    for size, outage in product(_PROVOKING, (0, scenario.controller.horizon)) if windows else ():
        with suppress(InputError):
            exported.set_setpoint(run.targets[-1] + size * spans * rng.normal(size=p))
        for window in (each.copy() for each in windows[-_PROVOKED:]):
            step += outage + 1
            window[:, :p] += size * spans * rng.normal(size=window[:, :p].shape)
            window[:, p:] = np.nan if scenario.controller.missing == "use" else window[:, p:]
            for lost in range(step - outage, step):
                exported.step(lost, None)
            exported.step(step, window)


def error_ratio(ours: Run, exported: Run) -> float:
    """Return the export's RMS error over Python's, in the second half of the run.

    Outputs count alike, whatever their units. It is infinite if the export alone loses the plant,
    and NaN if Python does.
    """
    if ours.diverged or exported.diverged:
        return np.nan if ours.diverged else np.inf
    half = slice(len(ours.inputs) // 2, None)
    own, theirs = (((r.outputs[half] - ours.targets[half]) ** 2).mean(0) for r in (ours, exported))
    # Without noise the error is rounding alone, so this share of the motion counts as none.
    least = np.maximum(_NO_ERROR * np.ptp(ours.outputs, axis=0), 1e-100) ** 2
    return float(np.sqrt(((theirs + least) / (own + least)).mean()))

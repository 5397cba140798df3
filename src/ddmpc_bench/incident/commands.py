"""The plant's end of a stretch: its actuator, and whose plan that followed at each step."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ddmpc_bench.incident.stretch import Cause, Stretch
from ddmpc_bench.scenarios.scenario import Scenario
from ddmpc_link import topics
from ddmpc_link.arrays import Array
from ddmpc_link.packet import HARD_LIMITS
from ddmpc_link.schema import build
from ddmpc_link.status import Source
from ddmpc_ros import ResilientController
from ddmpc_ros.runtime.changes import Change, Script, in_force
from plant_sim.actuator import Actuator
from plant_sim.settings import PlantSettings

__all__ = ["Commands", "changes_in"]


def changes_in(
    stretch: Stretch, changes: Sequence[Change], *, limited: bool = True
) -> list[Change]:
    """Return those that hold in a stretch. Unless `limited`, they lift the hard limits."""
    earlier = [change for change in changes if change.step < stretch.first]
    stop = stretch.first + len(stretch.inputs)
    found = in_force(earlier) + [change for change in changes[len(earlier) :] if change.step < stop]
    lifted = {} if limited else dict.fromkeys(HARD_LIMITS)
    return [replace(change, limits=change.limits and change.limits | lifted) for change in found]


def _plans(stretch: Stretch, scenario: Scenario) -> dict[int, Array]:
    """Return each step's whole command. Of a bag only the first row is read."""
    controller, found = ResilientController(scenario.mpc), {}
    script = Script(controller, changes_in(stretch, scenario.changes))
    for step, (news, fresh) in stretch.decided.items():
        if fresh:
            controller.reset()
        script.before(step)
        found[step] = controller.decide(step, *news)[1]
    return found


class Commands:
    """For the `scenario` that was recorded.

    Attributes:
        used: For each row, the step of the command in force; -1 if the plant took none.
        stale: Why that was not the step's own command, for the rows at which it was not.
    """

    def __init__(self, stretch: Stretch, scenario: Scenario) -> None:
        run, m = stretch.run, len(scenario.link.channels.inputs)
        self._run, self._plant = run, run.scenario.get("plant", {})
        sources, inputs = run.column(topics.PLANT_STATUS, "source"), stretch.inputs[:, :m]
        self._safe = self._safe_input(inputs[(sources == Source.SAFE) | (run.steps == 0)])
        # A plant that gives no status shows in its windows whether it took each command.
        is_own = np.where(
            np.isnan(sources), ~(np.abs(inputs - run.commands) > 0).any(axis=1), sources == 0
        )
        lost = {*run.steps[run.column(topics.ATTACK, "command_attacked") == 1].tolist()}
        plans = {} if is_own[stretch.lag :].all() else _plans(stretch, scenario)
        scale, kept = scenario.mpc.predictor.input_scale[:m], self._plant.get("buffer")

        def distance(step: int, command: int) -> float:
            left = plans[command][:kept][step - command :]
            asked = left[0] if len(left) else self._safe
            return float(np.abs((asked - inputs[step - stretch.first]) / scale).max())

        self.used, self.stale, last = np.full(len(sources), -1), dict[int, Cause](), -1
        for row, step in enumerate(run.steps.tolist()):
            if sources[row] >= Source.LATCHED:
                self.stale[row] = Cause.OVERRULED
                continue
            if is_own[row] and step in stretch.decided:
                last = step
            else:  # a late command may have come meanwhile: it is the one that fits best
                newest = step if np.isnan(sources[row]) else step - 1
                since = range(newest, max(last, step - 4 * scenario.controller.horizon) - 1, -1)
                known = [k for k in since if k in plans and k not in lost]
                last = min(known, key=partial(distance, step), default=last)
            self.used[row] = last
            if last < step and row >= stretch.lag:
                is_unheard = last < 0 and stretch.withheld.get(step) is Cause.OUTAGE
                self.stale[row] = Cause.OUTAGE if step in lost or is_unheard else Cause.LATE

    def _safe_input(self, seen: Array) -> Array:
        given = self._plant.get("safe_input") or self._plant.get("input_offset") or 0.0
        return np.asarray(seen[0] if len(seen) else np.resize(given, seen.shape[1]))

    def actuator(self, settings: dict[str, Any] | None) -> Actuator:
        """Return the plant's, under a controller with these settings; with None, unlimited."""
        plant, (inputs, outputs) = self._plant, self._run.link.channels
        keys = {"inputs": [*inputs], "outputs": [*outputs], "buffer": plant.get("buffer")}
        # The plant's own limits are by default the controller's, and then change with those.
        for key in ("u_min", "u_max") if settings else ():
            if plant.get(key) != self._run.scenario["controller"].get(key):
                keys[key] = plant.get(key)
        limits = [(0, {key: settings.get(key) for key in HARD_LIMITS})] if settings else []
        actuator = Actuator(build(PlantSettings, keys), 0, limits)
        actuator.safe_input = self._safe
        return actuator

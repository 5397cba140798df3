"""What other settings would have done in a part of a recording, and how far that can be trusted."""

import math
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ddmpc_bench.incident.causes import LENGTH, span
from ddmpc_bench.incident.disturbances import Disturbances
from ddmpc_bench.incident.rerun import Rerun, Reruns
from ddmpc_bench.incident.stand_in import StandIn
from ddmpc_bench.incident.stretch import Stretch
from ddmpc_bench.runs.recording import Recording
from ddmpc_bench.runs.series import Series
from ddmpc_bench.scenarios.scenario import Scenario
from ddmpc_bench.stages import stage
from ddmpc_link import topics
from ddmpc_link.arrays import Array
from ddmpc_link.status import plant_columns
from ddmpc_ros.runtime.learned import pack_learned

__all__ = ["CLEAR", "WhatIf", "what_if"]

CLEAR = 3.0
"""A change can be trusted if it is this many times the stand-in's miss and its doubt."""

_FROM_THE_START = 3000
"""Steps. If the recording began no longer ago, the controller watches all of it, and so knows what
the recorded one knew."""


class WhatIf(NamedTuple):
    """The distances are the RMS of ‖y - y'‖.

    Attributes:
        run, recorded: The rerun, and the same steps of the recording.
        missed: By how much the stand-in misses the recording, with the recorded settings.
        changed: By how much the new settings change its outputs.
        doubt: By how much the result differs on stand-ins with half of the correction to the
            model, or with another model that the records allow.
    """

    run: Recording
    recorded: Recording
    missed: float
    changed: float
    doubt: float

    @property
    def is_trusted(self) -> bool:
        """Whether the change stands out from what is unsure."""
        return CLEAR * (self.missed + self.doubt) < self.changed


def _stand_in(stretch: Stretch, recorded: Scenario, start: int) -> tuple[StandIn, Array]:
    """Return it with the slopes of its doubt. A long stretch is read piece by piece."""
    mpc, lag, rows = recorded.mpc, stretch.lag, len(stretch.inputs)
    length = LENGTH * span(recorded)
    begin = max(min(start, rows - length), 0)
    edges = np.linspace(begin, rows, math.ceil((rows - begin) / length) + 1).astype(int).tolist()
    pieces = []
    for first, stop in pairwise(edges):
        overlap = min(first, lag)
        found = Disturbances(stretch, mpc, slice(first - overlap, stop))
        pieces.append([part[overlap:] for part in (*StandIn.of(mpc, found)[1:], found.doubt)])
    joined = [np.concatenate(parts) for parts in zip(*pieces, strict=True)]
    # Before `begin` the loop is open, and only the windows count.
    *parts, doubt = (np.pad(x, [(begin, 0)] + [(0, 0)] * (x.ndim - 1), "edge") for x in joined)
    return StandIn(mpc, *parts), doubt


def _distance(one: Rerun, other: Rerun, start: int) -> float:
    """Return the RMS of ‖y - y'‖ from a row on. Lost runs are alike, and far from any other."""
    if one.diverged or other.diverged:
        return 0.0 if one.diverged and other.diverged else math.inf
    return float(np.sqrt(((one.outputs - other.outputs)[start:] ** 2).sum(axis=1).mean()))


def _as_recording(part: Recording, rerun: Rerun, scenario: Scenario, start: int) -> Recording:
    """Return the rerun from its row `start` on, which is where the recorded `part` begins."""
    link, first, count = scenario.link, int(part.steps[0]), len(rerun.outputs) - start
    steps, (inputs, loads) = (
        np.arange(first, first + count),
        np.hsplit(rerun.inputs[start:], [len(link.channels.inputs)]),
    )
    late = part.column(topics.PLANT_STATUS, "late_commands")[:count]
    diverged = (steps == steps[-1]) & rerun.diverged
    fields = np.column_stack(
        [rerun.sources[start:], np.full(count, np.nan), late - late[0], diverged]
    )
    plant = Series(plant_columns(link.channels, link.disturbances), 1)
    plant.extend(steps * link.period, np.hstack([fields, inputs, rerun.outputs[start:], loads]))
    status = Series(rerun.session.columns, 1)
    for step in (step for step in steps.tolist() if step in rerun.status):
        status.add(step * link.period, rerun.status[step])
    series = {topics.PLANT_STATUS: [plant], topics.CONTROLLER_STATUS: [status]}
    series[topics.ATTACK] = part.series.get(topics.ATTACK, [])
    described = part.setups[topics.CONTROLLER_SETUP]
    setup = described | scenario.controller_setup().description(scenario.mpc)
    setup["scenario"] = described["scenario"] | {"controller": setup["scenario"]["controller"]}
    controller = rerun.session.controller
    return Recording(
        link,
        series,
        part.setups | {topics.CONTROLLER_SETUP: setup},
        fit=lambda: scenario.mpc.predictor,
        learned=pack_learned(controller.mpc.predictor, link) if controller.updates else None,
        changes=[change.entry() for change in rerun.session.script.done],
    )


def _ending_at(run: Recording, stop: int) -> Recording:
    """Return a part of a run as one that was to end there, and so is not cut short."""
    setups: dict[str, Any] = {
        part: setup | {"scenario": setup["scenario"] | {"steps": stop}}
        for part, setup in run.setups.items()
    }
    return replace(run, setups=setups)


@stage("running the stand-in")
def what_if(recording: Recording, recorded: Scenario, scenario: Scenario, steps: range) -> WhatIf:
    """Run a scenario's controller in the place of the `recorded` one, over these steps."""
    begin = int(recording.steps[0])
    is_near = steps.start - begin <= _FROM_THE_START
    first = begin if is_near else steps.start - LENGTH * span(recorded)
    stretch, start = Stretch(recording, first, steps.stop), steps.start - first
    reruns = Reruns(stretch, recorded, range(start, steps.stop - first))
    plant, doubt = _stand_in(stretch, recorded, start)
    same = reruns(plant, recorded)
    rerun, spread = same, 0.0
    if scenario is not recorded:
        rerun = reruns(plant, scenario)
        others = (plant.slopes / 2, plant.slopes + doubt, plant.slopes - doubt)
        courses = (reruns(plant._replace(slopes=slopes), scenario) for slopes in others)
        spread = max(_distance(course, rerun, start) for course in courses)
    part = recording.between(steps.start, steps.stop)
    return WhatIf(
        _ending_at(_as_recording(part, rerun, scenario, start), steps.stop),
        _ending_at(part, steps.stop),
        _distance(same, same._replace(outputs=plant.outputs, diverged=False), start),
        _distance(rerun, same, start),
        spread,
    )

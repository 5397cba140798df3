"""What is chosen for a scenario's model file, controller and length, where it leaves those out."""

from contextlib import suppress
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from ddmpc_bench.stages import stage
from ddmpc_link.arrays import Array, per_channel
from ddmpc_link.errors import located
from ddmpc_link.schema import plain
from ddmpc_ros import DataDrivenMPC, Record, suggest_settings
from ddmpc_ros.planning.solvers import SolverError
from plant_sim.models import resolve
from plant_sim.models.with_mujoco import MujocoFile
from plant_sim.probe import Probe
from plant_sim.settings import ModelFile, MujocoPlant

__all__ = ["choose_controller", "choose_for_model", "choose_steps"]

_RESTING = ("home", "hover", "rest")
"""The names that a keyframe to start from usually has. Failing those, the first is taken."""

_SEEN = 10
"""The steps within which an input must move a joint, for that joint to be an output."""

_FEWEST_STEPS, _MOST_SETTLING, _SETTLED, _SPARE = 200, 1500, 0.01, 2
"""A run lasts until its last move has settled to 1%, on the fit, and as long again."""


def choose_for_model(
    plant: ModelFile, folder: Path, period: float, setpoints: int
) -> dict[str, Any]:
    """Return any `keyframe`, `outputs` and `input_offset`, for a setpoint of this many values."""
    chosen: dict[str, Any] = {}
    if isinstance(plant, MujocoPlant) and not (plant.outputs and plant.input_offset is not None):
        found = resolve(replace(plant, u_min=None, u_max=None), folder)
        with located(found.file):
            file = MujocoFile(replace(plant, file=found.file))
        named = [name for name in (*_RESTING, *file.keyframes) if name and name in file.keyframes]
        if named and plant.keyframe is None and plant.input_offset is None:
            chosen["keyframe"] = named[0]
        if not plant.outputs and (joints := file.signals.joints):
            every = resolve(replace(plant, **chosen, outputs=tuple(joints)), folder)
            moved = Probe(every, period).moved(_SEEN + int(np.max(plant.dead_time or 0)))
            kept = moved | (setpoints == len(joints) or not moved.any())
            chosen["outputs"] = np.array(joints)[kept].tolist()
    if plant.input_offset is None:
        probe = Probe(resolve(replace(plant, **chosen), folder), period)
        if ((trim := probe.trim()) != probe.rest).any():
            chosen["input_offset"] = trim.tolist()
    return chosen


@stage("choosing the settings")
def choose_controller(records: list[Record], given: dict[str, Any], noise: Array) -> dict[str, Any]:
    """Return the settings that are not given. `noise` is the link's, which the records may lack."""
    suggested = suggest_settings(records, **given)
    bound = np.maximum(per_channel(suggested.noise_bound, len(noise), "noise_bound"), noise)
    found = plain(suggested) | {"noise_bound": bound.tolist()}
    return {key: value for key, value in found.items() if given.get(key) is None}


@stage("choosing the length of the run")
def choose_steps(mpc: DataDrivenMPC) -> int:
    """Return a run's length, in whole hundreds of steps."""
    settings, (u, y) = mpc.settings, mpc.predictor.rest_point()
    size = np.diag(mpc.objective.output_weight) ** -0.5
    # A move of every output by its size stands for any start, and for any later setpoint.
    window, longest = (np.tile(u, (settings.lag, 1)), np.tile(y, (settings.lag, 1))), 0
    for target in (mpc.default_target, mpc.target(y + size)):
        with np.errstate(all="ignore"), suppress(SolverError):  # the limits may lose a poor fit
            plan = mpc.solve(*window, target)
            later = [y for _, y in islice(plan.tail(mpc.limits), _MOST_SETTLING)]
            errors = np.linalg.norm(np.vstack([plan.outputs - target.y, *later]) / size, axis=1)
            # What is left at the end belongs to a mode that no input moves.
            unsettled = np.flatnonzero(np.abs(errors - errors[-1]) > _SETTLED * errors.max())
            longest = max(longest, unsettled.max(initial=0))
    changes = [change.step for change in settings.setpoint_schedule or ()]
    last = max([0, len(settings.reference or ()), *changes]) + mpc.dead_time.max()
    return max(-(-int(last + _SPARE * longest + 3 * settings.horizon) // 100) * 100, _FEWEST_STEPS)

"""Simulated plants behind one interface: our own equations, MuJoCo, FMUs and users' classes."""

from dataclasses import replace
from pathlib import Path
from typing import cast

import numpy as np

from ddmpc_link.angles import is_full_turn
from ddmpc_link.arrays import Array, channel_limits, per_channel, per_input
from ddmpc_link.errors import InputError, located
from plant_sim.dynamics import make_dynamics
from plant_sim.models.equations import Equations
from plant_sim.models.fmu_file import FmuFile
from plant_sim.models.interface import Description, Model
from plant_sim.models.piped import Piped
from plant_sim.models.terms import TermsModel
from plant_sim.models.with_fmu import FmuModel
from plant_sim.models.with_mujoco import MujocoFile, MujocoModel
from plant_sim.models.with_python import PythonModel
from plant_sim.settings import (
    FmuPlant,
    LinearPlant,
    ModelFile,
    MujocoPlant,
    Pendulum,
    PlantSettings,
    PythonPlant,
    SimulatedPlant,
    TermsPlant,
)

__all__ = ["Model", "make_model", "radians", "resolve", "rest_inputs", "state_count"]


def make_model(plant: SimulatedPlant, period: float, *, in_loop: bool = False) -> Model:
    """Return the model that the settings describe. Call `start` before anything else.

    Only `in_loop` does `later_A` apply.
    """
    model = _bare_model(plant, period, in_loop=in_loop)
    if not plant.loads and not np.any(plant.dead_time):
        return model
    dead_time = per_input(plant.dead_time, plant.sizes[0], plant.loads, "dead_time")
    return Piped(model, rest_inputs(plant), dead_time)


def rest_inputs(plant: SimulatedPlant) -> Array:
    """Return the inputs at rest, and then the measured disturbances."""
    rest = plant.input_offset if isinstance(plant, LinearPlant | TermsPlant) else plant.rest_input
    return per_channel(rest, plant.sizes[0] + plant.loads, "input_offset")


def _bare_model(plant: SimulatedPlant, period: float, *, in_loop: bool) -> Model:
    if isinstance(plant, PythonPlant):
        return PythonModel(plant)
    if isinstance(plant, FmuPlant | MujocoPlant):
        with located(plant.file):
            return (
                FmuModel(plant, period)
                if isinstance(plant, FmuPlant)
                else MujocoModel(plant, period)
            )
    if isinstance(plant, TermsPlant):
        return TermsModel(plant)
    later = None
    if in_loop and isinstance(plant, LinearPlant) and plant.later_A:
        later = plant.later_start, make_dynamics(replace(plant, A=plant.later_A), period)
    return Equations(make_dynamics(plant, period), plant.states, later)


def _describe(plant: ModelFile) -> Description:
    if not isinstance(plant, FmuPlant | MujocoPlant):
        return PythonModel(cast("PythonPlant", plant)).description
    with located(plant.file):
        if not Path(plant.file).is_file():
            raise InputError("there is no such file. Check plant.file.")
        return (FmuFile(plant) if isinstance(plant, FmuPlant) else MujocoFile(plant)).description


def state_count(plant: SimulatedPlant) -> int:
    """Return the length of `x0`."""
    return _describe(plant).states if isinstance(plant, ModelFile) else plant.states


def radians(plant: PlantSettings) -> list[int]:
    """Return the indices of the outputs that are known to be in radians, besides its `angles`."""
    own = _describe(plant).radians if isinstance(plant, MujocoPlant) else ()
    wrapping = (i for i, period in plant.periods[1].items() if is_full_turn(period))
    return sorted({*own, *wrapping, *[1] * isinstance(plant, Pendulum)} - {*plant.angle_outputs})


def resolve(plant: ModelFile, folder: Path) -> ModelFile:
    """Fill in what the file says: the names, the input at rest, and the range of the inputs.

    The model would clip an input beyond that range, and the windows would then not show what the
    plant really got. So the actuator clips it first.
    """
    plant = replace(plant, file=str((folder / Path(plant.file).expanduser()).absolute()))
    found = _describe(plant)
    if not found.states and np.any(plant.x0):
        raise InputError("x0 has nothing to set. Name the model's variables in start_variables.")
    lower, upper = channel_limits(plant.u_min, plant.u_max, len(found.inputs), "u")
    lowest, highest = np.transpose(found.input_range)
    return replace(
        plant,
        inputs=found.inputs,
        outputs=found.outputs,
        input_offset=tuple(found.rest_input) if plant.input_offset is None else plant.input_offset,
        u_min=tuple(np.maximum(lower, lowest)) if np.isfinite(lowest).any() else plant.u_min,
        u_max=tuple(np.minimum(upper, highest)) if np.isfinite(highest).any() else plant.u_max,
    )

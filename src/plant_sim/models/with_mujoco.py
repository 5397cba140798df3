"""An MJCF file, run by MuJoCo.

The state is MuJoCo's: a displacement for each degree of freedom, then their speeds.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ddmpc_link.angles import EULER, euler_angle, nearest_turn
from ddmpc_link.arrays import Array
from ddmpc_link.errors import InputError
from plant_sim.models.interface import Description, chosen, optional_module
from plant_sim.settings import MujocoPlant

__all__ = ["MujocoFile", "MujocoModel"]

_PARTS = {3: "xyz", 4: "wxyz"}


class _Reading(NamedTuple):
    """An entry of `sensordata`, or with `angle`, the first of a quaternion's four."""

    address: int
    angle: str = ""


def _readings(mujoco: Any, model: Any) -> dict[str, _Reading]:
    """Name every number that the sensors give: `speed`, `gyro.y`, `attitude.yaw`."""
    found: dict[str, _Reading] = {}
    for index in range(model.nsensor):
        name = model.sensor(index).name or f"sensor{index + 1}"
        first, size = int(model.sensor_adr[index]), int(model.sensor_dim[index])
        if model.sensor_datatype[index] == mujoco.mjtDataType.mjDATATYPE_QUATERNION:
            found |= {f"{name}.{angle}": _Reading(first, angle) for angle in EULER}
        elif size == 1:
            found[name] = _Reading(first)
        else:
            parts = _PARTS.get(size, range(size))
            found |= {f"{name}.{part}": _Reading(first + k) for k, part in enumerate(parts)}
    return found


class MujocoFile:
    """The compiled model, with the actuators and sensors that the settings choose."""

    def __init__(self, plant: MujocoPlant) -> None:
        self.mujoco = mujoco = optional_module("mujoco", "mujoco")
        # By default a warning is also written to a file in the working folder.
        mujoco.set_mju_user_warning(lambda _: None)
        try:
            self.model = model = mujoco.MjModel.from_xml_path(plant.file)
        except (ValueError, mujoco.FatalError) as error:
            reason = " ".join(str(error).split())
            raise InputError(f"MuJoCo cannot load it ({reason}). Give an MJCF file.") from None
        actuators = [model.actuator(i).name or f"actuator{i + 1}" for i in range(model.nu)]
        readings = _readings(mujoco, model)
        inputs = chosen(plant.inputs or actuators, actuators, "actuator")
        outputs = chosen(plant.outputs or readings, readings, "sensor")
        self.actuators = [actuators.index(name) for name in inputs]
        self.readings = [readings[name] for name in outputs]

        self.keyframe, rest = None, np.zeros(model.nu)
        if plant.keyframe is not None:
            keyframes = [model.key(index).name for index in range(model.nkey)]
            self.keyframe = keyframes.index(chosen([plant.keyframe], keyframes, "keyframe")[0])
            rest = model.key_ctrl[self.keyframe]
        ranges = [
            tuple(model.actuator_ctrlrange[i])
            if model.actuator_ctrllimited[i]
            else (-np.inf, np.inf)
            for i in self.actuators
        ]
        self.description = Description(
            inputs, outputs, 2 * model.nv, rest[self.actuators].tolist(), ranges
        )


class MujocoModel:
    """Steps a `MujocoFile`. Its time step is shortened, if need be, to divide the period."""

    def __init__(self, plant: MujocoPlant, period: float) -> None:
        self._file = file = MujocoFile(plant)
        self._mujoco, self._model = mujoco, model = file.mujoco, file.model
        self._substeps = math.ceil(period / model.opt.timestep - 1e-9)
        model.opt.timestep = period / self._substeps
        # MuJoCo would put a plant that has blown up back at rest, where it would look held.
        model.opt.disableflags |= int(mujoco.mjtDisableBit.mjDSBL_AUTORESET)
        self._data, self.pushes = mujoco.MjData(model), file.description.states
        self._faults = [
            int(getattr(mujoco.mjtWarning, f"mjWARN_BAD{q}")) for q in ("QPOS", "QVEL", "QACC")
        ]
        self._angles: dict[_Reading, float] = {}
        self._failed = False

    def start(self, offset: Array) -> None:
        if self._file.keyframe is None:
            self._mujoco.mj_resetData(self._model, self._data)
        else:
            self._mujoco.mj_resetDataKeyframe(self._model, self._data, self._file.keyframe)
        self._angles, self._failed = {}, False
        self.push(offset)

    def output(self, u: Array) -> Array:
        self._run(self._mujoco.mj_forward, u)
        return np.array([math.nan if self._failed else self._read(r) for r in self._file.readings])

    def advance(self, u: Array) -> None:
        self._run(self._mujoco.mj_step, u, self._substeps)

    def push(self, change: Array) -> None:
        if change.any():
            moved, sped = np.split(change, 2)
            self._mujoco.mj_integratePos(self._model, self._data.qpos, moved, 1.0)
            self._data.qvel += sped

    def _run(self, function: Any, u: Array, *more: int) -> None:
        if not self._failed:
            self._data.ctrl[self._file.actuators] = u
            try:
                function(self._model, self._data, *more)
                self._failed = bool(self._data.warning.number[self._faults].any())
            except self._mujoco.FatalError:
                self._failed = True

    def _read(self, reading: _Reading) -> float:
        values = self._data.sensordata[reading.address :]
        if not reading.angle:
            return float(values[0])
        angle = euler_angle(reading.angle, *values[:4])
        self._angles[reading] = float(nearest_turn(angle, self._angles.get(reading, angle)))
        return self._angles[reading]

"""An MJCF file, run by MuJoCo.

The state is MuJoCo's: a displacement for each degree of freedom, then their speeds.
"""

import math
from typing import Any

import numpy as np

from ddmpc_link.angles import euler_angle, nearest_turn
from ddmpc_link.arrays import Array
from ddmpc_link.errors import InputError
from plant_sim.models.interface import Description, chosen, expanded, optional_module
from plant_sim.models.mujoco_signals import Reading, Signals
from plant_sim.settings import MujocoPlant

__all__ = ["MujocoFile", "MujocoModel"]

_CONTROL = ".ctrl"
"""Tells an actuator from an output of the same name."""


class MujocoFile:
    """The compiled model, with the inputs and outputs that the settings choose.

    Attributes:
        actuators: The inputs' addresses in `ctrl`.
        keyframes: The names of all that it has.
    """

    def __init__(self, plant: MujocoPlant) -> None:
        self.mujoco = mujoco = optional_module("mujoco", "mujoco")
        # By default a warning is also written to a file in the working folder.
        mujoco.set_mju_user_warning(lambda _: None)
        try:
            self.model = model = mujoco.MjModel.from_xml_path(plant.file)
        except (ValueError, mujoco.FatalError) as error:
            reason = " ".join(str(error).split())
            raise InputError(f"MuJoCo cannot load it ({reason}). Give an MJCF file.") from None
        self.signals = signals = Signals(mujoco, model)
        controls = signals.controls
        parts: dict[str, list[str]] = {}
        for name in controls:
            parts.setdefault(name.rpartition(".")[0], []).append(name)
        parts |= {name + _CONTROL: [name] for name in controls}
        inputs = chosen(expanded(plant.inputs or controls, controls, parts), controls, "actuator")
        wanted = plant.outputs or signals.sensors or signals.joints
        outputs = expanded(wanted, signals.readings, signals.groups)
        chosen(outputs, signals.readings, "sensor", also="a joint, site or body")
        self.actuators = [controls[name] for name in inputs]
        self.readings = [signals.readings[name] for name in outputs]

        self.keyframe, rest = None, mujoco.MjData(model).ctrl.copy()
        self.keyframes = [model.key(index).name for index in range(model.nkey)]
        if plant.keyframe is not None:
            self.keyframe = self.keyframes.index(
                chosen([plant.keyframe], self.keyframes, "keyframe")[0]
            )
            rest = model.key_ctrl[self.keyframe]
        ranges = [
            tuple(model.actuator_ctrlrange[i])
            if model.actuator_ctrllimited[i]
            else (-np.inf, np.inf)
            for i in self.actuators
        ]
        inputs = tuple(name + _CONTROL * (name in outputs) for name in inputs)
        radians = tuple(i for i, name in enumerate(outputs) if self.signals.is_angle(name))
        self.description = Description(
            inputs, outputs, 2 * model.nv, rest[self.actuators].tolist(), ranges, radians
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
        self._data = mujoco.MjData(model)
        self.states = self.pushes = file.description.states
        self._faults = [
            int(getattr(mujoco.mjtWarning, f"mjWARN_BAD{q}")) for q in ("QPOS", "QVEL", "QACC")
        ]
        self._angles: dict[Reading, float] = {}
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

    def _read(self, reading: Reading) -> float:
        values = getattr(self._data, reading.array).reshape(-1)[reading.address :]
        if not reading.angle:
            return float(values[0])
        if reading.array == "site_xmat":
            matrix, values = values[:9], np.empty(4)
            self._mujoco.mju_mat2Quat(values, matrix)
        angle = euler_angle(reading.angle, *values[:4])
        self._angles[reading] = float(nearest_turn(angle, self._angles.get(reading, angle)))
        return self._angles[reading]

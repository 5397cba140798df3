"""The names of an MJCF model's inputs and outputs."""

from typing import Any, NamedTuple

from ddmpc_link.angles import EULER

__all__ = ["Reading", "Signals"]

_PARTS = {3: "xyz", 4: "wxyz"}


class Reading(NamedTuple):
    """An entry of a flat array of `MjData`. With `angle`, the first entry of a rotation."""

    array: str
    address: int
    angle: str = ""


def _position(name: str, array: str, first: int) -> dict[str, Reading]:
    return {f"{name}.{part}": Reading(array, first + k) for k, part in enumerate("xyz")}


def _attitude(name: str, array: str, first: int) -> dict[str, Reading]:
    return {f"{name}.{angle}": Reading(array, first, angle) for angle in EULER}


class Signals:
    """Every number that can be an input or an output.

    Attributes:
        controls: The address in `ctrl` of each input: `motor`, or `servo.pos` and `servo.vel`.
        sensors: What the sensors give: `speed`, `gyro.y`, `attitude.yaw`.
        joints: The joints' positions.
        readings: All of those, and the poses of sites and bodies.
        groups: The outputs that the bare name of a sensor, joint, site or body stands for.
    """

    def __init__(self, mujoco: Any, model: Any) -> None:
        self._mujoco, self._model = mujoco, model
        self.controls, self.sensors = self._controls(), self._sensors()
        self.readings: dict[str, Reading] = {}
        self._taken: set[str] = set()
        self._add(self.sensors)
        self.groups: dict[str, list[str]] = {}
        for name in self.sensors:
            self.groups.setdefault(name.rpartition(".")[0] or name, []).append(name)
        self.joints = [name for index in range(model.njnt) for name in self._add_joint(index)]
        for kind, count, place, turn, width in (
            ("site", model.nsite, "site_xpos", "site_xmat", 9),
            ("body", model.nbody, "xpos", "xquat", 4),
        ):
            for index in range(kind == "body", count):  # the first body is the world
                if name := getattr(model, kind)(index).name:
                    name = self._free(name, kind)
                    position = _position(name, place, 3 * index)
                    self._add(position | _attitude(name, turn, width * index))
                    self.groups[name] = list(position)

    def is_angle(self, name: str) -> bool:
        """Return whether a reading is one of an attitude, or a hinge's position."""
        model, (array, address, angle) = self._model, self.readings[name]
        hinges = model.jnt_type == self._mujoco.mjtJoint.mjJNT_HINGE
        if array == "sensordata" and not angle:
            of_joints = model.sensor_type == self._mujoco.mjtSensor.mjSENS_JOINTPOS
            return bool(hinges[model.sensor_objid[of_joints & (model.sensor_adr == address)]].any())
        return bool(angle or (array == "qpos" and address in model.jnt_qposadr[hinges]))

    def _add(self, readings: dict[str, Reading]) -> None:
        self.readings |= readings
        self._taken |= {*readings, *(name.rpartition(".")[0] for name in readings)}

    def _free(self, name: str, kind: str) -> str:
        """Return the name, with its kind before it if something else has it already."""
        return f"{kind}.{name}" if name in self._taken else name

    def _controls(self) -> dict[str, int]:
        model, found = self._model, {}
        # Where MuJoCo has no control addresses, each actuator has one control.
        firsts = getattr(model, "actuator_ctrladr", range(model.nu))
        counts = getattr(model, "actuator_ctrlnum", [1] * model.nu)
        for index, (first, count) in enumerate(zip(firsts, counts, strict=True)):
            kind = self._mujoco.mjtObj.mjOBJ_ACTUATOR
            name = self._mujoco.mj_id2name(model, kind, index) or f"actuator{index + 1}"
            for k in range(count):
                part = count > 1 and f".{self._mujoco.mj_actuatorInputName(model, index, k) or k}"
                found[name + (part or "")] = int(first) + k
        return found

    def _sensors(self) -> dict[str, Reading]:
        model, found = self._model, dict[str, Reading]()
        for index in range(model.nsensor):
            name = model.sensor(index).name or f"sensor{index + 1}"
            first, size = int(model.sensor_adr[index]), int(model.sensor_dim[index])
            if model.sensor_datatype[index] == self._mujoco.mjtDataType.mjDATATYPE_QUATERNION:
                found |= _attitude(name, "sensordata", first)
            elif size == 1:
                found[name] = Reading("sensordata", first)
            else:
                for k, part in enumerate(_PARTS.get(size, range(size))):
                    found[f"{name}.{part}"] = Reading("sensordata", first + k)
        return found

    def _add_joint(self, index: int) -> list[str]:
        model, kinds = self._model, self._mujoco.mjtJoint
        first, kind = int(model.jnt_qposadr[index]), model.jnt_type[index]
        body = model.body(model.jnt_bodyid[index]).name if kind == kinds.mjJNT_FREE else ""
        name = self._free(model.joint(index).name or body or f"joint{index + 1}", "joint")
        if kind == kinds.mjJNT_FREE:
            parts = _position(name, "qpos", first) | _attitude(name, "qpos", first + 3)
        elif kind == kinds.mjJNT_BALL:
            parts = _attitude(name, "qpos", first)
        else:
            parts = {name: Reading("qpos", first)}
        self._add(parts)
        self.groups[name] = list(parts)
        return list(parts)

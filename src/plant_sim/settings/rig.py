"""A real plant, and the signals that it is wired by."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ddmpc_link import checks
from ddmpc_link.angles import check_full_turn
from ddmpc_link.arrays import channel_limits, per_channel
from ddmpc_link.checks import Numbers
from ddmpc_link.errors import InputError, located
from ddmpc_link.schema import setting
from ddmpc_link.signals import Signal
from plant_sim.settings.common import PlantSettings

__all__ = ["Rig"]

_positive = checks.number(0, above=True)


def _signals(value: Any) -> tuple[str, ...]:
    return tuple(str(Signal.parse(name)) for name in checks.names(value))


def _constants(value: Any) -> dict[str, float]:
    if not isinstance(value, dict):
        raise InputError("needs 'signal: value' entries, such as {'/cmd_vel:linear.x': 0.5}.")
    found = {}
    for name, number in value.items():
        with located(str(signal := Signal.parse(name))):
            found[str(signal)] = checks.number()(number)
    return found


@dataclass(frozen=True, kw_only=True)
class Rig(PlantSettings):
    """A real plant behind `plant_bridge`."""

    kind = "rig"
    read: tuple[str, ...] | None = setting(
        _signals,
        "The signal TOPIC:FIELD behind each output. It is also its default name.",
        None,
    )
    write: tuple[str, ...] | None = setting(_signals, "Likewise for each input.", None)
    constants: dict[str, float] | None = setting(
        _constants,
        "Signals that are sent with the inputs, each at a fixed value, while the loop or an "
        "experiment drives the rig. With the safe input they are zero.",
        None,
    )
    state_topic: str = setting(
        checks.text, "Without `read`: the rig's sensor_msgs/JointState.", "joint_states"
    )
    command_topic: str = setting(
        checks.text,
        "Without `write`: the rig's std_msgs/Float64MultiArray, with the inputs in their order.",
        "forward_command_controller/commands",
    )
    joints: tuple[str, ...] | None = setting(
        checks.list_of(checks.text),
        "Without `read`: the joint behind each output. Unset: the output's name.",
        None,
    )
    fields: tuple[str, ...] = setting(
        checks.list_of(checks.choice("position", "velocity", "effort")),
        "Without `read`: `position`, `velocity` or `effort`; one for all outputs, or one each.",
        "position",
    )
    stale_after: Numbers | None = setting(
        checks.numbers(_positive),
        "Seconds after which a reading is too old to send: a number or one per output. Unset: one "
        "period; with `read`, 2.5 of its topic's intervals if that is longer.",
        None,
    )
    pilot: tuple[str, ...] | None = setting(
        _signals, "The signal on which the rig's own controller commands each input.", None
    )
    pilot_role: str = setting(
        checks.choice("fallback", "base", "none"),
        "`fallback`: the pilot takes the place of the safe input. `base`: commands are added to "
        "its own, as in `collect`. `none`: it serves `collect` alone.",
        "fallback",
    )

    @property
    def sensed(self) -> tuple[Signal, ...]:
        """The signal behind each output."""
        if self.read:
            return tuple(map(Signal.parse, self.read))
        joints = self.joints or self.channels.outputs
        pairs = zip(self.fields * (len(joints) // len(self.fields)), joints, strict=True)
        return tuple(Signal(self.state_topic, f"{f}[{joint}]", (f, joint)) for f, joint in pairs)

    @property
    def driven(self) -> tuple[Signal, ...]:
        """The signal behind each input."""
        if self.write:
            return tuple(map(Signal.parse, self.write))
        count = self.sizes[0]
        return tuple(
            Signal(self.command_topic, f"data[{i}]", ("data", str(i))) for i in range(count)
        )

    @property
    def loading(self) -> tuple[Signal, ...]:
        """The signal behind each measured disturbance."""
        return tuple(map(Signal.parse, self.disturbances or ()))

    @property
    def piloted(self) -> tuple[Signal, ...]:
        """The pilot's signals; none if it has no part."""
        return tuple(map(Signal.parse, self.pilot or ())) if self.pilot_role != "none" else ()

    @property
    def angle_outputs(self) -> tuple[int, ...]:
        """The indices of the outputs in `angles`, and of a quaternion's that are not in `wraps`."""
        angles, wraps = self.periods
        return tuple(
            i for i, s in enumerate(self.sensed) if i in angles or (s.is_angle and i not in wraps)
        )

    @property
    def named_angles(self) -> tuple[int, ...]:
        """The indices of the outputs that are in `angles`."""
        return tuple(sorted(self.periods[0]))

    def _outputs_called(self, name: str) -> list[int]:
        by_signal = [i for i, signal in enumerate(self.read or ()) if signal == name]
        return super()._outputs_called(name) or by_signal

    def validate(self) -> None:
        """Insist on what cannot be guessed for real hardware."""
        object.__setattr__(self, "inputs", self.inputs or self.write)
        object.__setattr__(self, "outputs", self.outputs or self.read)
        for key in ("inputs", "outputs", "u_min", "u_max", "safe_input"):
            if getattr(self, key) is None:
                raise InputError(
                    f"a rig needs '{key}'. Add it, or --set plant.{key}=...: nothing is guessed "
                    "for hardware."
                )
        super().validate()
        m, p = self.sizes
        if not np.isfinite(channel_limits(self.u_min, self.u_max, m, "u")).all():
            raise InputError("a rig needs finite u_min and u_max on every input.")
        if len(self.fields) not in (1, p) or (self.joints is not None and len(self.joints) != p):
            raise InputError(f"joints and fields need one entry for each of the {p} outputs.")
        for key, count, side in (
            ("read", p, "outputs"),
            ("write", m, "inputs"),
            ("pilot", m, "inputs"),
        ):
            if len(getattr(self, key) or range(count)) != count:
                raise InputError(f"{key} needs one signal for each of the {count} {side}.")
        if twice := {*map(str, self.driven)} & {*(self.constants or ())}:
            raise InputError(f"{twice.pop()} is both an input and a constant. Remove one.")
        for index, period in self.periods[1].items():
            if self.sensed[index].is_angle:
                check_full_turn(self.sensed[index], period)
        per_channel(self.stale_after, p, "stale_after")
        if self.disturbances:
            object.__setattr__(self, "disturbances", _signals(self.disturbances))

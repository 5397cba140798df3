"""The `plant` section of a scenario."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ddmpc_link import checks
from ddmpc_link.arrays import channel_limits, per_channel, per_input
from ddmpc_link.checks import Matrix, Numbers
from ddmpc_link.errors import InputError, suggest
from ddmpc_link.packet import Channels
from ddmpc_link.schema import Section, setting
from ddmpc_link.signals import Signal

__all__ = [
    "PLANTS",
    "FittedPlant",
    "FmuPlant",
    "FourTanks",
    "LinearPlant",
    "ModelFile",
    "MujocoPlant",
    "Pendulum",
    "PlantSettings",
    "Rig",
    "SimulatedPlant",
    "StirredTank",
]

_numbers = checks.numbers()
_positive = checks.number(0, above=True)


@dataclass(frozen=True, kw_only=True)
class PlantSettings(Section):
    """What simulated plants and rigs have in common: names, and the actuator's guards."""

    inputs: tuple[str, ...] | None = setting(checks.names, "Input names. Unset: u1, u2, ...", None)
    outputs: tuple[str, ...] | None = setting(
        checks.names, "Output names. Unset: y1, y2, ...", None
    )
    u_min: Numbers | None = setting(
        checks.limit, "The actuator's lower limit. Unset: the controller's.", None
    )
    u_max: Numbers | None = setting(
        checks.limit, "The actuator's upper limit. Unset: the controller's.", None
    )
    safe_input: Numbers | None = setting(
        _numbers, "Applied when there is no command. Unset: the input at rest.", None
    )
    buffer: int | None = setting(
        checks.integer(1), "How many inputs of a command the plant keeps. Unset: all.", None
    )
    output_min: Numbers | None = setting(
        checks.limit, "An output below this latches the safe input.", None
    )
    output_max: Numbers | None = setting(
        checks.limit, "An output above this latches the safe input.", None
    )
    disturbances: tuple[str, ...] | None = setting(
        checks.names,
        "Measured signals that drive the plant but are not commanded. On a rig, TOPIC:FIELD; in a "
        "linear plant, the last columns of B and D.",
        None,
    )
    angles: tuple[str, ...] | None = setting(
        checks.names, "Outputs that are angles in radians, besides those of a quaternion.", None
    )

    @property
    def loads(self) -> int:
        """The number of measured disturbances."""
        return len(self.disturbances or ())

    @property
    def angle_outputs(self) -> tuple[int, ...]:
        """The indices of the outputs that are angles."""
        names = self.channels.outputs
        return tuple(names.index(name) for name in self.angles or () if name in names)

    @property
    def sizes(self) -> tuple[int, int]:
        """The numbers of inputs and outputs."""
        return len(self.inputs or ()), len(self.outputs or ())

    @property
    def channels(self) -> Channels:
        """The names, given or made up."""
        m, p = self.sizes
        return Channels(
            self.inputs or tuple(f"u{index + 1}" for index in range(m)),
            self.outputs or tuple(f"y{index + 1}" for index in range(p)),
        )

    @property
    def rest_input(self) -> Numbers:
        """The input at which the plant rests."""
        return 0.0

    def _output_names(self) -> tuple[str, ...]:
        return self.channels.outputs

    def validate(self) -> None:
        """Check that lists have one value per channel, and that the safe input is allowed."""
        m, p = self.sizes
        for key, names, count in zip(("inputs", "outputs"), self.channels, (m, p), strict=True):
            if len(names) != count:
                raise InputError(f"{key} has {len(names)} names, but the plant has {count} {key}.")
        for name in self.angles or ():
            if p and name not in self._output_names():
                raise InputError(
                    f"angles: '{name}' is no output. {suggest(name, self.channels.outputs)}"
                )
        if m and p:
            lower, upper = channel_limits(self.u_min, self.u_max, m, "u")
            channel_limits(self.output_min, self.output_max, p, "output")
            safe = per_channel(self.safe_input, m, "safe_input")
            if self.safe_input is not None and ((safe < lower) | (safe > upper)).any():
                raise InputError(f"safe_input {safe.tolist()} must lie within u_min and u_max.")


@dataclass(frozen=True, kw_only=True)
class SimulatedPlant(PlantSettings):
    """What all simulated plants have in common."""

    x0: Numbers = setting(_numbers, "The state at step 0.", 0.0)
    process_noise: float = setting(
        checks.number(0), "Radius of the noise added to the state at each step.", 0.0
    )
    disturbance: Numbers = setting(
        _numbers,
        "Added to the input in the loop, not in the data. Further entries move `disturbances`.",
        0.0,
    )
    disturbance_start: int = setting(checks.integer(0), "The step at which it begins.", 0)
    gain: Numbers = setting(
        _numbers,
        "Multiplies the whole input, offset included, in the loop and not in the data.",
        1.0,
    )
    gain_start: int = setting(checks.integer(0), "The step from which it does.", 0)
    dead_time: Numbers | None = setting(
        checks.dead_time,
        "Steps before an input begins to act. Unset: 0; for a fitted plant, the controller's.",
        None,
    )
    kick: Numbers = setting(_numbers, "Added to the state once, as a knock would.", 0.0)
    kick_step: int = setting(checks.integer(0), "The first step that shows the kick.", 0)
    diverged_above: float | None = setting(
        _positive, "The run stops once the outputs are this far from rest. Unset: automatic.", None
    )

    @property
    def states(self) -> int:
        """The number of states; 0 while it is not known."""
        return 0

    def validate(self) -> None:
        """Check the lengths of the lists."""
        super().validate()
        if self.loads and not isinstance(self, LinearPlant | FittedPlant):
            raise InputError("disturbances are for kinds linear, fitted and rig. Remove the key.")
        if self.states:
            per_channel(self.x0, self.states, "x0")
            per_channel(self.kick, self.states, "kick")
            per_input(self.disturbance, self.sizes[0], self.loads, "disturbance")
            per_input(self.dead_time, self.sizes[0], self.loads, "dead_time")
            per_channel(self.gain, self.sizes[0], "gain")


@dataclass(frozen=True, kw_only=True)
class LinearPlant(SimulatedPlant):
    """x' = A x + B (u - input_offset), y = C x + D (u - input_offset) + output_offset."""

    kind = "linear"
    A: Matrix = setting(checks.matrix, "State matrix.")
    B: Matrix = setting(checks.matrix, "Input matrix.")
    C: Matrix = setting(checks.matrix, "Output matrix.")
    D: Matrix | None = setting(checks.matrix, "Feedthrough. Unset: zero.", None)
    time: str = setting(
        checks.choice("continuous", "discrete"),
        "`discrete`, or `continuous` to discretise exactly with the input held.",
    )
    input_offset: Numbers = setting(_numbers, "The input at which the plant rests.", 0.0)
    output_offset: Numbers = setting(_numbers, "The output at rest.", 0.0)

    @property
    def sizes(self) -> tuple[int, int]:
        """The numbers of inputs and outputs."""
        return len(self.B[0]) - self.loads, len(self.C)

    @property
    def states(self) -> int:
        """The number of states."""
        return len(self.A)

    @property
    def rest_input(self) -> Numbers:
        """The input at which the plant rests."""
        offset = self.input_offset
        return offset[: self.sizes[0]] if isinstance(offset, tuple) else offset

    def validate(self) -> None:
        """Check that the matrices fit together."""
        n, m, p = self.states, len(self.B[0]), len(self.C)
        if m <= self.loads:
            raise InputError("B needs a column for each input, and then one for each disturbance.")
        for name, shape in {"A": (n, n), "B": (n, m), "C": (p, n), "D": (p, m)}.items():
            value = getattr(self, name)
            if value is not None and np.shape(value) != shape:
                raise InputError(
                    f"{name} is {len(value)} x {len(value[0])}, but must be {shape[0]} x "
                    f"{shape[1]} for {n} states, {m} inputs and {p} outputs. "
                    "Write it as a list of rows."
                )
        per_channel(self.input_offset, m, "input_offset")
        per_channel(self.output_offset, p, "output_offset")
        super().validate()


@dataclass(frozen=True, kw_only=True)
class Pendulum(SimulatedPlant):
    """A point mass on a cart. State: position, angle from upright, and their rates."""

    kind = "pendulum"
    cart_mass: float = setting(_positive, "In kg.", 1.0)
    pole_mass: float = setting(_positive, "In kg.", 0.2)
    length: float = setting(_positive, "From the pivot to the mass, in m.", 1.0)
    friction: float = setting(checks.number(0), "Of the cart, in N s/m.", 0.1)

    @property
    def sizes(self) -> tuple[int, int]:
        """One force in; position and angle out."""
        return 1, 2

    @property
    def states(self) -> int:
        """The number of states."""
        return 4


@dataclass(frozen=True, kw_only=True)
class StirredTank(SimulatedPlant):
    """A cooled exothermic reaction. State: concentration and temperature, less their start."""

    kind = "stirred_tank"

    @property
    def sizes(self) -> tuple[int, int]:
        """The coolant's flow in; the temperature out."""
        return 1, 1

    @property
    def states(self) -> int:
        """The number of states."""
        return 2

    @property
    def rest_input(self) -> Numbers:
        """About the flow that keeps the tank as cold as it starts."""
        return 0.55


@dataclass(frozen=True, kw_only=True)
class FourTanks(SimulatedPlant):
    """Four tanks that drain by Torricelli's law. State: their levels in cm, less those at rest."""

    kind = "four_tanks"
    input_offset: Numbers = setting(
        checks.numbers(checks.number(0)), "The pumps' flows at rest, in cm³/s.", 25.0
    )

    @property
    def sizes(self) -> tuple[int, int]:
        """Two pumps in; the levels of the two lower tanks out."""
        return 2, 2

    @property
    def states(self) -> int:
        """The number of states."""
        return 4

    @property
    def rest_input(self) -> Numbers:
        """The input at which the plant rests."""
        return self.input_offset


@dataclass(frozen=True, kw_only=True)
class FittedPlant(SimulatedPlant):
    """A linear stand-in fitted to the scenario's data, for trying a controller without the rig."""

    kind = "fitted"


@dataclass(frozen=True, kw_only=True)
class ModelFile(SimulatedPlant):
    """A plant that another simulator computes. `inputs` and `outputs` choose among its signals."""

    file: str = setting(checks.text, "The model's file. One that a bag names is never taken over.")
    input_offset: Numbers | None = setting(
        _numbers,
        "The input at which the plant rests. Unset: the one that the file starts with.",
        None,
    )

    @property
    def rest_input(self) -> Numbers:
        """The input at which the plant rests."""
        return self.input_offset or 0.0


@dataclass(frozen=True, kw_only=True)
class MujocoPlant(ModelFile):
    """An MJCF file run by MuJoCo, with its actuators as inputs and its sensors as outputs."""

    kind = "mujoco"
    keyframe: str | None = setting(
        checks.text, "The keyframe at which the plant rests. Unset: the pose in the file.", None
    )


def _start_values(value: Any) -> dict[str, Any]:
    simple = isinstance(value, dict) and all(
        isinstance(v, int | float | str) for v in value.values()
    )
    if not simple:
        raise InputError("needs 'name: value' entries, such as {mass: 2.5}.")
    return {checks.text(name): item for name, item in value.items()}


@dataclass(frozen=True, kw_only=True)
class FmuPlant(ModelFile):
    """A co-simulation FMU run by FMPy. An FMU is code: it runs with your rights."""

    kind = "fmu"
    parameters: dict[str, Any] | None = setting(
        _start_values, "Start values for the FMU's variables, as `{name: value}`.", None
    )
    start_variables: tuple[str, ...] | None = setting(
        checks.names, "The variables to whose start values `x0` and `data.start_spread` add.", None
    )


def _signals(value: Any) -> tuple[str, ...]:
    return tuple(str(Signal.parse(name)) for name in checks.names(value))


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
        """The indices of the outputs that are angles."""
        pairs = enumerate(zip(self.channels.outputs, self.sensed, strict=True))
        given = {*(self.angles or ())}
        return tuple(i for i, (name, s) in pairs if s.is_angle or given & {name, str(s)})

    def _output_names(self) -> tuple[str, ...]:
        return self.channels.outputs + (self.read or ())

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
        per_channel(self.stale_after, p, "stale_after")
        if self.disturbances:
            object.__setattr__(self, "disturbances", _signals(self.disturbances))


PLANTS = (LinearPlant, Pendulum, StirredTank, FourTanks, MujocoPlant, FmuPlant, FittedPlant, Rig)

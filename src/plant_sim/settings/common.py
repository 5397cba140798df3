"""The keys that every plant has."""

from dataclasses import dataclass

from ddmpc_link import checks
from ddmpc_link.angles import periods, periods_of
from ddmpc_link.arrays import channel_limits, per_channel
from ddmpc_link.checks import Numbers
from ddmpc_link.errors import InputError
from ddmpc_link.packet import Channels
from ddmpc_link.schema import Section, setting

__all__ = ["PlantSettings"]

_numbers = checks.numbers()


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
        checks.names,
        "Outputs in radians whose setpoint means the nearest turn, besides a quaternion's angles.",
        None,
    )
    wraps: dict[str, float] | None = setting(
        periods,
        "Outputs that wrap and whose setpoint is absolute, each with its period, such as "
        "`{wheel: 2pi, count: 65536}`. A simulated plant's outputs count on already.",
        None,
    )

    @property
    def loads(self) -> int:
        """The number of measured disturbances."""
        return len(self.disturbances or ())

    @property
    def angle_outputs(self) -> tuple[int, ...]:
        """The indices of the outputs that are angles."""
        return tuple(self.periods[0])

    @property
    def periods(self) -> tuple[dict[int, float], dict[int, float]]:
        """Those of the outputs in `angles`, and of those in `wraps`, by their indices."""
        if not self.sizes[1]:  # a model's file or the data has yet to name them
            return {}, {}
        return periods_of(self.angles, self.wraps, self.channels.outputs, self._outputs_called)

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

    def _outputs_called(self, name: str) -> list[int]:
        return [i for i, output in enumerate(self.channels.outputs) if output == name]

    def validate(self) -> None:
        """Check that lists have one value per channel, and that the safe input is allowed."""
        m, p = self.sizes
        for key, names, count in zip(("inputs", "outputs"), self.channels, (m, p), strict=True):
            if len(names) != count:
                raise InputError(f"{key} has {len(names)} names, but the plant has {count} {key}.")
        _ = self.periods  # refuses a wrong name
        if m and p:
            lower, upper = channel_limits(self.u_min, self.u_max, m, "u")
            channel_limits(self.output_min, self.output_max, p, "output")
            safe = per_channel(self.safe_input, m, "safe_input")
            if self.safe_input is not None and ((safe < lower) | (safe > upper)).any():
                raise InputError(f"safe_input {safe.tolist()} must lie within u_min and u_max.")

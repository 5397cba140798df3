"""The one kind of message that travels round the loop."""

import math
from typing import NamedTuple

import numpy as np

from ddmpc_link.arrays import Array

__all__ = [
    "HARD_LIMITS",
    "LARGEST_VALUE",
    "BadPacketError",
    "Channels",
    "Packet",
    "Receipt",
    "no_command",
]

HARD_LIMITS = ("u_min", "u_max", "rate_limit", "input_set")
"""The controller's settings that the actuator keeps too."""

LARGEST_VALUE = 1e100
"""Beyond this a value counts as non-finite: its square must not overflow."""


class BadPacketError(Exception):
    """A packet that must be treated as lost.

    Attributes:
        reason: The counter that it adds to.
        marker: What stands for it in lockstep, if its run and steps could be read.
    """

    def __init__(self, reason: str, message: str, marker: "Packet | None" = None) -> None:
        super().__init__(message)
        self.reason, self.marker = reason, marker


class Channels(NamedTuple):
    """The names of a loop's signals."""

    inputs: tuple[str, ...]
    outputs: tuple[str, ...]

    @property
    def window(self) -> tuple[str, ...]:
        """The columns of a window: outputs, then inputs."""
        return self.outputs + self.inputs


class Receipt(NamedTuple):
    """The plant's word that the command for `step` has come.

    `lead` is how many periods before that step it came; zero or less if it was late.
    """

    step: int
    lead: float

    @property
    def late(self) -> int:
        """The steps that had been applied without it."""
        return max(math.floor(-self.lead) + 1, 0)


_TICK = ("tick",)


class Packet(NamedTuple):
    """Values of named channels over consecutive steps.

    Attributes:
        run: The start of the run in nanoseconds, which tells runs apart.
        step: The step of the first row.
        names: One name a column.
        values: (steps, channels), oldest first. A lockstep marker has no columns.
    """

    run: int
    step: int
    names: tuple[str, ...]
    values: Array

    @property
    def end(self) -> int:
        """The step after the last row: the one that a window is for."""
        return self.step + len(self.values)

    @property
    def is_marker(self) -> bool:
        """Whether this stands for a packet that was lost."""
        return not self.values.size

    @property
    def is_tick(self) -> bool:
        """Whether this stands for a window that may still come."""
        return self.is_marker and self.names == _TICK

    @property
    def receipt(self) -> Receipt | None:
        """What a window says of the commands, if anything."""
        return getattr(self, "_receipt", None)

    def with_receipt(self, receipt: Receipt | None) -> "Packet":
        """Return the same window with this receipt."""
        if receipt is None:
            return self
        packet = _Annotated(*self)
        vars(packet)["_receipt"] = receipt
        return packet

    @property
    def limits(self) -> str:
        """The `HARD_LIMITS` that a command was made under, as JSON; empty for the scenario's."""
        return getattr(self, "_limits", "")

    def with_limits(self, limits: str) -> "Packet":
        """Return the same command with these limits."""
        if not limits:
            return self
        packet = _Annotated(*self)
        vars(packet)["_limits"] = limits
        return packet

    def tick(self) -> "Packet":
        """Return a marker that says that this window may still come."""
        return self.marker()._replace(names=_TICK)

    def marker(self) -> "Packet":
        """Return the same steps without values."""
        return Packet(self.run, self.step, (), self.values[:, :0])

    def select(self, names: tuple[str, ...], *, partial: bool = False) -> Array:
        """Return the finite values of exactly these channels, in order. `partial` allows NaN."""
        values = self.values
        if self.names != names:
            if sorted(self.names) != sorted(names):
                raise BadPacketError(
                    "channels",
                    f"its channels are {list(self.names)}, not {list(names)}",
                    self.marker(),
                )
            values = values[:, [self.names.index(name) for name in names]]
        # On a few dozen numbers this is quicker than NumPy, and cannot warn of overflow.
        finite = sum(map(abs, values.ravel().tolist())) < LARGEST_VALUE
        if not finite and (not partial or (np.abs(values) >= LARGEST_VALUE).any()):
            raise BadPacketError("non_finite", "it holds a value that is not finite", self.marker())
        return values


class _Annotated(Packet):
    """Has room for a receipt or limits. They are no fields, so a packet still unpacks into four."""


def no_command(run: int, step: int) -> Packet:
    """Return the marker that ends a lockstep round in which no command is for the plant's step."""
    return Packet(run, step, (), np.empty((1, 0)))

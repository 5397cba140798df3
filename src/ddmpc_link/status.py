"""The rows of the status topics. Bags store these names and codes, so they never change."""

import zlib
from enum import IntEnum

from ddmpc_link.arrays import Array
from ddmpc_link.packet import Channels

__all__ = [
    "ATTACK_FIELDS",
    "CONTROLLER_FIELDS",
    "FORMAT_VERSION",
    "PLANT_FIELDS",
    "REASONS",
    "Mode",
    "Source",
    "checksum",
    "controller_columns",
    "plant_columns",
]

FORMAT_VERSION = 1
"""The version of scenarios, summaries and what bags hold."""

ATTACK_FIELDS = ("attacked", "manual", "command_attacked")
PLANT_FIELDS = ("source", "latency", "late_commands", "diverged")
CONTROLLER_FIELDS = (
    "mode",
    "accepted",
    "checksum",
    "fresh",
    "plan_age",
    "solve_time",
    "cost",
    "rejected",
    "reason",
    "failures",
    "live_setpoint",
)
REASONS = ("non_finite", "size", "channels", "period", "duplicate", "reordered", "stale", "future")
"""Why a packet was rejected; the field `reason` is an index into this."""


class Mode(IntEnum):
    """What the controller did at a step."""

    SOLVE = 0
    REPLAY = 1
    ZERO = 2


class Source(IntEnum):
    """Where the actuator's input came from."""

    COMMAND = 0
    BUFFER = 1
    SAFE = 2
    LATCHED = 3


def plant_columns(channels: Channels) -> tuple[str, ...]:
    """Return the names in `plant_status`."""
    inputs = tuple(f"input/{name}" for name in channels.inputs)
    return PLANT_FIELDS + inputs + tuple(f"output/{name}" for name in channels.outputs)


def controller_columns(channels: Channels) -> tuple[str, ...]:
    """Return the names in `controller_status`."""
    groups = ("setpoint", "target", "predicted", "violation")
    return CONTROLLER_FIELDS + tuple(f"{g}/{name}" for g in groups for name in channels.outputs)


def checksum(window: Array) -> int:
    """Tell one window from another for the same step, so that replay takes the right one."""
    return zlib.crc32(window.tobytes())

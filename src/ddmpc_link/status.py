"""The rows of the status topics. Bags store these names and codes, so they never change."""

import math
import zlib
from collections.abc import Sequence
from enum import IntEnum

from ddmpc_link.arrays import Array
from ddmpc_link.packet import Channels

__all__ = [
    "ATTACK_FIELDS",
    "CONTROLLER_FIELDS",
    "DELAY_FIELDS",
    "FAULT_FIELDS",
    "FORMAT_VERSION",
    "HEALTH_FIELDS",
    "MOST_BEHIND",
    "PLANT_FIELDS",
    "REASONS",
    "SENSOR_GROUPS",
    "WINDOW_FIELDS",
    "FaultKind",
    "Mode",
    "Source",
    "Unused",
    "checksum",
    "controller_columns",
    "plant_columns",
    "window_fields",
    "windows_taken",
]

FORMAT_VERSION = 4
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
WINDOW_FIELDS = ("window_age", "windows")
DELAY_FIELDS = (*WINDOW_FIELDS, "receipt", "receipt_late", "round_trip")
HEALTH_FIELDS = ("rejected_readings", "reached", "misfit", "plant_changes", "updates", "put_off")
FAULT_FIELDS = ("fault", "fault_output", "fault_onset", "fault_size")
"""The latest fault that is no spike, or NaN: its `FaultKind`, and the index of its output. Those
that are found at one step follow one another."""

SENSOR_GROUPS = ("missing", "left_out", "stuck")
"""For each output. In the first two, bit i stands for a window's row i before its last."""

MOST_BEHIND = 52
"""Steps by which a window may be older than the newest: `windows` holds 53 bits exactly."""

REASONS = ("non_finite", "size", "channels", "period", "duplicate", "reordered", "stale", "future")
"""Why a packet was rejected; the field `reason` is an index into this."""


class Mode(IntEnum):
    """What the controller did at a step."""

    SOLVE = 0
    REPLAY = 1
    ZERO = 2


class Unused(IntEnum):
    """Why a window that has come counts as lost."""

    NO = 0
    FROZEN = 1
    NO_READING = 2  # each sensor is silent or stuck
    BLIND = 3  # the sensors that are left cannot show an unstable or integrating mode


class FaultKind(IntEnum):
    """What explains readings that noise does not."""

    SPIKE = 1  # one reading was wrong
    JUMP = 2  # a sensor's readings have shifted for good
    KNOCK = 3  # the plant was pushed once
    LOAD = 4  # a lasting disturbance has changed
    STUCK = 5  # a sensor no longer follows the plant
    MODEL = 6  # the plant does not move as the predictor says
    NO_READING = 7  # a sensor gives one fixed value when it has no reading


class Source(IntEnum):
    """Where the actuator's input came from."""

    COMMAND = 0
    BUFFER = 1
    SAFE = 2
    LATCHED = 3
    PILOT = 4


def plant_columns(channels: Channels, disturbances: tuple[str, ...] = ()) -> tuple[str, ...]:
    """Return the names in `plant_status`."""
    inputs = tuple(f"input/{name}" for name in channels.inputs)
    outputs = tuple(f"output/{name}" for name in channels.outputs)
    return PLANT_FIELDS + inputs + outputs + tuple(f"disturbance/{name}" for name in disturbances)


def controller_columns(channels: Channels) -> tuple[str, ...]:
    """Return the names in `controller_status`."""
    groups = ("setpoint", "target", "predicted", "violation")
    return (
        CONTROLLER_FIELDS
        + tuple(f"{g}/{name}" for g in groups for name in channels.outputs)
        + DELAY_FIELDS
        + HEALTH_FIELDS
        + ("unused", *(f"{g}/{name}" for g in SENSOR_GROUPS for name in channels.outputs))
        + ("following", *(f"backoff/{name}" for name in channels.outputs))
        + ("prediction_lost", *FAULT_FIELDS, "beyond_records")
    )


def checksum(window: Array) -> int:
    """Tell one window from another for the same step, so that replay takes the right one."""
    return zlib.crc32(window.tobytes())


def window_fields(step: int, taken: Sequence[int]) -> tuple[float, float]:
    """Return `window_age` and `windows` for a decision that took the windows of these steps.

    The first is the age of the newest. In the second, bit i stands for the window i steps older.
    """
    if not taken:
        return math.nan, 0
    newest = max(taken)
    return step - newest, sum(1 << (newest - end) for end in taken)


def windows_taken(step: int, age: float, bits: float) -> list[int]:
    """Return the steps, oldest first, that `window_fields` was given."""
    if not (0 < bits < 2 ** (MOST_BEHIND + 1) and math.isfinite(age)):
        return []
    mask, newest = int(bits), step - int(age)
    return [newest - i for i in reversed(range(mask.bit_length())) if mask >> i & 1]

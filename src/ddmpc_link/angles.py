"""Angles from a quaternion, and signals that go on counting where they wrap."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ddmpc_link import checks
from ddmpc_link.errors import InputError, located, suggest

__all__ = [
    "EULER",
    "check_full_turn",
    "euler_angle",
    "is_full_turn",
    "nearest_turn",
    "periods",
    "periods_of",
    "quaternion",
]

EULER = ("roll", "pitch", "yaw")
_FULL_TURN = ("2pi", "2*pi", "2π")


def euler_angle(name: str, w: Any, x: Any, y: Any, z: Any) -> Any:
    """Return one angle of R = R_z(yaw) R_y(pitch) R_x(roll), as ROS has it, in radians.

    The quaternion need not have unit length. Its parts are numbers, or arrays of one shape.
    """
    # The last row of R is (-sin pitch, cos pitch sin roll, cos pitch cos roll).
    by_roll = 2 * (w * x + y * z), w * w - x * x - y * y + z * z
    if name == "roll":
        return np.arctan2(*by_roll)
    if name == "pitch":
        return np.arctan2(2 * (w * y - x * z), np.hypot(*by_roll))
    return np.arctan2(2 * (w * z + x * y), w * w + x * x - y * y - z * z)


def quaternion(roll: float, pitch: float, yaw: float) -> tuple[float, float, float, float]:
    """Return w, x, y and z of the same R: the product q_z(yaw) q_y(pitch) q_x(roll)."""
    cr, cp, cy = (math.cos(angle / 2) for angle in (roll, pitch, yaw))
    sr, sp, sy = (math.sin(angle / 2) for angle in (roll, pitch, yaw))
    return (
        cr * cp * cy + sr * sp * sy,
        sr * cp * cy - cr * sp * sy,
        cr * sp * cy + sr * cp * sy,
        cr * cp * sy - sr * sp * cy,
    )


def nearest_turn(angle: Any, near: Any, period: float = math.tau) -> Any:
    """Return `angle` plus the whole number of turns that brings it nearest to `near`."""
    return angle + period * np.rint((near - angle) / period)


def periods(value: Any) -> dict[str, float]:
    """Accept a mapping of names to periods, or texts NAME=PERIOD. A period may be written 2pi."""
    if isinstance(value, Mapping):
        pairs = [*value.items()]
    else:
        pairs = [text.rpartition("=")[::2] for text in checks.list_of(str)(value)]
    found = {}
    for key, period in pairs:
        if key == "":
            raise InputError(
                f"needs each name with its period, such as wheel=360 or {{wheel: 2pi}}, but got "
                f"'{period!s:.40}'."
            )
        with located(name := checks.text(key).strip()):
            if name in found:
                raise InputError("it is given twice. Keep one.")
            is_turn = str(period).replace(" ", "").casefold() in _FULL_TURN
            found[name] = math.tau if is_turn else _period(period)
    return found


def _period(value: Any) -> float:
    try:
        return float(checks.number(0, above=True)(value))
    except InputError as error:
        raise InputError(f"its period {error} Write it as 360, 65536 or 2pi.") from None


def periods_of(
    angles: Iterable[str] | None,
    wraps: Mapping[str, float] | None,
    outputs: Sequence[str],
    find: Callable[[str], list[int]],
) -> tuple[dict[int, float], dict[int, float]]:
    """Return the periods of the outputs in `angles`, and of those in `wraps`, by their indices.

    `find` returns the indices of the outputs that go by a name.

    Raises:
        InputError: A name is no output, or an output in `wraps` is named a second time.
    """

    def index(key: str, name: str) -> int:
        if not (found := find(name)):
            raise InputError(
                f"{key}: '{name}' is no output, and only outputs are unwrapped. "
                + suggest(name, outputs)
            )
        return found[0]

    turning = {index("angles", name): math.tau for name in angles or ()}
    counting: dict[int, float] = {}
    for name, period in (wraps or {}).items():
        if (output := index("wraps", name)) in turning:
            raise InputError(
                f"'{name}' is in both angles and wraps. Keep it in angles if its setpoint means "
                "the nearest turn, as a heading's does, and in wraps if whole turns count."
            )
        if output in counting:
            raise InputError(f"wraps: '{outputs[output]}' is given twice. Keep one.")
        counting[output] = period
    return turning, counting


def is_full_turn(period: float) -> bool:
    """Return whether an output that wraps at this period is in radians."""
    return math.isclose(period, math.tau)


def check_full_turn(name: object, period: float) -> None:
    """Refuse any period for a quaternion's angle but 2π, to three digits."""
    if not math.isclose(period, math.tau, rel_tol=1e-3):
        raise InputError(f"wraps: {name} is a quaternion's angle, in radians. Give it 2pi.")

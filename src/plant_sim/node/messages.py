"""Fills a command message as ros2_controllers expect it."""

import math
import re
from collections.abc import Sequence
from copy import deepcopy
from types import SimpleNamespace
from typing import Any

from rclpy.duration import Duration

from ddmpc_link.angles import EULER, quaternion
from ddmpc_link.errors import InputError
from ddmpc_link.node.ports import message_type
from ddmpc_link.signals import (
    Signal,
    field_names,
    is_array,
    is_number,
    is_quaternion,
    names_field,
    no_such_field,
)
from plant_sim.writable import check_trajectory, is_trajectory

__all__ = ["Template", "message_type"]


class Template:
    """One message, and the place in it of each of some signals of its topic.

    Attributes:
        blanks: Each signal's value in a message that does not command it: mostly zero.

    Raises:
        InputError: The type has no such field, the signals leave a hole in an array, or they make
            a trajectory that joint_trajectory_controller refuses.
    """

    def __init__(self, kind: Any, signals: Sequence[Signal], period: float) -> None:
        self._message = kind()
        if is_trajectory(self._message):
            check_trajectory(self._message, signals)
        self._rotations: dict[int, tuple[Any, SimpleNamespace]] = {}
        self._arrays: dict[tuple[int, str], tuple[Any, str, list[str]]] = {}
        self._places = [self._make_room(signal) for signal in signals]
        for owner, field, names in self._arrays.values():
            values = getattr(owner, field)
            if names:  # NaN is ros2_control's word for no command
                values.extend([math.nan] * (len(names) - len(values)))
            elif len(values) > sum(
                place is values for place, _ in self._places
            ) and not self._fixed(owner, field):
                raise InputError(
                    f"{signals[0].topic}: every entry of '{field}' up to the last must be "
                    "written, or the others would be commanded too. Add them."
                )
        # A trajectory that is stamped zero starts on arrival, whatever the two clocks say. Its
        # point is to be reached within the step.
        points: Any = getattr(self._message, "points", ())
        for point in points:
            if hasattr(point, "time_from_start"):
                point.time_from_start = Duration(seconds=period).to_msg()
        self._stamped = hasattr(self._message, "header") and not points
        self._stop = None
        if is_trajectory(self._message) and points[0].velocities:
            # A trajectory must end at rest. The next one replaces it before this point is due.
            self._stop = deepcopy(points[0])
            self._stop.time_from_start = Duration(seconds=2 * period).to_msg()
            self._stop.velocities = [0.0] * len(points[0].velocities)
            self._stop.accelerations = [0.0] * len(points[0].accelerations)
            self._message.points = [*points, self._stop]
        self.blanks = [
            float(holder[key] if isinstance(key, int) else getattr(holder, key))
            for holder, key in self._places
        ]
        for rotation, _ in self._rotations.values():
            if any(holder is rotation for holder, _ in self._places):
                raise InputError(
                    f"{signals[0].topic}: a quaternion is written by its angles or by its parts. "
                    "Leave out one or the other."
                )

    @staticmethod
    def _fixed(owner: Any, field: str) -> bool:
        return not hasattr(getattr(owner, field), "append")

    def _make_room(self, signal: Signal) -> tuple[Any, str | int]:
        """Grow the arrays on a signal's path. Returns what holds its value, and under which key."""
        owner: Any = None
        value, field, names = self._message, "", None
        place: tuple[Any, str | int] = (value, "")
        for step in signal.path_in(value):
            if step in field_names(value):
                names = getattr(value, names_field(value) or "", names)
                owner, field, place = value, step, (value, step)
                value = getattr(value, step)
                continue
            if step in EULER and is_quaternion(value):
                level = SimpleNamespace(**dict.fromkeys(EULER, 0.0))
                place, value = (self._rotations.setdefault(id(value), (value, level))[1], step), 0.0
                continue
            by_name = not step.isdecimal()
            if (
                not is_array(value)
                or (by_name and names is None)
                or (not by_name and int(step) > 1000)
            ):
                raise no_such_field(signal, type(self._message)())
            if by_name and names is not None:
                names.extend([step] * (step not in names))
            index = names.index(step) if by_name and names else int(step)
            while len(value) <= index and not self._fixed(owner, field):
                value.append(self._blank(owner, field, signal, by_name=by_name))
            if index >= len(value):
                raise no_such_field(signal, type(self._message)())
            if is_number(value[index]):
                self._arrays[id(owner), field] = (owner, field, names if by_name and names else [])
            place, value = (value, index), value[index]
        if not is_number(value):
            raise no_such_field(signal, type(self._message)())
        return place

    def _blank(self, owner: Any, field: str, signal: Signal, *, by_name: bool) -> Any:
        entry = re.split("[<>,]", owner.get_fields_and_field_types()[field])[1]
        if "/" in entry:
            return message_type(entry)()
        if entry in ("double", "float"):
            return math.nan if by_name else 0.0
        if "int" not in entry:
            raise no_such_field(signal, type(self._message)())
        return 0

    def filled(self, values: Sequence[float], stamp: Any) -> Any:
        """Return the message with these values."""
        for (holder, key), value in zip(self._places, values, strict=True):
            if isinstance(key, int):
                holder[key] = value if isinstance(holder[key], float) else round(value)
            else:
                old = getattr(holder, key)
                setattr(holder, key, value if isinstance(old, float) else type(old)(round(value)))
        for rotation, angles in self._rotations.values():
            rotation.w, rotation.x, rotation.y, rotation.z = quaternion(**vars(angles))
        if self._stop:
            first = self._message.points[0]
            self._stop.positions, self._stop.effort = first.positions, first.effort
        if self._stamped:
            self._message.header.stamp = stamp
        return self._message

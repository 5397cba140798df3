"""Reads a JointTrajectory as a reference, by the rules of joint_trajectory_controller's topic.

The new trajectory replaces the old one at once. It leads from where the reference is now to the
first point. Between two points it is linear; cubic if both have velocities; quintic if both have
accelerations too. Times count from the stamp, or from now if that is zero.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ddmpc_link.angles import nearest_turn
from ddmpc_link.arrays import Array
from ddmpc_link.errors import InputError, suggest
from ddmpc_ros.planning.trajectory import MOST_STEPS

__all__ = ["last_point", "sample_trajectory"]

_FIELDS = ("positions", "velocities", "accelerations")

_HERMITE = (
    [[1, -1], [0, 1]],
    [[1, 0, -3, 2], [0, 1, -2, 1], [0, 0, 3, -2], [0, 0, -1, 1]],
    [
        [1, 0, 0, -10, 15, -6],
        [0, 1, 0, -6, 8, -3],
        [0, 0, 0.5, -1.5, 1.5, -0.5],
        [0, 0, 0, 10, -15, 6],
        [0, 0, 0, -4, 7, -3],
        [0, 0, 0, 0.5, -1, 0.5],
    ],
)
"""The Hermite bases on [0, 1], by rising powers: for the value and its rates at 0, then at 1."""


def _seconds(point: Any) -> float:
    return float(point.time_from_start.sec + point.time_from_start.nanosec / 1e9)


def _points(message: Any, outputs: tuple[str, ...]) -> tuple[Array, Array]:
    """Return the times, and (points, 3, names) with NaN for the derivatives that are not given."""
    names = list(message.joint_names)
    if not names or len(set(names)) < len(names):
        raise InputError(f"joint_names must name each output once at most: {', '.join(outputs)}.")
    for name in names:
        if name not in outputs:
            raise InputError(f"'{name}' is no output. {suggest(name, outputs)}")
    if not message.points:
        raise InputError("it has no points. To stop, send a setpoint.")
    values = np.full((len(message.points), 3, len(names)), np.nan)
    for number, (point, rows) in enumerate(zip(message.points, values, strict=True), 1):
        for field, row in zip(_FIELDS, rows, strict=True):
            if len(given := getattr(point, field)) or field == "positions":
                if len(given) != len(names):
                    raise InputError(
                        f"point {number} has {len(given)} {field} for {len(names)} names."
                    )
                row[:] = given
                if not (np.abs(row) <= 1e50).all():
                    raise InputError(f"point {number} has {field} that are not finite.")
    times = np.array([*map(_seconds, message.points)])
    if len(back := np.flatnonzero(np.diff(times) <= 0)):
        raise InputError(f"time_from_start must rise, and that of point {back[0] + 2} does not.")
    return times, values


def last_point(message: Any, outputs: tuple[str, ...]) -> tuple[float, Array]:
    """Return its time and the velocity of each output: NaN if not given, and 0 if not named.

    The message is one that `sample_trajectory` has accepted.
    """
    point, velocities = message.points[-1], np.zeros(len(outputs))
    velocities[[*map(outputs.index, message.joint_names)]] = [*point.velocities] or np.nan
    return _seconds(point), velocities


def sample_trajectory(
    message: Any,
    outputs: tuple[str, ...],
    period: float,
    begins: float,
    before: Array,
    *,
    lead: float = 0.0,
    angles: Sequence[int] = (),
) -> Array:
    """Return a row of all outputs for each step, from the first that can still be decided.

    Args:
        message: The JointTrajectory.
        outputs: Their names. One that the message leaves out stays where its reference is.
        period: In seconds.
        begins: The seconds from now to the message's time zero.
        before: (2, outputs): the old reference at that step, and at the next.
        lead: The seconds from now to that first step.
        angles: The indices of the outputs whose first point means the nearest turn.

    Raises:
        InputError: With the reason.
    """
    times, values = _points(message, outputs)
    columns, times = [outputs.index(name) for name in message.joint_names], times + begins
    if times[-1] < -period:
        raise InputError(f"it ended {-times[-1]:.3g} s ago. Stamp it with zero to begin now.")
    times -= lead
    for place, output in enumerate(columns):
        if output in angles:
            first = values[0, 0, place]
            values[:, 0, place] += nearest_turn(first, before[0, output]) - first
    if (count := math.ceil(max(times[-1], 0) / period - 1e-9) + 1) > MOST_STEPS:
        raise InputError(f"it ends in {times[-1]:.3g} s. Check its stamp, or send it in parts.")
    if times[0] > 0:
        now = np.array([before[0], (before[1] - before[0]) / period, 0 * before[0]])[:, columns]
        times, values = np.append(0, times), np.concatenate([now[None], values])
    # One more point holds the last position.
    times = np.append(times, times[-1] + 2 * period)
    values = np.concatenate([values, values[-1:] * [[1], [np.nan], [np.nan]]])

    steps, rows = np.arange(count) * period, np.tile(before[0], (count, 1))
    piece = (np.searchsorted(times, steps, "right") - 1).clip(0, len(times) - 2)
    length = np.diff(times)[piece]
    share = np.minimum((steps - times[piece]) / length, 1)
    for order, basis in enumerate(_HERMITE, 1):  # a higher order takes over where it is given
        scale = length[:, None, None] ** np.arange(order)[:, None]
        ends = np.hstack([values[piece + k, :order] * scale for k in (0, 1)])
        weights = share[:, None] ** np.arange(2 * order) @ np.array(basis).T
        found = np.einsum("sk,skn->sn", weights, ends)
        rows[:, columns] = np.where(np.isnan(found), rows[:, columns], found)
    return rows

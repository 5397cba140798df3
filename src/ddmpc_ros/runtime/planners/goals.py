"""One goal of the action `follow_joint_trajectory`, judged as joint_trajectory_controller does.

But it is judged only by windows that have come. In an outage nothing is known of the error, so
no tolerance can be passed, and the goal can neither succeed nor fail while the plan lasts.
"""

from collections.abc import Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from ddmpc_link.arrays import Array
from ddmpc_link.errors import InputError, suggest

__all__ = ["Code", "Goal", "Outcome", "Sight", "tolerances"]

_RATES = ("position", "velocity", "acceleration")

_IDLE = 5
"""Windows in a row that show the safe input, after which the plant counts as stopped. A goal that
went on would make it leap when it is released."""


class Code(IntEnum):
    """The result's `error_code`."""

    SUCCESSFUL = 0
    INVALID_GOAL = -1
    PATH_TOLERANCE_VIOLATED = -4
    GOAL_TOLERANCE_VIOLATED = -5


class Outcome(NamedTuple):
    """How a goal has ended, and why."""

    code: Code
    text: str


class Sight(NamedTuple):
    """What the loop knows at a step.

    Attributes:
        step: That of the last of the rows.
        actual, desired: (3, outputs): the estimated outputs and the reference, oldest first.
        is_new: Whether a window has just shown them. If not, they are predicted.
        has_plan: Whether the plan from the last window still lasts.
        is_lost: Whether the outage has made the prediction worthless.
        is_idle: Whether the plant has had its safe input in the place of the command.
    """

    step: int
    actual: Array
    desired: Array
    is_new: bool
    has_plan: bool = True
    is_lost: bool = False
    is_idle: bool = False


def tolerances(given: Sequence[Any], outputs: tuple[str, ...], default: Array) -> Array:
    """Return (3, outputs), from JointTolerance entries: 0 leaves the default, and -1 lifts it.

    `default` is for positions. Raises InputError.
    """
    found = np.vstack([default, np.full((2, len(outputs)), np.inf)])
    for entry in given:
        if entry.name not in outputs:
            raise InputError(f"a tolerance names '{entry.name}'. {suggest(entry.name, outputs)}")
        for rate, row in zip(_RATES, found, strict=True):
            if not ((value := getattr(entry, rate)) >= 0 or value == -1):
                raise InputError(f"the {rate} tolerance of {entry.name} must be -1, 0 or more.")
            if value:
                row[outputs.index(entry.name)] = np.inf if value == -1 else value
    return found


class Goal:
    """Judges the run along one trajectory.

    Args:
        names, outputs: The goal's joints, and all outputs.
        steps: The first step of the trajectory, and its last.
        limits: The tolerances along the path, and at the goal.
        patience: The seconds that it may take beyond its end; 0 for any.
    """

    def __init__(
        self,
        names: Sequence[str],
        outputs: tuple[str, ...],
        period: float,
        steps: tuple[int, int],
        limits: tuple[Array, Array],
        patience: float,
    ) -> None:
        self.names, self._columns = [*names], [outputs.index(name) for name in names]
        self._period, (self._first, self._last), self._limits = period, steps, limits
        self._patience, self._idle = patience or np.inf, 0

    def seconds(self, sight: Sight) -> float:
        """Return the time since it began."""
        return max(sight.step - self._first, 0) * self._period

    def points(self, sight: Sight) -> Array:
        """Return the desired, the actual and the error, each (position and two rates, joints)."""
        rows = np.array([sight.desired, sight.actual, sight.desired - sight.actual])
        rates = [np.diff(rows, n, axis=1)[:, -1] / self._period**n for n in range(3)]
        return np.stack(rates, axis=1)[..., self._columns]

    def judge(self, sight: Sight) -> Outcome | None:
        """Return how it has ended, if it has."""
        late = (sight.step - self._last) * self._period
        if sight.is_lost:
            return Outcome(
                Code.PATH_TOLERANCE_VIOLATED, "an outage has outlasted what can be predicted"
            )
        if not sight.is_new:
            if late > self._patience and not sight.has_plan:
                text = "its time is up, in an outage that has outlasted the plan"
                return Outcome(Code.GOAL_TOLERANCE_VIOLATED, text)
            return None
        self._idle = (self._idle + 1) * sight.is_idle
        if self._idle >= _IDLE:
            return Outcome(
                Code.PATH_TOLERANCE_VIOLATED, "the plant is stopped: it has its safe input"
            )
        if sight.step < self._first:  # a late window, from before it began
            return None
        passed = self._passed(sight, self._limits[late >= 0])
        if late < 0:
            return Outcome(Code.PATH_TOLERANCE_VIOLATED, passed) if passed else None
        if not passed:
            return Outcome(Code.SUCCESSFUL, "the goal is reached")
        if late > self._patience:
            return Outcome(Code.GOAL_TOLERANCE_VIOLATED, f"{late:.3g} s after its end, {passed}")
        return None

    def _passed(self, sight: Sight, limits: Array) -> str:
        errors, limits = np.abs(self.points(sight)[2]), limits[:, self._columns]
        for rate, joint in np.argwhere(errors > limits)[:1]:
            return (
                f"the {_RATES[rate]} of {self.names[joint]} is off by {errors[rate, joint]:.3g}, "
                f"and its tolerance is {limits[rate, joint]:.3g}"
            )
        return ""

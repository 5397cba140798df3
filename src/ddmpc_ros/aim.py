"""Which setpoint holds at a step: the live one, or else the schedule's, on the nearest turn."""

import math
from bisect import bisect_right

from numpy.typing import ArrayLike

from ddmpc_link.angles import nearest_turn
from ddmpc_link.arrays import Array
from ddmpc_ros.mpc import DataDrivenMPC
from ddmpc_ros.planning.plan import Target

__all__ = ["Aim"]


class Aim:
    """Gives the same `Target` object until the setpoint or the controller changes.

    Attributes:
        live: The target of a setpoint that has taken over from the settings.
        angles: The indices of the outputs that are angles.
    """

    def __init__(self, mpc: DataDrivenMPC) -> None:
        self._schedule = mpc.settings.setpoint_schedule or ()
        self._steps = [change.step for change in self._schedule]
        self.angles = [number - 1 for number in mpc.settings.angles or ()]
        self.live: Target | None = None
        self._turned: tuple[Target, Target] | None = None  # as it was given, and as it is meant
        self.use(mpc)

    def use(self, mpc: DataDrivenMPC) -> None:
        """Take the steady states of this controller. If it has none, raise and change nothing."""
        scheduled = [mpc.default_target, *(mpc.target(change.value) for change in self._schedule)]
        live = self.live and mpc.target(self.live.setpoint)
        turned = self._turned and (self._turned[0], mpc.target(self._turned[1].setpoint))
        self._mpc, self._scheduled, self.live, self._turned = mpc, scheduled, live, turned

    def forget_turn(self) -> None:
        """Begin a run, whose angles count from somewhere else."""
        self._turned = None

    def set(self, setpoint: ArrayLike) -> Target:
        """Let this setpoint take over."""
        self.live = self._mpc.target(setpoint)
        return self.live

    def until(self, step: int) -> float:
        """Return the first later step at which `at` may give another target by itself."""
        if self.angles and self._turned is None:
            return step
        later = self._steps[bisect_right(self._steps, step) :]
        return later[0] if later and not self.live else math.inf

    def at(self, step: int, outputs: Array) -> Target:
        """Return the target for a step. `outputs` are the last that were seen; empty before any."""
        given = self.live or self._scheduled[bisect_right(self._steps, step)]
        if not self.angles or not len(outputs):
            return given
        if self._turned is None or (given.setpoint != self._turned[0].setpoint).any():
            setpoint = given.setpoint.copy()
            setpoint[self.angles] = nearest_turn(setpoint, outputs)[self.angles]
            self._turned = given, self._mpc.target(setpoint)
        return self._turned[1]

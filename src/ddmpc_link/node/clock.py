"""The clock that steps and deadlines follow."""

import time
from collections.abc import Callable

from rclpy.node import Node

from ddmpc_link.continuous_time import ContinuousTime
from ddmpc_link.node.health import Health

__all__ = ["Clock"]

_SIMULATED_POLL = 0.002  # seconds; simulated time may run at any pace, so it is looked at often
_GRACE = 3  # checks, a second apart, in which discovery may still find /clock


class Clock:
    """The host's steady clock or, with `use_sim_time`, the topic /clock.

    Attributes:
        now: Returns the time in seconds. It never jumps, even if /clock does.
    """

    def __init__(self, node: Node) -> None:
        self._node = node
        self._simulated = bool(node.get_parameter("use_sim_time").value)
        self.now: Callable[[], float] = self._ros_time if self._simulated else time.monotonic
        self._last: float | None = None
        self._checks = self._jumps = 0
        self._continuous = ContinuousTime()

    def _ros_time(self) -> float:
        return self._continuous.at(self._node.get_clock().now().nanoseconds, time.monotonic())

    def has_begun(self) -> bool:
        """Return whether time is known: always, but for a /clock that has not been heard yet."""
        self.now()
        return not self._simulated or self._continuous.has_begun

    def real_wait(self, seconds: float) -> float:
        """Return how long to sleep for something that is `seconds` away on this clock."""
        return max(seconds, _SIMULATED_POLL) if self._simulated and seconds > 0 else seconds

    def check(self, health: Health) -> None:
        """Report simulated time that has jumped, or has not moved, since the last call."""
        self._checks += 1
        if self._continuous.jumps > self._jumps:
            self._jumps, jump = self._continuous.jumps, self._continuous.last_jump
            health.warn(
                "clock jump",
                f"/clock jumped {'back' if jump < 0 else 'ahead'} by {abs(jump):.3g} s, and the "
                "steps go on from where they were. If no simulator was reset, check that only "
                "one node publishes /clock.",
            )
        now = self.now() if self.has_begun() else None
        if self._simulated and now == self._last and (now is not None or self._checks > _GRACE):
            state = "is missing" if now is None else "has stopped"
            health.error(
                "clock",
                f"use_sim_time is set, but /clock {state}, so no deadline passes. "
                "Start the simulator, or set use_sim_time to false.",
            )
        self._last = now

    def check_followed(self, health: Health) -> None:
        """Report simulated time that is published, while this is the host's clock."""
        if not self._simulated and self._node.count_publishers("/clock"):
            health.warn(
                "clock",
                "/clock is published, but is not followed. If the rig is a simulator, give "
                "--use-sim-time or use_sim_time:=true, or its steps will have another length.",
                once=True,
            )

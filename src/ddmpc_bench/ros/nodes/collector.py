"""The node of `ddmpc collect`: stands where the controller does, and plays an experiment."""

import math
from collections.abc import Callable

from rclpy.node import Node

from ddmpc_bench.simulation.collecting import Collector
from ddmpc_link import topics
from ddmpc_link.node.base import Role
from ddmpc_link.node.ports import Outlet
from ddmpc_link.packet import BadPacketError, Packet

__all__ = ["CollectorRole"]


class CollectorRole(Role):
    """Answers `measured` on `command`. `supervise` is called between packets, and may raise."""

    def __init__(self, collector: Collector, supervise: Callable[[], None]) -> None:
        super().__init__(Node(topics.COLLECTOR))
        self._collector, self._supervise, period = collector, supervise, collector.link.period
        self._commands = Outlet(self.node, topics.COMMAND, period)
        self.feeds.append(self._commands.publisher)
        self.subscribe(topics.MEASURED, period, self._on_window, self._on_bad)

    def _on_window(self, window: Packet) -> None:
        if command := self._collector.answer(window):
            self._commands.send(command)

    def _on_bad(self, error: BadPacketError) -> None:
        self.health.warn(error.reason, f"rejected a window: {error}")

    def work(self) -> float:
        """End once the experiment is complete."""
        if self._collector.finished:
            self.exit_code = 0
        else:
            self._supervise()
        return math.inf

    def close(self) -> None:
        """Take back any input that is still buffered at the plant."""
        if command := self._collector.rest():
            self._commands.send(command)

"""The executable `ddmpc_baseline`: a user's class as the node `ddmpc_controller`."""

from collections.abc import Callable
from typing import Any

from rclpy.node import Node

from ddmpc_link import topics
from ddmpc_link.node.base import Role
from ddmpc_link.node.ports import Outlet
from ddmpc_link.packet import BadPacketError, Packet
from ddmpc_ros.runtime.guest import GuestSession, GuestSetup

__all__ = ["GuestRole"]


class GuestRole(Role):
    """Answers windows with the class's commands. An error in the class ends the node."""

    def __init__(self, load: Callable[[str, str], GuestSetup]) -> None:
        super().__init__(node := Node(topics.CONTROLLER))
        setup: GuestSetup = self.read_scenario(load)
        self._name, link = setup.name, setup.given.link
        self._session = GuestSession(setup, lockstep=self.lockstep)
        self.describe(topics.CONTROLLER_SETUP, link, setup.description())
        self._commands = Outlet(node, topics.COMMAND, link.period)
        self._status = Outlet(node, topics.CONTROLLER_STATUS, link.period)
        self.feeds.append(self._commands.publisher)
        self.shows.append(self._status.publisher)
        self.subscribe(topics.RECEIVED, link.period, self._on_packet, self._on_packet)

    def _on_packet(self, packet: Packet | BadPacketError) -> None:
        try:
            self._session.receive(packet, self.now())
        except BadPacketError as error:
            self._session.count(error)
            self.health.warn(error.reason, f"rejected a packet: {error}")

    def work(self) -> float:
        """Send each command that is due, and then its status."""
        session = self._session
        while True:
            decision = session.poll(self.now())
            while session.outgoing:
                self._commands.send(session.outgoing.popleft())
            if decision is None:
                return session.cadence.due()
            if self._status.listeners():
                self._status.send(session.status(decision))

    def diagnose(self) -> dict[str, Any]:
        """Return the class, the step and the counts."""
        last = self._session.last
        return {
            "baseline": self._name,
            "step": last.command.step if last else -1,
            "rejected": self._session.rejected.total(),
        }

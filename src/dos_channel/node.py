"""The node `dos_channel`."""

from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

from rclpy.node import Node
from std_srvs.srv import SetBool

from ddmpc_link import topics
from ddmpc_link.node.base import Role
from ddmpc_link.node.ports import Outlet
from ddmpc_link.packet import BadPacketError, Packet
from dos_channel.channel import Channel, ChannelSetup
from dos_channel.holding import Held

__all__ = ["ChannelRole", "serve_jam"]


def serve_jam(node: Node, name: str, core: Any) -> None:
    """Offer the service that sets a core's `manual`."""

    def on_jam(request: Any, response: Any) -> Any:
        core.manual, response.success = request.data, True
        response.message = "jamming until told to stop" if request.data else "back on the schedule"
        return response

    node.create_service(SetBool, name, on_jam)


class ChannelRole(Role):
    """Carries `measured` to `received`, and `command` to `delivered` if that is attacked too."""

    def __init__(self, load: Callable[[str, str], ChannelSetup]) -> None:
        super().__init__(Node(topics.CHANNEL))
        setup: ChannelSetup = self.read_scenario(load)
        node, period = self.node, setup.link.period
        self._channel = Channel(setup, lockstep=self.lockstep)
        self._received = Outlet(node, topics.RECEIVED, period)
        self._truth = Outlet(node, topics.ATTACK, period)
        self.subscribe(topics.MEASURED, period, self._on_window, self._on_bad_window)
        self.feeds.append(self._received.publisher)
        self.shows.append(self._truth.publisher)
        if setup.attack.network.command:
            self._delivered = Outlet(node, topics.DELIVERED, period)
            self.subscribe(topics.COMMAND, period, self._on_command, self._on_bad)
            self.feeds.append(self._delivered.publisher)
        self.describe(topics.CHANNEL_SETUP, setup.link, setup.description())
        serve_jam(node, "jam", self._channel)
        self._held = Held()
        self._counts: Counter[str] = Counter()
        self._attacked = False

    def _send(self, outlet: Outlet, deliveries: list[tuple[float, Packet]]) -> None:
        for delay, packet in deliveries:
            if delay:
                self._held.put(self.now() + delay, partial(outlet.send, packet))
            else:
                outlet.send(packet)

    def _on_window(self, window: Packet) -> None:
        self._send(self._received, self._channel.carry_window(window))
        if self._truth.listeners():
            self._truth.send(self._channel.truth(window))
        self._attacked = self._channel.attacked(window.end)
        self._counts["losses" if self._attacked else "passed"] += 1
        if self._attacked:
            self.health.warn("attack", "jamming", log=False)

    def _on_command(self, command: Packet) -> None:
        self._send(self._delivered, self._channel.deliver_command(command))

    def _on_bad_window(self, error: BadPacketError) -> None:
        self._on_bad(error)
        if self.lockstep and error.marker:
            self._send(self._received, self._channel.carry_window(error.marker))

    def _on_bad(self, error: BadPacketError) -> None:
        self._counts["rejected"] += 1
        self.health.warn(error.reason, f"dropped a packet: {error}")

    def work(self) -> float:
        """Release the packets whose delay is over."""
        return self._held.release(self.now)

    def diagnose(self) -> dict[str, Any]:
        """Return the attack's state and the counts."""
        mode = "manual" if self._channel.manual else "attacked" if self._attacked else "free"
        counts = {key: self._counts[key] for key in ("passed", "losses", "rejected")}
        return {"mode": mode, **counts, "held": len(self._held)}

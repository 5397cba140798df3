"""Takes packets from any publisher, reliable or best effort."""

from collections.abc import Callable
from typing import Any

from rclpy.node import Node
from trajectory_msgs.msg import JointTrajectory

from ddmpc_link.encoding import Decoder
from ddmpc_link.node.ports import any_publisher
from ddmpc_link.node.spin import Spinner
from ddmpc_link.node.twins import TwinSubscription
from ddmpc_link.packet import BadPacketError, Packet

__all__ = ["Inlet"]

_DEPTH = 1000


class Inlet:
    """Hands each packet to `accept`, and what decoding or `accept` refuses to `reject`.

    Our own nodes wait for one another, so a best-effort subscription hears all of their packets.
    Other senders need not wait, and get a `TwinSubscription`.
    """

    def __init__(
        self,
        topic: str,
        period: float,
        accept: Callable[[Packet], None],
        reject: Callable[[BadPacketError], None],
    ) -> None:
        self._topic, self._period, self._accept, self._reject = topic, period, accept, reject
        self._decode = Decoder()

    def open(self, node: Node, spinner: Spinner, *, lockstep: bool, strangers: bool) -> Any:  # noqa: ARG002
        """Subscribe, and return the best-effort subscription."""
        source = (JointTrajectory, self._topic, self._deliver)
        if strangers:
            twins = TwinSubscription(spinner, *source, depth=_DEPTH, until_heard=not lockstep)
            return twins.best_effort
        qos = any_publisher(_DEPTH) if lockstep else any_publisher()
        return spinner.subscribe(*source, qos, raw=True)

    def _deliver(self, data: bytes) -> None:
        try:
            self._accept(self._decode.packet(data, self._period))
        except BadPacketError as error:
            self._reject(error)

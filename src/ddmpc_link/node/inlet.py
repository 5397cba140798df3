"""Takes packets from any publisher, reliable or best effort."""

from collections.abc import Callable
from functools import partial
from typing import Any

from rclpy.node import Node
from rclpy.qos import QoSProfile
from trajectory_msgs.msg import JointTrajectory

from ddmpc_link.encoding import Decoder
from ddmpc_link.node.ports import any_publisher
from ddmpc_link.node.spin import Spinner
from ddmpc_link.packet import BadPacketError, Packet

__all__ = ["Inlet"]

_DEPTH = 1000


class Inlet:
    """Hands each packet to `accept`, and what decoding or `accept` refuses to `reject`.

    A best-effort reader misses what is sent before it has discovered the writer. Our own nodes
    wait for one another, but other senders need not. For them there is a reliable reader too:
    throughout in lockstep, and in real time until the best-effort one has had a packet.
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
        self._reliable: Any = None
        self._seen: dict[tuple[int, bytes], None] = {}

    def open(self, node: Node, spinner: Spinner, *, lockstep: bool, strangers: bool) -> Any:
        """Subscribe, and return the best-effort subscription."""
        self._spinner, self._lockstep = spinner, lockstep
        subscribe = partial(node.create_subscription, JointTrajectory, self._topic, raw=True)
        if strangers:
            self._reliable = subscribe(self._on_either, QoSProfile(depth=_DEPTH))
        qos = any_publisher(_DEPTH) if lockstep else any_publisher()
        return subscribe(self._on_best_effort if strangers else self._deliver, qos)

    def _on_best_effort(self, data: bytes) -> None:
        if self._reliable and not self._lockstep:
            self._spinner.retire(self._reliable)
            self._reliable = None
        self._on_either(data)

    def _on_either(self, data: bytes) -> None:
        sending = (self._spinner.info["source_timestamp"], data)
        if sending not in self._seen:
            self._seen[sending] = None
            if len(self._seen) > 2 * _DEPTH:
                del self._seen[next(iter(self._seen))]
            self._deliver(data)

    def _deliver(self, data: bytes) -> None:
        try:
            self._accept(self._decode(data).packet(self._period))
        except BadPacketError as error:
            self._reject(error)

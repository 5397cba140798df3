"""Publishers of packets, and what discovery says about them."""

import re
from collections.abc import Callable, Collection
from contextlib import suppress
from importlib import import_module
from typing import Any

from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from trajectory_msgs.msg import JointTrajectory

from ddmpc_link import topics
from ddmpc_link.encoding import encode
from ddmpc_link.errors import InputError
from ddmpc_link.packet import Packet

__all__ = [
    "LATCHED",
    "OFFERED",
    "Outlet",
    "any_publisher",
    "is_heard",
    "is_named",
    "message_type",
    "mismatch",
    "node_of",
    "only_watches",
    "rivals",
]

OFFERED = QoSProfile(depth=4000)
"""Reliable, and deep enough that a recorder which falls behind still gets everything."""

LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)

_ONLOOKERS = ("_", topics.ROSBAG, "rqt", "plotjuggler", "foxglove", topics.RECORDER)
# What discovery calls a DDS application that is no ROS node, and one that has not said its name.
_BARE, _UNNAMED = "_CREATED_BY_BARE_DDS_APP_", "_NODE_NAME_UNKNOWN_"


def any_publisher(depth: int = 50) -> QoSProfile:
    """Best effort: it matches every publisher, and no old packets follow a cut link."""
    return QoSProfile(depth=depth, reliability=ReliabilityPolicy.BEST_EFFORT)


class Outlet:
    """Publishes packets on one topic."""

    def __init__(self, node: Node, topic: str, period: float) -> None:
        self.publisher = node.create_publisher(JointTrajectory, topic, OFFERED)
        self.listeners: Callable[[], int] = self.publisher.get_subscription_count
        self._period = period

    def send(self, packet: Packet) -> None:
        """Publish one packet."""
        self.publisher.publish(encode(packet, self._period))


def _incompatible(reader: Any, writer_qos: QoSProfile) -> str | None:
    wanted = reader.qos_profile
    if wanted.durability == DurabilityPolicy.TRANSIENT_LOCAL != writer_qos.durability:
        return "durability transient_local"
    if 0 < wanted.deadline.nanoseconds < 10**18:
        return "a deadline"
    if 0 < wanted.liveliness_lease_duration.nanoseconds < 10**18:
        return "a liveliness lease"
    return None


def _readers(node: Node, publisher: Any) -> list[Any]:
    """Return the subscriptions that are meant for this publisher: same topic, same type."""
    found = node.get_subscriptions_info_by_topic(publisher.topic_name)
    return [r for r in found if r.topic_type.rpartition("/")[2] == publisher.msg_type.__name__]


def only_watches(name: str, *, settled: bool) -> bool:
    """Return whether a node of this name is an onlooker, and no part of a loop."""
    if name == _BARE or (settled and name == _UNNAMED):
        return False
    return name.startswith(_ONLOOKERS)


def is_heard(
    node: Node, publisher: Any, *, by_loop: bool, recorders: Collection[str], settled: bool = False
) -> bool:
    """Return whether the readers that must not miss a first message have been matched.

    `settled` says that discovery has had the time to learn the names of ROS nodes.
    """
    if not by_loop and not recorders:
        return True
    offered = publisher.qos_profile
    readers = [r.node_name for r in _readers(node, publisher) if not _incompatible(r, offered)]
    if by_loop and all(only_watches(name, settled=settled) for name in readers):
        return False
    return {*recorders} <= {*readers} and publisher.get_subscription_count() >= len(readers)


def is_named(endpoint: Any) -> bool:
    """Return whether discovery has told which node a publisher or a subscription belongs to."""
    return bool(endpoint.node_name != _UNNAMED)


def node_of(endpoint: Any) -> str:
    """Return the full name of the node that a publisher or a subscription belongs to."""
    return f"{endpoint.node_namespace.rstrip('/')}/{endpoint.node_name}".removeprefix(f"{_BARE}/")


def rivals(node: Node, publisher: Any) -> str | None:
    """Name the other publishers on this one's topic."""
    names = [*map(node_of, node.get_publishers_info_by_topic(publisher.topic_name))]
    if node.get_fully_qualified_name() in names:
        names.remove(node.get_fully_qualified_name())
    if not names:
        return None
    return (
        f"another publisher on {publisher.topic_name}: {', '.join(sorted(names))}. "
        "The rig gets its commands as well as ours. Stop it, or give it another topic."
    )


def mismatch(node: Node, publisher: Any) -> str | None:
    """Name a subscriber that this publisher can never reach."""
    ours = publisher.msg_type.__name__
    for reader in node.get_subscriptions_info_by_topic(publisher.topic_name):
        if reader.topic_type.rpartition("/")[2] != ours:
            return (
                f"type mismatch on {publisher.topic_name}: {node_of(reader)} subscribes with "
                f"{reader.topic_type}, but we send {ours}, so it gets nothing."
            )
        if policy := _incompatible(reader, publisher.qos_profile):
            return (
                f"QoS mismatch on {publisher.topic_name}: {reader.node_name} asks for {policy}, "
                "which is not offered, so it gets nothing. Subscribe with default QoS."
            )
    return None


def message_type(name: str) -> Any:
    """Return the class of a type such as `nav_msgs/msg/Odometry`."""
    with suppress(ImportError, AttributeError):
        if match := re.fullmatch(r"([a-z]\w*)/(?:msg/)?([A-Z]\w*)", name, re.ASCII):
            return getattr(import_module(f"{match[1]}.msg"), match[2])
    raise InputError(f"the type {name} is not installed. Source the workspace that has it.")

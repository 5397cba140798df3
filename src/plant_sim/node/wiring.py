"""Connects the bridge to a rig's topics. Each topic's type is learned from the graph."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from rclpy.exceptions import InvalidTopicNameException
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64MultiArray

from ddmpc_link.arrays import Array
from ddmpc_link.errors import InputError, located
from ddmpc_link.node.base import Role
from ddmpc_link.node.ports import any_publisher, node_of, only_watches
from ddmpc_link.signals import Signal
from plant_sim.node.messages import Template, message_type
from plant_sim.settings import Rig

__all__ = ["Wiring"]


class Wiring:
    """Subscribes to what is read, and publishes what is written, as each topic appears.

    `on_message(topic, message)` gets the messages, with the topic as the settings write it.
    """

    def __init__(
        self, role: Role, rig: Rig, period: float, on_message: Callable[[str, Any], None]
    ) -> None:
        self._role, self._node, self._period, self._on_message = role, role.node, period, on_message
        self._unread = list(
            dict.fromkeys(s.topic for s in (*rig.sensed, *rig.loading, *rig.piloted))
        )
        self._unwritten: dict[str, list[tuple[int, Signal]]] = {}
        for index, signal in enumerate(rig.driven):
            self._unwritten.setdefault(signal.topic, []).append((index, signal))
        self._count = len(self._unread) + len(self._unwritten)
        self._outlets: list[tuple[Any, Template, list[int]]] = []
        try:
            written = {*map(self._node.resolve_topic_name, self._unwritten)}
            if shared := written & {self._node.resolve_topic_name(s.topic) for s in rig.piloted}:
                raise InputError(
                    f"the pilot and the bridge would both publish on {shared.pop()}. Remap the "
                    "pilot's output to a topic of its own, and name that in plant.pilot."
                )
            if not rig.read:
                self._subscribe(rig.state_topic, JointState)
            if not rig.write:
                self._advertise(rig.command_topic, Float64MultiArray)
        except (InvalidTopicNameException, RuntimeError) as error:
            raise InputError(f"plant: {error}") from None

    @property
    def partly_found(self) -> bool:
        """Whether some of the rig's topics are there, and others are not."""
        return 0 < len(self._unread) + len(self._unwritten) < self._count

    def connect(self, *, settled: bool) -> list[str]:
        """Take up the topics that have appeared. Returns what is still missing.

        Once discovery has `settled`, a subscriber that takes another type is refused.
        """
        node = self._node
        for topic in [*self._unread]:
            if offers := node.get_publishers_info_by_topic(node.resolve_topic_name(topic)):
                with located(topic):
                    self._subscribe(topic, message_type(offers[0].topic_type))
        for topic in [*self._unwritten]:
            self._try_subscribers(topic, settled=settled)
        missing = [f"a publisher on {node.resolve_topic_name(t)}" for t in self._unread]
        missing += [f"a subscriber on {node.resolve_topic_name(t)}" for t in self._unwritten]
        if missing:
            missing[-1] += f" (the topics are: {', '.join(self._rig_topics()) or 'none'})"
        return missing

    def _rig_topics(self) -> list[str]:
        ours = {end.topic_name for end in (*self._node.publishers, *self._node.subscriptions)}
        found = self._node.get_topic_names_and_types()
        return [name for name, _ in found if name not in ours][:60]

    def _try_subscribers(self, topic: str, *, settled: bool) -> None:
        readers = self._node.get_subscriptions_info_by_topic(self._node.resolve_topic_name(topic))
        refusal = None
        for reader in readers:
            if not only_watches(reader.node_name, settled=settled):
                try:
                    return self._advertise(topic, message_type(reader.topic_type))
                except InputError as error:
                    refusal = f"{node_of(reader)} subscribes with {reader.topic_type}, and {error}"
        if refusal and settled:
            raise InputError(f"plant.write: {refusal}")
        return None

    def _subscribe(self, topic: str, kind: Any) -> None:
        take = partial(self._on_message, topic)
        self._role.spinner.subscribe(kind, topic, take, any_publisher(10), raw=False)
        self._unread.remove(topic)

    def _advertise(self, topic: str, kind: Any) -> None:
        indices, signals = zip(*self._unwritten[topic], strict=True)
        template = Template(kind, signals, self._period)
        self._role.drives.append(publisher := self._node.create_publisher(kind, topic, 1))
        self._outlets.append((publisher, template, list(indices)))
        del self._unwritten[topic]

    def send(self, u: Array) -> None:
        """Publish an input on every topic that is connected."""
        stamp = self._node.get_clock().now().to_msg()
        for publisher, template, indices in self._outlets:
            values: Sequence[float] = u[indices].tolist()
            publisher.publish(template.filled(values, stamp))

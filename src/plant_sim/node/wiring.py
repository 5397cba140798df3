"""Connects the bridge to a rig's topics. Each topic's type is learned from the graph."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from rclpy.exceptions import InvalidTopicNameException
from rclpy.time import Time
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64MultiArray

from ddmpc_link import enclaves
from ddmpc_link.arrays import Array
from ddmpc_link.errors import InputError, located
from ddmpc_link.node.base import Role
from ddmpc_link.node.ports import any_publisher, is_named, node_of, only_watches
from ddmpc_link.signals import Signal
from plant_sim.node.messages import Template, message_type
from plant_sim.robot_time import RobotTime
from plant_sim.settings import Rig
from plant_sim.writable import is_trajectory

__all__ = ["Wiring"]

_LONGEST_BURST = 500  # messages: half a second of a topic at 1 kHz
_USUAL_TIMEOUT = 0.5  # seconds; diff_drive_controller's, and twist_mux's
_ODOMETRY = "nav_msgs/msg/Odometry"


class _Outlet(NamedTuple):
    """A command topic. `clocks` are the topics whose stamps may give its time, the best first."""

    publisher: Any
    template: Template
    indices: list[int]
    clocks: list[str]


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
        constants = rig.constants or {}
        # These are indexed as the inputs followed by the constants.
        self._constants = np.array([0.0] * len(rig.driven) + [*constants.values()])
        self._resting = self._constants.copy()
        for index, signal in enumerate([*rig.driven, *map(Signal.parse, constants)]):
            self._unwritten.setdefault(signal.topic, []).append((index, signal))
        self._count = len(self._unread) + len(self._unwritten)
        self._outlets: list[_Outlet] = []
        self._robot_time, self._heard = RobotTime(), set[str]()
        try:
            self._sensed = [self._node.resolve_topic_name(s.topic) for s in rig.sensed]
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
            if enclaves.is_enabled() and not isinstance(error, InvalidTopicNameException):
                raise  # the policy forbids the topic, which run_role explains
            raise InputError(f"plant: {error}") from None

    @property
    def partly_found(self) -> bool:
        """Whether some of the rig's topics are there, and others are not."""
        return 0 < len(self._unread) + len(self._unwritten) < self._count

    def connect(self, *, settled: bool, overdue: bool = False) -> list[str]:
        """Take up the topics that have appeared. Returns what is still missing.

        Once discovery has `settled`, a subscriber that takes another type is refused. Until it is
        `overdue`, that waits for the subscriber's name.
        """
        node = self._node
        for topic in [*self._unread]:
            if offers := node.get_publishers_info_by_topic(node.resolve_topic_name(topic)):
                with located(topic):
                    self._subscribe(topic, message_type(offers[0].topic_type))
        for topic in [*self._unwritten]:
            self._try_subscribers(topic, settled=settled, overdue=overdue)
        missing = [f"a publisher on {node.resolve_topic_name(t)}" for t in self._unread]
        missing += [f"a subscriber on {node.resolve_topic_name(t)}" for t in self._unwritten]
        if missing:
            missing[-1] += f" (the topics are: {', '.join(self._rig_topics()) or 'none'})"
        return missing

    def _rig_topics(self) -> list[str]:
        ours = {end.topic_name for end in (*self._node.publishers, *self._node.subscriptions)}
        found = self._node.get_topic_names_and_types()
        return [name for name, _ in found if name not in ours][:60]

    def _try_subscribers(self, topic: str, *, settled: bool, overdue: bool) -> None:
        readers = self._node.get_subscriptions_info_by_topic(self._node.resolve_topic_name(topic))
        refusal = None
        for reader in readers:
            if not only_watches(reader.node_name, settled=settled):
                try:
                    return self._advertise(topic, message_type(reader.topic_type))
                except InputError as error:
                    refusal = f"{node_of(reader)} subscribes with {reader.topic_type}, and {error}"
        # On a busy host, a node's name comes well after its subscription.
        if refusal and settled and (overdue or all(map(is_named, readers))):
            raise InputError(f"plant.write: {refusal}")
        return None

    def _subscribe(self, topic: str, kind: Any) -> None:
        self._listen(topic, kind, partial(self._on_message, topic))
        self._unread.remove(topic)

    def _listen(self, topic: str, kind: Any, use: Callable[[Any], None]) -> None:
        name = self._node.resolve_topic_name(topic)

        def take(message: Any) -> None:
            self._robot_time.hear(name, message, self._role.now())
            use(message)

        self._role.spinner.subscribe(kind, topic, take, any_publisher(_LONGEST_BURST), raw=False)
        self._heard.add(name)

    def _advertise(self, topic: str, kind: Any) -> None:
        indices, signals = zip(*self._unwritten[topic], strict=True)
        template = Template(kind, signals, self._period)
        if not is_trajectory(kind()):  # which is refused whole if it leaves out a joint
            self._resting[list(indices)] = template.blanks
        self._role.drives.append(publisher := self._node.create_publisher(kind, topic, 1))
        self._outlets.append(_Outlet(publisher, template, list(indices), [*self._sensed]))
        del self._unwritten[topic]
        if kind.__name__.startswith("Twist") and self._period > _USUAL_TIMEOUT / 2:
            self._role.health.warn(
                "timeout",
                f"a command goes out every {self._period:g} s, and most robots stop after "
                f"{_USUAL_TIMEOUT} s without one. Shorten `period`, or raise cmd_vel_timeout.",
                once=True,
            )

    def find_clocks(self) -> None:
        """For each stamped command, prefer the clock of the node that takes it.

        That shows in any topic of that node which is read, and in its odometry.
        """
        node = self._node
        for publisher, _, _, clocks in self._outlets:
            if not hasattr(publisher.msg_type, "header"):
                continue
            readers = node.get_subscriptions_info_by_topic(publisher.topic_name)
            takers = {node_of(r) for r in readers if not only_watches(r.node_name, settled=True)}
            own = [
                topic
                for topic, kinds in node.get_topic_names_and_types()
                if (topic in self._sensed or _ODOMETRY in kinds)
                and takers & {*map(node_of, node.get_publishers_info_by_topic(topic))}
            ]
            for topic in {*own} - self._heard - {*self._sensed}:
                # The type may not be installed, or a security policy may forbid the topic.
                self._heard.add(topic)
                with suppress(InputError, RuntimeError):
                    self._listen(topic, message_type(_ODOMETRY), lambda _: None)
            clocks[:] = own + self._sensed

    def send(self, u: Array, *, constants: bool = False) -> None:
        """Publish an input on every topic that is connected, with the constants or without."""
        values = np.append(u, (self._constants if constants else self._resting)[len(u) :])
        for publisher, template, indices, clocks in self._outlets:
            stamp = self._robot_time.stamp(clocks, self._role.now())
            time = self._node.get_clock().now() if stamp is None else Time(nanoseconds=stamp)
            publisher.publish(template.filled(values[indices].tolist(), time.to_msg()))

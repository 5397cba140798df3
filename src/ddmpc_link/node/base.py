"""What every node does: parameters, clock, start-up handshake, diagnostics, start and stop."""

import gc
import math
import sys
import time
from collections.abc import Callable
from typing import Any

import rclpy
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from rclpy.signals import SignalHandlerOptions
from std_msgs.msg import String

from ddmpc_link import checks, topics
from ddmpc_link.claim import claim
from ddmpc_link.errors import InputError
from ddmpc_link.link import Link, describe_part
from ddmpc_link.node.health import Health
from ddmpc_link.node.inlet import Inlet
from ddmpc_link.node.parameters import Parameters
from ddmpc_link.node.ports import LATCHED, is_heard, mismatch
from ddmpc_link.node.spin import Spinner
from ddmpc_link.packet import BadPacketError, Packet

__all__ = ["Role", "run_role"]

_LOOK_AROUND = 0.02  # seconds between looks at discovery while starting
_REPORT = 1.0  # seconds between diagnostics
_DISPLAY = 0.01  # seconds
_LONGEST_WAIT = 0.1  # so that a stop request is noticed
_SETTLE = 0.4  # seconds in which any recorder can find the topics before a run begins
_FOR_ROSBAG = 2.0  # seconds for which rosbag2 is waited for
_WAITED_FOR = {topics.CHANNEL, topics.CONTROLLER, topics.RECORDER}
_PATIENCE = 3.0  # seconds before a node says what it is waiting for


class Role:
    """One node's behaviour. Subclasses add topics, and override `work` and `diagnose`.

    Attributes:
        exit_code: Set it to end the node.
        feeds: Publishers that another part of the loop must hear.
        drives: Publishers that a rig must hear. They are not recorded.
        shows: Publishers that only the recorder must hear.
        ready: Whether those and its subscriptions are connected. The topic `ready` says so.
    """

    waits_aloud = False
    """Whether to log what is missing even when a launcher is starting the peers."""

    def __init__(self, node: Node) -> None:
        self.node = node
        self.parameters = Parameters(node)
        self.health = Health(node)
        self.spinner = Spinner(node)
        self.exit_code: int | None = None
        self.feeds: list[Any] = []
        self.drives: list[Any] = []
        self.shows: list[Any] = []
        self._inlets: list[Inlet] = []
        self._needs: list[Any] = []
        self._heard: set[str] | None = None
        self.lockstep = False
        self.ready = False
        fixed = self.parameters.fixed
        self.peers: list[str] = fixed(
            "peers", "", lambda value: str(value).replace(",", " ").split(),
            "The nodes started together with this one; a run begins when all are connected.",
        )  # fmt: skip
        self._sim_time = bool(node.get_parameter("use_sim_time").value)
        self.now: Callable[[], float] = self._ros_time if self._sim_time else time.monotonic
        self._announce = node.create_publisher(String, topics.READY, LATCHED)
        self._mark = claim(node.get_namespace(), node.get_name())
        self._started = self._next_report = self._next_look = time.monotonic()
        self._last_clock = 0.0

    def read_scenario(self, load: Callable[[str, str], Any]) -> Any:
        """Declare the parameters that say what to run, and return what `load` makes of them."""
        fixed = self.parameters.fixed
        self.lockstep = fixed(
            "lockstep", False, checks.flag, "Wait for each packet, not for the clock."
        )
        return load(
            fixed("scenario", "batch_reactor", checks.text, "A scenario's name or YAML file."),
            fixed("overrides", "", str, "Changes to the scenario: KEY=VALUE; KEY=VALUE."),
        )

    def subscribe(
        self,
        topic: str,
        period: float,
        accept: Callable[[Packet], None],
        reject: Callable[[BadPacketError], None],
    ) -> None:
        """Take packets from a topic. The subscription appears only once the node can serve it."""
        self._inlets.append(Inlet(topic, period, accept, reject))

    def displays(self, step: int, period: float) -> bool:
        """Return whether to publish this step for plotting tools: at most 100 times a second."""
        return self.lockstep or not step % math.ceil(_DISPLAY / period - 1e-9)

    def describe(self, topic: str, link: Link, content: dict[str, Any]) -> Any:
        """Latch this node's part of the scenario, so that any recording is self-contained."""
        publisher = self.node.create_publisher(String, topic, LATCHED)
        names = {name: self.node.resolve_topic_name(name) for name in topics.PACKETS}
        extra = {"topics": names, "lockstep": self.lockstep}
        publisher.publish(String(data=describe_part(topic, link, content | extra)))
        self.shows.append(publisher)
        return publisher

    def listen_for_peers(self) -> None:
        """Make `ready` also wait until the other nodes of the loop are ready."""
        self._heard = heard = {self.node.get_name()}
        every = QoSProfile(depth=20, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        self.node.create_subscription(String, topics.READY, lambda m: heard.add(m.data), every)

    def work(self) -> float:
        """Do what is due. Return when, on the clock `now`, the next thing is."""
        return math.inf

    def diagnose(self) -> dict[str, Any]:
        """Return the values for /diagnostics."""
        return {}

    def close(self) -> None:
        """Leave things safe. Called however the node ends, short of being killed."""

    def waiting_for(self) -> list[str]:
        """Return what is not connected yet."""
        node, waited = self.node, time.monotonic() - self._started
        recorders = {topics.RECORDER} & {*self.peers}
        if waited < _FOR_ROSBAG:  # it may be recording only some topics
            recorders |= {topics.ROSBAG} & {*node.get_node_names()}
        missing = [
            f"a publisher on {s.topic_name}" for s in self._needs if not s.get_publisher_count()
        ]
        missing += [
            f"a subscriber on {p.topic_name}"
            for p in self.feeds + self.drives + self.shows
            if not is_heard(
                node,
                p,
                by_loop=p not in self.shows,
                recorders=() if p in self.drives else recorders,
            )
        ]
        if self._heard is not None:
            announcers = node.get_publishers_info_by_topic(self._announce.topic_name)
            expected = {*self.peers} or {other.node_name for other in announcers} & _WAITED_FOR
            missing += sorted(expected - self._heard) + ["discovery"] * (waited < _SETTLE)
        return missing

    def spin(self, stop: object) -> None:
        """Serve until `stop` is true or `exit_code` is set."""
        # What exists now lives as long as the node, so the collector need never visit it.
        gc.collect()
        gc.freeze()
        plants = {topics.PLANT_SIM, topics.PLANT_BRIDGE}
        strangers = not (topics.CONTROLLER in self.peers and plants & {*self.peers})
        self._needs = [
            inlet.open(self.node, self.spinner, lockstep=self.lockstep, strangers=strangers)
            for inlet in self._inlets
        ]
        self._started = time.monotonic()
        self.spinner.refresh()
        while not stop and self.exit_code is None:
            due = self.work()
            steady = time.monotonic()
            if steady >= self._next_look:
                self._look_around(steady)
                due = self.work()
            if self.exit_code is None:
                wait = min(due - self.now(), self._next_look - steady, _LONGEST_WAIT)
                self.spinner.wait(max(wait, 0.002) if self._sim_time and wait > 0 else wait)

    def _ros_time(self) -> float:
        return float(self.node.get_clock().now().nanoseconds * 1e-9)

    def _look_around(self, steady: float) -> None:
        if not self.ready:
            missing = self.waiting_for()
            if not missing:
                self.ready = True
                self._announce.publish(String(data=self.node.get_name()))
            elif steady - self._started > _PATIENCE:
                self.health.warn(
                    "waiting",
                    f"waiting for {', '.join(missing)}",
                    log=not self.peers or self.waits_aloud,
                )
        if steady >= self._next_report:
            self._next_report = steady + _REPORT
            for publisher in self.feeds + self.drives:
                if problem := mismatch(self.node, publisher):
                    self.health.warn("qos", problem)
            self._check_clock(steady)
            self.health.publish(self.diagnose())
        self._next_look = self._next_report if self.ready else steady + _LOOK_AROUND

    def _check_clock(self, steady: float) -> None:
        if self._sim_time and steady - self._started > _REPORT and self.now() == self._last_clock:
            state = "has stopped" if self._last_clock else "is missing"
            self.health.error(
                "clock",
                f"use_sim_time is set, but /clock {state}, so no deadline passes. "
                "Start the simulator, or set use_sim_time to false.",
            )
        self._last_clock = self.now()


def run_role(make: Callable[[], Role], stop: object, arguments: list[str] | None = None) -> int:
    """Run a node to its end and return the exit code: 2 for bad input."""
    role = None
    try:
        try:
            rclpy.init(args=arguments, signal_handler_options=SignalHandlerOptions.NO)
        except RuntimeError as error:
            raise InputError(f"ROS could not start: {error}. Check the --ros-args.") from None
        role = make()
        role.spin(stop)
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    finally:
        if role:
            role.close()
            role.spinner.close()
            role.node.destroy_node()
        rclpy.try_shutdown()
    return role.exit_code or 0

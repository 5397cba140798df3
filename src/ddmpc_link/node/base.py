"""What every node does: puts its parts together, and serves until it is told to stop."""

import gc
import math
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import rclpy
from rclpy.duration import Duration
from rclpy.node import Node
from rclpy.signals import SignalHandlerOptions
from std_msgs.msg import String

from ddmpc_link import checks, enclaves, topics
from ddmpc_link.claim import claim
from ddmpc_link.errors import InputError
from ddmpc_link.link import Link, describe_part
from ddmpc_link.middleware import use_short_heartbeats
from ddmpc_link.node.clock import Clock
from ddmpc_link.node.handshake import PATIENCE, Handshake
from ddmpc_link.node.health import Health
from ddmpc_link.node.inlet import Inlet
from ddmpc_link.node.parameters import Parameters
from ddmpc_link.node.ports import LATCHED, mismatch, rivals
from ddmpc_link.node.spin import Spinner
from ddmpc_link.packet import BadPacketError, Packet
from ddmpc_link.process import collect_usually

__all__ = ["Role", "run_role"]

_LOOK_AROUND = 0.02  # seconds between looks at discovery while starting
_REPORT = 1.0  # seconds between diagnostics
_LINGER = 4.0  # seconds; a lost message comes again at the next heartbeat, by default within 3
_DISPLAY = 0.01  # seconds
_LONGEST_WAIT = 0.1  # so that a stop request is noticed


def _enclave(node: Node) -> str:
    """Return the enclave that a node was started in."""
    found = node.get_node_names_and_namespaces_with_enclaves()
    return next((e for *name, e in found if name == [node.get_name(), node.get_namespace()]), "/")


class Role:
    """One node's behaviour. Subclasses add topics, and override `work` and `diagnose`.

    Attributes:
        exit_code: Set it to end the node.
        feeds, drives, shows: Its publishers, by who must hear them; see `Handshake`.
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
        self.lockstep = False
        self.ready = False
        self.peers: list[str] = self.parameters.fixed(
            "peers", "", lambda value: str(value).replace(",", " ").split(),
            "The nodes started together with this one; a run begins when all are connected.",
        )  # fmt: skip
        self._handshake = handshake = Handshake(node, self.peers)
        self.feeds, self.drives, self.shows = handshake.feeds, handshake.drives, handshake.shows
        self.clock = Clock(node)
        self.now = self.clock.now
        self._inlets: list[Inlet] = []
        self._mark = claim(node.get_namespace(), node.get_name())
        self._unsecured = enclaves.is_enabled() and enclaves.unsecured(_enclave(node))
        self._next_report = self._next_look = time.monotonic()

    def read_scenario(self, load: Callable[[str, str], Any]) -> Any:
        """Declare the parameters that say what to run, and return what `load` makes of them.

        A loader that has a method `with_parameters` declares the scenario's settings too.
        """
        if hasattr(load, "with_parameters"):
            load = load.with_parameters(self.parameters)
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
        self._handshake.listen_for_peers()

    def work(self) -> float:
        """Do what is due. Return when, on the clock `now`, the next thing is."""
        return math.inf

    def diagnose(self) -> dict[str, Any]:
        """Return the values for /diagnostics."""
        return {}

    def close(self) -> None:
        """Leave things safe. Called however the node ends, short of being killed."""

    def linger(self) -> None:
        """In lockstep, stay until the recorder has all that was sent, for it may be far behind."""
        self.wait_until_heard(self.feeds + self.shows if self.lockstep else [], _LINGER)

    def wait_until_heard(self, publishers: list[Any], seconds: float) -> None:
        """Wait until all that these have sent is acknowledged, but no longer than `seconds`."""
        until = time.monotonic() + seconds
        for publisher in publishers:
            publisher.wait_for_all_acked(Duration(seconds=max(until - time.monotonic(), 0)))

    def waiting_for(self) -> list[str]:
        """Return what is not connected yet. A node with no clock could keep no deadline."""
        timeless = not (self.lockstep or self.clock.has_begun())
        return self._handshake.missing() + ["/clock"] * timeless

    def spin(self, stop: object) -> None:
        """Serve until `stop` is true or `exit_code` is set."""
        # What exists now lives as long as the node, so the collector need never visit it.
        gc.collect()
        gc.freeze()
        collect_usually()
        for problem in self.parameters.unknown():
            self.node.get_logger().warning(problem)
        wiring = {"lockstep": self.lockstep, "strangers": self._handshake.among_strangers}
        self._handshake.begin([i.open(self.node, self.spinner, **wiring) for i in self._inlets])
        self.spinner.refresh()
        while not stop and self.exit_code is None:
            due = self.work()
            steady = time.monotonic()
            if steady >= self._next_look:
                self._look_around(steady)
                due = self.work()
            if self.exit_code is None:
                wait = min(due - self.now(), self._next_look - steady, _LONGEST_WAIT)
                self.spinner.wait(self.clock.real_wait(wait))

    def _look_around(self, steady: float) -> None:
        if not self.ready:
            if not (missing := self.waiting_for()):
                self.ready = True
                self._handshake.announce()
            elif self._handshake.waited > PATIENCE:
                aloud = not self.peers or self.waits_aloud
                self.health.warn("waiting", f"waiting for {', '.join(missing)}", log=aloud)
        if steady >= self._next_report:
            self._next_report = steady + _REPORT
            self._report()
        self._next_look = self._next_report if self.ready else steady + _LOOK_AROUND

    def _report(self) -> None:
        for publisher in self.feeds + self.drives:
            if problem := mismatch(self.node, publisher):
                self.health.warn("qos", problem)
        for publisher in self.drives:
            if problem := rivals(self.node, publisher):
                self.health.error(f"second publisher on {publisher.topic_name}", problem)
        if self._unsecured:
            self.health.warn("unsecured", self._unsecured, once=True)
        self.clock.check(self.health)
        self.health.publish(self.diagnose())


def run_role(make: Callable[[], Role], stop: object, arguments: list[str] | None = None) -> int:
    """Run a node to its end and return the exit code: 2 for bad input."""
    role = None
    use_short_heartbeats()
    try:
        try:
            rclpy.init(args=arguments, signal_handler_options=SignalHandlerOptions.NO)
        except RuntimeError as error:
            if enclaves.is_enabled():
                raise
            raise InputError(f"ROS could not start: {error}. Check the --ros-args.") from None
        role = make()
        role.spin(stop)
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except RuntimeError as error:
        if not enclaves.is_enabled():
            raise
        warnings.filterwarnings("ignore", "Failed to fini")  # rclpy's, of the half-made node
        print(f"error: {enclaves.refusal(error)}", file=sys.stderr)
        return 2
    finally:
        if role:
            role.close()
            role.linger()
            role.spinner.close()
            role.node.destroy_node()
        rclpy.try_shutdown()
    return role.exit_code or 0

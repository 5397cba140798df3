"""The process behind the live page. Its node only listens, and its name makes it an onlooker.

Arguments: the file descriptor of a listening socket, its address, and a namespace or nothing.
"""

import os
import socket
import sys
import threading
import time
from contextlib import suppress
from functools import partial
from typing import Any

import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from rclpy.signals import SignalHandlerOptions
from std_msgs.msg import String
from trajectory_msgs.msg import JointTrajectory

from ddmpc_bench.watch.recent import Recent
from ddmpc_bench.watch.server import PageServer
from ddmpc_bench.watch.view import Snapshot, page
from ddmpc_link import topics
from ddmpc_link.middleware import use_short_heartbeats
from ddmpc_link.node.ports import any_publisher
from ddmpc_link.node.spin import Spinner
from ddmpc_link.process import StopRequest

_GATHER = 0.1  # seconds; waking for each message would take processor time from the loop
_LOOK_AROUND = 0.5  # seconds
_LATCHED = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)
_SHOWN = (topics.PLANT_STATUS, topics.CONTROLLER_STATUS, topics.ATTACK, topics.PLAN)


class Watcher:
    """Subscribes with best effort, so that no node of the loop ever waits for it."""

    def __init__(self, namespace: str) -> None:
        self.node = Node(topics.WATCHER, enable_rosout=False, start_parameter_services=False)
        self._spinner, self._recent, self._lock = Spinner(self.node), Recent(), threading.Lock()
        self._namespace, self._heard = namespace, set[str]()

    def _topic(self, name: str) -> str:
        return f"{self._namespace.rstrip('/')}/{name}"

    def _hear(self, name: str, kind: Any, qos: QoSProfile) -> None:
        if name not in self._heard:
            self._heard.add(name)
            take = partial(self._take, name)
            self._spinner.subscribe(kind, self._topic(name), take, qos, raw=True)

    def _look_around(self) -> None:
        if not self._namespace:
            parts = (name.rpartition("/") for name, _ in self.node.get_topic_names_and_types())
            found = (space or "/" for space, _, name in parts if name in topics.SETUPS)
            if not (namespace := min(found, default="")):
                return
            self._namespace = namespace
        for name in (*topics.SETUPS, topics.CHANGES):
            self._hear(name, String, _LATCHED)
        # The loop's own topics are heard only for a plant that gives no status.
        count = self.node.count_publishers
        is_foreign = count(self._topic(topics.MEASURED)) > count(self._topic(topics.PLANT_STATUS))
        is_foreign &= topics.CONTROLLER_STATUS in self._heard and self._recent.heard > 0
        for name in _SHOWN + (topics.MEASURED,) * is_foreign:
            self._hear(name, JointTrajectory, any_publisher(2000))
        # A node gives its first warnings once, to whoever listens. The recorder is to come first.
        if self._recent.heard > 0 and topics.DIAGNOSTICS not in self._heard:
            self._heard.add(topics.DIAGNOSTICS)
            self._spinner.subscribe(
                DiagnosticArray, topics.DIAGNOSTICS, self._note, any_publisher(), raw=False
            )

    def _take(self, name: str, data: bytes) -> None:
        with self._lock:
            self._recent.take(name, data, time.monotonic())

    def _note(self, message: DiagnosticArray) -> None:
        for status in message.status:
            name = status.name.rpartition("/")[2]
            if status.hardware_id == "ddmpc" and status.name == self._topic(name):
                with self._lock:
                    self._recent.warn(name, ord(status.level), status.message, time.monotonic())

    def content(self) -> dict[str, Any]:
        """Return what the page draws. The server's threads call this."""
        with self._lock:
            snapshot = Snapshot(self._recent, self._namespace, time.monotonic())
        return snapshot.content()

    def spin(self, stop: object) -> None:
        """Listen until `stop` is true."""
        due = 0.0
        while not stop:
            if (now := time.monotonic()) >= due:
                due = now + _LOOK_AROUND
                self._look_around()
            time.sleep(_GATHER)
            self._spinner.wait(0)
        self._spinner.close()


def _schedule(policy: str) -> None:
    """Set that of this thread, and of those that it starts from now on."""
    with suppress(AttributeError, OSError):
        os.sched_setscheduler(0, getattr(os, policy), os.sched_param(0))


def main(descriptor: str, host: str, namespace: str) -> int:
    """Serve until a signal comes."""
    stop = StopRequest()
    use_short_heartbeats()
    # The middleware's threads share locks with the loop's nodes, so they must not starve. They only
    # give up the right to interrupt. Ours then run on what time is left.
    _schedule("SCHED_BATCH")
    try:
        arguments = ["ddmpc", "--ros-args", "--disable-external-lib-logs"]
        rclpy.init(args=arguments, signal_handler_options=SignalHandlerOptions.NO)
        watcher = Watcher(namespace)
    except RuntimeError as error:
        print(f"error: ROS could not start: {error}. Check the ROS_* variables.", file=sys.stderr)
        return 2
    _schedule("SCHED_IDLE")
    server = PageServer(socket.socket(fileno=int(descriptor)), host, page(), watcher.content)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    watcher.spin(stop)
    watcher.node.destroy_node()
    rclpy.try_shutdown()
    return 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))

"""A bare rclpy relay of the loop's messages: `relay.py plant|channel|controller PERIOD STEPS`.

It has our nodes' QoS, and does the least that rclpy allows: each message is built once, the channel
passes bytes on unread, and no node has services. The plant prints each step's latency in seconds,
and null where the command came too late.
"""

import json
import sys
import time
from contextlib import suppress

import rclpy
from rclpy.duration import Duration
from rclpy.executors import ExternalShutdownException
from rclpy.node import Node
from trajectory_msgs.msg import JointTrajectory, JointTrajectoryPoint

from ddmpc_link.node.ports import OFFERED, any_publisher

_WARM_UP = 2.0  # seconds


def _message(names: list[str], points: int, step: int, period: float) -> JointTrajectory:
    times = (Duration(seconds=(step + k) * period).to_msg() for k in range(points))
    rows = [JointTrajectoryPoint(positions=[0.5] * len(names), time_from_start=t) for t in times]
    return JointTrajectory(joint_names=names, points=rows)


def _plant(node: Node, period: float, steps: int) -> None:
    publisher = node.create_publisher(JointTrajectory, "measured", OFFERED)
    window = _message(["y1", "y2", "u1", "u2"], 2, 0, period)
    latencies: list[float | None] = [None] * steps
    start, step, sent = float("inf"), -1, 0.0

    def tick() -> None:
        nonlocal step, sent
        step = round(max((time.monotonic() - start) / period, -1))
        if step >= steps:
            print(json.dumps(latencies))
            raise SystemExit
        window.header.stamp.sec, sent = step, time.monotonic()
        publisher.publish(window)

    def on_command(command: JointTrajectory) -> None:
        nonlocal start
        if start == float("inf"):  # on the timer's own phase
            start = sent + round(_WARM_UP / period) * period
        if command.header.stamp.sec == step >= 0:
            latencies[step] = time.monotonic() - sent

    node.create_subscription(JointTrajectory, "command", on_command, any_publisher())
    node.create_timer(period, tick)


def _forward(node: Node, role: str, period: float) -> None:
    source, target = ("measured", "received") if role == "channel" else ("received", "command")
    publisher = node.create_publisher(JointTrajectory, target, OFFERED)
    command = _message(["u1", "u2"], 10, 0, period)

    def on_window(window: JointTrajectory) -> None:
        command.header = window.header
        publisher.publish(command)

    take, raw = (publisher.publish, True) if role == "channel" else (on_window, False)
    node.create_subscription(JointTrajectory, source, take, any_publisher(), raw=raw)


if __name__ == "__main__":
    role, period, steps = sys.argv[1], float(sys.argv[2]), int(sys.argv[3])
    rclpy.init(args=[])
    node = Node(role, namespace="relay", start_parameter_services=False, enable_rosout=False)
    _plant(node, period, steps) if role == "plant" else _forward(node, role, period)
    with suppress(ExternalShutdownException):
        rclpy.spin(node)

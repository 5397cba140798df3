"""A ROS node of your own in the controller's place: `python pid_node.py SCENARIO`.

Only the PID and its scenario come from this project. The rest is plain rclpy.
"""

import sys
from contextlib import suppress

import numpy as np
import rclpy
from pid import PID
from rclpy.duration import Duration
from rclpy.executors import ExternalShutdownException
from trajectory_msgs.msg import JointTrajectory, JointTrajectoryPoint

from ddmpc_bench import load_scenario

HELD = 50  # steps that a command covers. The plant works through them while no window comes.

scenario = load_scenario(sys.argv[1])
period, inputs, pid = scenario.general.period, scenario.channels.inputs, PID(scenario)
rclpy.init(args=sys.argv)
node = rclpy.create_node("my_controller")
commands = node.create_publisher(JointTrajectory, "command", 10)


def on_window(window: JointTrajectory) -> None:
    """Answer for the step after the window's last. In lockstep, a lost one comes with no names."""
    step = (
        round(Duration.from_msg(window.points[-1].time_from_start).nanoseconds / 1e9 / period) + 1
    )
    rows = np.array([point.positions for point in window.points]) if window.joint_names else None
    u = pid.step(step, rows).tolist()
    times = (Duration(seconds=(step + k) * period).to_msg() for k in range(HELD))
    command = JointTrajectory(joint_names=inputs)
    command.header.stamp = window.header.stamp  # it names the run
    command.points = [JointTrajectoryPoint(positions=u, time_from_start=time) for time in times]
    commands.publish(command)


node.create_subscription(JointTrajectory, "received", on_window, 10)
with suppress(KeyboardInterrupt, ExternalShutdownException):
    rclpy.spin(node)

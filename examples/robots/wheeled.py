"""A wheeled robot as its ROS driver shows it: Twist in on cmd_vel, Odometry out on odom at 50 Hz.

It imports nothing of ddmpc_ros. Its speeds lag their commands, and it stops if no command has
come for half a second. With --wander it also drives itself about, for a bag to be recorded.
"""

import argparse
import math
import random
import time
from contextlib import suppress

import rclpy
from geometry_msgs.msg import Twist, TwistStamped
from nav_msgs.msg import Odometry
from rclpy.executors import ExternalShutdownException
from rclpy.node import Node
from rclpy.qos import qos_profile_sensor_data

LAG, TIMEOUT, NOISE = 0.25, 0.5, 0.001  # s, s, rad


class Robot(Node):
    """The driver, and the robot behind it."""

    def __init__(self, heading: float, *, stamped: bool, wander: bool) -> None:
        super().__init__("wheeled_robot")
        self.x, self.y, self.heading, self.speed, self.turn = 0.0, 0.0, heading, 0.0, 0.0
        self.command, self.commanded_at, self.time = Twist(), 0.0, time.monotonic()
        self.odometry = self.create_publisher(Odometry, "odom", qos_profile_sensor_data)
        self.create_subscription(TwistStamped if stamped else Twist, "cmd_vel", self.obey, 1)
        self.create_timer(0.02, self.report)
        if wander:
            self.joystick, self.wish = self.create_publisher(Twist, "cmd_vel", 1), Twist()
            self.create_timer(0.1, self.wander)

    def move(self) -> None:
        """Bring the state up to now."""
        now = time.monotonic()
        elapsed, self.time = now - self.time, now
        command = self.command if now - self.commanded_at < TIMEOUT else Twist()
        share = 1 - math.exp(-elapsed / LAG)
        to_speed, to_turn = command.linear.x - self.speed, command.angular.z - self.turn
        distance = command.linear.x * elapsed - to_speed * LAG * share
        self.heading += command.angular.z * elapsed - to_turn * LAG * share
        self.x += distance * math.cos(self.heading)
        self.y += distance * math.sin(self.heading)
        self.speed, self.turn = self.speed + share * to_speed, self.turn + share * to_turn

    def obey(self, message: Twist | TwistStamped) -> None:
        """Take a command."""
        self.move()
        self.command, self.commanded_at = getattr(message, "twist", message), self.time

    def report(self) -> None:
        """Publish the odometry."""
        self.move()
        message, heading = Odometry(), self.heading + random.gauss(0, NOISE)
        message.header.stamp = self.get_clock().now().to_msg()
        pose, twist = message.pose.pose, message.twist.twist
        pose.position.x, pose.position.y = self.x, self.y
        pose.orientation.z, pose.orientation.w = math.sin(heading / 2), math.cos(heading / 2)
        twist.linear.x, twist.angular.z = self.speed, self.turn
        self.odometry.publish(message)

    def wander(self) -> None:
        """Do what a restless driver would."""
        if random.random() < 0.4:
            self.wish.linear.x, self.wish.angular.z = random.uniform(0, 0.4), random.uniform(-1, 1)
        self.joystick.publish(self.wish)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--heading", type=float, default=0.0, help="at the start, in rad")
    parser.add_argument("--stamped", action="store_true", help="take TwistStamped, not Twist")
    parser.add_argument("--wander", action="store_true", help="drive about at random")
    options = parser.parse_args()
    rclpy.init()
    with suppress(ExternalShutdownException, KeyboardInterrupt, RuntimeError):
        rclpy.spin(Robot(options.heading, stamped=options.stamped, wander=options.wander))

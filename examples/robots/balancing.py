"""A balancing robot with a controller of its own, the pilot. It imports nothing of ddmpc_ros.

    imu (Imu, 100 Hz)  and  wheels (JointState, 50 Hz, stamped zero)    what it senses
    pilot/push (Float64)                                                what its pilot wants
    push (Float64)                                                      what we want

Like a twist_mux, the robot obeys `push` while that is fresh, and otherwise the pilot. It is tall,
and so falls slowly: its lean doubles in half a second.
"""

import argparse
import math
import random
import time
from contextlib import suppress

import rclpy
from rclpy.executors import ExternalShutdownException
from rclpy.node import Node
from rclpy.qos import qos_profile_sensor_data
from rclpy.utilities import remove_ros_args
from sensor_msgs.msg import Imu, JointState
from std_msgs.msg import Float64

HEIGHT, RADIUS, GRAVITY, DRAG = 5.0, 0.25, 9.81, 0.5  # m, m, m/s², 1/s
TIMEOUT, NOISE = 0.3, 1e-4  # s, rad
PILOT = (0.8, 48.0, 3.2, 34.0)  # on the position, the lean, and their rates


class Robot(Node):
    """The push is the wheels' acceleration, in m/s²."""

    def __init__(self, wheel: float) -> None:
        super().__init__("balancing_robot")
        self.wheel = wheel
        self.state, self.time, self.ticks = [0.0, 0.0, 0.0, 0.0], time.monotonic(), 0
        self.ours, self.ours_at, self.own = 0.0, -math.inf, 0.0
        self.imu = self.create_publisher(Imu, "imu", qos_profile_sensor_data)
        self.wheels = self.create_publisher(JointState, "wheels", 10)
        self.pilot = self.create_publisher(Float64, "pilot/push", 10)
        self.create_subscription(Float64, "push", self.obey, 1)
        self.create_timer(0.01, self.tick)

    def move(self) -> None:
        """Bring the state up to now. A fallen robot stays down."""
        now = time.monotonic()
        elapsed, self.time = now - self.time, now
        push, pieces = (
            self.ours if now - self.ours_at < TIMEOUT else self.own,
            int(elapsed * 2e3) + 1,
        )
        for _ in range(pieces if abs(self.state[1]) < 1 else 0):
            (position, lean, speed, turn), dt = self.state, elapsed / pieces
            forward = push - DRAG * speed
            speed += dt * forward
            turn += dt * (GRAVITY * math.sin(lean) - forward * math.cos(lean)) / HEIGHT
            self.state = [position + dt * speed, lean + dt * turn, speed, turn]

    def obey(self, message: Float64) -> None:
        """Take a command."""
        self.move()
        self.ours, self.ours_at = message.data, self.time

    def tick(self) -> None:
        """Run the pilot, and publish."""
        self.move()
        self.own = sum(gain * value for gain, value in zip(PILOT, self.state, strict=True))
        self.pilot.publish(Float64(data=self.own))
        imu, lean = Imu(), self.state[1] + random.gauss(0, NOISE)
        imu.header.stamp = self.get_clock().now().to_msg()
        imu.orientation.y, imu.orientation.w = math.sin(lean / 2), math.cos(lean / 2)
        self.imu.publish(imu)
        self.ticks += 1
        if self.ticks % 2:  # each wheel in a message of its own, and its encoder wraps
            for name in ("right", "left"):
                angle = math.remainder(self.wheel + self.state[0] / RADIUS, math.tau)
                self.wheels.publish(JointState(name=[name], position=[angle]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="A balancing robot with a pilot.")
    parser.add_argument("--wheel", type=float, default=0.0, help="its angle at the start, in rad")
    options = parser.parse_args(remove_ros_args()[1:])
    rclpy.init()
    with suppress(ExternalShutdownException, KeyboardInterrupt, RuntimeError):
        rclpy.spin(Robot(options.wheel))

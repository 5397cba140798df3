"""A pendulum on a cart that looks like a ros2_control rig. It knows nothing of the project.

It runs on its own clock. A hand holds the pole until a force is first applied. With the
argument `catch`, the hand also sets up a fallen pole again, somewhere else on the track. With
`slow`, everything takes four times as long.
"""

import math
import random
import sys
import time
from contextlib import suppress

import rclpy
from rclpy.executors import ExternalShutdownException
from rclpy.qos import qos_profile_sensor_data
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64MultiArray

CART, POLE, LENGTH, FRICTION, GRAVITY = 1.0, 0.2, 1.0, 0.1, 9.81
CATCH, PACE = "catch" in sys.argv, 0.25 if "slow" in sys.argv else 1


class Rig:
    def __init__(self, node):
        self.node, self.time, self.force, self.held = node, time.monotonic(), 0.0, True
        self.state = [0.0, 0.0 if CATCH else 0.02, 0.0, 0.0]
        self.publisher = node.create_publisher(JointState, "joint_states", qos_profile_sensor_data)
        topic = "forward_command_controller/commands"
        node.create_subscription(Float64MultiArray, topic, self.on_command, 1)
        node.create_timer(0.003 / PACE, self.on_timer)

    def move(self):
        now = time.monotonic()
        elapsed, self.time = PACE * (now - self.time), now
        pieces = math.ceil(elapsed / 2e-4)
        for _ in range(0 if self.held else pieces):
            (position, angle, speed, turn), dt = self.state, elapsed / pieces
            sin, cos = math.sin(angle), math.cos(angle)
            push = self.force - FRICTION * speed + POLE * sin * (LENGTH * turn**2 - GRAVITY * cos)
            push /= CART + POLE * sin**2
            speed, turn = speed + dt * push, turn + dt * (GRAVITY * sin - push * cos) / LENGTH
            self.state = [position + dt * speed, angle + dt * turn, speed, turn]
        if CATCH and abs(self.state[1]) > 0.55:
            self.state, self.held = [random.uniform(-0.3, 0.3), 0.0, 0.0, 0.0], True

    def on_command(self, message):
        self.move()
        (self.force,) = message.data
        self.held &= not self.force

    def on_timer(self):
        self.move()
        state = JointState(name=["pole", "cart"], position=self.state[1::-1])
        state.header.stamp = self.node.get_clock().now().to_msg()
        self.publisher.publish(state)


if __name__ == "__main__":
    rclpy.init()
    with suppress(ExternalShutdownException, KeyboardInterrupt, RuntimeError):
        rclpy.spin(Rig(rclpy.create_node("pendulum")).node)

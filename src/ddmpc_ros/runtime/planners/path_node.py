"""The topic `path`, as Nav2's planners publish it; and the plan and the reference as paths."""

import math
from contextlib import suppress
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import Path
from rclpy.qos import DurabilityPolicy, QoSProfile
from rclpy.serialization import deserialize_message
from std_msgs.msg import String

from ddmpc_link import checks, topics
from ddmpc_link.arrays import Array
from ddmpc_link.errors import InputError
from ddmpc_link.link import Link
from ddmpc_link.node.base import Role
from ddmpc_link.node.ports import LATCHED, any_publisher, message_type
from ddmpc_link.node.twins import TwinSubscription
from ddmpc_link.vehicle import heading_of, place_of
from ddmpc_ros.runtime.planners.frames import Frames, pose_matrix
from ddmpc_ros.runtime.planners.paths import Vehicle
from ddmpc_ros.runtime.session import Session
from ddmpc_ros.runtime.steering import Steering

__all__ = ["PathTopics"]

_SPEED = 0.5
"""Metres a second: the default of Nav2's controllers."""

_TF_PATIENCE = 3.0
"""Seconds for which a path waits for its transform. Discovery is part of that."""

_SHOWN_EVERY, _SHOWN_SECONDS, _SHOWN_POSES = 0.2, 60.0, 150
"""The seconds between two pictures, and how much of the reference one holds."""


class PathTopics:
    """Serves them for a plant whose outputs are a vehicle's. For any other, a path is refused."""

    def __init__(self, role: Role, session: Session, steering: Steering, link: Link) -> None:
        self._role, self._session, self._steering = role, session, steering
        self._period = link.period
        outputs, angles = link.channels.outputs, session.controller.mpc.settings.angle_indices
        place = place_of(outputs)
        self._vehicle = Vehicle(place, heading_of(outputs, angles), link.period) if place else None
        self._speed, self._frame, self._frames = _SPEED, "odom", Frames()
        self._waiting: tuple[Any, float] | None = None  # a path, and until when
        self._listeners: list[Any] = []
        self._publishers: list[Any] = []
        self._due = -math.inf
        role.parameters.live(
            "path_speed", _SPEED, checks.number(0, above=True),
            "The speed for the next path, in the units of x and y a second.", self._set_speed,
        )  # fmt: skip
        given = role.parameters.fixed(
            "frame", "", str, "The odometry's frame. Unset: as the bridge reads it, or else odom."
        )
        self._frame = given or self._frame
        with suppress(RuntimeError):  # keys that were made before these topics forbid them
            TwinSubscription(role.spinner, Path, topics.PATH, self._on_path, depth=2)
            for topic in (topics.PLAN_PATH, topics.REFERENCE_PATH) if place else ():
                self._publishers.append(role.node.create_publisher(Path, topic, 1))
            if place and not given:
                role.spinner.subscribe(String, topics.FRAME, self._on_frame, LATCHED, raw=False)
        steering.on_steered.append(self._drop)

    def _set_speed(self, speed: float) -> None:
        self._speed = speed

    def _on_frame(self, message: String) -> None:
        self._frame = message.data

    def _on_path(self, data: bytes) -> None:
        with suppress(RuntimeError):
            self._waiting = deserialize_message(data, Path), math.inf

    def _drop(self) -> None:
        """Forget any path that waits. tf is heard only meanwhile, for it is much traffic."""
        self._waiting, self._frames = None, Frames()
        while self._listeners:
            self._role.spinner.retire(self._listeners.pop())

    def _listen_to_tf(self, frame: str) -> None:
        try:
            kind = message_type("tf2_msgs/msg/TFMessage")
            static = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)
            for topic, qos in (("/tf", any_publisher(100)), ("/tf_static", static)):
                subscribe = self._role.spinner.subscribe
                self._listeners.append(subscribe(kind, topic, self._frames.take, qos, raw=False))
        except (InputError, RuntimeError):
            raise InputError(
                f"it is in the frame '{frame}', the odometry is in '{self._frame}', and tf cannot "
                "be heard. Install tf2_msgs, or send the path in the odometry's frame."
            ) from None

    def _take_up(self, path: Any, until: float, steady: float) -> None:
        """Follow a path, or leave it waiting for a window or a transform. Raises InputError."""
        if not self._vehicle:
            raise InputError("the plant is no vehicle. Call two of its outputs x and y.")
        frames = (header.frame_id for header in (path.header, *(p.header for p in path.poses[:1])))
        frame = next(filter(None, frames), self._frame)
        try:
            moved = self._frames.between(frame, self._frame)
        except InputError:
            if steady > until:
                raise
            if not self._listeners:
                self._listen_to_tf(frame)
            self._waiting = path, min(until, steady + _TF_PATIENCE)
            return
        if (now := self._session.expected_ahead()) is not None:
            places = [each.pose.position for each in path.poses]
            points = (np.reshape([(p.x, p.y, p.z, 1) for p in places], (-1, 4)) @ moved.T)[:, :3]
            for last in (each.pose for each in path.poses[-1:]):
                forwards = (moved @ pose_matrix(last.position, last.orientation))[:, 0]
                points[:, 2] = math.atan2(forwards[1], forwards[0])
            mpc = self._session.controller.mpc
            self._steering.follow(self._vehicle.timed(mpc, points, now, self._speed))

    def serve(self, steady: float) -> None:
        """Take up a path that has come, and show the paths if that is due by this clock."""
        if self._waiting:
            try:
                self._take_up(*self._waiting, steady)
            except InputError as error:
                self._drop()
                self._role.health.warn(f"path {error}"[:30], f"ignored a path: {error}")
        vehicle, last = self._vehicle, self._session.last
        if steady < self._due or not (vehicle and last and self._publishers):
            return
        self._due = steady + _SHOWN_EVERY
        controller, step = self._session.controller, last.command.step
        of_plan, of_reference = self._publishers[0], self._publishers[-1]
        if of_plan.get_subscription_count() and (found := controller.policy.in_force(step)):
            self._show(of_plan, found[0].outputs[found[1] :], vehicle)
        if of_reference.get_subscription_count():
            rows = controller.reference_over(step, math.ceil(_SHOWN_SECONDS / self._period))
            rows = rows[: np.flatnonzero(np.diff(rows, axis=0).any(axis=1)).max(initial=-1) + 2]
            shown = np.linspace(0, len(rows) - 1, min(len(rows), _SHOWN_POSES)).astype(int)
            self._show(of_reference, rows[shown], vehicle)

    def _show(self, publisher: Any, rows: Array, vehicle: Vehicle) -> None:
        path = Path()
        path.header.frame_id = self._frame
        path.header.stamp = self._role.node.get_clock().now().to_msg()
        for row in rows.tolist():
            path.poses.append(stamped := PoseStamped(header=path.header))
            place, turn = stamped.pose.position, stamped.pose.orientation
            place.x, place.y = (row[output] for output in vehicle.place)
            half = 0.0 if vehicle.heading is None else row[vehicle.heading] / 2
            turn.z, turn.w = math.sin(half), math.cos(half)
        publisher.publish(path)

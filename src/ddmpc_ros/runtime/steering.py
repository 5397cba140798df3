"""What users set while the controller node runs: setpoints, references and limits."""

import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from rclpy.qos import DurabilityPolicy, QoSProfile
from rclpy.serialization import deserialize_message
from std_msgs.msg import Float64MultiArray, String
from trajectory_msgs.msg import JointTrajectory

from ddmpc_link import checks, topics
from ddmpc_link.arrays import Array
from ddmpc_link.errors import InputError
from ddmpc_link.link import Link
from ddmpc_link.node.base import Role
from ddmpc_link.node.twins import TwinSubscription
from ddmpc_link.status import FORMAT_VERSION
from ddmpc_ros.runtime.changes import Change, in_force
from ddmpc_ros.runtime.planners.stream import Stream
from ddmpc_ros.runtime.session import Session
from ddmpc_ros.runtime.setpoint_store import SetpointStore
from ddmpc_ros.runtime.waypoints import last_point, sample_trajectory

__all__ = ["Steering"]

_LIMITS = {
    "u_min": "u_min",
    "u_max": "u_max",
    "rate_limit": "rate",
    "y_min": "y_min",
    "y_max": "y_max",
}
"""The parameters, and the attributes of `Limits` that they start from."""


class Steering:
    """Takes them from topics and parameters, keeps them for a restart, and tells the recorder.

    Attributes:
        on_steered: Each is called when a setpoint or a reference has taken over.
    """

    def __init__(self, role: Role, session: Session, link: Link) -> None:
        self._role, self._session, self._link = role, session, link
        self._store = SetpointStore(role.node.get_namespace())
        self._run: int | None = None
        self._made: list[Change] = []  # those in force
        self._early: Any = None  # a trajectory that has come before the first step
        self._decided_at = 0.0
        self._stream = Stream(link.period, session.controller.mpc.settings.horizon)
        self.on_steered: list[Callable[[], None]] = []
        qos = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        self.publisher = role.node.create_publisher(String, topics.CHANGES, qos)
        session.script.on_change = self._remember
        self._declare()
        self._heard = False  # what is given at start-up is older than what a run has kept
        for kind, topic, take in (
            (
                Float64MultiArray,
                topics.SETPOINT,
                lambda message: self._set_setpoint(list(message.data)),
            ),
            (JointTrajectory, topics.REFERENCE, self._set_reference),
        ):
            TwinSubscription(
                role.spinner, kind, topic, partial(self._on_message, kind, topic, take), depth=10
            )

    def _declare(self) -> None:
        controller, parameters = self._session.controller, self._role.parameters

        def reachable(value: Any) -> Any:
            return controller.mpc.target(checks.numbers()(value)).setpoint

        def set_limits(limits: dict[str, Any]) -> None:
            self._make(Change(limits=limits))
            if warning := controller.mpc.too_tight:
                self._role.health.warn("tight", warning)

        doc = "The outputs to hold: a number, or one per output. It ends any schedule or reference."
        first = controller.mpc.default_target.setpoint.tolist()
        parameters.live("setpoint", first, reachable, doc, self._set_setpoint)
        now = {name: getattr(controller.mpc.limits, own).tolist() for name, own in _LIMITS.items()}
        parameters.live_together(
            now | {"risk": controller.mpc.settings.risk or "none"},
            lambda limits: controller.mpc.with_limits(**limits),
            "As the setting of this name, from the next step on.",
            set_limits,
        )

    def _on_message(self, kind: Any, topic: str, take: Callable[[Any], None], data: bytes) -> None:
        try:
            take(deserialize_message(data, kind))
        except (InputError, RuntimeError) as error:
            # Reasons that differ in more than their numbers are logged each.
            reason = "".join(filter(str.isalpha, str(error)))[-24:] * (topic == topics.REFERENCE)
            self._role.health.warn(topic + reason, f"ignored a {topic}: {error}")

    @property
    def _next_step(self) -> int:
        return self._session.last.command.step + 1 if self._session.last else 0

    def _make(self, change: Change) -> None:
        self._session.script.make(replace(change, step=self._next_step))
        self._heard = True

    def _remember(self, change: Change) -> None:
        self._made = in_force([*self._made, change])
        self._keep()

    def _set_setpoint(self, setpoint: Any) -> None:
        mpc = self._session.controller.mpc
        target = mpc.target(setpoint)
        self._make(Change(setpoint=tuple(target.setpoint.tolist())))
        self._taken_over()
        if not target.reached and not mpc.settings.learn:
            self._role.health.warn("unreachable", mpc.shortfall(target))

    def sampled(self, message: Any) -> tuple[Array, float]:
        """Return a JointTrajectory's rows from the next step on, and its time zero from the first.

        Raises InputError.
        """
        session, period, stamp = self._session, self._link.period, message.header.stamp
        step, begins, lead = self._next_step, 0.0, 0.0
        if stamp.sec or stamp.nanosec:
            # The last command was for the step after the plant's own; over a slow link, later.
            lead = (2 + session.timing.trip.delay) * period - (self._role.now() - self._decided_at)
            lead, now = max(lead, 0) * bool(session.last), self._role.node.get_clock().now()
            begins = (stamp.sec * 10**9 + stamp.nanosec - now.nanoseconds) / 1e9
        before = session.controller.reference_over(step, 2)
        angles = session.controller.mpc.settings.angle_indices
        outputs = self._link.channels.outputs
        rows = sample_trajectory(message, outputs, period, begins, before, lead=lead, angles=angles)
        return rows, begins - lead

    def follow(self, rows: Array) -> tuple[int, int]:
        """Let these rows take over at the next step. Return their first step and their last."""
        self._make(Change(start=(step := self._next_step), reference=rows))
        self._taken_over()
        return step, step + len(rows) - 1

    def hold(self) -> None:
        """Stay where the plant is expected to be. If that is unknown, where the reference is."""
        now = self._session.expected_ahead()
        with suppress(InputError):
            self.follow(
                self._session.controller.reference_over(self._next_step, 1)
                if now is None
                else now[:1]
            )

    def _taken_over(self, *, by_stream: bool = False) -> None:
        self._early = None
        if not by_stream:
            self._stream.forget()
        for tell in self.on_steered:
            tell()

    def _set_reference(self, message: Any) -> None:
        rows, zero = self.sampled(message)
        if self._session.last is None:
            self._early = message
            return
        seconds, velocities = last_point(message, self._link.channels.outputs)
        # A stamp gives the first row's time. With none, that row counts as now.
        stamp, now = message.header.stamp, self._role.now()
        first = self._decided_at + self._link.period if stamp.sec or stamp.nanosec else now
        rows = self._stream.carried(rows, first, (zero + seconds, rows[-1], velocities))
        self._make(Change(start=self._next_step, reference=rows))
        self._taken_over(by_stream=True)

    def _keep(self) -> None:
        if self._run is None or not self._made:
            return
        setpoints = [
            np.atleast_1d(c.setpoint).tolist() for c in self._made if c.setpoint is not None
        ]
        try:
            self._store.save(self._run, next(iter(setpoints), None), self._made)
        except OSError as error:
            self._role.health.warn(
                "store",
                f"a restart will lose the setpoint, reference and limits: cannot write "
                f"{self._store.path} ({error.strerror}). Set ROS_HOME to a writable folder.",
            )

    def join(self, run: int) -> None:
        """Note the run of a packet. Take up what an earlier controller of that run was given."""
        if run == self._run:
            return
        own, script = self._made, self._session.script
        if self._run is None:
            kept = self._store.changes(run)
            again = [*kept, *own] if self._heard else [*own, *kept]
            if kept:
                self._role.node.get_logger().warning(f"going on with this run's {_described(kept)}")
                script.go_on_from(kept[-1].step + 1)
        else:  # a reference is tied to its run's steps, so it ends where it was
            again = [replace(change, step=0) for change in own if change.reference is None]
            if len(again) < len(own):
                again.append(Change(setpoint=tuple(self._session.controller.target.setpoint)))
        self._made, self._run = [], run
        self._stream.forget()
        for change in in_force(again):
            with suppress(InputError):
                script.make(change)

    def decided(self) -> None:
        """Call it after each decision, once the command is out."""
        done, self._decided_at = self._session.script.done, self._role.now()
        while done:
            content = {"ddmpc_change": FORMAT_VERSION, "run": self._session.run}
            content |= done.pop(0).entry(packed=True)
            self.publisher.publish(String(data=json.dumps(content)))
        if self._stream.is_over(self._decided_at):
            now = self._session.controller.reference_at(self._next_step)
            with suppress(InputError):
                self.follow(self._stream.way_back(now))
        if self._early:
            message, self._early = self._early, None
            try:
                self._set_reference(message)
            except InputError as error:
                self._role.health.warn(topics.REFERENCE, f"ignored a reference: {error}")


def _described(changes: list[Change]) -> str:
    words = [
        f"live setpoint, {np.atleast_1d(c.setpoint).tolist()}"
        for c in changes
        if c.setpoint is not None
    ]
    words += ["reference"] * any(c.reference is not None for c in changes)
    return ", and its ".join(words + ["limits"] * any(c.limits for c in changes))

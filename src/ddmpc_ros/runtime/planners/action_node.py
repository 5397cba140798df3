"""The action `follow_joint_trajectory`. It exists where control_msgs can be imported."""

import math
from importlib import import_module
from typing import Any

import numpy as np
from rclpy.action import ActionServer, CancelResponse, GoalResponse
from rclpy.duration import Duration
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.task import Future

from ddmpc_link import topics
from ddmpc_link.arrays import Array, per_channel
from ddmpc_link.errors import InputError
from ddmpc_link.node.base import Role
from ddmpc_ros.runtime.planners.goals import Code, Goal, Outcome, tolerances
from ddmpc_ros.runtime.session import Session
from ddmpc_ros.runtime.setup import ControllerSetup
from ddmpc_ros.runtime.steering import Steering

__all__ = ["GoalServer"]

_EVERY = 0.05
"""Seconds between looks at its requests, and between feedback: as joint_trajectory_controller's."""

_TURNS = 6
"""An executor does one thing a turn, and taking a goal up takes several."""


class GoalServer:
    """Serves it from a node of its own, whose executor turns only after a command is out.

    Raises:
        ImportError: control_msgs is not installed.
    """

    def __init__(
        self, role: Role, session: Session, steering: Steering, setup: ControllerSetup
    ) -> None:
        self._kind = import_module("control_msgs.action").FollowJointTrajectory
        self._role, self._session, self._steering, self._link = role, session, steering, setup.link
        count, own = len(setup.link.channels.outputs), role.node
        self._defaults = [
            per_channel(given, count, "tolerance", np.inf)
            for given in (setup.peak_tolerance, setup.tolerance)
        ]
        self._node = Node(
            f"_{own.get_name()}_goals",
            namespace=own.get_namespace(),
            use_global_arguments=False,
            enable_rosout=False,
            start_parameter_services=False,
        )
        self._server = ActionServer(
            self._node,
            self._kind,
            own.resolve_topic_name(f"~/{topics.GOALS}"),
            self._execute,
            goal_callback=self._consider,
            handle_accepted_callback=self._begin,
            cancel_callback=lambda _: CancelResponse.ACCEPT,
        )
        self._executor = SingleThreadedExecutor(context=own.context)
        self._executor.add_node(self._node)
        self._active: tuple[Any, Goal] | None = None
        self._outcomes: dict[bytes, Future] = {}
        self._due = -math.inf
        steering.on_steered.append(self._replaced)

    def _limits(self, request: Any) -> tuple[Array, Array]:
        outputs, (on_path, at_goal) = self._link.channels.outputs, self._defaults
        return (
            tolerances(request.path_tolerance, outputs, on_path),
            tolerances(request.goal_tolerance, outputs, at_goal),
        )

    def _consider(self, request: Any) -> Any:
        try:
            if not self._session.sight():
                raise InputError("the loop is not running, or has had no window yet.")
            if (multi := getattr(request, "multi_dof_trajectory", None)) and multi.points:
                raise InputError("a multi_dof_trajectory is not followed. Name single joints.")
            self._limits(request)
            self._steering.sampled(request.trajectory)
        except InputError as error:
            self._role.health.warn(f"goal {error}"[:40], f"rejected a goal: {error}")
            return GoalResponse.REJECT
        return GoalResponse.ACCEPT

    def _begin(self, handle: Any) -> None:
        request, link = handle.request, self._link
        self._outcomes[bytes(handle.goal_id.uuid)] = outcome = Future(executor=self._executor)
        handle.execute()
        try:  # sampled anew, since it must lead from where the reference is now
            steps = self._steering.follow(self._steering.sampled(request.trajectory)[0])
        except InputError as error:
            outcome.set_result(Outcome(Code.INVALID_GOAL, str(error)))
            return
        patience = Duration.from_msg(request.goal_time_tolerance).nanoseconds / 1e9
        names, outputs = request.trajectory.joint_names, link.channels.outputs
        limits = self._limits(request)
        self._active = handle, Goal(names, outputs, link.period, steps, limits, max(patience, 0))

    async def _execute(self, handle: Any) -> Any:
        code, text = await self._outcomes[key := bytes(handle.goal_id.uuid)]
        del self._outcomes[key]
        if handle.is_cancel_requested:
            handle.canceled()
        elif code is Code.SUCCESSFUL:
            handle.succeed()
        else:
            handle.abort()
        return self._kind.Result(error_code=int(code), error_string=text)

    def _end(self, outcome: Outcome, *, hold: bool) -> None:
        if self._active:
            (handle, _), self._active = self._active, None
            self._outcomes[bytes(handle.goal_id.uuid)].set_result(outcome)
            self._due = -math.inf
            if hold:
                self._steering.hold()

    def _replaced(self) -> None:
        self._end(
            Outcome(Code.INVALID_GOAL, "another goal or reference took its place"), hold=False
        )

    def decided(self) -> None:
        """Judge the goal, after each decision."""
        if self._active and self._session.last and self._session.last.fresh:
            self._end(Outcome(Code.INVALID_GOAL, "the plant began a new run"), hold=False)
        sight = self._session.sight() if self._active else None
        if self._active and sight and (outcome := self._active[1].judge(sight)):
            self._end(outcome, hold=outcome.code is not Code.SUCCESSFUL)

    def serve(self, steady: float) -> None:
        """Take requests and give feedback, if that is due by this clock."""
        if steady < self._due:
            return
        self._due = steady + _EVERY
        if self._active and not self._session.last:
            self._end(Outcome(Code.INVALID_GOAL, "the controller was deactivated"), hold=False)
        if self._active and (sight := self._session.sight()):
            handle, goal = self._active
            feedback = self._kind.Feedback(joint_names=goal.names)
            feedback.header.stamp = self._role.node.get_clock().now().to_msg()
            points = feedback.desired, feedback.actual, feedback.error
            for point, rates in zip(points, goal.points(sight).tolist(), strict=True):
                point.positions, point.velocities, point.accelerations = rates
                point.time_from_start = Duration(seconds=goal.seconds(sight)).to_msg()
            handle.publish_feedback(feedback)
        for _ in range(_TURNS if self._outcomes else 2):
            self._executor.spin_once(timeout_sec=0)
            if self._active and self._active[0].is_cancel_requested:
                self._end(Outcome(Code.SUCCESSFUL, "cancelled: the joints are held"), hold=True)

    def close(self) -> None:
        """Abort any goal, so that its client does not wait for ever."""
        self._end(Outcome(Code.INVALID_GOAL, "the controller has ended"), hold=False)
        self.serve(math.inf)
        self._executor.shutdown(timeout_sec=0)
        self._server.destroy()
        self._node.destroy_node()

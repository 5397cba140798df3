"""Paths and goals that reach a running controller. Two need packages that PyPI does not have."""

import math
import time
from importlib.util import find_spec

import numpy as np
import pytest
from builtin_interfaces.msg import Duration
from geometry_msgs.msg import PoseStamped, TransformStamped
from nav_msgs.msg import Path
from rclpy.action import ActionClient
from rclpy.qos import DurabilityPolicy, QoSProfile
from std_srvs.srv import Trigger
from trajectory_msgs.msg import JointTrajectory, JointTrajectoryPoint

from support.ros import until

EYE = [[1, 0], [0, 1]]
# A carriage that moves in x and in y, through outages of 0.4 s.
GANTRY = (
    "steps=endless",
    "period=0.05",
    f"plant={{time: continuous, A: [[0, 0], [0, 0]], B: {EYE}, C: {EYE}, outputs: [x, y]}}",
    "data={samples: 300, measurement_noise: 1.0e-4}",
    "controller={horizon: 15, lag: 2, u_min: -1, u_max: 1, terminal: soft, input_weight: 0.001}",
    "attack={kind: periodic, attacked: 8, free: 4, start: 10, network_noise: 1.0e-4}",
)


def needs(package):
    return pytest.mark.skipif(not find_spec(package), reason=f"{package} is not on PyPI")


@pytest.fixture
def gantry(graph, probe):
    """Return the controller's process, and what gives the true place."""
    rows, status = probe.rows("plant_status", 0.05), probe.rows("controller_status", 0.05)
    nodes = graph.loop(*GANTRY)[0]
    until(lambda: rows and status)
    return nodes["ddmpc_controller"], lambda: (rows[-1]["output/x"], rows[-1]["output/y"])


def path(frame, *points):
    message = Path(poses=[PoseStamped() for _ in points])
    message.header.frame_id = frame
    for stamped, point in zip(message.poses, points, strict=True):
        stamped.pose.position.x, stamped.pose.position.y = map(float, point)
    return message


def sender(probe, topic="path", kind=Path):
    publisher = probe.node.create_publisher(kind, topic, 10)
    until(lambda: publisher.get_subscription_count() >= 2)
    return publisher


def test_a_path_is_driven_and_shown_and_one_in_an_unknown_frame_is_refused(gantry, probe):
    (controller, place), paths = gantry, sender(probe)
    plans, references = (probe.watch(topic, Path) for topic in ("plan_path", "reference_path"))
    until(lambda: plans and references)
    paths.publish(path("odom", (0, 0), (0.8, 0), (0.8, 0.5)))
    until(lambda: math.dist(place(), (0.8, 0.5)) < 0.01)
    assert {each.header.frame_id for each in plans + references} == {"odom"}
    end = max(references, key=lambda each: len(each.poses)).poses[-1].pose.position
    assert (end.x, end.y) == pytest.approx((0.8, 0.5))

    paths.publish(path("map", (5, 5)))
    until(lambda: "ignored a path: it is in the frame 'map', the odometry is in" in controller.log)
    assert math.dist(place(), (0.8, 0.5)) < 0.05


def test_a_stream_that_stops_ends_at_its_last_point(gantry, probe):
    references, status = (
        sender(probe, "reference", JointTrajectory),
        probe.rows("controller_status"),
    )
    point = JointTrajectoryPoint(positions=[0.4], velocities=[0.4])
    point.time_from_start = Duration(nanosec=10**8)

    def is_carried_on():
        references.publish(JointTrajectory(joint_names=["x"], points=[point]))
        time.sleep(0.15)
        return any(row["setpoint/x"] > 0.41 for row in status)

    until(is_carried_on)
    until(lambda: status[-1]["setpoint/x"] == pytest.approx(0.4) and not status[-1]["following"])
    until(lambda: abs(gantry[1]()[0] - 0.4) < 0.005)


@needs("tf2_msgs")
def test_a_path_in_another_frame_is_transformed(gantry, probe):
    from tf2_msgs.msg import TFMessage

    link = TransformStamped(child_frame_id="odom")
    link.header.frame_id, link.transform.translation.x = "map", 10.0
    link.transform.rotation.z = link.transform.rotation.w = math.sqrt(0.5)
    latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
    probe.node.create_publisher(TFMessage, "/tf_static", latched).publish(
        TFMessage(transforms=[link])
    )
    sender(probe).publish(path("map", (10, 0), (10, 0.6)))
    until(lambda: math.dist(gantry[1](), (0.6, 0)) < 0.01)


@needs("control_msgs")
def test_a_real_action_client_is_served(gantry, probe):
    from control_msgs.action import FollowJointTrajectory as Follow
    from control_msgs.msg import JointTolerance

    (controller, place), feedback = gantry, []
    client = ActionClient(probe.node, Follow, "ddmpc_controller/follow_joint_trajectory")
    assert client.wait_for_server(60)

    def answer(future):
        until(future.done)
        return future.result()

    def send(x, seconds, name="x", **more):
        point = JointTrajectoryPoint(positions=[x], time_from_start=Duration(sec=seconds))
        goal = Follow.Goal(trajectory=JointTrajectory(joint_names=[name], points=[point]), **more)
        return answer(client.send_goal_async(goal, lambda each: feedback.append(each.feedback)))

    def ending(handle):
        found = answer(handle.get_result_async())
        return {4: "succeeded", 5: "cancelled", 6: "aborted"}[found.status], found.result.error_code

    close = [JointTolerance(name="x", position=0.05)]
    assert ending(send(0.5, 2, path_tolerance=close, goal_tolerance=close)) == ("succeeded", 0)
    assert place()[0] == pytest.approx(0.5, abs=0.05)
    desired = [each.desired.positions[0] for each in feedback]
    np.testing.assert_allclose([each.actual.positions[0] for each in feedback], desired, atol=0.05)
    assert desired == sorted(desired) != []

    assert not send(1.0, 1, name="z").accepted
    assert "rejected a goal: 'z' is no output" in controller.log
    assert ending(send(50.0, 1, path_tolerance=close)) == ("aborted", -4)
    in_time = {"goal_tolerance": close, "goal_time_tolerance": Duration(sec=1)}
    assert ending(send(50.0, 1, **in_time)) == ("aborted", -5)

    stopped = send(-5.0, 100)
    probe.call("stop", Trigger)
    assert ending(stopped) == ("aborted", -4)
    probe.call("reset", Trigger)

    first, second = send(-5.0, 100), send(-9.0, 100)
    assert ending(first) == ("aborted", -1)
    answer(second.cancel_goal_async())
    assert ending(second) == ("cancelled", 0)
    status = probe.rows("controller_status")
    until(lambda: len(status) > 30)
    assert not status[-1]["following"]
    assert status[-1]["setpoint/x"] == pytest.approx(place()[0], abs=0.02)

"""The example robots, which import nothing of ours, as real processes."""

import math
import sys

import numpy as np
import rclpy
from geometry_msgs.msg import Twist, TwistStamped
from std_msgs.msg import Float64
from trajectory_msgs.msg import JointTrajectory

from ddmpc_bench import load_scenario
from support import ROOT, read_summary, read_trace
from support.bags import drive_bag
from support.ros import DDMPC, until

ROBOTS = ROOT / "examples/robots"
TURN, YAW = "/cmd_vel:angular.z", "/odom:pose.pose.orientation.yaw"
BRIDGE = [
    "plant={kind: rig, write: ['cmd_vel:angular.z'], read: ['odom:twist.twist.angular.z']}",
    *("plant.u_min=-1", "plant.u_max=1", "plant.safe_input=0"),
    "controller={lag: 2}",
]


def test_from_a_bag_to_a_turn_across_pi_with_no_code(graph, probe, ddmpc):
    drive_bag("drive")
    options = ["--inputs", TURN, "--outputs", YAW, "--period", 0.1, "--out", "mine"]
    assert ddmpc("check", "drive", *options).code == 0
    graph.start(sys.executable, ROBOTS / "wheeled.py", "--heading", 2.9)
    turns = probe.watch("cmd_vel", Twist, lambda message: message.angular.z)
    changes = ["plant.safe_input=0", "controller.setpoint=[-2.9]", "steps=80"]
    run = graph.start(*DDMPC, "run", "mine/rig.yaml", "--set", *changes, "--out", "out")
    assert run.wait(120) == 0, run.log
    headings = np.array([float(row[YAW]) for row in read_trace("out")])
    assert np.nanmin(headings) > 2.88
    assert abs(np.nanmedian(headings[-10:]) - (math.tau - 2.9)) < 0.02
    assert read_summary("out")["rms_second_half"] < 0.1
    until(lambda: any(turns) and turns[-1] == 0)
    assert "commands are identical.\n" in ddmpc("replay", "out").out


def test_a_wrong_type_field_or_topic_is_refused_with_what_is_there(graph):
    graph.start(sys.executable, ROBOTS / "wheeled.py", "--stamped")
    right = "plant.write=['cmd_vel:twist.angular.z']"
    cases = {
        "/wheeled_robot subscribes with geometry_msgs/msg/TwistStamped": [],
        "It has: pose.pose.position.x": [right, "plant.read=['odom:heading']"],
        "but not a publisher on /odometry (the topics are: ": [right, "plant.read=['odometry:x']"],
    }
    bridges = [graph.node("plant_bridge", *BRIDGE, *changes) for changes in cases.values()]
    for message, bridge in zip(cases, bridges, strict=True):
        assert (bridge.wait(60), message in bridge.log) == (2, True)
    assert "Did you mean 'twist.angular.z'" in bridges[0].log


def test_a_second_subscriber_of_another_type_is_named(graph, probe):
    graph.start(sys.executable, ROBOTS / "wheeled.py")
    probe.watch("cmd_vel", TwistStamped)
    health = probe.diagnostics()["plant_bridge"]
    graph.node("plant_bridge", *BRIDGE)
    until(
        lambda: (
            "subscribes with geometry_msgs/msg/TwistStamped, but we send Twist" in health["message"]
        )
    )


def test_a_balancing_robot_is_recorded_under_its_pilot_then_driven_and_handed_back(graph, probe):
    robot = graph.start(sys.executable, ROBOTS / "balancing.py", "--wheel", 3.1)
    pushes = probe.watch("push", Float64, lambda message: message.data)
    collect = graph.start(
        *DDMPC, "collect", ROBOTS / "balancing.yaml", "--samples", 200, "--out", "log"
    )
    assert collect.wait(120) == 0
    records = load_scenario("log").records
    recorded, turned = (np.vstack(side)[:, 0] for side in zip(*records, strict=True))
    assert turned.min() < math.pi < turned.max()
    assert np.abs(np.diff(turned)).max() < math.pi
    assert np.isin(recorded, pushes).mean() > 0.9
    assert len(set(np.abs(recorded))) > 100  # the excitation alone has one size

    # From here, the setpoint of 2 is farther than the same angle a turn back.
    robot.end()
    graph.start(sys.executable, ROBOTS / "balancing.py", "--wheel", -1.3)
    changes = ["steps=190", "attack={kind: intervals, intervals: [[60, 64], [70, 74], [130, 190]]}"]
    run = graph.start(*DDMPC, "run", "log", "--set", *changes, "--out", "out")
    assert run.wait(120) == 1, run.log  # it ends under its pilot, which is not `held`
    trace = read_trace("out")
    wheel, lean, push = (
        np.array([float(row[k]) for row in trace]) for k in ("wheel", "lean", "push")
    )
    modes = [row["mode"] for row in trace]
    assert np.nanmax(np.abs(lean)) < 0.2
    assert abs(np.nanmedian(wheel[:3]) + 1.3) < 0.05
    assert abs(np.nanmedian(wheel[115:130]) - 2) < 0.3
    assert (modes[0], "solve" in modes[100:130]) == ("pilot", True)
    # The pilot keeps the robot unless it falls silent itself, as when its process is held up.
    others = sum(mode != "pilot" for mode in modes[150:])
    assert others <= 5 * any(words in run.log for words in ("no pilot", "skipped steps"))
    changed = [k for k in range(1, 190) if (modes[k] == "pilot") != (modes[k - 1] == "pilot")]
    # If the host stalls, the pilot's command is stale, and the safe input is not faded in.
    changed = [k for k in changed if push[k] != 0]
    assert changed
    np.testing.assert_allclose(push[changed], push[np.subtract(changed, 1)], atol=1e-9)
    assert read_summary("out")["verdict"] == "uncontrolled"


def test_a_rigs_measured_disturbance_travels_in_its_windows(graph, probe):
    graph.start(sys.executable, ROBOTS / "wheeled.py", "--heading", 1.25)
    windows = probe.rows("measured")
    graph.node("plant_bridge", *BRIDGE, f"plant.disturbances=['{YAW}']")
    other = rclpy.create_node("controller", context=probe.node.context, enable_rosout=False)
    other.create_publisher(JointTrajectory, "command", 10)
    other.create_subscription(JointTrajectory, "measured", lambda _: None, 10)
    until(lambda: windows)
    assert abs(windows[0][YAW] - 1.25) < 0.02


def test_a_trajectory_controller_takes_what_is_sent_and_the_rest_is_refused_at_the_start(graph):
    arm = graph.script("trajectory_controller.py")

    def bridge(name, *fields, constants="{}"):
        write = [f"joint_trajectory:{field}" for field in fields]
        wiring = f"write: {write}, read: ['joint_states:position[elbow]'], constants: {constants}"
        changes = [f"plant={{kind: rig, {wiring}}}", *BRIDGE[1:], "plant.safe_input=0.5"]
        return graph.node("plant_bridge", *changes, remap=f"__node:={name}")

    refused = bridge("refused", "velocities[elbow]", "velocities[shoulder]")
    others = (
        "{'joint_trajectory:positions[shoulder]': 1, 'joint_trajectory:velocities[shoulder]': 0}"
    )
    bridge("taken", "positions[elbow]", "velocities[elbow]", constants=others)
    assert (refused.wait(60), "a joint without a position" in refused.log) == (2, True)
    until(lambda: "accepted 0.5 1.0 0.5 0.0\n" in arm.log or "rejected" in arm.log)
    assert "rejected" not in arm.log

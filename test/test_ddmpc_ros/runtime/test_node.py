import math
import re
import sys
from pathlib import Path

from builtin_interfaces.msg import Time
from lifecycle_msgs.msg import Transition
from lifecycle_msgs.srv import ChangeState, GetState
from rcl_interfaces.srv import DescribeParameters, ListParameters, SetParameters
from rclpy.duration import Duration
from rclpy.parameter import Parameter
from rclpy.qos import DurabilityPolicy, QoSProfile, qos_profile_sensor_data
from rosgraph_msgs.msg import Clock
from std_msgs.msg import String
from trajectory_msgs.msg import JointTrajectory, JointTrajectoryPoint

from ddmpc_bench import load_scenario
from support import ROOT
from support.ros import until

NAME = "ddmpc_controller"


def window(step, names=("y1", "y2", "u1", "u2"), value=0.5, period=0.1):
    times = [Duration(seconds=k * period).to_msg() for k in (step - 2, step - 1)]
    points = [JointTrajectoryPoint(positions=[value] * 4, time_from_start=t) for t in times]
    return JointTrajectory(joint_names=list(names), points=points)


def connect(graph, probe, **parameters):
    node, commands = graph.node(NAME, **parameters), probe.rows("command")
    health, windows = (
        probe.diagnostics(),
        probe.publisher("received", JointTrajectory, qos_profile_sensor_data),
    )
    until(lambda: health[NAME]["mode"])
    return node, windows, commands, health[NAME]


def test_bad_packets_and_mismatches_are_named_at_a_limited_rate_and_lock_nothing_out(graph, probe):
    node, windows, commands, health = connect(graph, probe, lockstep=True)
    ragged = window(9)
    ragged.points[0].positions = [1.0]
    for bad in (window(9, value=math.nan), window(9, "abcd"), window(9, period=0.25), ragged):
        for _ in range(5):
            windows.publish(bad)
    until(lambda: health["rejected"] == "20")
    assert {health[f"rejected_{r}"] for r in ("non_finite", "channels", "period", "size")} == {"5"}
    assert {(command["u1"], command["u2"]) for command in commands} == {(0, 0)}
    assert (node.log.count("rejected a packet"), node.log.count("period mismatch")) == (4, 1)

    windows.publish(window(2))
    until(lambda: commands[-1]["step"] == 2)
    right = load_scenario("batch_reactor", ["controller.filter=false"]).mpc
    assert math.isclose(
        commands[-1]["u1"], right.solve(*[[[0.5] * 2] * 2] * 2).inputs[0, 0], rel_tol=0.05
    )

    latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
    probe.node.create_subscription(JointTrajectory, "command", lambda _: None, latched)
    until(lambda: "QoS mismatch on /command" in node.log)


def test_a_burst_from_a_stranger_at_first_sight_is_answered_whole(graph, probe):
    probe.node.create_subscription(
        String, "plan", lambda _: None, 1
    )  # another system's topic of that name
    commands = probe.rows("command")
    graph.node(NAME, lockstep=True)
    until(lambda: probe.node.count_publishers("command"))
    windows = probe.publisher("received", JointTrajectory, 100)
    until(lambda: windows.get_subscription_count() == 2)
    for step in range(2, 82):
        windows.publish(window(step))
    until(lambda: len(commands) >= 80)
    assert [command["step"] for command in commands] == list(range(2, 82))


def test_the_lifecycle_and_the_parameters(graph, probe):
    _, windows, commands, health = connect(graph, probe)

    def change(transition):
        request = {"transition": Transition(id=transition)}
        assert probe.call(f"{NAME}/change_state", ChangeState, **request).success

    def put(name, value):
        request = {"parameters": [Parameter(name, value=value).to_parameter_msg()]}
        return probe.call(f"{NAME}/set_parameters", SetParameters, **request).results[0]

    assert probe.call(f"{NAME}/get_state", GetState).current_state.label == "active"
    again = Transition(id=Transition.TRANSITION_CONFIGURE)
    assert not probe.call(f"{NAME}/change_state", ChangeState, transition=again).success
    change(Transition.TRANSITION_DEACTIVATE)
    windows.publish(window(2))
    until(lambda: health["mode"] == "inactive")
    change(Transition.TRANSITION_ACTIVATE)
    windows.publish(window(7))
    until(lambda: health["mode"] == "zero" and health["level"] == b"\2")
    assert commands[0]["step"] == 7

    names = probe.call(f"{NAME}/list_parameters", ListParameters).result.names
    own = sorted(set(names) - {"use_sim_time", "start_type_description_service"})
    described = probe.call(f"{NAME}/describe_parameters", DescribeParameters, names=own).descriptors
    assert all(entry.description for entry in described)
    live = {"deadline", "setpoint", "u_min", "u_max", "rate_limit", "y_min", "y_max", "risk"}
    assert {entry.name for entry in described if not entry.read_only} == live | {"path_speed"}
    assert "at most 0.95" in put("deadline", 2).reason
    assert "3 values for 2" in put("setpoint", [1.0, 2.0, 3.0]).reason
    assert not put("scenario", "four_tank").successful
    assert put("setpoint", 1).successful
    until(lambda: commands[-1]["u1"])


def test_simulated_time_sets_the_deadlines_and_its_absence_is_reported(graph, probe):
    node, windows, commands, health = connect(graph, probe, use_sim_time=True)
    until(lambda: "/clock is missing" in node.log)
    until(lambda: windows.publish(window(2)) or health["step"] == "2")
    clock = probe.publisher("/clock", Clock)
    until(lambda: clock.publish(Clock(clock=Time(sec=10))) or "has stopped" in health["message"])
    assert len(commands) == 1  # the 10 s before the clock's first reading are no outage
    clock.publish(Clock(clock=Time(sec=10, nanosec=160_000_000)))
    until(lambda: health["mode"] == "replay")
    assert [command["step"] for command in commands] == [2, 3]


def test_bad_input_ends_a_node_with_its_reason(graph):
    node = graph.node(NAME, "controller.horizon=3")
    assert node.wait(60) == 2
    assert "horizon 3 is too short" in node.log


def test_the_plant_in_the_docs_drives_the_controller(graph):
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs/nodes.md").read_text(), re.DOTALL)
    assert "ddmpc" not in code
    Path("plant.py").write_text(code)
    graph.node(NAME, scenario="four_tank", remap="received:=measured")
    plant = graph.start(sys.executable, "plant.py")
    assert plant.wait(120) == 0
    first, second = map(float, plant.log.split()[-2:])
    assert math.dist((first, second), (0.65, 0.77)) < 0.03


def test_rejected_readings_are_counted_in_the_diagnostics(graph, probe):
    seen = probe.diagnostics()
    graph.loop(
        "attack={kind: none, spikes: 0.02, network_noise: 1e-3}", "steps=endless", lockstep=True
    )
    until(lambda: "left out a reading" in seen["ddmpc_controller"]["message"])
    assert int(seen["ddmpc_controller"]["rejected_readings"]) > 0


def test_a_worthless_prediction_is_told_in_the_diagnostics_and_the_log(graph, probe):
    node, windows, _, health = connect(graph, probe, lockstep=True)
    windows.publish(window(2))
    until(lambda: health["mode"] == "solve")
    assert health["prediction_lost"] == "False"
    for step in range(3, 80):
        windows.publish(window(step, value=math.nan))
    until(lambda: health["prediction_lost"] == "True" and "become worthless" in node.log)

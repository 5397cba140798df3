from dataclasses import fields
from pathlib import Path

import pytest
from rcl_interfaces.srv import DescribeParameters, GetParameters, ListParameters
from rclpy.parameter import parameter_value_to_python
from std_msgs.msg import Float64MultiArray

from ddmpc_ros import MPCSettings
from support.ros import NODE, until

NAME = "ddmpc_controller"
FILE = """
/**:
  ros__parameters:
    steps: endless
    attack: {kind: periodic, attacked: 2, start: 0}
    plant.C: "[[1, 0, 0, 0], [0, 1, 0, 0]]"
    controller:
      u_max: [0.25, 0.5]
      u_maxx: 1.0
      horizon: 12
"""


def values(probe, node, *names):
    found = probe.call(f"{node}/get_parameters", GetParameters, names=names).values
    return [parameter_value_to_python(value) for value in found]


def test_a_parameter_file_sets_the_loop_and_a_misspelt_name_gets_a_suggestion(graph, probe):
    Path("loop.yaml").write_text(FILE)
    commands, attack = probe.rows("command"), probe.rows("attack")
    shared = ["--ros-args", "--params-file", "loop.yaml", "-p", "scenario:=four_tank"]
    shared += ["-p", "overrides:='controller.horizon=20; controller.lag=3'"]
    nodes = [graph.start(*NODE, name, *shared) for name in ("plant_sim", "dos_channel", NAME)]
    until(lambda: len(commands) > 10 and len(attack) > 10)
    assert [max(row[name] for row in commands) for name in ("u1", "u2")] == [0.25, 0.5]
    assert all(row["attacked"] == (row["step"] % 3 < 2) for row in attack)
    names = [f"controller.{key}" for key in ("horizon", "lag", "order", "filter", "y_max")]
    assert values(probe, NAME, *names) == [12, 3, 4, True, None]
    for node in nodes:
        assert "'controller.u_maxx' is not known" in node.log
        assert "Did you mean 'controller.u_max'?" in node.log
        assert node.log.count("is not known") == 1


def test_every_setting_is_described_and_a_key_within_a_section_can_be_given(graph, probe):
    graph.node(NAME, **{"controller.input_set.radius": 2})
    names = probe.call(f"{NAME}/list_parameters", ListParameters).result.names
    wanted = {f"controller.{item.name}" for item in fields(MPCSettings)} - {"controller.input_set"}
    assert wanted | {"seed", "plant.x0", "attack.nu_d", "attack.command", "data.files"} < {*names}
    request = {"names": ["controller.u_max", "controller.input_set.radius"]}
    found = probe.call(f"{NAME}/describe_parameters", DescribeParameters, **request).descriptors
    assert [entry.description.split()[0] for entry in found] == ["Upper", "Largest"]
    assert values(probe, NAME, "controller.input_set.kind", request["names"][1]) == ["ball", 2]


def test_a_wrong_value_ends_the_node_with_its_reason(graph):
    node = graph.node(NAME, **{"controller.u_max": "high"})
    assert node.wait(60) == 2
    assert "u_max: needs a number" in node.log


@pytest.mark.parametrize("public", ["0", "1"])
def test_messages_and_service_calls_at_the_same_moment_are_all_served(
    graph, probe, monkeypatch, public
):
    monkeypatch.setenv("DDMPC_PUBLIC_RCLPY", public)
    node, health = graph.node(NAME), probe.diagnostics()[NAME]
    setpoints = probe.publisher("setpoint", Float64MultiArray)
    client = probe.node.create_client(GetParameters, f"{NAME}/get_parameters")
    assert values(probe, NAME, "seed") == [0]
    until(client.service_is_ready)
    for _ in range(200):
        answer = client.call_async(GetParameters.Request(names=["seed"]))
        setpoints.publish(Float64MultiArray(data=[1.0, 2.0, 3.0]))
    until(lambda: answer.done() and "3 values for 2" in health["message"])
    assert node.poll() is None

"""What SROS 2 needs of us. No test needs a DDS that is built with security."""

import shutil
from collections import defaultdict
from contextlib import suppress
from fnmatch import fnmatchcase
from pathlib import Path
from xml.etree import ElementTree as ET

import pytest
from std_msgs.msg import Float64MultiArray
from trajectory_msgs.msg import JointTrajectory

from ddmpc_link.enclaves import enclave_of
from support import ROOT
from support.ros import DDMPC, until

FILES = ["cert.pem", "key.pem", "governance.p7s", "permissions.p7s"]
FILES += ["identity_ca.cert.pem", "permissions_ca.cert.pem"]
LOOP = ["plant_sim", "dos_channel", "ddmpc_controller", "ddmpc_recorder"]
OPERATOR, RIG = "/ddmpc/operator", "/ddmpc/rig"
# rclcpp's TimeSource always makes the first, and with use_sim_time the second, as rclpy's does.
TIME_SOURCE = {("subscribe", "/parameter_events"), ("subscribe", "/clock")}
# What exists only for a while, for a vehicle on a rig, or where control_msgs is installed.
AT_TIMES = {("subscribe", "/tf"), ("subscribe", "/tf_static"), ("publish", "frame")}
AT_TIMES |= {("execute", "ddmpc_controller/follow_joint_trajectory")}


def empty_keys(*nodes):
    """Make a keystore whose files are all there, and which no DDS accepts."""
    for node in nodes:
        (folder := Path(f"keys/enclaves{enclave_of(node)}")).mkdir(parents=True)
        for name in FILES:
            (folder / name).touch()


def policy():
    """Return each enclave's rights as (verb, name), with names relative as they are written."""
    rights = defaultdict(set)
    for enclave in ET.parse(ROOT / "config/policy.xml").iter("enclave"):
        for profile in enclave.iter("profile"):
            for rule in profile:
                ((verb, ruling),) = rule.attrib.items()
                assert ruling == "ALLOW"
                names = (entry.text.replace("~", profile.get("node")) for entry in rule)
                rights[enclave.get("path")] |= {(verb, name) for name in names}
    return rights


def in_use(observer):
    """Return the same as `policy` for the nodes that are running, in whatever namespaces."""
    queries = {
        "publish": observer.get_publisher_names_and_types_by_node,
        "subscribe": observer.get_subscriber_names_and_types_by_node,
        "reply": observer.get_service_names_and_types_by_node,
        "request": observer.get_client_names_and_types_by_node,
    }
    used = defaultdict(set)
    for node, namespace in observer.get_node_names_and_namespaces():
        if namespace != "/" and not node.endswith("_goals"):
            used[RIG if node == "pendulum" else enclave_of(node)] |= {
                (verb, name.removeprefix(f"{namespace}/"))
                for verb, query in queries.items()
                for name, _ in query(node, namespace)
            }
    return used


def test_the_policy_allows_what_the_nodes_use_and_no_more(graph, probe):
    # With no /clock the loops stand still. Only attack.command makes use of `delivered`.
    lossy = "attack.command={kind: bernoulli, probability: 0.2}"
    waiting, vehicle = {"use_sim_time": True}, "plant.outputs=[x, y]"
    for name in LOOP[:3]:
        graph.node(name, lossy, vehicle, remap="__ns:=/lossy", scenario="four_tank", **waiting)
    graph.node("ddmpc_recorder", remap="__ns:=/lossy", **waiting)
    probe.node.create_publisher(Float64MultiArray, "/lossy/setpoint", 1)
    probe.node.create_publisher(JointTrajectory, "/lossy/reference", 1)
    graph.node("plant_sim", remap="__ns:=/plain", **waiting)
    graph.node("plant_bridge", lossy, remap="__ns:=/bench", scenario="pendulum_rig", **waiting)
    graph.start(*DDMPC, "collect", "pendulum_rig", "--namespace", "lab", "--use-sim-time")
    graph.script("pendulum_rig.py", "slow", "--ros-args", "-r", "__ns:=/lab")

    allowed = {path: rights - AT_TIMES for path, rights in policy().items() if path != OPERATOR}
    allowed[RIG] -= TIME_SOURCE  # this driver is in Python, and on the host's clock

    def all_are_up():
        used = in_use(probe.node)
        return all(rights <= used[path] for path, rights in allowed.items())

    with suppress(AssertionError):  # the comparison below says what differs
        until(all_are_up)
    assert in_use(probe.node) == allowed


@pytest.mark.parametrize(
    ("verb", "name", "holders"),
    [
        ("publish", "command", ["ddmpc_controller"]),
        ("publish", "delivered", ["dos_channel"]),
        ("publish", "measured", ["plant_bridge", "plant_sim"]),
        ("publish", "forward_command_controller/commands", ["plant_bridge"]),
        ("publish", "joint_states", ["rig"]),
        ("publish", "setpoint", ["operator"]),
        ("publish", "reference", ["operator"]),
        ("publish", "path", ["operator"]),
        ("call", "ddmpc_controller/follow_joint_trajectory", ["operator"]),
        ("request", "reset", ["operator"]),
        ("request", "ddmpc_controller/set_parameters", ["operator"]),
        ("request", "ddmpc_controller/change_state", ["operator"]),
        ("request", "plant_bridge/set_parameters", []),
        ("reply", "reset", ["plant_bridge", "plant_sim"]),
    ],
)
def test_who_may_move_the_plant(verb, name, holders):
    found = [
        path.removeprefix("/ddmpc/")
        for path, rights in policy().items()
        if any(v == verb and fnmatchcase(name, pattern.lstrip("/")) for v, pattern in rights)
    ]
    assert sorted(found) == holders


@pytest.mark.parametrize("enclave", [RIG, OPERATOR])
def test_a_users_node_may_be_in_cpp_and_follow_a_simulator_in_any_namespace(enclave):
    assert policy()[enclave] >= TIME_SOURCE


def test_the_operator_only_addresses_what_a_node_serves():
    rights = policy()
    own, others = rights.pop(OPERATOR), set().union(*rights.values())
    answers = {"request": "reply", "publish": "subscribe", "call": "execute"}
    for verb, pattern in own - others:
        if verb in answers:
            assert any(v == answers[verb] and fnmatchcase(n, pattern) for v, n in others), pattern


@pytest.mark.parametrize(
    ("command", "present", "missing"),
    [
        (["run", "batch_reactor"], [], "plant_sim"),
        (["run", "batch_reactor"], LOOP[:3], "ddmpc_recorder"),
        (["collect", "pendulum_rig"], ["plant_bridge"], "ddmpc_controller"),
    ],
)
def test_a_wrong_path_or_a_missing_enclave_is_named(ddmpc, command, present, missing):
    empty_keys(*present)
    code, out, err = ddmpc(*command, "--keystore", "keys", "--out", "out")
    assert (code, out, err.count("\n"), Path("out").exists()) == (2, "", 1, False)
    assert f"keys/enclaves/ddmpc/{missing}/cert.pem cannot be read" in err


def test_keys_that_the_dds_cannot_use_start_nothing(graph):
    empty_keys(*LOOP)
    run = graph.start(*DDMPC, "run", "batch_reactor", "--keystore", "keys", "--out", "out")
    assert run.wait(60) == 2
    (line,) = run.log.splitlines()
    assert line.startswith("error: plant_sim cannot start, because security refuses this node")
    assert not Path("out").exists()


@pytest.mark.skipif(not shutil.which("ros2"), reason="ros2cli is not on PyPI")
def test_a_launch_with_such_keys_starts_nothing(graph):
    empty_keys(*LOOP)
    launch = graph.start("ros2", "launch", "ddmpc_ros", "closed_loop.launch.py", "keystore:=keys")
    assert launch.wait(60) == 1
    (line,) = (line for line in launch.log.splitlines() if not line.startswith("[INFO] [launch]"))
    assert "plant_sim cannot start, because security refuses this node" in line


def test_a_middleware_that_would_ignore_the_keys_is_refused(ddmpc, monkeypatch):
    monkeypatch.setenv("RMW_IMPLEMENTATION", "rmw_zenoh_cpp")
    empty_keys(*LOOP)
    code, _, err = ddmpc("run", "batch_reactor", "--keystore", "keys")
    assert (code, "rmw_zenoh_cpp does not enforce a keystore" in err) == (2, True)


def test_a_node_says_so_if_it_is_permitted_to_run_without_its_keys(graph, monkeypatch):
    monkeypatch.setenv("ROS_SECURITY_ENABLE", "true")
    monkeypatch.setenv("ROS_SECURITY_STRATEGY", "Permissive")
    monkeypatch.setenv("ROS_SECURITY_KEYSTORE", "keys")
    channel = graph.node("dos_channel")
    until(lambda: "so this node runs unsecured" in channel.log)
    assert channel.poll() is None

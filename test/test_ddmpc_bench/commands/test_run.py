import os
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
from rclpy.serialization import deserialize_message
from std_msgs.msg import Float64MultiArray
from std_srvs.srv import SetBool
from trajectory_msgs.msg import JointTrajectory

from ddmpc_bench import load_scenario, read_records
from ddmpc_bench.bags.runs import read_run
from ddmpc_bench.ros.processes import check_namespace, keep_apart
from ddmpc_link.process import LAUNCHER
from support import read_summary, read_trace
from support.bags import messages
from support.ros import DDMPC, NODE, is_alive, until

EVERYTHING = [
    "attack.command={kind: bernoulli, probability: 0.2, delay: 0.05, jitter: 0.12}",
    "attack.delay=0.08",
    "attack.jitter=0.15",
    "attack.spikes=0.01",
    "plant.x0=0.1",
    "attack.reorder=0.05",
    "plant.buffer=6",
    "controller.solve_every=2",
    "controller.terminal=none",
    "controller.u_max=5",
    "data.measurement_noise=1e-3",
]
STABLE = ["plant.A=[[-1, 0, 0, 0], [0, -2, 0, 0], [0, 0, -3, 0], [0, 0, 0, -4]]"]
ALONE = ["unshare", "--net", "--map-root-user", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]


def children(process):
    """Return the ids of the nodes that a `ddmpc run` has started, by name."""
    ids = Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split()
    commands = {int(i): Path(f"/proc/{i}/cmdline").read_text().split("\0") for i in ids}
    return {words[3]: i for i, words in commands.items() if "ddmpc_bench.ros.nodes" in words}


def test_lockstep_runs_at_once_each_equal_their_simulation_and_replay(graph, ddmpc):
    variants = {"plain": ["seed=0"], "slow": ["attack.delay=0.3"], "everything": EVERYTHING}
    runs = [
        graph.start(*DDMPC, "run", "--lockstep", "--set", *changes, "--out", name)
        for name, changes in variants.items()
    ]
    codes = dict(zip(variants, [process.wait(120) for process in runs], strict=True))
    assert (codes["plain"], codes["slow"]) == (0, 0)  # the last link is too bad to hold it
    for name, changes in variants.items():
        assert (
            ddmpc("simulate", "--set", *changes, "--out", f"{name}_simulated").code == codes[name]
        )
        assert read_trace(name) == read_trace(f"{name}_simulated")
        assert "commands are identical.\n" in ddmpc("replay", name).out
    command = next(data for topic, *_, data in messages("plain/bag") if topic.endswith("/command"))
    message = deserialize_message(command, JointTrajectory)
    assert (message.joint_names, len(message.points)) == (["u1", "u2"], 10)
    assert message.points[0].time_from_start.nanosec == 200_000_000


def test_the_reactor_is_held_in_real_time_from_the_first_packet_on(graph, ddmpc):
    process = graph.start(*DDMPC, "run", "--set", "steps=70", "--out", "live")
    assert process.wait(120) == 0
    trace, summary = read_trace("live"), read_summary("live")
    assert [int(row["step"]) for row in trace] == list(range(70))
    assert [row["received"] for row in trace[:3]] == ["0", "0", "1"]
    assert {"solve", "replay"} <= set(summary["modes"])
    assert summary["rms_second_half"] < 0.1
    assert summary["latency_ms"]["median"] > 0
    assert process.log.endswith("report: live/report.html\n")
    assert "commands are identical.\n" in ddmpc("replay", "live/bag").out


def test_a_disturbed_run_with_live_changes_is_accounted_for_and_replays(graph, probe, ddmpc):
    network = "attack={kind: none, delay: 0.1, jitter: 0.2, duplicate: 0.3, reorder: 0.15}"
    status = probe.rows("controller_status")
    process = graph.start(*DDMPC, "run", "--set", *STABLE, network, "steps=endless", "--out", "out")
    until(lambda: len(status) > 20)
    probe.publisher("setpoint", Float64MultiArray).publish(Float64MultiArray(data=[0.1, 0.2]))
    until(lambda: status[-1]["setpoint/y2"] == 0.2)
    assert probe.call("jam", SetBool, data=True).success
    until(lambda: status[-1]["mode"] == 2)
    probe.call("jam", SetBool, data=False)
    resumed = until(lambda: status[-1]["mode"] == 0 and status[-1])
    until(lambda: status[-1]["step"] > resumed["step"] + 10)
    process.send_signal(signal.SIGINT)
    assert process.wait(60) == 0
    summary = read_summary("out")
    assert summary["attack"]["manual_losses"] >= 8
    assert (summary["window_age"]["median"] >= 1, summary["attack"]["scheduled_losses"]) == (
        True,
        0,
    )
    assert summary["rejected_packets"]["duplicate"] > 0
    assert "commands are identical.\n" in ddmpc("replay", "out").out


@pytest.mark.parametrize(
    ("victim", "number", "code"),
    [
        (None, signal.SIGINT, 130),
        (None, signal.SIGTERM, 143),
        (None, signal.SIGKILL, -9),
        ("ddmpc_controller", signal.SIGKILL, 1),
        ("ddmpc_recorder", signal.SIGKILL, 1),
    ],
)
def test_a_signal_or_a_death_ends_every_process_and_leaves_a_bag(
    graph, probe, victim, number, code
):
    status = probe.rows("plant_status")
    process = graph.start(*DDMPC, "run", "--set", *STABLE, "steps=9000", "--out", "cut")
    until(lambda: status and status[-1]["step"] > 20)
    nodes, reached = children(process), status[-1]["step"]
    assert len(nodes) == 4
    os.kill(nodes[victim] if victim else process.pid, number)
    assert process.wait(60) == code
    until(lambda: not any(map(is_alive, nodes.values())))
    assert read_run(Path("cut/bag")).steps[-1] >= reached - 10
    assert not victim or f"the node {victim} was killed" in process.log


def test_a_run_that_diverges_exits_with_1_and_keeps_its_results(graph):
    attack = "attack={kind: periodic, attacked: 500, start: 9}"
    assert graph.start(*DDMPC, "run", "--lockstep", "--set", attack, "--out", "lost").wait(120) == 1
    assert read_summary("lost")["verdict"] == "diverged"


def test_an_experiment_over_the_topics_gives_the_plants_true_response(graph):
    quiet = ["plant.process_noise=0", "data.samples=60", "data.signal=prbs", "data.settle=9"]
    process = graph.start(*DDMPC, "collect", "four_tank", "--ros", "--set", *quiet, "--out", "data")
    assert process.wait(120) == 1  # too few samples for its horizon, which it says
    assert "too little data" in process.log
    ((u, y),) = read_records("data/data/record_001.csv", ["u1", "u2"], ["y1", "y2"]).records
    ((right_u, right_y),) = load_scenario("four_tank", [*quiet, "data.measurement_noise=0"]).records
    assert np.array_equal(np.hstack([u, y]), np.hstack([right_u, right_y]))


def test_without_ros_simulate_works_and_run_says_what_to_install(graph):
    hide = "import sys; sys.modules['rclpy'] = None; from ddmpc_bench.commands.cli import main; "
    simulate, run = (
        graph.start(DDMPC[0], "-c", f"{hide}sys.exit(main(['{name}', '--set', 'steps=9']))")
        for name in ("simulate", "run")
    )
    assert (simulate.wait(120), run.wait(120)) == (0, 2)
    assert "ddmpc_ros[ros]" in run.log


@pytest.mark.parametrize(("options", "reach"), [([], "LOCALHOST"), (["--network"], "SUBNET")])
def test_a_simulated_run_finds_no_other_host_unless_asked_to(graph, options, reach):
    if not shutil.which("unshare") or graph.start(*ALONE, "true").wait(60):
        pytest.skip("discovery beyond this host is tried only in a network namespace of our own")
    sourced = ["env", "ROS_AUTOMATIC_DISCOVERY_RANGE=SUBNET", "ROS_STATIC_PEERS=127.0.0.2"]
    sourced += ["CYCLONEDDS_URI=peers.xml"]
    process = graph.start(*ALONE, *sourced, *DDMPC, "run", *options, "--set", "steps=endless")
    until(lambda: len(children(process)) == 4)
    for pid in children(process).values():
        environment = Path(f"/proc/{pid}/environ").read_text().split("\0")
        assert f"ROS_AUTOMATIC_DISCOVERY_RANGE={reach}" in environment
        assert [peers in environment for peers in sourced[2:]] == [bool(options)] * 2


def test_a_middleware_that_cannot_be_confined_gets_a_namespace_of_its_own(monkeypatch):
    assert keep_apart(None) == (None, [])
    monkeypatch.setenv("RMW_IMPLEMENTATION", "rmw_zenoh_cpp")
    (first, (warning,)), (second, _) = keep_apart(None), keep_apart(None)
    assert check_namespace(first) == first != second
    assert f"only its namespace, {first}, keeps" in warning
    assert keep_apart("/mine")[0] == "/mine"


def test_a_node_ends_with_its_launcher_also_if_that_died_first(graph, probe):
    node = " ".join([*NODE, "plant_sim"])
    launcher = graph.start("sh", "-c", f"{LAUNCHER}=$$ {node} & echo $!; wait")
    until(lambda: probe.node.count_publishers("measured"))
    launcher.kill()
    until(lambda: not is_alive(int(launcher.log.split()[0])))
    launcher.wait()
    assert graph.start("env", f"{LAUNCHER}={launcher.pid}", *NODE, "plant_sim").wait(60) == 0


def test_the_public_executor_gives_the_same_run(graph, ddmpc, monkeypatch):
    monkeypatch.setenv("DDMPC_PUBLIC_RCLPY", "1")
    assert graph.start(*DDMPC, "run", "--lockstep", "--out", "public").wait(120) == 0
    ddmpc("simulate", "--out", "simulated")
    assert read_trace("public") == read_trace("simulated")

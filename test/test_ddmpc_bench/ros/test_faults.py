import os
import shutil
import signal
import subprocess

import numpy as np
import pytest
from std_msgs.msg import Float64MultiArray, String
from std_srvs.srv import Trigger

from ddmpc_bench.bags.runs import read_run
from ddmpc_link.status import Mode, Source
from support import run
from support.ros import until

# The reactor made stable, and pushed so that control is told from the safe input.
LOOP = [
    "plant.A=[[-1, 0, 0, 0], [0, -2, 0, 0], [0, 0, -3, 0], [0, 0, 0, -4]]",
    "plant.safe_input=0.25",
    "attack={kind: none}",
    "steps=endless",
]


def wait_for(rows, **values):
    """Wait for a row with these values, later than all so far."""
    start = len(rows)
    return until(lambda: next((r for r in rows[start:] if values.items() <= r.items()), None))


def test_a_killed_controller_or_channel_leaves_the_plant_safe_and_control_resumes(graph, probe):
    plant, controller = probe.rows("plant_status"), probe.rows("controller_status")
    nodes, start = graph.loop(*LOOP)
    wait_for(controller, mode=Mode.SOLVE)
    wait_for(plant, source=Source.COMMAND)

    nodes["ddmpc_controller"].kill()
    safe = wait_for(plant, source=Source.SAFE)
    assert (safe["input/u1"], safe["input/u2"]) == (0.25, 0.25)
    assert plant[plant.index(safe) - 1]["source"] == Source.BUFFER
    assert safe["step"] - max(row["step"] for row in controller if row["mode"] == Mode.SOLVE) <= 11
    start("ddmpc_controller")
    wait_for(plant, source=Source.COMMAND)
    wait_for(controller, mode=Mode.SOLVE)

    nodes["dos_channel"].kill()
    assert wait_for(controller, mode=Mode.ZERO)["plan_age"] >= 10
    wait_for(plant, **{"source": Source.COMMAND, "input/u1": 0, "input/u2": 0})
    start("dos_channel")
    wait_for(controller, mode=Mode.SOLVE)


def test_a_frozen_controller_sends_no_old_commands_and_a_new_run_is_picked_up(graph, probe):
    plant, commands = probe.rows("plant_status"), probe.rows("command")
    nodes, start = graph.loop(*LOOP)
    until(lambda: commands)
    wait_for(plant, source=Source.COMMAND)

    nodes["ddmpc_controller"].send_signal(signal.SIGSTOP)
    safe = wait_for(plant, source=Source.SAFE)
    thawed, before = wait_for(plant, step=safe["step"] + 10), len(commands)
    nodes["ddmpc_controller"].send_signal(signal.SIGCONT)
    wait_for(plant, source=Source.COMMAND)
    steps = [command["step"] for command in commands]
    # The signal may strike between deciding a step and sending it. That one command still leaves.
    # Its step follows the last, or skips one if the round trip has just grown.
    in_hand = steps[before] <= steps[before - 1] + 2
    assert min(steps[before + in_hand :]) >= thawed["step"] - 1

    old_run = plant[-1]["run"]
    nodes["plant_sim"].kill()
    start("plant_sim")
    until(lambda: plant[-1]["run"] != old_run and plant[-1]["source"] == Source.COMMAND)
    # The probe may find the new plant late, but it has heard the controller all along.
    assert next(row["step"] for row in commands if row["run"] != old_run) < thawed["step"]


def test_the_stop_service_latches_the_simulator_until_reset_and_all_nodes_report(graph, probe):
    plant, health = probe.rows("plant_status"), probe.diagnostics()
    probe.node.create_subscription(
        String, "command", lambda _: None, 1
    )  # another type must not be awaited
    graph.loop(*LOOP)
    wait_for(plant, source=Source.COMMAND)
    assert probe.call("stop", Trigger).success
    latched = wait_for(plant, source=Source.LATCHED)
    until(lambda: health["plant_sim"]["level"] == b"\2" and plant[-1]["step"] > latched["step"] + 5)
    assert {row["input/u1"] for row in plant[plant.index(latched) :]} == {0.25}
    assert probe.call("reset", Trigger).success
    wait_for(plant, source=Source.COMMAND)
    until(lambda: health["dos_channel"]["passed"] and health["ddmpc_controller"]["mode"] == "solve")
    assert {"late_commands", "loop_latency_ms"} <= set(health["plant_sim"])
    assert {"plan_age", "losses", "solve_time_ms", "window_age", "round_trip_ms"} <= set(
        health["ddmpc_controller"]
    )


def shell(*commands):
    for command in commands:
        subprocess.run(command.split(), check=True, capture_output=True)


@pytest.fixture
def two_hosts():
    """Yield the command prefixes of two network namespaces, joined to each other alone."""
    if os.geteuid() or not (shutil.which("ip") and shutil.which("nft")):
        pytest.skip("cutting a real link needs root, iproute2 and nftables")
    names = [f"ddmpc{os.getpid()}{side}" for side in "ab"]
    try:
        try:
            shell(*(f"ip netns add {name}" for name in names))
            shell(f"ip -n {names[0]} link add wire type veth peer name wire netns {names[1]}")
            shell(f"ip netns exec {names[1]} nft add table inet jam")
        except subprocess.CalledProcessError as error:
            pytest.skip(f"this kernel has no namespaces or nftables for us: {error.stderr}")
        for number, name in enumerate(names, 1):
            shell(f"ip -n {name} addr add 10.200.0.{number}/24 dev wire")
            shell(f"ip -n {name} link set wire up", f"ip -n {name} link set lo up")
            shell(f"ip -n {name} route add default dev wire")
        # Without the last setting, the two would talk through shared memory.
        settings = "ROS_AUTOMATIC_DISCOVERY_RANGE=SUBNET FASTDDS_BUILTIN_TRANSPORTS=UDPv4"
        yield [f"ip netns exec {name} env {settings}" for name in names]
    finally:
        for name in names:
            subprocess.run(["ip", "netns", "delete", name], check=False, capture_output=True)


def test_a_link_cut_by_nftables_is_ridden_through_like_a_simulated_attack(
    two_hosts, graph, tmp_path
):
    near, far = two_hosts
    common = {"peers": "plant_sim ddmpc_controller ddmpc_recorder"}
    plant = graph.node("plant_sim", *LOOP, prefix=near.split(), **common)
    graph.node("ddmpc_controller", *LOOP, prefix=far.split(), remap="received:=measured", **common)
    recorder = graph.node("ddmpc_recorder", prefix=near.split(), progress=True, **common)

    def let_pass(steps):
        def count():
            return max(map(int, filter(str.isdigit, recorder.log.split())), default=0)

        goal = count() + steps
        until(lambda: count() >= goal)

    let_pass(10)
    shell(
        f"{far} nft add chain inet jam in {{ type filter hook input priority 0 ; policy drop ; }}"
    )
    let_pass(20)
    shell(f"{far} nft delete table inet jam")
    let_pass(20)
    plant.end()
    recorder.end()

    found = read_run(tmp_path / "bag")
    assert " ".join(map(str, found.modes)).count("0" + " 1" * 9 + " 2" * 5) == 1
    assert found.received[-10:].any()
    if (found.modes <= Mode.ZERO).all():  # no command was late, so the runs must be the same
        edges = np.flatnonzero(np.diff(found.lost, append=False)).reshape(-1, 2) + 1
        attack = f"attack={{kind: intervals, intervals: {edges.tolist()}}}"
        simulated = run(*LOOP, attack, f"steps={len(found.steps)}")
        np.testing.assert_allclose(found.inputs, simulated.inputs, atol=1e-9)


def test_a_restarted_controller_keeps_the_live_setpoint_of_its_run_and_of_no_other(graph, probe):
    status = probe.rows("controller_status")
    nodes, start = graph.loop(*LOOP, setpoint=0.5)
    wait_for(status, **{"setpoint/y2": 0.5})
    probe.publisher("setpoint", Float64MultiArray).publish(Float64MultiArray(data=[0.1, 0.2]))
    changed = wait_for(status, **{"setpoint/y2": 0.2})

    nodes["ddmpc_controller"].kill()
    second = start("ddmpc_controller")
    # The probe may miss its first rows, so the restart is known by its log.
    until(lambda: "live setpoint" in second.log)
    count = len(status)
    until(lambda: len(status) > count + 3)
    assert {row["setpoint/y2"] for row in status[status.index(changed) :]} == {0.2}

    for node in (second, nodes["plant_sim"]):
        node.end()
    start("plant_sim"), start("ddmpc_controller")
    assert until(lambda: status[-1]["run"] != changed["run"] and status[-1])["setpoint/y2"] == 0.5

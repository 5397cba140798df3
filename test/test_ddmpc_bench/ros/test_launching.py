import re
import shutil
import signal
from importlib.util import find_spec
from pathlib import Path

import pytest
from std_msgs.msg import Float64MultiArray

from support import FIXTURES, ROOT, read_trace
from support.ros import is_alive, until

pytestmark = pytest.mark.skipif(
    not (find_spec("launch_ros") and shutil.which("ros2")),
    reason="launch_ros and ros2cli are not on PyPI; run these tests where ROS 2 is sourced",
)


def launch(graph, name, *arguments):
    return graph.start("ros2", "launch", "ddmpc_ros", f"{name}.launch.py", *arguments)


def test_the_closed_loop_ends_with_its_run_and_equals_the_simulation(graph, ddmpc):
    changes = ["steps=50", "plant.outputs=[y, n]", "controller.input_weight=1e-3"]
    arguments = ["lockstep:=true", "namespace:=lab", "out:=out", f"overrides:={'; '.join(changes)}"]
    assert launch(graph, "closed_loop", *arguments).wait(120) == 0
    ddmpc("analyze", "out/bag", "--out", "seen")
    ddmpc("simulate", "--set", *changes, "--out", "simulated")
    assert read_trace("seen") == read_trace("simulated")
    assert launch(graph, "closed_loop", *arguments).wait(120) == 1
    assert ddmpc("simulate", "--set", *changes, "--out", "out", "--overwrite").code == 0
    assert not list(Path("out").rglob("*.mcap"))


def test_a_second_launch_into_the_same_folder_starts_no_node(graph, probe, ddmpc):
    commands = probe.rows("/first/command")
    arguments = ["scenario:=four_tank", "overrides:=steps=endless", "out:=out"]
    first = launch(graph, "closed_loop", "namespace:=first", *arguments)
    until(lambda: len(commands) > 5)
    second = launch(graph, "closed_loop", "namespace:=second", *arguments)
    assert (second.wait(60), "process started" in second.log) == (1, False)
    assert "another ddmpc command is writing to out" in second.log
    first.send_signal(signal.SIGINT)
    assert first.wait(60) == 0
    ddmpc("simulate", "--set", "steps=1", "--out", "out", "--overwrite")
    assert not list(Path("out").rglob("*.mcap"))  # the bag was closed, and is known to be ours


def test_a_bad_argument_starts_no_node(graph):
    process = launch(graph, "closed_loop", "overrides:=controller.horizn=9")
    assert process.wait(60) == 1
    assert "Did you mean 'horizon'?" in process.log
    assert "process started" not in process.log


def test_the_bench_loop_drives_the_rig(graph, ddmpc):
    ddmpc("collect", "pendulum", "--out", "twin")
    files = [f"twin/data/record_{number:03}.csv" for number in range(1, 41)]
    graph.script("pendulum_rig.py")
    overrides = f"overrides:=steps=100; data.files=[{', '.join(files)}]"
    assert launch(graph, "hil", "scenario:=pendulum_rig", overrides, "out:=out").wait(120) == 0
    ddmpc("analyze", "out/bag", "--out", "seen")
    angles = [abs(float(row["angle"])) for row in read_trace("seen")]
    assert len(angles) == 100
    assert 0.02 <= max(angles) < 0.3


@pytest.mark.parametrize("stored", ["version_1", "version_2"])
def test_a_recording_replays_through_the_live_node_away_from_any_rig(graph, probe, stored):
    commands = probe.rows("command")
    process = launch(graph, "replay", f"bag:={FIXTURES / stored / 'bag'}")
    assert process.wait(120) == 0
    assert "commands are identical" in process.log
    assert commands == []


PARENT = """
from launch import LaunchDescription
from launch.actions import ExecuteProcess, GroupAction, IncludeLaunchDescription
from launch_ros.actions import PushRosNamespace, SetParameter

def robot(name, **arguments):
    loop = IncludeLaunchDescription({path!r}, launch_arguments=arguments.items())
    return GroupAction([PushRosNamespace(name), SetParameter("controller.u_max", 0.5), loop])

def generate_launch_description():
    return LaunchDescription([
        robot("left", overrides="steps=60", shutdown="false", scenario="four_tank"),
        robot("right", overrides="steps=endless", namespace="right", scenario="four_tank"),
    ])
"""


def test_included_loops_keep_to_their_namespaces_and_one_may_end_alone(graph, probe):
    Path("two.launch.py").write_text(PARENT.format(path=str(ROOT / "launch/closed_loop.launch.py")))
    left, right, root = (probe.rows(f"{space}/command") for space in ("/left", "/right", ""))
    process = graph.start("ros2", "launch", "./two.launch.py")
    until(lambda: process.log.count("finished cleanly") == 3)
    count = len(right)
    until(lambda: len(right) > count + 10)
    assert (left[-1]["step"] >= 59, root, process.poll()) == (True, [], None)
    assert max(max(row["u1"], row["u2"]) for row in right) == 0.5


def test_sigterm_to_the_launch_ends_every_node_and_leaves_the_rig_safe(graph, probe, ddmpc):
    ddmpc("collect", "pendulum", "--out", "twin")
    files = ", ".join(sorted(map(str, Path("twin/data").iterdir())))
    drive = probe.watch(
        "forward_command_controller/commands", Float64MultiArray, lambda m: m.data[0]
    )
    graph.script("pendulum_rig.py")
    process = launch(graph, "hil", "scenario:=pendulum_rig", f"overrides:=data.files=[{files}]")
    until(lambda: any(drive))
    nodes = re.findall(r"process started with pid \[(\d+)", process.log)
    process.terminate()
    process.wait(60)
    until(lambda: not any(map(is_alive, nodes)))
    until(lambda: drive[-5:] == [0] * 5)
    assert len(nodes) == 3


def test_the_example_includes_the_loop_twice(graph, probe):
    left, right = (probe.rows(f"/{space}/command") for space in ("left", "right"))
    assert graph.start("ros2", "launch", ROOT / "examples/two_loops.launch.py").wait(120) == 0
    assert max(row["u1"] for row in right) == 0.75 < max(row["u1"] for row in left)


def test_a_class_of_the_users_is_launched_as_the_controller(graph, ddmpc):
    changes = f"baseline={ROOT}/examples/pid.py:PID"
    arguments = [f"scenario:={ROOT}/examples/pole.yaml", f"overrides:={changes}", "out:=out"]
    assert launch(graph, "closed_loop", "lockstep:=true", *arguments).wait(120) == 0
    ddmpc("analyze", "out/bag", "--out", "seen")
    ddmpc("simulate", "out", "--out", "simulated")
    assert read_trace("seen") == read_trace("simulated")


def test_the_jammer_is_launched_in_a_namespace(graph, probe):
    attack = "overrides:=period=0.1; attack={kind: periodic, attacked: 1, start: 1}"
    process = launch(graph, "jam", "topics:=in", "to:=out", "namespace:=lab", attack)
    seen = probe.watch("/lab/out", Float64MultiArray)
    publisher = probe.publisher("/lab/in", Float64MultiArray)
    until(lambda: publisher.publish(Float64MultiArray(data=[1.0])) or seen)
    process.send_signal(signal.SIGINT)
    assert (process.wait(60), [*seen[0].data]) == (0, [1.0])

"""Real nodes on a /clock that the test moves, and sets back and far ahead."""

from pathlib import Path

import rclpy
from rclpy.time import Time
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64MultiArray
from trajectory_msgs.msg import JointTrajectory

from ddmpc_bench.bags.runs import read_run
from support.ros import until

TICK, PERIOD = 0.02, 0.1
JUMPS = {"jumped back": -4000, "jumped ahead": 10**5}


class World:
    """Publishes /clock, and a rig's readings that are stamped by it."""

    def __init__(self, probe):
        self.now, self.elapsed = 5000.0, 0.0
        self._clock = probe.publisher("/clock", Clock)
        self._states = probe.node.create_publisher(JointState, "joint_states", 10)
        self._health = probe.diagnostics()

    def run_until(self, condition):
        def tick():
            self.now, self.elapsed = self.now + TICK, self.elapsed + TICK
            state = JointState(name=["cart", "pole"], position=[0.0, 0.0])
            state.header.stamp = Time(seconds=self.now).to_msg()
            self._clock.publish(Clock(clock=state.header.stamp))
            self._states.publish(state)
            return condition()

        until(tick)

    def _run_until_told(self, words, silent):
        """Each node says it for a few seconds only, and not all in the same ones."""

        def all_have_told():
            silent.difference_update([n for n in silent if words in self._health[n]["message"]])
            return not silent

        self.run_until(all_have_told)

    def jump_about(self, rows, nodes):
        """Check that rows go on coming after each jump, and that these nodes tell of it."""
        # The run does not wait for the recorder's clock, and no node can see a jump without one.
        self.run_until(lambda: len(rows()) > 3 and all(self._health[n]["stamp"] for n in nodes))
        for words, jump in JUMPS.items():
            self.now, count = self.now + jump, len(rows())
            self._run_until_told(words, {*nodes})
            self.run_until(lambda count=count: len(rows()) > count + 5)
            assert rows()[-1]["step"] <= self.elapsed / PERIOD  # the jump was given no steps


def test_a_loop_and_its_recorder_go_on_when_the_clock_jumps(graph, probe):
    names = ["plant_sim", "dos_channel", "ddmpc_controller", "ddmpc_recorder"]
    options = {"use_sim_time": True, "peers": " ".join(names)}
    changes = ("steps=endless", "attack={kind: none, delay: 0.04}")
    nodes = [graph.node(name, *changes, scenario="four_tank", **options) for name in names[:3]]
    nodes.append(graph.node(names[3], **options))
    status = probe.rows("plant_status")
    World(probe).jump_about(lambda: [row for row in status if row["source"] == 0], names)
    step = status[-1]["step"]
    assert [node.end() for node in nodes] == [0] * 4
    assert read_run(Path("bag")).steps[-1] >= step


def test_a_run_does_not_begin_until_the_controller_has_heard_the_clock(graph, probe):
    names = ["plant_sim", "dos_channel", "ddmpc_controller"]
    options = {"use_sim_time": True, "peers": " ".join(names), "scenario": "four_tank"}
    for name, topic in zip(names, ["/clock", "/clock", "/late_clock"], strict=True):
        graph.node(name, "steps=endless", remap=f"/clock:={topic}", **options)
    status, health, world = probe.rows("plant_status"), probe.diagnostics(), World(probe)
    world.run_until(lambda: "waiting for /clock" in health[names[2]]["message"])
    world.run_until(lambda: "waiting for ddmpc_controller" in health[names[0]]["message"])
    assert not status
    late = probe.publisher("/late_clock", Clock)
    world.run_until(
        lambda: (
            late.publish(Clock(clock=Time(seconds=world.now).to_msg()))
            or any(row["source"] == 0 for row in status)
        )
    )


def test_the_bridge_goes_on_sending_windows_when_the_clock_jumps(graph, probe):
    other = rclpy.create_node("rig", context=probe.node.context, enable_rosout=False)
    other.create_subscription(JointTrajectory, "measured", lambda _: None, 1)
    drive = "forward_command_controller/commands"
    other.create_subscription(Float64MultiArray, drive, lambda _: None, 1)
    other.create_publisher(JointTrajectory, "command", 1)
    changes = ("steps=endless", f"period={PERIOD}")
    graph.node("plant_bridge", *changes, scenario="pendulum_rig", use_sim_time=True)
    windows = probe.rows("measured")
    try:
        World(probe).jump_about(lambda: windows, ["plant_bridge"])
    finally:
        other.destroy_node()

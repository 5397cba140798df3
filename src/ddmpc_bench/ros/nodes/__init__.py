"""The node executables. Each is handed its own part of a scenario, and nothing else."""

import sys
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

from ddmpc_link import topics
from ddmpc_link.errors import InputError
from ddmpc_link.process import StopRequest, collect_rarely, end_with_launcher, use_one_thread

__all__ = ["main", "require_ros"]

_NODES = {
    topics.PLANT_SIM: ("plant_sim.node.simulator", "SimulatorRole", "plant_setup"),
    topics.PLANT_BRIDGE: ("plant_sim.node.bridge", "BridgeRole", "plant_setup"),
    topics.CHANNEL: ("dos_channel.node", "ChannelRole", "channel_setup"),
    topics.CONTROLLER: ("ddmpc_ros.runtime.node", "ControllerRole", "own_setup"),
    topics.BASELINE: ("ddmpc_ros.runtime.guest_node", "GuestRole", "guest_setup"),
    topics.JAMMER: ("dos_channel.jammer_node", "JammerRole", "jammer_setup"),
    topics.RECORDER: ("ddmpc_bench.ros.nodes.recorder", "RecorderRole", None),
    topics.PLAYER: ("ddmpc_bench.ros.nodes.player", "PlayerRole", None),
}
_MESSAGES = ("std_msgs", "sensor_msgs", "trajectory_msgs", "diagnostic_msgs", "nav_msgs")
_PACKAGES = ("rclpy", "std_srvs", *_MESSAGES)


def require_ros() -> None:
    """Say what to install if ROS is absent or too old."""
    # Lifecycle nodes came with Humble. Looking for their folder spares us loading rclpy.
    rclpy = find_spec("rclpy")
    if rclpy and rclpy.origin and not Path(rclpy.origin).with_name("lifecycle").exists():
        raise InputError(
            f"this needs ROS 2 Humble or later, and the rclpy in {Path(rclpy.origin).parent} is "
            "older. Source a newer ROS 2 or, in a shell with none sourced, run "
            "`pip install '.[ros]'` in the checkout. `ddmpc simulate` works without ROS."
        )
    if missing := [name for name in _PACKAGES if not find_spec(name)]:
        raise InputError(
            f"this needs ROS 2, and {missing[0]} is not installed. Source your ROS 2 installation "
            "or, if you have none, install the extra ddmpc_ros[ros]: `pip install '.[ros]'` in the "
            "checkout. `ddmpc simulate` works without it."
        )


def main(name: str | None = None) -> int:
    """Run the node with this name; by default, the name that the program was called by."""
    stop = StopRequest()
    end_with_launcher()
    use_one_thread()
    collect_rarely()
    name = name or Path(sys.argv[0]).name
    if {"-h", "--help"} & set(sys.argv):
        parameter = "scenario:=NAME_OR_FILE" if _NODES[name][2] else "bag:=FOLDER"
        parameter = "topics:=TOPIC -p overrides:=KEY=VALUE" if name == topics.JAMMER else parameter
        print(f"usage: {name} --ros-args -p {parameter}\nSee docs/nodes.md for the rest.")
        return 0
    try:
        require_ros()
        if len(sys.argv) > 1 and sys.argv[1] != "--ros-args":
            raise InputError(f"unexpected '{sys.argv[1]}'. Write: {name} --ros-args -p KEY:=VALUE")
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2

    from ddmpc_link.node.base import run_role

    module, role, part = _NODES[name]
    make = getattr(import_module(module), role)
    if not part:
        return run_role(make, stop)

    if name == topics.JAMMER:
        from ddmpc_bench.scenarios.document import split_overrides
        from ddmpc_bench.scenarios.jamming import load_jamming

        return run_role(lambda: make(lambda n, o: load_jamming(n, split_overrides(o))[0]), stop)

    from ddmpc_bench.ros.nodes.settings import PartLoader

    return run_role(lambda: make(PartLoader(part)), stop)

"""Includes our loop twice, in two namespaces: `ros2 launch examples/two_loops.launch.py`."""

from pathlib import Path

from launch import LaunchDescription
from launch.actions import GroupAction, IncludeLaunchDescription
from launch.substitutions import PathJoinSubstitution
from launch_ros.actions import PushRosNamespace, SetParametersFromFile
from launch_ros.substitutions import FindPackageShare

LOOP = PathJoinSubstitution([FindPackageShare("ddmpc_ros"), "launch", "closed_loop.launch.py"])
PARAMETERS = str(Path(__file__).with_name("parameters.yaml"))


def loop(name: str, *more: SetParametersFromFile) -> GroupAction:
    """Return one loop. With `shutdown` off, its end leaves the other running."""
    arguments = {"scenario": "four_tank", "overrides": "steps=100", "shutdown": "false"}
    included = IncludeLaunchDescription(LOOP, launch_arguments=arguments.items())
    return GroupAction([PushRosNamespace(name), *more, included])


def generate_launch_description() -> LaunchDescription:
    """Return one loop as it is shipped, and one with the parameters beside this file."""
    return LaunchDescription([loop("left"), loop("right", SetParametersFromFile(PARAMETERS))])

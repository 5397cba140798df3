"""Drives a rig along Nav2's plan: `ros2 launch examples/with_nav2.launch.py scenario:=rig.yaml`.

The loop is in the namespace `ddmpc`, so the scenario must name the rig's topics with a leading /.
"""

from launch import LaunchDescription
from launch.actions import GroupAction, IncludeLaunchDescription
from launch.substitutions import LaunchConfiguration, PathJoinSubstitution
from launch_ros.actions import PushRosNamespace, SetRemap
from launch_ros.substitutions import FindPackageShare

LOOP = PathJoinSubstitution([FindPackageShare("ddmpc_ros"), "launch", "hil.launch.py"])


def generate_launch_description() -> LaunchDescription:
    """Return the loop, with its topic `path` joined to the planner server's."""
    loop = IncludeLaunchDescription(
        LOOP, launch_arguments=[("scenario", LaunchConfiguration("scenario"))]
    )
    parts = [PushRosNamespace("ddmpc"), SetRemap("path", "/plan"), loop]
    return LaunchDescription([GroupAction(parts)])

"""A recording's packets through the live controller, in a namespace that no rig listens to."""

from typing import Any

from ddmpc_bench.ros.launching import describe, replay_actions


def generate_launch_description() -> Any:
    """Return the launch description."""
    return describe(replay_actions, bag=None, run="0", overrides="", shutdown="true")

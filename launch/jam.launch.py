"""The jammer: it relays topics of any type through an attack."""

from typing import Any

from ddmpc_bench.ros.launching import describe, jam_actions


def generate_launch_description() -> Any:
    """Return the launch description."""
    return describe(
        jam_actions,
        topics=None,
        to="",
        scenario="",
        overrides="",
        namespace="",
        use_sim_time="false",
        shutdown="true",
    )

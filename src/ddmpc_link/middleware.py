"""What the environment tells ROS and its middleware about discovery, before a node starts."""

import os
from importlib import metadata
from pathlib import Path

__all__ = [
    "THIS_HOST_ONLY",
    "is_humble",
    "middleware",
    "rclpy_version",
    "this_host_only",
    "use_short_heartbeats",
]

_PROFILES = ("FASTRTPS_DEFAULT_PROFILES_FILE", "FASTDDS_DEFAULT_PROFILES_FILE")

_FAST_DDS = dict.fromkeys("34567", (2, "FASTRTPS")) | dict.fromkeys(("9", "10"), (3, "FASTDDS"))
"""By rclpy's major version: that of Fast DDS, and its name in variables and files."""

THIS_HOST_ONLY = {
    "ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST",  # a sourced Jazzy sets SUBNET
    "ROS_STATIC_PEERS": "",
    # Fast DDS obeys these whatever the range: they name servers, and ask them for everything.
    "ROS_DISCOVERY_SERVER": "",
    "ROS2_EASY_MODE": "",
    "ROS_SUPER_CLIENT": "",
    "FASTDDS_BUILTIN_TRANSPORTS": "",  # only the RMW's own choice of transports overrules this
    # Each of these may name a file that lists peers or servers.
    "CYCLONEDDS_URI": "",
    "FASTDDS_ENVIRONMENT_FILE": "",
    **dict.fromkeys(_PROFILES, ""),
    "SKIP_DEFAULT_XML_FILE": "1",  # Fast DDS's file in the working directory
}
"""The environment in which a node on Fast DDS or Cyclone DDS finds no other host, after Humble.

Empty stands for unset: a launch file can only add variables, so each node removes the empty ones.
"""


def rclpy_version() -> str:
    """Return the version of the rclpy that is installed, without loading it; empty if unknown."""
    try:
        return metadata.version("rclpy")
    except metadata.PackageNotFoundError:
        return ""


def is_humble() -> bool:
    """Return whether rclpy is Humble's, which knows no discovery range."""
    return rclpy_version().startswith("3.3.")


def middleware() -> str:
    """Return the name of the RMW that a node will load."""
    return os.environ.get("RMW_IMPLEMENTATION") or "rmw_fastrtps_cpp"


def this_host_only() -> dict[str, str]:
    """Return `THIS_HOST_ONLY` for this distribution. Later ones warn of Humble's variable."""
    return THIS_HOST_ONLY | ({"ROS_LOCALHOST_ONLY": "1"} if is_humble() else {})


def use_short_heartbeats() -> None:
    """Give Fast DDS our profile, with its quick heartbeats, unless the user has one."""
    for name in THIS_HOST_ONLY:
        if os.environ.get(name) == "":  # Fast DDS would look for a file or transport of that name
            del os.environ[name]
    known = _FAST_DDS.get(rclpy_version().partition(".")[0])
    if known and not any(name in os.environ for name in _PROFILES):
        (version, name), local = known, os.environ.get("SKIP_DEFAULT_XML_FILE") != "1"
        if not (local and Path(f"DEFAULT_{name}_PROFILES.xml").exists()):
            ours = Path(__file__).parent / "node" / f"fast_dds_{version}.xml"
            os.environ[f"{name}_DEFAULT_PROFILES_FILE"] = str(ours)

import os
from pathlib import Path
from xml.etree import ElementTree

import pytest

from ddmpc_bench.ros.processes import prepare_ros
from ddmpc_link import middleware


def profiles():
    return {name: value for name, value in os.environ.items() if "PROFILES" in name}


@pytest.fixture(
    params=[("7.1.6", "FASTRTPS", "heartbeatPeriod"), ("9.1.2", "FASTDDS", "heartbeat_period")]
)
def release(request, monkeypatch, tmp_path):
    """Return the name of that release's Fast DDS, and its word for the heartbeat's period."""
    monkeypatch.setattr(os, "environ", {})
    monkeypatch.setattr(middleware, "rclpy_version", lambda: request.param[0])
    monkeypatch.chdir(tmp_path)
    return request.param[1:]


def test_each_fast_dds_gets_the_profile_in_its_own_spelling(release):
    name, heartbeat = release
    middleware.use_short_heartbeats()
    profile = ElementTree.parse(os.environ.pop(f"{name}_DEFAULT_PROFILES_FILE"))
    assert not profiles()
    for period in (heartbeat, "initialAnnouncements/{*}period"):
        assert int(profile.findtext(f".//{{*}}{period}/{{*}}nanosec")) == 10**8


@pytest.mark.parametrize("name", ["FASTRTPS", "FASTDDS"])
def test_a_users_own_profile_is_left_in_force(release, name):
    os.environ[variable := f"{name}_DEFAULT_PROFILES_FILE"] = "mine.xml"
    middleware.use_short_heartbeats()
    assert profiles() == {variable: "mine.xml"}
    del os.environ[variable]
    Path(f"DEFAULT_{release[0]}_PROFILES.xml").touch()
    middleware.use_short_heartbeats()
    assert not profiles()


# All that rcl, Fast DDS 2.6 to 3.6, Cyclone DDS and their RMWs read about whom to reach, and how.
OF_A_ROBOT = (
    "ROS_AUTOMATIC_DISCOVERY_RANGE",
    "ROS_STATIC_PEERS",
    "ROS_DISCOVERY_SERVER",
    "ROS_SUPER_CLIENT",
    "ROS2_EASY_MODE",
    "FASTDDS_BUILTIN_TRANSPORTS",
    "FASTDDS_ENVIRONMENT_FILE",
    "FASTDDS_DEFAULT_PROFILES_FILE",
    "FASTRTPS_DEFAULT_PROFILES_FILE",
    "SKIP_DEFAULT_XML_FILE",
    "CYCLONEDDS_URI",
)


@pytest.mark.parametrize("launched", [False, True])
def test_a_simulated_loop_inherits_no_way_to_a_robot_and_no_empty_variable(release, launched):
    os.environ.update(dict.fromkeys(OF_A_ROBOT, "the robot's"))
    if launched:
        os.environ.update(middleware.this_host_only())
    else:
        prepare_ros(confined=True)
    middleware.use_short_heartbeats()  # as each node does first
    assert "ddmpc_link" in os.environ.pop(f"{release[0]}_DEFAULT_PROFILES_FILE")
    left = {name: os.environ[name] for name in OF_A_ROBOT if name in os.environ}
    assert left == {"ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST", "SKIP_DEFAULT_XML_FILE": "1"}


def test_a_loop_with_a_rig_keeps_the_environment(release):
    os.environ.update(before := dict.fromkeys(OF_A_ROBOT, "the robot's"))
    prepare_ros(confined=False)
    middleware.use_short_heartbeats()
    assert before.items() <= os.environ.items()

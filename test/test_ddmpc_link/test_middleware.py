import os
from pathlib import Path
from xml.etree import ElementTree

import pytest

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

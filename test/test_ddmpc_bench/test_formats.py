"""A stored result of each format. That of format 2 is a slow link in real time."""

import json

import numpy as np
import pytest
from rclpy.serialization import serialize_message
from std_msgs.msg import String

from ddmpc_bench import load_scenario, simulate
from ddmpc_bench.bags.runs import read_run
from ddmpc_bench.formats import corrections
from ddmpc_link.encoding import decode_string
from support import FIXTURES, read_summary, read_trace
from support.bags import messages, write_bag


@pytest.mark.slow
@pytest.mark.parametrize(("version", "late"), [(1, "drop"), (2, "use"), (3, "use")])
def test_a_stored_bag_opens_replays_and_gives_a_scenario_of_its_own_behaviour(ddmpc, version, late):
    stored = FIXTURES / f"version_{version}"
    assert read_run(stored).setups["controller_setup"]["ddmpc_format"] == version
    # While their slow link was being found, the later two swung out to over ten times their start.
    assert ddmpc("analyze", stored, "--out", "seen").code == (version > 1)
    assert read_summary("seen")["verdict"] == ("astray" if version > 1 else "held")
    assert read_trace("seen") == read_trace(stored)
    assert ddmpc("replay", stored, "--out", "again").code == 0
    assert read_summary("again")["verdict"] == "identical"
    scenarios = [load_scenario(folder) for folder in (stored, "seen")]
    assert [scenario.controller.late for scenario in scenarios] == [late] * 2
    assert {scenario.controller.spikes for scenario in scenarios} == {
        "accept" if version == 1 else "reject"
    }
    assert np.array_equal(*(simulate(scenario, describe=False).outputs for scenario in scenarios))


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_formats_from_3_on_have_its_defaults(version):
    scenario = load_scenario("stirred_tank", [f"format={version}"])
    settings = scenario.controller
    new = [
        scenario.general.choose,
        settings.likelihood == "auto",
        settings.cautious,
        settings.probe,
    ]
    assert new == [version >= 3] * 4


@pytest.mark.slow
def test_the_replay_of_an_old_bag_that_differs_names_the_faults_corrected_since(ddmpc):
    def with_limit(data):
        content = json.loads(decode_string(data))
        content["scenario"]["controller"]["y_max"] = 0.01
        return serialize_message(String(data=json.dumps(content)))

    entries = [
        (*entry[:3], with_limit(entry[3])) if entry[0] == "/controller_setup" else entry
        for entry in messages(FIXTURES / "version_2/bag")
    ]
    result = ddmpc("replay", write_bag("limited", entries))
    assert (result.code, "recorded in format 2" in result.out) == (1, True)
    assert "output limit" in result.out
    assert "learn" not in result.out


@pytest.mark.parametrize(
    ("controller", "changes", "unstable", "named"),
    [
        ({"u_max": 1, "terminal": "soft"}, [{"setpoint": 1}], False, []),
        ({"u_max": 1}, [], True, ["no room"]),
        ({"terminal": "soft"}, [], True, ["worthless"]),
        ({"y_min": 0}, [], False, ["output limit"]),
        ({}, [{"limits": {"rate_limit": 1}}], False, ["rate limit", "later outages"]),
        ({}, [{"reference": [[1]]}], True, ["worthless", "later outages"]),
    ],
)
def test_only_the_faults_of_format_3_that_a_run_could_meet_are_named(
    controller, changes, unstable, named
):
    faults = corrections(3, controller, changes, unstable=unstable)
    assert all(words in fault for words, fault in zip(named, faults, strict=True))
    assert not corrections(4, controller, changes, unstable=unstable)


def test_the_filter_bank_is_named_only_for_a_run_that_met_a_fault():
    (named,) = corrections(3, {}, surprised=True)
    assert ("filter bank" in named, corrections(3, {}, surprised=False)) == (True, [])

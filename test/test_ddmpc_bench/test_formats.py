"""A stored result of each format. That of format 2 is a slow link in real time."""

import numpy as np
import pytest

from ddmpc_bench import load_scenario, simulate
from ddmpc_bench.bags.runs import read_run
from support import FIXTURES, read_summary, read_trace


@pytest.mark.parametrize(("version", "late"), [(1, "drop"), (2, "use")])
def test_a_stored_bag_opens_replays_and_gives_a_scenario_of_its_own_behaviour(ddmpc, version, late):
    stored = FIXTURES / f"version_{version}"
    assert read_run(stored).setups["controller_setup"]["ddmpc_format"] == version
    assert ddmpc("analyze", stored, "--out", "seen").code == 0
    assert read_trace("seen") == read_trace(stored)
    assert ddmpc("replay", stored, "--out", "again").code == 0
    assert read_summary("again")["verdict"] == "identical"
    scenarios = [load_scenario(folder) for folder in (stored, "seen")]
    assert [scenario.controller.late for scenario in scenarios] == [late] * 2
    assert {scenario.controller.spikes for scenario in scenarios} == {
        ("accept", "reject")[version - 1]
    }
    assert np.array_equal(*(simulate(scenario, describe=False).outputs for scenario in scenarios))

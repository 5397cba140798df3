import numpy as np

from ddmpc_bench import load_scenario
from ddmpc_link.packet import Packet
from ddmpc_link.status import Source
from plant_sim.pilot import PilotedStation
from support import ROOT


def course(script, role="fallback", *more):
    """Each entry is the pilot's command and ours, or None. Returns the inputs and their sources."""
    overrides = [f"plant.pilot_role={role}", *more]
    scenario = load_scenario(ROOT / "examples/robots/balancing.yaml", overrides)
    station, found = PilotedStation(scenario.plant_setup(), 1, scenario.plant), []
    for step, (pilot, plan) in enumerate(script):
        station.pilot = None if pilot is None else np.array([pilot], dtype=float)
        if plan:
            station.actuator.offer(Packet(1, step, ("push",), np.array(plan, dtype=float)[:, None]))
        found.append((station.actuate(step)[0], station.source))
    return [*map(list, zip(*found, strict=True))]


def test_control_passes_both_ways_without_a_bump():
    u, sources = course([(1, None)] * 3 + [(1, [3, 3])] * 12 + [(1, None)] * 13)
    np.testing.assert_allclose(u[:15], [1] * 3 + [*np.linspace(1, 3, 11), 3])
    np.testing.assert_allclose(u[15:], [3, *np.linspace(3, 1, 11), 1])
    assert (
        sources
        == [Source.PILOT] * 3 + [Source.COMMAND] * 12 + [Source.BUFFER] + [Source.PILOT] * 12
    )


def test_the_pilot_takes_over_from_a_plan_that_has_run_out_and_the_safe_input_from_the_pilot():
    u, sources = course([(9, [0])] * 2 + [(None, None)])
    assert (u, sources) == ([5, 5, 0], [Source.PILOT, Source.PILOT, Source.SAFE])


def test_in_an_experiment_the_excitation_is_added_within_the_limits_and_only_with_a_pilot():
    assert course([(1, None), (1, [0.5]), (4.8, [0.5]), (None, [0.5])], "base")[0] == [1, 1.5, 5, 0]


def test_the_pilot_keeps_the_hard_limits_too_and_the_safe_input_comes_at_once():
    script = [(0, None), (4, None), (4, None), (4, None), (4, [-4, -4]), (4, None), (None, None)]
    limits = "controller.rate_limit=1", "controller.input_set={kind: ball, radius: 2.5}"
    np.testing.assert_allclose(course(script, "fallback", *limits)[0], [0, 1, 2, 2.5, 2.5, 1.85, 0])
    added = course([(0, None), (0, [4]), (0, [4]), (None, [4])], "base", *limits)[0]
    assert added == [0, 1, 2, 0]

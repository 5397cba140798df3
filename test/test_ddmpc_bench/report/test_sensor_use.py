"""What the forecast, the nodes, the summary and the verdict say of failing sensors."""

from pathlib import Path

import numpy as np
import pytest

from ddmpc_bench import load_scenario, simulate
from ddmpc_bench.report.facts import card_facts
from ddmpc_bench.report.summary import summarise
from ddmpc_bench.report.verdict import verdict
from ddmpc_link import topics
from support import outages, read_summary, read_trace, run
from support.ros import DDMPC, until

FAULTS = (
    "attack.faults=[{outputs: [y2], kind: intervals, intervals: [[20, 30]]}, "
    "{outputs: [y1], reading: 3, kind: intervals, intervals: [[50, 70]]}]"
)


def test_each_reading_is_accounted_for():
    use = run(outages(0), FAULTS, "steps=90").sensor_use
    assert [np.flatnonzero(c).tolist() for c in use.missing.T] == [[], [*range(20, 30)]]
    assert [*range(50, 70)] == np.flatnonzero(use.left_out[:70, 0]).tolist()
    assert not use.left_out[72:].any() | use.left_out[:, 1].any()


def test_a_reading_that_a_later_window_holds_is_used_and_not_missing():
    changes = outages(1), "steps=60"
    partly = run(*changes, "attack.outputs=[y1]")
    assert not partly.sensor_use.missing[:-2].any()
    assert not partly.lost.any()


@pytest.mark.parametrize(
    ("output", "value", "said"),
    [
        ("y1", 0, "kept"),
        ("y1", 9, "passed at 30 steps"),
        ("y1", np.nan, "unknown at 20 steps"),  # a reading stands for the horizon of 10 steps
        ("y2", np.nan, "kept"),
    ],
)
def test_a_limit_is_called_kept_only_if_its_output_was_measured(output, value, said):
    found = simulate(load_scenario("batch_reactor", ["controller.y_max=[8, .inf]", "steps=90"]))
    (status,) = found.series[topics.PLANT_STATUS]
    status.values()[40:70, 0, status.names.index(f"output/{output}")] = value
    assert dict(card_facts(summarise(found)))["Output limits"] == said


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_the_forecast_without_a_sensor_is_borne_out(seed):
    forecast = load_scenario("batch_reactor", [f"seed={seed}"]).mpc.forecast()
    assert forecast.without[0] < forecast.without[1] <= forecast.outage_steps
    for name, steps in zip(("y1", "y2"), forecast.without, strict=True):
        dead = f"attack.faults=[{{outputs: [{name}], start: 30}}]"
        found = run(f"seed={seed}", outages(steps, start=40), dead, "steps=1000")
        assert found.errors[500:].max() < 10 * found.errors[40:500].max() < 1e3


@pytest.mark.slow
def test_the_nodes_name_the_sensors_equal_the_simulation_and_replay(graph, ddmpc):
    changes = ["--set", outages(2, 3), FAULTS, "steps=90"]
    nodes = graph.start(*DDMPC, "run", "--lockstep", *changes, "--out", "nodes")
    told = ddmpc("simulate", *changes, "--out", "alone").out
    assert nodes.wait(120) == 0
    assert "y2 gives no reading" in nodes.log
    assert "y1 is stuck, and is left out" in nodes.log
    assert read_trace("nodes") == read_trace("alone")
    assert "commands are identical.\n" in ddmpc("replay", "nodes").out
    sensors = read_summary("nodes")["sensors"]
    assert sensors == read_summary("alone")["sensors"]
    assert (sensors["y2"]["missing"] > 5, sensors["y1"]["stuck_at_end"]) == (True, False)
    assert "without y1: outages of up to" in told
    assert "The sensor of y1 was found stuck at step" in told
    assert 'alt="Figure: sensors"' in Path("nodes/report.html").read_text()


def test_the_diagnostics_say_that_the_sensors_left_do_not_suffice(graph, probe):
    health = probe.diagnostics()["ddmpc_controller"]
    changes = "attack={faults: [{outputs: [position], start: 5}]}", "steps=endless", "plant.x0=0"
    nodes, _ = graph.loop(*changes, "plant.process_noise=0", scenario="pendulum")
    said = "without position, no sensor shows an unstable or integrating mode"
    until(lambda: said in health["message"] and said in nodes["ddmpc_controller"].log)
    assert (health["level"], health["silent_sensors"]) == (b"\2", "position")
    assert health["forecast_without/position"] == "None"


@pytest.mark.parametrize("reading", ["missing", "last"])
def test_a_rig_is_not_called_held_on_the_word_of_a_failed_sensor(reading):
    fault = f"attack.faults=[{{outputs: [y2], reading: {reading}, start: 50}}]"
    recording = simulate(load_scenario("batch_reactor", [outages(0), fault]), describe=False)
    assert verdict(recording)[0] == "held"

    # The same run as a rig would have recorded it: with what its own sensor said.
    rig = simulate(load_scenario("batch_reactor", [outages(0), fault]), describe=False)
    series = rig.series[topics.PLANT_STATUS][0]
    series.values()[50:, 0, series.names.index("output/y2")] = np.nan if reading == "missing" else 0
    rig.scenario["plant"]["kind"], rig.scenario["attack"]["faults"] = "rig", []
    word, sentence = verdict(rig)
    assert (word, "y2 gave no true reading" in sentence) == ("unjudged", True)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("attack.outputs=[y3]", "attack.outputs: 'y3' is no output"),
        ("attack.faults=[{outputs: [u1]}]", "attack.faults: 'u1' is no output"),
        ("attack.faults=[{outputs: [y1], reading: dead}]", "must be missing, last or a number"),
        ("attack.faults=[{reading: last}]", "the key 'outputs' is missing"),
        ("attack.faults=[y1]", "needs entries such as"),
        ("attack.faults=[{outputs: [y1], attacked: 3}]", "belongs to kind periodic"),
        ("attack.resolution=[1, 2, 3]", "attack.resolution"),
    ],
)
def test_a_wrong_key_is_refused_with_its_remedy(ddmpc, change, message):
    result = ddmpc("simulate", "--set", change)
    assert (result.code, message in result.err) == (2, True)

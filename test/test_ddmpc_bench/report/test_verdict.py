"""benchmarks/trust.py counts both kinds of mistake over a hundred seeds."""

import csv
import pickle
from pathlib import Path

import numpy as np
import pytest

from ddmpc_bench import load_scenario, simulate
from ddmpc_bench.bags.runs import read_run
from ddmpc_bench.report.explained import output_deviations
from ddmpc_bench.report.summary import summarise
from ddmpc_bench.report.verdict import verdict
from support import outages, read_summary, run
from support.bags import changed, messages, write_bag

NOISY = [
    "four_tank",
    "plant={time: discrete, A: [[0.3]], B: [[0.7]], C: [[1]], x0: 0.125}",
    "attack={kind: none, network_noise: 0.05}",
    "data.measurement_noise=0.05",
    "controller={horizon: 10, lag: 2, noise_bound: 0.05, input_weight: 1}",
    "choose=false",
]
REACTOR = "batch_reactor"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("word", "settings"),
    [
        ("astray", [REACTOR, "attack={kind: intervals, intervals: [[147, 200]]}", "seed=3"]),
        ("astray", [REACTOR, "attack={kind: intervals, intervals: [[147, 199]]}", "seed=3"]),
        ("astray", [REACTOR, "plant.gain=0.7", outages(4, start=3), "steps=600"]),
        ("astray", [*NOISY, "plant.disturbance=0.26"]),
        ("astray", ["four_tank", "controller.offset_free=false", "plant.disturbance=6"]),
        ("astray", ["four_tank", "controller.setpoint=9"]),
        ("uncontrolled", ["four_tank", outages(1, free=0, start=0)]),
        ("uncontrolled", ["four_tank", "attack.command={kind: periodic, attacked: 1, free: 0}"]),
    ],
)
def test_a_bad_run_exits_with_1(ddmpc, word, settings):
    assert ddmpc("simulate", settings[0], "--set", *settings[1:], "--out", "bad").code == 1
    assert read_summary("bad")["verdict"] == word


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        NOISY,
        [REACTOR, outages(16)],
        [REACTOR, "attack={kind: intervals, intervals: [[130, 165]]}", "peak_tolerance=3"],
        [REACTOR, "attack={kind: intervals, intervals: [[192, 200]]}"],
        [REACTOR, "plant.process_noise=0", "attack.network_noise=0", "controller.noise_bound=0"],
        ["four_tank", "controller.setpoint_schedule=[{step: 290, value: [0.2, 0.4]}]"],
    ],
    ids=lambda settings: settings[-1],
)
def test_a_good_run_is_held(settings):
    runs = [run(*settings[1:], f"seed={seed}", name=settings[0]) for seed in (800, 801, 802)]
    assert [verdict(result)[0] for result in runs] == ["held"] * 3


@pytest.mark.slow
def test_a_setpoint_out_of_reach_is_given_as_the_cause():
    result = simulate(load_scenario("four_tank", ["controller.setpoint=9"]))
    assert "unreachable within the limits" in summarise(result)["notes"][0]
    assert summarise(run(name="four_tank"))["notes"] == []


def test_a_run_can_be_sent_to_another_process_and_judged_there():
    assert verdict(pickle.loads(pickle.dumps(run(name="four_tank"))))[0] == "held"


def test_commands_that_are_all_late_but_applied_are_no_open_loop():
    result = run("controller.late=drop", "attack={command: {delay: 0.1}}", name="four_tank")
    assert verdict(result)[0] != "uncontrolled"


def test_sensors_that_fall_silent_near_the_end_are_not_called_held():
    result = run()
    result.outputs[-25:] = np.nan
    assert verdict(result)[0] == "astray"


def test_an_outage_at_the_end_of_the_controllers_side_alone_is_not_called_held():
    near = [entry for entry in messages() if entry[0] not in ("/plant_status", "/measured")]
    jammed = changed(near, lambda t, p: None if t == "/received" and p.end > 35 else p)
    assert verdict(read_run(write_bag("near", jammed)))[0] == "incomplete"


@pytest.mark.slow
def test_a_sweep_counts_only_what_was_held(ddmpc):
    grid = ["--grid", "plant.disturbance=0,0.26", "--seeds", 2, "--workers", 1]
    assert "2 were held" in ddmpc("sweep", NOISY[0], "--set", *NOISY[1:], *grid, "--out", "out").out
    rows = csv.DictReader(Path("out/sweep.csv").read_text().splitlines())
    assert [row["survived"] + row["verdict"] for row in rows] == ["1held"] * 2 + ["0astray"] * 2


def test_a_bag_without_the_controllers_data_is_not_called_held():
    bare = [entry for entry in messages() if entry[0] != "/controller_setup"]
    assert verdict(read_run(write_bag("whole", messages())))[0] == "held"
    assert verdict(read_run(write_bag("bare", bare)))[0] == "unjudged"


@pytest.mark.slow
@pytest.mark.parametrize("outage", [0, 6])
def test_the_explained_error_is_that_of_a_kalman_filter_with_lqr(outage):
    matrices = "A: [[0.98, 0.1], [0, 0.9]], B: [[1, 0], [0, 1]], C: [[1, 0], [1, 1]]"
    slow = f"plant={{time: discrete, {matrices}}}"
    changes = [slow, "plant.process_noise=1e-3", outages(outage), "data.samples=3000", "steps=4000"]
    mpc, limit = load_scenario(REACTOR, changes).mpc, run(*changes, "baseline=kalman_lqr")
    weights, network = (3 * np.eye(2), 1e-4 * np.eye(2)), np.full(2, 1e-3 / 2)
    deviations = output_deviations(mpc.predictor, network, weights, 2, limit.ages[:700])
    explained = np.sqrt((deviations[350:] ** 2 - network**2).mean(axis=0))
    assert explained == pytest.approx(limit.outputs[100:].std(axis=0), rel=0.12)


def test_with_no_word_from_the_controller_the_error_is_from_the_scenarios_setpoint():
    jammed = "attack={kind: intervals, intervals: [[0, 99]]}"
    recording = simulate(load_scenario("four_tank", [jammed, "steps=20"]))
    recording.series.pop("controller_status")
    assert recording.setpoints[-1].tolist() == [0.65, 0.77]

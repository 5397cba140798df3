"""`ddmpc check` on logs that are far from linear, and their stand-in."""

import json
from pathlib import Path

import numpy as np
import pytest

from ddmpc_bench import load_scenario, simulate
from ddmpc_bench.data_check.suggestion import input_range
from ddmpc_bench.report.summary import summarise
from ddmpc_bench.scenarios.scenario import Scenario
from ddmpc_ros import InputError, Record
from plant_sim.models import make_model
from robots import PLANTS, followed, recorded
from support import read_summary
from support.faults import rms

VEHICLE = "log.csv", "--inputs", "v,w", "--outputs", "x,y,yaw", "--angles", "yaw", "--json"
DISC = "log.csv", "--inputs", "torque", "--outputs", "angle", "--angles", "angle", "--json"


def write_log(name, columns, samples=1000):
    (u, y), *_ = recorded(PLANTS[name], 1, samples)
    rows = np.column_stack([np.arange(samples) * PLANTS[name].period, u, y])
    np.savetxt("log.csv", rows, delimiter=",", header=f"time,{columns}", comments="")
    return y


@pytest.mark.slow
def test_a_vehicles_log_is_unfit_for_a_linear_model_and_its_starter_drives_the_true_one(ddmpc):
    write_log("differential drive", "v,w,x,y,yaw")
    linear = json.loads(ddmpc("check", *VEHICLE, "--model", "linear").out)
    assert (linear["verdict"], linear["forecast"]) == ("unfit", None)
    assert ["far from linear" in fault for fault in linear["faults"]] == [True]

    Path("far.csv").write_text("time,x,y\n0,500,0\n9,500,1\n", encoding="utf-8")
    found = json.loads(ddmpc("check", *VEHICLE, "--reference", "far.csv", "--out", "mine").out)
    assert (found["verdict"], found["model"], found["reference_covered"]) == (
        "fit",
        "nonlinear",
        True,
    )
    plant = PLANTS["differential drive"]
    mpc = load_scenario(
        "mine/scenario.yaml", [f"controller.reference={plant.reference.tolist()}"]
    ).mpc
    assert rms(followed(plant, mpc, 0, plant.outage)[0]) < 0.01

    changes = ["controller.model=linear", "plant={kind: wheeled, outputs: [x, y, yaw]}"]
    summary = summarise(simulate(load_scenario("mine/scenario.yaml", changes)))
    assert (summary["verdict"] != "held", summary["forecast"]["stable"]) == (True, False)
    assert ["controller.model=nonlinear" in text for text in summary["to_try"]] == [True]
    assert not [note for note in summary["notes"] if "stuck" in note or "learn" in note]


@pytest.mark.slow
def test_check_gives_the_range_and_says_where_a_reference_leaves_it(ddmpc):
    angles = write_log("disc", "torque,angle")
    Path("far.csv").write_text("time,angle\n0,0\n5,-1.5\n", encoding="utf-8")
    found = json.loads(ddmpc("check", *DISC, "--reference", "far.csv", "--out", "mine").out)
    assert found["range"] == {"angle": pytest.approx([angles.min(), angles.max()])}
    assert (found["verdict"], found["reference_covered"]) == ("weak", False)
    assert "takes angle from -1.5 to 0, and so leaves the log" in found["warnings"][0]

    assert ddmpc("simulate", "mine/scenario.yaml", "--out", "first").code == 0
    assert load_scenario("first/scenario.yaml").plant.kind == "terms"
    assert ddmpc("simulate", "first/scenario.yaml", "--out", "again").code == 0
    assert read_summary("again")["peak"] == pytest.approx(read_summary("first")["peak"], rel=1e-3)


def test_the_limits_of_a_log_that_went_only_one_way_let_the_robot_stop():
    u = np.array([[0.001, -2, 5], [0.4, -0.01, 6]])
    assert input_range([Record(u, u)], 3) == {"u_min": (0, -2, 5), "u_max": (0.4, 0, 6)}


def test_a_log_that_is_too_short_for_a_nonlinear_model_says_so(ddmpc):
    write_log("disc", "torque,angle", 300)
    result = ddmpc("check", *DISC, "--model", "nonlinear")
    assert (result.code, "needs 400 samples" in result.out) == (1, True)


@pytest.mark.parametrize("measured", [[], ["load"]])
def test_the_stand_in_steps_as_the_model_does_with_a_dead_time_and_a_load(measured):
    rng, y = np.random.default_rng(0), np.zeros((600, 1))
    u = np.repeat(rng.uniform(-1, 1, (200, 2)), 3, axis=0) + np.array([0, 5])
    for k in range(2, 600):
        y[k] = 0.8 * y[k - 1] + u[k - 2, 0] * (2 + u[k - 2, 0]) + 0.3 * u[k - 1, 1]
    plant = {"kind": "fitted", "inputs": ["u"], "outputs": ["y"], "disturbances": measured or None}
    controller = {"model": "nonlinear", "dead_time": [1, 0], "disturbances": 1, "setpoint": 8}
    document = {"format": 4, "period": 1, "plant": plant, "controller": controller}
    scenario = Scenario(document, Path(), "loaded", [Record(u, y)])
    model, centre = make_model(scenario.plant, 1), scenario.mpc.predictor.input_centre[1]
    model.start(np.zeros(1))
    for _ in range(100):
        model.advance(given := np.array([0.5, 5.5])[: 1 + len(measured)])
    load = 5.5 if measured else centre
    assert model.output(given) == pytest.approx([(1.25 + 0.3 * load) / 0.2], rel=1e-3)
    assert scenario.plant.dead_time[0] == 1


@pytest.mark.parametrize("term", [[1, 1, 0], [1, 0, 1], [1, 0, 0.5], [1]])
def test_terms_that_name_no_output_or_no_factor_are_refused(term):
    keys = "kind: terms, lag: 1, input_offset: 0, output_offset: 0, factors: [[1, 0, 0, 1, 0, 0]]"
    assert load_scenario("four_tank", [f"plant={{{keys}, terms: [[1, 0, 0]]}}"]).plant.states == 1
    with pytest.raises(InputError, match="factors and terms do not fit"):
        _ = load_scenario("four_tank", [f"plant={{{keys}, terms: [{term}]}}"]).plant

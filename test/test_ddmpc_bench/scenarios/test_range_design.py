"""The experiment that covers the range of a run, on a pendulum that is swung up."""

from pathlib import Path

import numpy as np
import pytest

from ddmpc_bench import simulate
from ddmpc_bench.report.summary import summarise
from ddmpc_bench.scenarios.scenario import Scenario

PENDULUM = """<mujoco><worldbody><body><joint name="hinge" axis="0 1 0" damping="0.1"/>
<geom type="capsule" size="0.03" fromto="0 0 0 0 0 -0.4" mass="1"/></body>
<body pos="1 0 0"><joint name="slide" type="slide"/><geom size="0.1"/></body></worldbody>
<sensor><jointpos name="turn" joint="hinge"/><jointvel name="rate" joint="hinge"/></sensor>
<actuator><motor name="torque" joint="hinge" ctrlrange="-6 6"/></actuator></mujoco>"""


def swung(far, version=4, outputs=("hinge",)):
    Path("pendulum.xml").write_text(PENDULUM, encoding="utf-8")
    document = {"format": version, "period": 0.025, "steps": 400, "tolerance": 0.01}
    document["plant"] = {"kind": "mujoco", "file": "pendulum.xml", "outputs": outputs}
    document["attack"] = {"kind": "periodic", "start": 20, "attacked": 10, "free": 5}
    document["attack"]["network_noise"] = 1e-3
    points = [
        {"time": time, "value": [value]} for time, value in ((0.5, 0), (4, far), (8, -far / 2))
    ]
    document["controller"] = {"reference": points}
    return Scenario(document, Path(), "swung")


@pytest.mark.slow
def test_a_run_over_a_wide_range_gets_records_of_it_and_is_held():
    scenario = swung(3)
    angles, run = np.vstack([y for _, y in scenario.records]), simulate(scenario, describe=False)
    assert (angles.min() < -1.5, angles.max() > 3, scenario.mpc.warnings) == (True, True, [])
    assert np.abs(run.errors).max() < 0.05


def test_a_small_move_keeps_the_first_records_and_the_linear_model():
    now, released = swung(0.05), swung(0.05, 3)
    np.testing.assert_array_equal(*(np.vstack([y for _, y in s.records]) for s in (now, released)))
    assert (now.controller.model, now.mpc.nonlinear) == ("auto", None)


def test_an_earlier_format_stays_linear_and_is_told_why_it_is_not_held():
    summary = summarise(simulate(scenario := swung(3, 3)))
    assert (scenario.controller.model, summary["verdict"]) == ("linear", "astray")
    assert "a nonlinear plant behaves differently" in summary["to_try"][0]
    assert not [note for note in summary["notes"] if "learn" in note or "friction" in note]


@pytest.mark.parametrize(("version", "model"), [(3, "linear"), (4, "auto")])
def test_the_model_of_a_scenario_with_no_controller_section_is_its_formats(version, model):
    plant = {"kind": "linear", "time": "discrete", "A": [[0.5]], "B": [[1]], "C": [[1]]}
    assert (
        Scenario({"format": version, "period": 1, "plant": plant}, Path(), "").controller.model
        == model
    )


def test_a_models_hinges_are_known_to_be_in_radians():
    scenario = swung(0, outputs=("slide", "turn", "rate", "hinge"))
    given = {"choose": False, "controller": {"lag": 2, "horizon": 10, "noise_bound": 0}}
    assert scenario.with_document(scenario.document | given).controller.radians == (2, 4)

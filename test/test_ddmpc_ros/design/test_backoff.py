"""The back-off from output limits, and limits that change, judged by the true plant."""

import numpy as np
import pytest

from ddmpc_bench import simulate
from ddmpc_bench.report.summary import summarise
from ddmpc_bench.report.verdict import verdict
from ddmpc_ros import InputError, MPCSettings, ResilientController
from support import outages, plants
from tracking import scenario_of

ON_THE_LIMIT = "controller.terminal=soft", "controller.y_max=1"


def run(*changes, plant=plants.HEADING):
    return plants.run(plant, *ON_THE_LIMIT, *changes)


@pytest.mark.slow
@pytest.mark.parametrize("outage", [0, 5, 12, 40])
@pytest.mark.parametrize("terminal", ["soft", "equality"])
def test_a_setpoint_on_a_limit_is_passed_as_seldom_as_the_risk_says(terminal, outage):
    changes = outages(outage), f"controller.terminal={terminal}", "steps=600"
    ends = np.array([run(*changes, f"seed={seed}").outputs[100:] for seed in range(3)])
    assert (ends > 1).mean() <= 0.02
    assert 1 - ends.mean() < 8 * ends.std(axis=1).mean()


@pytest.mark.slow
def test_with_learning_a_poorly_fitted_noise_does_not_carry_the_plant_over_its_limit():
    settings = {"y_max": [0.5, 0.3], "learn": True}
    scenario = scenario_of("gantry", 9501, 5, "steps=3000", **settings)  # records with such a fit
    assert (simulate(scenario, describe=False).outputs[1500:] > [0.5, 0.3]).mean() <= 0.02


def test_with_no_back_off_it_is_passed_far_more_often():
    ends = [
        run(outages(5), "controller.risk=none", f"seed={seed}").outputs[100:] for seed in range(3)
    ]
    assert (np.array(ends) > 1).mean() > 0.1


def test_the_plant_works_near_its_limit_and_retreats_as_an_outage_goes_on():
    found = run("attack={kind: intervals, intervals: [[150, 250]], network_noise: 1e-3}")
    backoff, expected = found.per_output("backoff")[:, 0], found.per_output("predicted")[:, 0]
    assert backoff[149] < backoff[170] < backoff[190] < backoff[249] > 3 * backoff[149]
    assert (expected[160:250] <= 1 - 0.9 * backoff[152:242]).all()  # to get there takes time
    assert 1 - found.outputs[300:].mean() < 1 - expected[249]
    assert verdict(found)[0] == "held"


def test_only_format_3_backs_off_unasked():
    risks = [plants.scenario(plants.MASS, f"format={n}").controller.risk for n in (1, 2, 3)]
    assert risks == ["none", "none", 0.01]
    assert MPCSettings(horizon=9, lag=2, noise_bound=0).risk is None
    old = plants.scenario(plants.MASS, "format=2")
    assert old.with_document(old.resolved()).controller.risk == "none"


def test_a_start_beyond_a_limit_comes_back_and_is_told():
    summary = summarise(run("plant.x0=[3, 0]", "controller.u_min=-0.5"))
    assert summary["verdict"] == "held"
    assert summary["beyond_limits"][0]["inherited"] > 30
    assert "it had started there" in summary["notes"][0]


def test_limits_too_tight_for_the_noise_are_told_and_the_plant_stays_between_them():
    tight = *ON_THE_LIMIT, "controller.y_min=0.9995"
    mpc = plants.scenario(plants.HEADING, *tight).mpc
    assert ("too tight" in mpc.warnings[0], mpc.forecast().limit_steps) == (True, -1)
    found = run(*tight)
    assert np.abs(found.outputs[100:] - 0.99975).max() < 0.01
    word, sentence = verdict(found)
    assert (word, "the risk allowed is 1.0%" in sentence) == ("astray", True)


@pytest.mark.slow
def test_the_forecast_says_through_what_outage_the_limits_are_kept():
    band = *ON_THE_LIMIT, "controller.y_min=0.97", "controller.setpoint=0.985", "steps=1500"
    forecast = plants.scenario(plants.MASS, *band).mpc.forecast()
    assert 2 < forecast.limit_steps < forecast.outage_steps / 2

    def beyond(outage):
        y = plants.run(plants.MASS, *band, outages(outage, start=100)).outputs[100:]
        return ((y < 0.97) | (y > 1)).mean()

    assert beyond(forecast.limit_steps) < 0.02 < beyond(4 * forecast.limit_steps)


@pytest.mark.parametrize("more", ["controller.learn=true", "controller.terminal=equality"])
def test_limits_that_change_hold_from_that_step_even_in_an_outage(more):
    changes = (
        "changes=[{step: 12, limits: {u_max: 0.3}}, {step: 100, limits: {y_max: 0.8, u_max: null}},"
        "{step: 200, limits: {y_max: null}}]"
    )
    jam = "attack={kind: intervals, intervals: [[10, 40], [95, 140]], network_noise: 1e-3}"
    slow = "controller.input_weight=1", "controller.setpoint=2", "steps=300"
    found = plants.run(plants.HEADING, "controller.terminal=soft", more, changes, jam, *slow)
    assert found.inputs[11] > 0.3 >= found.inputs[12:100].max()
    assert 0.75 < found.outputs[160:200].min() < found.outputs[135:200].max() < 0.805
    assert (found.errors[-1] < 0.01, verdict(found)[0]) == (True, "held")


@pytest.mark.parametrize(
    ("limits", "message"),
    [({"y_max": [1, 2]}, "y_max"), ({"u_min": 2, "u_max": 1}, "u_m"), ({"ymax": 1}, "no limit")],
)
def test_limits_that_make_no_sense_are_refused_and_change_nothing(limits, message):
    controller = ResilientController(mpc := plants.scenario(plants.MASS, *ON_THE_LIMIT).mpc)
    with pytest.raises(InputError, match=message):
        controller.set_limits(**limits)
    assert controller.mpc is mpc

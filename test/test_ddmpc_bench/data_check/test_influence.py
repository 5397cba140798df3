"""Logs that predict well, and yet do not show what the inputs do."""

import numpy as np
import pytest
from scipy.signal import lfilter

from ddmpc_bench import load_scenario, simulate
from support.logs import check, prbs, respond, under_feedback


@pytest.fixture(params=[1, 2])
def rng(request):
    return np.random.default_rng(request.param)


def test_an_output_that_the_inputs_do_not_touch_is_unfit_alone_or_beside_a_good_one(ddmpc, rng):
    u, smooth = prbs(rng), lfilter([1], [1, -1.85, 0.855], rng.standard_normal(600))
    for found in (check(ddmpc, u=u, y2=smooth), check(ddmpc, u=u, y1=respond(u, rng), y2=smooth)):
        assert (found["verdict"], found["forecast"]) == ("unfit", None)
        assert any("do not explain y2" in fault for fault in found["faults"])


@pytest.mark.slow
@pytest.mark.parametrize("law", [{}, {"integral": 0.1}, {"late": True}], ids=["P", "PI", "late"])
def test_feedback_with_no_dither_is_unfit(ddmpc, rng, law):
    u, y = under_feedback(rng, 0, **law)
    assert "u is feedback alone" in check(ddmpc, u=u, y=y)["faults"][0]


@pytest.mark.slow
def test_with_a_dither_the_starter_holds_the_true_unstable_plant(ddmpc, rng):
    u, y = under_feedback(rng, 0.3)
    assert check(ddmpc, "--scenario", "s.yaml", u=u, y=y)["faults"] == []
    true = "plant={A: [[1.1]], B: [[0.2]], C: [[1]], time: discrete}"
    scenario = load_scenario("s.yaml", [true, "attack.attacked=2"])
    assert scenario.mpc.predictor.poles.real.max() == pytest.approx(1.1, abs=0.07)
    run = simulate(scenario, describe=False)
    assert run.errors[100:].mean() < 0.5 * abs(run.setpoints[-1, 0])


@pytest.mark.slow
@pytest.mark.parametrize(("rates", "digits"), [([0.3], 2), ([0.07], 1), ([0.2, 0.9], 3)])
def test_a_few_rounded_sines_are_not_exciting(ddmpc, rng, rates, digits):
    u = np.sin(np.outer(np.arange(600), rates)).sum(axis=1).round(digits)
    fault = check(ddmpc, u=u, y=respond(u, rng, noise=0.002))["faults"][0]
    assert f"not exciting: it is little but {len(rates)} sine" in fault


def test_inputs_that_move_together_are_unfit(ddmpc, rng):
    u = rng.uniform(-1, 1, 600)
    found = check(ddmpc, u1=u.round(3), u2=(0.7 * u).round(3), y=respond(u, rng))
    assert "moves with the other inputs" in found["faults"][0]


@pytest.mark.slow
def test_feedthrough_is_not_taken_for_feedback(ddmpc):
    rng = np.random.default_rng(1)
    u = rng.uniform(-1, 1, 600)
    found = check(ddmpc, u=u, y=respond(u, rng) + 0.5 * u)
    assert (found["verdict"], found["ten_step_fit"][0] > 95) == ("fit", True)

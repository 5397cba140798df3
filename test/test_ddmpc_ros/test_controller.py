"""Automatic weights, the filter and the forecast. benchmarks/accuracy.py has the full figures."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

from ddmpc_bench import load_scenario
from ddmpc_bench.report.verdict import SURVIVED, rms_second_half, verdict
from ddmpc_ros import DataDrivenMPC, ResilientController
from ddmpc_ros.estimation.gains import FilterGains
from ddmpc_ros.identification import fitting
from support import outages, relative_error, run
from support.faults import drive

SEEDS = [f"seed={seed}" for seed in range(500, 507)]
HALF_LOST = "attack={kind: bernoulli, probability: 0.5, network_noise: 1e-3}"
PUBLISHED = ["controller.lambda_g=0.1", "controller.lambda_h=100", "controller.filter=false"]


def median_rms(*overrides):
    runs = [run(seed, *overrides) for seed in SEEDS]
    assert {verdict(result)[0] for result in runs} <= {*SURVIVED}
    return np.median([rms_second_half(result) for result in runs])


@pytest.mark.slow
@pytest.mark.parametrize(("noise", "outage"), [(1e-3, 0), (1e-3, 20), (1e-2, 8)])
def test_automatic_weights_come_within_15_percent_of_the_true_model(noise, outage):
    noises = [f"plant.process_noise={noise}", f"controller.noise_bound={noise}"]
    shared = [*noises, outages(outage, noise=noise)]
    ours = median_rms(*shared, "controller.filter=false")
    assert ours < 1.15 * median_rms(*shared, "baseline=mpc")


@pytest.mark.slow
@pytest.mark.parametrize("outage", [0, 12])
def test_the_filter_comes_within_a_quarter_of_the_limit(outage):
    assert median_rms(outages(outage)) < 1.25 * median_rms(outages(outage), "baseline=kalman_lqr")


def test_the_published_weights_lose_the_plant_and_the_forecast_says_so():
    assert verdict(run(*PUBLISHED, outages(12)))[0] == "diverged"
    assert load_scenario("batch_reactor", PUBLISHED).mpc.forecast().outage_steps < 12


@pytest.mark.slow
def test_the_forecast_holds_on_the_true_plant_and_is_not_timid():
    forecasts = [load_scenario("batch_reactor", [s]).mpc.forecast().outage_steps for s in SEEDS]
    assert np.median(forecasts) >= 18
    for seed, outage in zip(SEEDS, forecasts, strict=True):
        assert verdict(run(seed, outages(outage), "steps=800"))[0] in SURVIVED
    assert verdict(run(SEEDS[0], outages(3 * forecasts[0]), "steps=800"))[0] == "diverged"


@pytest.mark.slow
def test_a_stable_plant_is_forecast_to_survive_any_outage():
    assert load_scenario("four_tank").mpc.forecast().unbounded


@pytest.mark.parametrize(
    ("u_unit", "y_unit"), [([1, 1], [1, 1]), ([1e-3] * 2, [1e-3] * 2), ([1, 1e4], [1e3, 1e-3])]
)
def test_the_choice_is_deterministic_and_does_not_depend_on_units(u_unit, y_unit):
    scenario = load_scenario("batch_reactor")
    ((u, y),) = scenario.records
    settings = replace(
        scenario.controller,
        noise_bound=1e-3 * np.array(y_unit),
        input_weight=1e-4 / np.square(u_unit),
        output_weight=3 / np.square(y_unit),
    )
    first = scenario.mpc
    fitting._LAST_FIT.clear()  # or the second fit would be a copy of the first
    other = DataDrivenMPC([(u * u_unit, y * y_unit)], settings)
    inputs = other.solve(u[3:5] * u_unit, y[3:5] * y_unit).inputs / u_unit
    same = u_unit == y_unit == [1, 1]  # then two fits from scratch agree to the last bit
    assert relative_error(inputs, first.solve(u[3:5], y[3:5]).inputs) <= 1e-3 * (not same)


def test_a_given_weight_is_kept_and_the_choice_is_reported():
    mpc = load_scenario("batch_reactor", ["controller.lambda_h=1e4"]).mpc
    assert mpc.lambda_h == pytest.approx((1e4, 1e4))
    assert f"lambda_g = {mpc.lambda_g:.3g}, lambda_h = 1e+04" in mpc.describe_weights()


@pytest.mark.parametrize("bound", ["1e-3", "[1e-3, 4e-3]"])
def test_the_chosen_weights_given_back_make_the_same_controller(bound):
    chosen = load_scenario("batch_reactor", [noise := f"controller.noise_bound={bound}"]).mpc
    weights = [
        f"controller.lambda_g={chosen.lambda_g}",
        f"controller.lambda_h={[*chosen.lambda_h]}",
    ]
    given = load_scenario("batch_reactor", [noise, *weights]).mpc
    assert relative_error(given.problem.gain, chosen.problem.gain) < 1e-6


def test_gains_that_were_worked_out_at_the_start_leave_little_to_the_run(monkeypatch):
    def updates_worked_out(warm_up):
        work, counts = [], []
        monkeypatch.setattr(FilterGains, "_work_out", lambda *a: work.append(a) or work_out(*a))
        changes = [HALF_LOST, "steps=1500", f"controller.warm_up={warm_up}"]
        drive(changes, lambda *_: counts.append(len(work)))
        return counts[-1] - counts[0]

    work_out = FilterGains._work_out
    assert updates_worked_out(warm_up=True) < updates_worked_out(warm_up=False) / 2


def test_a_controller_without_limits_can_be_sent_to_another_process():
    mpc = load_scenario("batch_reactor", ["controller.terminal=soft"]).mpc
    window = np.ones((2, 2)), np.ones((2, 2))
    assert (
        pickle.loads(pickle.dumps(mpc)).solve(*window).inputs == mpc.solve(*window).inputs
    ).all()


def test_work_in_idle_time_changes_no_command():
    scenario = load_scenario("batch_reactor")
    recorded = run()
    samples = np.hstack([recorded.outputs, recorded.inputs])
    eager, lazy = ResilientController(scenario.mpc), ResilientController(scenario.mpc)
    for step in range(2, 200):
        window = samples[step - 2 : step] if recorded.received[step] else None
        assert (eager.step(step, window)[1] == lazy.step(step, window)[1]).all()
        eager.prepare()


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        ["controller.terminal=none"],
        ["controller.solve_every=order"],
        ["data.measurement_noise=1e-3"],
        ["data.records=4", "data.samples=30"],
        ["data.samples=400"],
        ["controller.u_min=-3", "controller.u_max=3"],
        ["plant.D=[[0.2, 0], [0, -0.1]]"],
        ["plant.process_noise=0", "attack.network_noise=0", "controller.noise_bound=0"],
    ],
    ids=" ".join,
)
def test_each_variant_holds_the_reactor(changes):
    assert rms_second_half(run(outages(6, 3), *changes)) < 0.02

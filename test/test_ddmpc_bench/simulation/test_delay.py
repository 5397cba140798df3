"""benchmarks/slow_link.py has the full figures."""

import csv
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

from campaign.errors import GOOD
from ddmpc_bench import load_scenario
from ddmpc_bench.report.verdict import full_verdict, rms_second_half, verdict
from ddmpc_bench.scenarios.outlook import outlook
from ddmpc_ros import ResilientController
from plant_sim.dynamics import LinearDynamics
from support import FIXTURES, outages, read_summary, run
from trust import is_stable

SEEDS = [f"seed={seed}" for seed in range(520, 531)]


@pytest.mark.slow
def test_a_slow_link_is_held_and_the_report_says_how_old_the_windows_were(ddmpc):
    result = ddmpc("simulate", "--set", "attack={kind: none, delay: 0.12}", "--out", "slow")
    assert (result.code, result.err) == (0, "")
    summary = read_summary("slow")
    assert (summary["window_age"]["median"], summary["attack"]["duration"]) == (1, 0)
    assert summary["forecast"]["delay"] == 1 < summary["forecast"]["delay_steps"]
    assert "Window age" in Path("slow/report.html").read_text()


@pytest.mark.slow
@pytest.mark.parametrize(("delay", "outage"), [(0.1, 12), (0.3, 4), (0.5, 0)])
def test_the_error_is_within_a_quarter_of_the_limit_with_the_same_delay(delay, outage):
    link = [outages(outage), f"attack.delay={delay}", "steps=500"]
    ours, best = (
        np.array([rms_second_half(run(seed, *link, f"baseline={name}")) for seed in SEEDS])
        for name in ("none", "kalman_lqr")
    )
    assert np.median(ours / best) < 1.25


@pytest.mark.slow
@pytest.mark.parametrize(
    "link", ["attack.delay=0.3", "attack.command={delay: 0.3}", "attack.command={delay: 0.14}"]
)
def test_the_limit_has_the_error_that_the_riccati_equations_give(link):
    both = ["attack.delay=0.17"] * link.endswith("0.14}")
    result = run(outages(0), link, *both, "steps=4000", "baseline=kalman_lqr")
    assert rms_second_half(result) == pytest.approx(riccati_rms(3), rel=0.06)


def riccati_rms(delay):
    """With a cheap input, the error is what the noise of the last delay + 1 steps leaves."""
    plant, process = LinearDynamics(load_scenario().plant, 0.1), np.eye(4) * 1e-6 / 6
    error = solve_discrete_are(plant.a.T, plant.c.T, process, np.eye(2) * 1e-6 / 4)
    for _ in range(delay + 1):
        error = plant.a @ error @ plant.a.T + process
    return np.sqrt(np.trace(plant.c @ error @ plant.c.T))


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        ["batch_reactor", "controller.filter=false"],
        ["batch_reactor", "controller.u_min=-9", "controller.u_max=9", "plant.x0=0.3"],
        ["four_tank", "plant.disturbance=0.3", "controller.rate_limit=0.5"],
        ["pendulum", "attack.delay=0.06", "plant.x0=[0, 0.02, 0, 0]"],
    ],
    ids=" ".join,
)
def test_each_variant_is_held_with_a_delay(settings):
    changes = sorted(["attack.delay=0.2", *settings[1:]], key=lambda c: not c.startswith("attack="))
    result = run(*changes, "steps=400", name=settings[0])
    assert verdict(result)[0] == "held"
    assert np.nanmedian(result.window_ages) >= 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "link",
    [
        ["attack.jitter=0.2", "attack.reorder=0.2", "attack.command={jitter: 0.2}"],
        [outages(12, start=0), "plant.x0=0.1"],
    ],
    ids=" ".join,
)
def test_a_reactor_that_a_bad_link_lets_swing_out_at_the_start_is_caught_and_kept(link):
    slow = *link, "attack.delay=0.2", "steps=400"
    result, best = run(*slow), run(*slow, "baseline=kalman_lqr")
    assert not full_verdict(result).end.fails
    assert rms_second_half(result) < GOOD[0] * rms_second_half(best)
    assert np.nanmedian(result.window_ages) >= 1


def test_replay_and_zero_count_from_the_start_of_the_plan():
    result = run("attack={kind: intervals, intervals: [[50, 65]], delay: 0.3}")
    assert result.modes[51:69].tolist() == [0, 0] + [1] * 9 + [2] * 6 + [0]
    assert np.flatnonzero(result.lost).tolist() == list(range(50, 65))


def test_an_overtaken_window_leaves_the_filter_as_if_it_had_come_in_order():
    mpc, samples = load_scenario().mpc, run(outages(0), "steps=40")
    rows = np.hstack([samples.outputs, samples.inputs])

    def plan(*late):
        controller = ResilientController(mpc)
        for step in range(2, 32):
            ends = [step] if step <= 20 else dict(late).get(step, [])
            inputs = controller.decide(step, [(end, rows[end - 2 : end]) for end in ends])[1]
            controller.commanded[step] = rows[step, 2:]
        return inputs

    in_order = plan((30, [24]), (31, [28]))
    np.testing.assert_allclose(plan((30, [28]), (31, [24])), in_order, rtol=1e-2, atol=1e-5)
    assert np.abs(plan((31, [28])) - in_order).max() > 1e-5


@pytest.mark.slow
def test_the_forecast_shortens_with_the_delay_and_the_true_plant_bears_it():
    for seed in SEEDS[:3]:
        mpc = load_scenario("batch_reactor", [seed]).mpc
        most, outage = mpc.forecast().delay_steps, mpc.forecast(8).outage_steps
        assert 0 < outage < mpc.forecast().outage_steps
        assert not mpc.forecast(most + 1).stable
        for delay, lost in ((8, outage), (most, 0)):
            link = [outages(lost), f"attack.delay={delay / 10}", "plant.x0=0", "steps=800"]
            assert is_stable(load_scenario("batch_reactor", [seed, *link]))
    (warning,) = outlook(load_scenario("batch_reactor", ["attack.command.delay=4"])).warnings
    assert "slower than the forecast" in warning


@pytest.mark.slow
@pytest.mark.parametrize("old", ["format=1", "format=null", "controller.late=drop"])
def test_format_1_and_the_papers_setting_drop_late_windows_and_say_so(old):
    changes = [old, "attack={kind: none, delay: 0.12}"]
    assert not run(*changes).received.any()
    assert "controller.late=use" in outlook(load_scenario("batch_reactor", changes)).warnings[0]
    assert load_scenario(FIXTURES / "version_1").resolved()["controller"]["late"] == "drop"


def test_without_a_delay_the_two_settings_give_the_same_run():
    assert (run().inputs == run("controller.late=drop").inputs).all()


@pytest.mark.slow
def test_a_sweep_takes_the_delay_in_seconds(ddmpc):
    grid = ["--grid", "delay=0.2,6", "--seeds", 1, "--workers", 1]
    assert ddmpc("sweep", *grid, "--out", "out").code == 0
    rows = csv.DictReader(Path("out/sweep.csv").read_text().splitlines())
    assert [(row["delay"], row["survived"]) for row in rows] == [("0.2", "1"), ("6", "0")]

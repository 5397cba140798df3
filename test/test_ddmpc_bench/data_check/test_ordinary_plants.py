"""Dead time, a measured load, a log that is too quick, and one that drifts."""

from pathlib import Path

import numpy as np
import pytest
from scipy.signal import lfilter

from ddmpc_bench import load_scenario, simulate
from ddmpc_bench.report.verdict import verdict
from ddmpc_ros import Record
from ddmpc_ros.identification.dead_time import find_dead_time
from support import read_summary, read_trace
from support.logs import check, prbs, respond

FIRST_ORDER = "A: [[0.9]], C: [[1]], time: discrete"


def end_of(run):
    """Return the error of the last steps, as a share of the move."""
    return run.errors[-40:].max() / np.linalg.norm(run.setpoints[-1] - run.setpoints[0])


@pytest.mark.parametrize("steps", [(0, 0), (4, 0), (15, 60), (100, 100)])
@pytest.mark.parametrize("hold", [1, 5])
def test_each_inputs_dead_time_is_found(steps, hold):
    rng = np.random.default_rng(hold)
    u = np.column_stack([prbs(rng, 1000, hold) for _ in steps])
    y = sum(respond(u[:, i], rng, d) for i, d in enumerate(steps))
    assert tuple(find_dead_time([Record(u, y[:, None])])) == steps


@pytest.mark.slow
@pytest.mark.parametrize("steps", [15, 100])
def test_a_dead_time_is_named_and_the_starter_holds_the_true_plant_with_a_short_window(
    ddmpc, steps
):
    u = prbs(rng := np.random.default_rng(steps))
    found = check(ddmpc, "--scenario", "s.yaml", u=u, y=respond(u, rng, steps))
    assert (found["dead_time"], found["lag"] < 5) == ([steps], True)
    assert f"u has a dead time of {steps} steps ({steps / 10:g} s)" in found["notes"][0]
    true = f"plant={{{FIRST_ORDER}, B: [[0.2]], dead_time: {steps}, disturbance: 0.1}}"
    run = simulate(load_scenario("s.yaml", [true]), describe=False)
    assert (verdict(run)[0], run.lost.any()) == ("held", True)
    assert end_of(run) < 0.05


@pytest.mark.slow
def test_a_logged_load_enters_the_fit_and_is_answered_before_it_shows(ddmpc):
    rng = np.random.default_rng(5)
    u, load = prbs(rng), prbs(rng, hold=10)
    y = respond(u + 0.8 * load, rng)
    assert check(ddmpc, u=u, load=load, y=y)["ten_step_fit"][0] < 70
    found = check(ddmpc, "--disturbances", "load", "--scenario", "s.yaml", u=u, load=load, y=y)
    assert (found["inputs"], found["disturbances"]) == (["u"], ["load"])
    assert found["ten_step_fit"][0] > 95

    def peak(plant):
        changes = [
            f"plant={{{FIRST_ORDER}, disturbance_start: 100, {plant}}}",
            "attack={kind: none}",
        ]
        run = simulate(load_scenario("s.yaml", changes), describe=False)
        assert end_of(run) < 0.05
        return run.errors[100:].sum()

    measured = peak("B: [[0.2, 0.16]], disturbances: [load], disturbance: [0, 0.5]")
    assert measured < 0.5 * peak("B: [[0.2]], disturbance: 0.4")


@pytest.mark.slow
def test_the_nodes_carry_a_load_and_a_dead_time_as_the_simulation_does(ddmpc):
    rng = np.random.default_rng(6)
    u, load = prbs(rng), prbs(rng, hold=10)
    y = respond(u, rng, 8) + respond(load, rng)
    check(ddmpc, "--disturbances", "load", "--scenario", "s.yaml", u=u, load=load, y=y)
    changes = ["--set", "plant.disturbance=[0, 0.2]", "plant.disturbance_start=60", "steps=120"]
    assert ddmpc("run", "s.yaml", *changes, "--lockstep", "--out", "live").code == 0
    assert ddmpc("simulate", "live", "--out", "again").code == 0
    assert read_trace("again") == read_trace("live")
    assert read_summary("live")["verdict"] == "held"
    assert "commands are identical.\n" in ddmpc("replay", "live").out


@pytest.mark.slow
def test_a_log_that_is_far_too_quick_gets_a_period_at_which_it_is_fit(ddmpc):
    u = prbs(rng := np.random.default_rng(7), 30_000, 200)
    columns = {"u": u, "y": respond(u, rng, pole=0.998), "period": 0.001}
    found = check(ddmpc, **columns)
    assert found["suggested_period"] == 0.02
    assert any("--period 0.02" in warning for warning in found["warnings"])
    found = check(ddmpc, "--period", 0.02, "--scenario", "s.yaml", **columns)
    assert (found["verdict"], found["suggested_period"]) == ("fit", None)
    assert (
        len(load_scenario("s.yaml").records[0].u) == found["samples"] == pytest.approx(1500, abs=2)
    )


@pytest.mark.slow
def test_the_starter_arrives_on_a_noisy_drifting_log_of_three_coupled_channels(ddmpc):
    rng = np.random.default_rng(8)
    u, (b, c) = (
        np.array([prbs(rng, 1000) for _ in range(3)]),
        np.eye(3) + rng.normal(0, 0.3, (2, 3, 3)),
    )
    x = np.array(
        [lfilter([0, 0.2], [1, -a], row) for a, row in zip((0.7, 0.8, 0.9), b @ u, strict=True)]
    )
    y = (
        c @ x
        + rng.uniform(-0.03, 0.03, x.shape)
        + (drift := rng.normal(0, 0.01, x.shape).cumsum(axis=1))
    )
    columns = {f"{kind}{k}": side[k] for kind, side in (("u", u), ("y", y)) for k in range(3)}
    assert check(ddmpc, "--scenario", "s.yaml", **columns)["faults"] == []
    true = f"A: {np.diag([0.7, 0.8, 0.9]).tolist()}, B: {(0.2 * b).tolist()}, C: {c.tolist()}"
    true = f"plant={{{true}, time: discrete, output_offset: {drift.mean(axis=1).tolist()}}}"
    for changes in ([], [true]):
        assert end_of(simulate(load_scenario("s.yaml", changes), describe=False)) < 0.25


@pytest.mark.slow
def test_it_is_said_plainly_if_no_settings_work(ddmpc):
    rng = np.random.default_rng(9)
    u = prbs(rng)
    y = np.append(0, u[:-1] + rng.normal(0, 0.01, 599))  # y grows tenfold a step, but for feedback
    found = check(ddmpc, "--out", "none", u=u - 10 * y, y=y)
    assert "no settings were found that work" in found["faults"][0]
    assert "Try a log at a shorter period." in found["faults"][0]
    assert [path.name for path in Path("none").glob("[!.]*")] == ["prediction.png"]


@pytest.mark.slow
def test_an_output_far_from_zero_is_as_fit_as_one_near_it(ddmpc):
    u = prbs(rng := np.random.default_rng(0))
    y = respond(u, rng)
    near, far = (check(ddmpc, u=u, y=y + offset) for offset in (0, 5_411_234.5))
    assert near["verdict"] == far["verdict"] == "fit"
    assert far["ten_step_fit"] == pytest.approx(near["ten_step_fit"], abs=0.02)

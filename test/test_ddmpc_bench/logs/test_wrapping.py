"""Signals that wrap at a period, in tables and bags, and in the scenarios that name them."""

import math
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

from ddmpc_bench import load_scenario, read_records, simulate
from ddmpc_bench.data_check.starter import rig_scenario
from ddmpc_bench.logs.settings import Source
from ddmpc_bench.logs.writing import write_csv
from ddmpc_link.errors import InputError
from support import built_once
from support.bags import drive_bag, entry, write_bag
from support.logs import check, prbs, respond

TIME, U = np.arange(200) / 10, prbs(np.random.default_rng(0), 200)
TURNS = 0.7 + np.cumsum(0.05 + 0.1 * U)
"""Some ten of them, with steps to either side."""


def table(name="log.csv", time=TIME, **columns):
    write_csv(Path(name), ["time", *columns], [time, *columns.values()])
    return name


def outputs(logs):
    return np.vstack([y for _, y in logs.records])[:, 0]


@pytest.mark.parametrize(("given", "period"), [("2pi", math.tau), (360, 360), ("65536", 65536)])
@pytest.mark.parametrize("lowest", [0, -0.5])
def test_a_table_and_a_mat_file_count_on_from_their_first_reading(given, period, lowest):
    y = ((TURNS - lowest) % 1 + lowest) * period
    savemat("log.mat", {"u": U, "y": y})
    for file in (table(u=U, y=y), "log.mat"):
        logs = read_records(file, "u", "y", wraps={"y": given})
        np.testing.assert_allclose(outputs(logs), y[0] + (TURNS - TURNS[0]) * period, atol=1e-9)
        assert ([*logs.wraps.values()], logs.angles) == ([period], ())


def test_the_count_goes_on_across_a_gap_and_a_marker_is_not_folded_into_the_range():
    y = TURNS % 1 * 65536
    y[50], y[120:125:4] = np.nan, -9999
    logs = read_records(table(u=U, y=y), 2, 3, wraps="3=65536")
    np.testing.assert_allclose(outputs(logs), np.delete(TURNS, [50, 120, 124]) * 65536)
    assert "rows 122, 126: y lies outside the period" in logs.notes[0]


def test_a_counter_just_below_zero_is_no_marker():
    counts = np.maximum(np.round(20 * np.sin(TIME)), -1)
    logs = read_records(table(u=U, y=counts % 65536), "u", "y", wraps={"y": 65536})
    assert (outputs(logs).tolist(), logs.notes) == (counts.tolist(), [])


def test_files_that_are_joined_are_unwrapped_before_they_are_resampled():
    quick = np.arange(2000) / 100  # 0.8 turns a period, which would look like -0.2
    files = table("u.csv", u=U), table("y.csv", quick, y=8 * quick % 1 * 360)
    logs = read_records(files, "u", "y", period=0.1, wraps={"y": 360})
    np.testing.assert_allclose(np.diff(outputs(logs)), 0.8 * 360)


def test_a_later_file_begins_on_the_turn_nearest_to_the_first():
    y = 5 * np.cos(TIME)
    files = table("a.csv", u=U, y=y % 360), table("b.csv", u=U, y=-y % 360)
    np.testing.assert_allclose(outputs(read_records(files, "u", "y", wraps="y=360")), [*y, *-y])


def test_a_log_that_counts_on_already_is_left_as_it_is():
    logs = read_records(table(u=U, y=TURNS), "u", "y", wraps="y=1")
    assert outputs(logs).tolist() == TURNS.tolist()


@pytest.mark.parametrize("key", ["angles", "wraps"])
def test_a_bag_is_unwrapped_message_by_message_also_where_its_clock_is_set_back(key):
    entries = []
    for k in range(600):
        now = k / 100 - 50 * (k >= 300)
        entries.append(entry("/y", now, "std_msgs/Float64", data=0.5 * k % math.tau))
        if k % 10 == 5:
            entries.append(entry("/u", now, "std_msgs/Float64", data=float(k % 7)))
    named = {"angles": "/y:data", "wraps": {"/y:data": "2pi"}}[key]
    logs = read_records(write_bag("bag", entries), "/u:data", "/y:data", period=0.1, **{key: named})
    for _, y in logs.records:
        np.testing.assert_allclose(np.diff(y[:, 0]), 5)
    assert (len(logs.records), 280 < outputs(logs)[-1] < 300) == (2, True)


@pytest.mark.slow
def test_a_heading_in_wraps_is_absolute_in_the_rig_that_is_written():
    drive_bag("drive", 5)
    turn, yaw = "/cmd_vel:angular.z", "/odom:pose.pose.orientation.yaw"
    source = Source(file="drive", wraps={yaw: "2pi"})
    logs, mpc = read_records("drive", turn, yaw, wraps=source.wraps), load_scenario("pendulum")
    Path("rig.yaml").write_text(rig_scenario(built_once(mpc).mpc, [source], logs, Path()))
    scenario = load_scenario("rig.yaml", ["plant.safe_input=0"])
    assert (scenario.plant.wraps, scenario.controller.angles) == ({yaw: math.tau}, None)
    with pytest.raises(InputError, match="a quaternion's angle, in radians"):
        read_records("drive", turn, yaw, wraps={yaw: 360})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--wraps y", "--wraps: needs each name with its period"),
        ("--wraps y=65,536", "but got '536'"),
        ("--wraps y=0", "y: its period needs a finite number above 0"),
        ("--wraps y=inf", "y: its period needs a finite number above 0"),
        ("--wraps y=turn", "Write it as 360, 65536 or 2pi"),
        ("--wraps y=360 --wraps y=180", "y: it is given twice"),
        ("--wraps y=360,Y=360", "'y' is given twice"),
        ("--wraps yy=360", "'yy' is no output, and only outputs are unwrapped. Did you mean 'y'"),
        ("--wraps d=360 --disturbances d", "'d' is no output"),
        ("--wraps y=2pi --angles Y", "'y' is in both angles and wraps"),
        ("--wraps y=2pi", "so it does not wrap at 6.28319"),
        ("--wraps y=180", "so it does not wrap at 180"),
    ],
)
def test_check_refuses_a_wrong_name_or_period(ddmpc, options, message):
    log = table(u=U, d=TIME % 3, y=TURNS % 1 * 360)
    result = ddmpc("check", log, "--inputs", "u", "--outputs", "y", *options.split())
    assert (result.code, message in result.err) == (2, True), result.err


@pytest.mark.slow
def test_the_starter_reads_the_log_as_check_did_and_names_the_period_for_the_rig(ddmpc):
    u = prbs(rng := np.random.default_rng(0))
    y = 20 * respond(u, rng)
    found = check(ddmpc, "--wraps", "y=360", "--scenario", "s.yaml", u=u, y=y % 360)
    scenario = load_scenario("s.yaml")
    assert (found["verdict"], scenario.plant.wraps) == ("fit", {"y": 360})
    np.testing.assert_allclose(np.diff(scenario.records[0].y[:, 0]), np.diff(y), atol=1e-9)


def test_a_setpoint_is_absolute_where_an_angles_is_the_nearest_turn():
    wheel = "plant={time: discrete, A: [[1]], B: [[0.1]], C: [[1]], x0: -1.3}"
    loop = [wheel, "attack={kind: none}", "steps=80", "data={samples: 100, amplitude: 1}"]
    loop += ["controller={horizon: 8, lag: 1, noise_bound: 1e-4, setpoint: 2, input_weight: 0.01}"]
    for key, end in (("plant.wraps.y1=2pi", 2), ("plant.angles=y1", 2 - math.tau)):
        run = simulate(load_scenario("batch_reactor", [*loop, key]), describe=False)
        assert run.outputs[-1, 0] == pytest.approx(end, abs=0.01)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (["plant.wraps={force: 1}"], "plant: wraps: 'force' is no output"),
        (["plant.wraps={angle: -1}"], "plant: wraps: angle: its period"),
        (["plant.wraps=[angle]"], "needs each name with its period"),
        (["plant.wraps={angle: 2pi}", "plant.angles=angle"], "in both angles and wraps"),
        (["plant.wraps={angle: 2pi}", "controller.angles=2"], "angle, is in plant.wraps"),
        (["data.wraps={angle: 2pi}"], "'wraps' says how to read `files`"),
        (["plant={kind: fmu, file: a.fmu, wraps: {y: 360}}"], "Let 'y' count on in the model"),
    ],
)
def test_a_scenario_refuses_a_wrong_name_or_period(changes, message):
    with pytest.raises(InputError, match=message):
        load_scenario("pendulum", changes).check()

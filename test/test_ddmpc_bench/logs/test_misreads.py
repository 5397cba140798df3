"""Logs that are easily misread: clocks by other names, wraps, dropouts, and MATLAB's captures."""

import math
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat
from scipy.signal import lfilter

from ddmpc_bench import load_scenario, read_records
from ddmpc_bench.logs.wrapping import find_period
from ddmpc_bench.scenarios.outlook import outlook
from ddmpc_ros import InputError
from dos_channel.schedule_file import read_intervals
from support.logs import check, prbs, respond

RNG = np.random.default_rng(40)
U, ROWS = prbs(RNG, hold=4), np.arange(600)
Y = 1.5 + 0.1 * respond(U, RNG)
TRAVEL = np.cumsum(lfilter([0, 0.3], [1, -0.7], U + 0.3)) / 40 + RNG.normal(0, 1e-4, 600)


def write(name="log.csv", *, header=True, **columns):
    rows = [columns] * header + [*zip(*columns.values(), strict=True)]
    Path(name).write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
    return name


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("sampling_time", ROWS * 0.05),
        ("header.stamp", 1_700_000_000 * 10**9 + ROWS * 50_000_000),
        ("time_from_start_ms", ROWS * 50),
        ("x", (ROWS * 0.05 + RNG.uniform(0, 0.005, 600)).round(4)),
        ("when", [f"12:00:{row * 0.05:05.2f}" for row in ROWS]),
    ],
)
def test_a_clock_is_known_by_how_it_rises(name, values):
    logs = read_records(write(row=ROWS, **{name: values}, u=U, y=Y), "u", "y")
    assert logs.period == pytest.approx(0.05, rel=1e-3)
    assert f"the column {name} is taken as its time" in logs.notes[0]
    slower = read_records("log.csv", "u", "y", period=0.1, resample=True)
    assert len(slower.records[0].u) == pytest.approx(300, abs=1)
    with pytest.raises(InputError, match=r"0.05\d* s apart, but the period is 0.1|0.0499"):
        read_records("log.csv", "u", "y", period=0.1)


@pytest.mark.parametrize(
    ("columns", "period", "unused"),
    [
        ({"k": ROWS}, None, "k"),
        ({"stamp.sec": ROWS // 20}, None, "stamp.sec"),
        ({"time": ROWS * 0.05, "sim_clock": ROWS * 0.025, "k": ROWS}, 0.05, "sim_clock"),
        ({"odometer": np.abs(U * Y * RNG.random(600)).cumsum()}, None, ""),
    ],
)
def test_a_clock_that_is_left_unused_is_named(columns, period, unused):
    logs = read_records(write(**columns, u=U, y=Y), "u", "y")
    assert logs.period == pytest.approx(period)
    assert [note.split(": ")[2].split(". ")[0] for note in logs.notes] == [unused] * bool(unused)


@pytest.mark.parametrize(
    ("period", "low", "digits"),
    [
        (360, 0, 2),
        (360, -180, 1),
        (65536, 0, 0),
        (65536, -32768, 0),
        (math.tau, -math.pi, 6),
        (4000, 0, 0),
    ],
)
def test_a_wrap_and_its_period_are_found(period, low, digits):
    wrapped = ((TRAVEL * period).round(digits) - low) % period + low
    assert find_period([wrapped[:300], wrapped[300:]]) == pytest.approx(
        period, rel=2e-3 * (period == 4000)
    )


@pytest.mark.parametrize(
    "signal",
    [
        Y,
        TRAVEL,
        50 + 50 * U + RNG.normal(0, 0.1, 600),
        (U + 1) / 2,
        Y + 5 * (ROWS > 300),
        np.where(ROWS % 50 < 3, 0, Y),
        RNG.uniform(0, 360, 600),
    ],
)
def test_what_only_switches_steps_or_drops_out_does_not_wrap(signal):
    assert find_period([signal]) is None


@pytest.mark.slow
def test_check_undoes_a_wrap_and_writes_it_down(ddmpc):
    found = check(ddmpc, "--scenario", "s.yaml", u=U, y=TRAVEL * 360 % 360)
    assert (found["verdict"], found["wraps"]) == ("fit", {"y": 360})
    scenario = load_scenario("s.yaml")
    assert scenario.plant.wraps == scenario.data.wraps == {"y": 360}
    np.testing.assert_allclose(
        np.diff(scenario.records[0].y[:, 0]), np.diff(TRAVEL) * 360, atol=1e-6
    )


@pytest.mark.parametrize("degrees", [TRAVEL * 360 % 360, TRAVEL * 360, 100 * TRAVEL % 360])
def test_degrees_are_never_unwrapped_as_radians(degrees):
    with pytest.raises(InputError, match=r"not in radians.*--wraps y=360"):
        read_records(write(u=U, y=degrees), "u", "y", angles=["y"])


@pytest.mark.parametrize("value", [0, 1.0, 1.5, 2.5])
@pytest.mark.parametrize(
    "gone", [ROWS % 100 > 93, RNG.random(600) < 0.4, abs(ROWS - 50) < 9, ROWS > 520]
)
def test_a_value_that_comes_back_exactly_and_does_not_fit_is_left_out(value, gone):
    logs = read_records(write(u=U, y=np.where(gone, value, Y)), "u", "y")
    assert np.vstack([y for _, y in logs.records])[:, 0].tolist() == Y[~gone].tolist()


def test_a_coarse_speed_that_reads_zero_when_the_command_is_zero_is_kept():
    command = np.repeat((rng := np.random.default_rng(1)).choice([-1.0, 0.0, 1.0], 30), 20)
    speed = np.append(command[0], command[:-1]) * (30 + rng.normal(0, 0.5, 600))
    assert read_records(write(u=command, y=speed + 0.0), "u", "y").notes == []


@pytest.mark.parametrize("pole", [0.0, 0.8])
def test_the_zero_of_a_motor_at_rest_is_kept_unless_the_user_names_it(pole):
    on = np.repeat((rng := np.random.default_rng(2)).integers(0, 2, 20), 30)
    on[:30] = 0
    speed = lfilter([0, 1 - pole], [1, -pole], 100.0 * on)
    speed = np.where(speed < 2, 0, speed + rng.normal(0, 0.5, 600)).round(2)
    assert read_records(write(u=on, y=speed), "u", "y").notes == []
    named = read_records("log.csv", "u", "y", no_reading={"y": 0})
    assert sum(len(u) for u, _ in named.records) == np.count_nonzero(speed)


def structs(*entries):
    fields = [(key, object) for key in entries[0]]
    return np.array([tuple(entry.values()) for entry in entries], dtype=fields)


@pytest.mark.parametrize(
    "variables",
    [
        {
            "rec": {
                "X": structs({"Data": ROWS[:60] * 0.5}, {"Data": ROWS * 0.05}),
                "Y": structs(
                    {"Name": "cmd", "Data": U},
                    {"Name": "y", "Data": Y},
                    {"Name": "slow", "Data": Y[:60]},
                ),
            }
        },
        {
            "Scope": {
                "time": ROWS * 0.05,
                "signals": structs(
                    {"values": U, "dimensions": 1, "label": "cmd"},
                    {"values": Y, "dimensions": 1, "label": "y"},
                ),
            }
        },
        {
            "s": structs(
                *({"Name": n, "Time": ROWS * 0.05, "Data": x} for n, x in (("cmd", U), ("y", Y)))
            )
        },
        {"a": {"time": ROWS * 0.05, "signals": {"values": U, "label": "cmd"}}, "y": Y},
    ],
)
def test_the_signals_of_a_struct_array_go_by_their_own_names(variables):
    savemat("log.mat", variables)
    logs = read_records("log.mat", "cmd", "y")
    assert logs.period == pytest.approx(0.05)
    np.testing.assert_array_equal(np.hstack(logs.records[0]), np.c_[U, Y])


def test_signals_with_no_name_or_the_same_one_go_by_their_place():
    savemat("log.mat", {"s": structs({"label": "", "values": U}, {"label": "", "values": Y})})
    with pytest.raises(InputError, match=r"s\(1\).values.*s\(2\).values"):
        read_records("log.mat", "cmd", "y")


@pytest.mark.parametrize(
    ("header", "inputs", "outputs"),
    [(False, "cmd", "level"), (False, "first", "second"), (False, 1, 2), (True, "u", "y")],
)
def test_files_of_one_signal_each_are_joined_side_by_side(header, inputs, outputs):
    files = write("first.csv", header=header, u=U), write("second.txt", header=header, y=Y)
    np.testing.assert_array_equal(
        np.hstack(read_records(files, inputs, outputs).records[0]), np.c_[U, Y]
    )
    write("second.txt", header=header, y=Y[1:])
    with pytest.raises(InputError, match=r"first.csv 600, second.txt 599"):
        read_records(files, inputs, outputs)


def test_so_are_files_of_several_signals_and_no_time():
    files = write("out.csv", y=Y, z=-Y), write("in.csv", spare=Y, u=U)
    np.testing.assert_array_equal(
        np.hstack(read_records(files, "u", ["z", "y"]).records[0]), np.c_[U, -Y, Y]
    )


def test_a_file_of_a_time_and_a_value_goes_by_its_own_name():
    files = [write(f"{n}.csv", time=ROWS * 0.05, value=x) for n, x in (("volts", U), ("speed", Y))]
    np.testing.assert_allclose(
        np.hstack(read_records(files, "volts", "speed").records[0]), np.c_[U, Y]
    )


def test_a_gap_in_time_is_named_as_that_in_a_resampled_log_too():
    write(time=ROWS * 0.05 + 0.6 * (ROWS >= 200), u=U, y=Y)
    notes = read_records("log.csv", "u", "y", period=0.1, resample=True).notes
    assert "a gap: time moves by 0.65 s, not 0.05 s" in notes[-1]
    assert "no value" not in "".join(notes)


@pytest.mark.parametrize(
    ("text", "found"),
    [
        ("lost,remark\n0,ok\n1,jammed by truck 2\n1\n0,\n", ((1, 3),)),
        ("Second trial\nstart end why\n10 20 first burst\n30 31 -\n", ((10, 20), (30, 31))),
        ("Attack on the rig\n----\nlost\n(0/1)\n1\n0\n", ((0, 1),)),
        *[
            (f"{header}{bad}\n0\n1\n", f"line {1 + bool(header)}")
            for header in ("", "lost\n")
            for bad in ("n/a", "NaN", "O", "?", "-", "TRUE", "#N/A")
        ],
        ("lost\nxyz\n0\n1\n", "line 2"),
        ("0\n1,2 packets\n", "line 2"),
        ("lost,remark\n,ok\n1,bad\n", "line 2"),
        ("lost,remark\nabout 0,ok\n1,bad\n", "line 2"),
        ("l0,2O\n30,40\n", "line 1"),
    ],
)
def test_an_attack_file_may_have_remarks_but_no_bad_first_value(text, found):
    (path := Path("attack.csv")).write_text(text)
    if isinstance(found, str):
        with pytest.raises(InputError, match=found):
            read_intervals(path)
    else:
        assert read_intervals(path) == found


def test_a_reference_may_repeat_a_row_but_not_contradict_it():
    write("path.csv", time=[0, 0.1, 0.1, 0.2, 0.2], y1=[0, 1, 1, 3, 3])
    assert [
        row[0]
        for row in load_scenario(
            "four_tank", ["controller.reference=path.csv"]
        ).controller.reference
    ] == [0, 1, 3]
    write("path.csv", time=[0, 0.1, 0.1], y1=[0, 1, 2])
    with pytest.raises(InputError, match="does not rise at row 4"):
        _ = load_scenario("four_tank", ["controller.reference=path.csv"]).controller


@pytest.mark.parametrize(("last", "warns"), [(-3.08, True), (3.2, False), (-5, False)])
def test_points_of_an_angle_that_look_wrapped_get_a_warning(last, warns):
    points = f"[{{time: 0, value: {{y1: 2.8}}}}, {{time: 2, value: {{y1: {last}}}}}]"
    scenario = load_scenario("four_tank", [f"controller.reference={points}", "plant.angles=[y1]"])
    assert (
        any("For the short way, write 3.203" in text for text in outlook(scenario).warnings)
        == warns
    )
